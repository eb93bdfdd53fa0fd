"""Wideband sources in time samples, such as talkers in a room or infrasound arrivals."""

from torchdoa.wideband._baselines import CSSM, SRPPHAT
from torchdoa.wideband._front_end import FrontEnd
from torchdoa.wideband._locator import Wideband

__all__ = ["CSSM", "SRPPHAT", "Wideband"]
