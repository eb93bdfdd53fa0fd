"""What every format gives: arrays that are described at once and fetched in slices."""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdoa.io._guards import Refusal

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"), ("real", "imaginary"))
_RATE_NAMES, _FREQUENCY_NAMES = ("sample_rate", "fs", "Fs"), ("frequency", "center_frequency")
METADATA_NAMES = _RATE_NAMES + _FREQUENCY_NAMES


class Orientation(NamedTuple):
    """The axis of a seismic channel in degrees, from north and down from the horizontal."""

    azimuth: float | None = None
    dip: float | None = None
    # The sensitivity is negative, as when two wires are swapped.
    is_negative: bool = False


@dataclass(frozen=True)
class Stored:
    """An array in a file. ``fetch(axis, start, stop)`` returns a slice along one axis.

    The other fields are what the file says of it, as ``Recording`` describes them.
    """

    shape: tuple[int, ...]
    fetch: Callable[[int, int, int], np.ndarray]
    sensor_axis: int | None = None
    sample_rate: float | None = None
    frequency: float | None = None
    positions: np.ndarray | None = None
    heading: float | None = None
    names: tuple[str, ...] | None = None
    start_time: datetime | None = None
    gaps: tuple[tuple[int, int], ...] = ()
    orientations: tuple[Orientation, ...] = ()
    inverted: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def load(self) -> np.ndarray:
        return self.fetch(0, 0, self.shape[0])

    def transposed(self) -> "Stored":
        """Reverse the axes, as column-major storage requires."""
        last = len(self.shape) - 1
        return Stored(self.shape[::-1], lambda axis, *span: self.fetch(last - axis, *span).T)


# Opening is put off until a variable is chosen, so that a fault in another one does no harm.
@dataclass(frozen=True)
class Variable:
    """A named array of numbers in a file that may hold several."""

    shape: tuple[int, ...]
    open: Callable[[], Stored]


def along(axis: int, start: int, stop: int) -> tuple[slice, ...]:
    """Return the index of ``start:stop`` on ``axis``."""
    return (slice(None),) * axis + (slice(start, stop),)


def in_memory(array: np.ndarray) -> Stored:
    array = np.atleast_1d(join_parts(array))
    return Stored(array.shape, lambda *span: array[along(*span)].copy())


def on_disk(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    """Describe a row-major array at ``offset``.

    It is read and not mapped, because mapped pages stay resident and a file that shrinks under
    a map kills the process.
    """

    def fetch(axis: int, start: int, stop: int) -> np.ndarray:
        values = np.empty((*shape[:axis], stop - start, *shape[axis + 1 :]), dtype)
        step = math.prod(shape[axis + 1 :]) * dtype.itemsize
        runs = 1 if values.shape == shape else math.prod(shape[:axis])
        with path.open("rb") as file:
            for index, run in enumerate(values.reshape(-1).view(np.uint8).reshape(runs, -1)):
                file.seek(offset + (index * shape[axis] + start) * step)
                if file.readinto(run.data) != run.size:
                    raise Refusal("the file was truncated while it was being read")
        return join_parts(values)

    return Stored(shape, fetch)


def _part_names(dtype: np.dtype) -> tuple[str, str] | None:
    """Return the fields of a record type that hold a real and an imaginary part."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pairs = (pair for pair in _COMPLEX_FIELDS if set(pair) == set(names))
    return next(((names[real], names[imag]) for real, imag in pairs), None)


def holds_numbers(dtype: np.dtype) -> bool:
    return dtype.kind in "iufc" or _part_names(dtype) is not None


def join_parts(values: np.ndarray) -> np.ndarray:
    """Turn records of real and imaginary parts into complex numbers."""
    names = _part_names(values.dtype)
    if names is None:
        return values
    real, imag = (as_samples(values[name]) for name in names)
    joined = real.astype(np.result_type(real, np.complex64))
    joined.imag = imag
    return joined


def as_samples(values: np.ndarray) -> np.ndarray:
    """Return single or double precision in native byte order. Integers become single."""
    kind, size = values.dtype.kind, values.dtype.itemsize
    if kind == "c":
        return np.ascontiguousarray(values, np.complex64 if size == 8 else np.complex128)
    return np.ascontiguousarray(values, np.float64 if kind == "f" and size > 4 else np.float32)


def positive(value: object) -> float | None:
    """Return metadata as a positive number, or ``None`` if it is anything else."""
    number = np.asarray(value)
    if number.size != 1 or number.dtype.kind not in "iuf":
        return None
    return float(number.item()) if 0 < number.item() < math.inf else None


def _nearest(variables: Mapping[str, Variable], owner: str, keys: tuple[str, ...]) -> float | None:
    """Return a scalar on ``owner``, or else beside it, or else in the structs or groups above."""
    mark = "/" if "/" in owner else "."
    scope = owner.split(mark)
    for depth, key in itertools.product(reversed(range(len(scope) + 1)), keys):
        outer = scope[:depth]
        for name in (
            mark.join([*outer, key]),
            "/".join([*outer, key]),
            f"{mark.join(outer)}/{key}",
        ):
            is_scalar = name in variables and math.prod(variables[name].shape) == 1
            if is_scalar and (value := positive(variables[name].open().load())):
                return value
    return None


def choose(variables: Mapping[str, Variable], name: str | None, remedy: str) -> Stored:
    """Open the variable called ``name``, or else the only one that is not a scalar."""
    arrays = {key: item for key, item in variables.items() if math.prod(item.shape) > 1}
    listing = ", ".join(f"{key!r} {item.shape}" for key, item in list(arrays.items())[:8])
    listing += ", ..." if len(arrays) > 8 else ""
    if name is not None:
        # The second is an HDF5 path, and the third such a path into a MATLAB or Octave file.
        path = name.lstrip("/")
        spellings = (name, path, re.sub(r"/value\b", "", path).replace("/", "."))
        chosen = next((spelling for spelling in spellings if spelling in variables), None)
        if chosen is None:
            raise Refusal(f"it has no array of numbers {name!r}; {remedy} ({listing or 'none'})")
    elif len(arrays) == 1:
        (chosen,) = arrays
    elif arrays:
        raise Refusal(f"it holds several arrays ({listing}); {remedy}")
    else:
        raise Refusal(
            "it holds no array of numbers; text, cells, sparse matrices, pickled objects "
            "and links to other files are not read"
        )
    return replace(
        variables[chosen].open(),
        sample_rate=_nearest(variables, chosen, _RATE_NAMES),
        frequency=_nearest(variables, chosen, _FREQUENCY_NAMES),
    )
