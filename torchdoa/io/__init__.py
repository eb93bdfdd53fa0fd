"""Readers of recordings and of the tables that describe an array."""

from torchdoa.io._array_tables import read_calibration, read_gains, read_positions
from torchdoa.io._recording import Recording, read, read_covariance

__all__ = [
    "Recording",
    "read",
    "read_calibration",
    "read_covariance",
    "read_gains",
    "read_positions",
]
