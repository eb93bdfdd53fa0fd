"""Geometry to steering vectors."""

from torchdoa.arrays.array import Array
from torchdoa.arrays.calibrated import CalibratedArray
from torchdoa.arrays.layouts import UCA, ULA, URA, CoprimeArray, NestedArray
from torchdoa.arrays.measured import MeasuredArray

__all__ = [
    "UCA",
    "ULA",
    "URA",
    "Array",
    "CalibratedArray",
    "CoprimeArray",
    "MeasuredArray",
    "NestedArray",
]
