"""Argument checks and size limits that every part of the library shares."""

import inspect
import math
import numbers
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

Values = Tensor | np.ndarray | Sequence[Any] | float

MAX_SENSORS = 4096
MAX_GRID_POINTS = 1_000_000
MAX_DICTIONARY_ENTRIES = 100_000_000
MAX_ITERATIONS = 1_000_000_000
MAX_LAYERS = 100_000


class ModelWarning(UserWarning):
    """The data does not fit the model, so a result may be wrong. The text gives the remedy."""


def callers_level() -> int:
    """Return the ``stacklevel`` of the first caller outside this library and torch."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torchdoa", "torch"):
        frame, level = frame.f_back, level + 1
    return level


def as_tensor(values: Any, name: str) -> Tensor:
    """Return ``values`` as a tensor, keeping its graph and device. Python floats stay double."""
    return values if isinstance(values, Tensor) else torch.from_numpy(as_array(values, name))


def as_array(values: Any, name: str) -> np.ndarray:
    """Return what is no tensor as an array whose memory torch can share."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, not values of type {array.dtype}")
    if array.dtype.kind == "c":
        dtype: type = np.complex64 if array.dtype.itemsize == 8 else np.complex128
    else:
        dtype = np.float32 if array.dtype.kind == "f" and array.dtype.itemsize <= 4 else np.float64
    # torch refuses foreign byte orders and negative strides, and warns about read-only memory.
    is_whole = math.gcd(*array.strides) % array.itemsize == 0
    shareable = array.flags.writeable and is_whole and min(array.strides, default=0) >= 0
    return array.astype(dtype, copy=not shareable)


def as_real(values: Any, name: str, *, device: torch.device | None = None) -> Tensor:
    """Return finite real ``values`` as a double-precision tensor."""
    tensor = as_tensor(values, name)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, not complex")
    if not tensor.detach().isfinite().all():
        raise ValueError(f"{name} must be finite: remove the NaN or infinite values")
    return tensor.to(device=device, dtype=torch.float64)


def complex_dtype(values: Any) -> torch.dtype:
    """Return the complex type with the precision of ``values``, or of torch's default type."""
    if isinstance(values, Tensor) and (values.is_floating_point() or values.is_complex()):
        double = values.dtype in (torch.float64, torch.complex128)
    elif isinstance(values, np.ndarray) and values.dtype.kind in "fc":
        double = values.itemsize >= (16 if values.dtype.kind == "c" else 8)
    else:
        double = torch.get_default_dtype() == torch.float64
    return torch.complex128 if double else torch.complex64


def number(value: Any, name: str, *, zero: bool = False, most: float = math.inf) -> float:
    """Return a finite number in (0, most], or in [0, most] if ``zero`` is allowed."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    valid = isinstance(value, (float, numbers.Real)) and math.isfinite(value)
    if not valid or value < 0 or (value == 0 and not zero) or value > most:
        kind = "non-negative" if zero else "positive"
        limit = f" of at most {most:g}" if math.isfinite(most) else ""
        raise ValueError(f"{name} must be a finite {kind} number{limit}, not {value!r}")
    return float(value)


def integer(value: Any, name: str, *, least: int = 1, most: float = math.inf) -> int:
    """Return a whole number in [least, most]."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise ValueError(f"{name} is {value:,}, past the limit of {most:,}: use a smaller value")
    return int(value)


def limit_size(values: Any, name: str, most: int) -> None:
    """Refuse a range or a broadcast view with too many entries, before it is converted."""
    shape = getattr(values, "shape", None)
    if shape is None:
        shape = [len(values)] if isinstance(values, Sized) else []
    integer(math.prod(shape), f"the size of {name}", least=0, most=most)


def one_of(value: Any, name: str, options: Sequence[str]) -> str:
    """Return ``value`` if it is among ``options``."""
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return str(value)
