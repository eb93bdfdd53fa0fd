"""Geometry to steering vectors."""

from torchdoa.arrays._manifold import Manifold, directions_of, short_way, unit_vectors
from torchdoa.arrays.array import Array, Places, Subarray, flat_side, source_places, uniform_spacing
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
