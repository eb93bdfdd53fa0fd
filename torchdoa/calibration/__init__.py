"""The gains and phases of an array, from captures of known or unknown sources."""

from torchdoa.calibration.gains import Calibration, calibrate

__all__ = ["Calibration", "calibrate"]
