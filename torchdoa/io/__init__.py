"""Recordings, and the tables that describe an array."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchdoa.io._atomic import atomic_path
from torchdoa.io._containers.npy import npz_variables
from torchdoa.io._formats import describes_its_array, is_audio, is_seismic
from torchdoa.io._guards import (
    MAX_LOADED_BYTES,
    PathLike,
    Refusal,
    check_loadable,
    check_size,
    file_size,
    reading,
)
from torchdoa.io._recording import Recording, read, read_covariance
from torchdoa.io._seismic.stations import lists_stations
from torchdoa.io._sensors.calibration import read_calibration
from torchdoa.io._sensors.gains import read_gains, write_gains
from torchdoa.io._sensors.positions import position_unit, read_positions

if TYPE_CHECKING:
    from torchdoa.exporting import export
    from torchdoa.storage import load, save

__all__ = [
    "Recording",
    "export",
    "load",
    "read",
    "read_calibration",
    "read_covariance",
    "read_gains",
    "read_positions",
    "save",
]


def __getattr__(name: str) -> Any:
    # These were released here too. They need torch, which the readers are spared.
    if name in ("export", "load", "save"):
        return getattr(import_module("torchdoa"), name)
    if name == "saved":
        return import_module("torchdoa.io.saved")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
