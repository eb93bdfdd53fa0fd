"""NumPy in place of what the interpreter cannot run, or would spend most of its time in.

These are the vector instructions and plain linear algebra. A test holds each to its original.
"""

import math
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from torchdoa.kernels.linear import lanes, products
from torchdoa.kernels.linear.lanes import VECTOR_BYTES
from torchdoa.kernels.robust import algebra
from torchdoa.kernels.sliding import reference, rows

# Outside their domains these give NaN or an infinity, as in a kernel, where Python's raise.
_TOTAL = {name: getattr(np, name) for name in ("sqrt", "log", "log1p", "log2", "exp", "expm1")}
_MATH = SimpleNamespace(**vars(math) | _TOTAL | {"sin": np.sin, "cos": np.cos})


def stand_in(original: Any) -> Any:
    """Return what to call in place of ``original``, or None."""
    return _stand_ins().get(id(original))


@cache
def _stand_ins() -> dict[int, Any]:
    pairs = [
        (math, _MATH),
        (reference.reference, lambda members: members),
        (lanes.load, _load),
        (lanes.store, _store),
        (lanes.zero, lambda like: np.zeros(VECTOR_BYTES // like.itemsize, like.dtype)),
        (lanes.sqrt, np.sqrt),
        (lanes.total, lambda vector: np.float64(vector.sum())),
        (lanes.maximum, lambda first, second: np.where(first > second, first, second)),
        (lanes.minimum, lambda first, second: np.where(first < second, first, second)),
        (products.multiply, _multiply),
        (rows.correlate, _correlate),
        (rows.combine, _combine),
        (rows.inner, lambda left, i, right, j, size: np.vdot(left[i, :size], right[j, :size])),
        (rows.phasor, lambda turns: (np.cos(math.tau * turns), np.sin(math.tau * turns))),
        (algebra.adjoint, lambda matrix: matrix.conj().T.copy()),
        (algebra.transposed, lambda matrix: matrix.T.copy()),
        (algebra.inner, lambda left, right: np.vdot(left, right).real),
        (algebra.whitener, _whitener),
    ]
    return {id(original): replacement for original, replacement in pairs}


def _load(matrix: np.ndarray, row: int, column: int) -> np.ndarray:
    return matrix[row, column : column + VECTOR_BYTES // matrix.itemsize].copy()


def _store(matrix: np.ndarray, row: int, column: int, vector: np.ndarray) -> None:
    matrix[row, column : column + len(vector)] = vector


def _multiply(out: np.ndarray, left: np.ndarray, right: np.ndarray, inner: int, width: int) -> None:
    out[:, :width] = left[:, :inner] @ right[:inner, :width]


def _parts(packed: np.ndarray) -> np.ndarray:
    """Return a view ``(rows, vectors, 2, lanes)`` of packed rows."""
    width = VECTOR_BYTES // packed.itemsize
    return packed.reshape(len(packed), packed.shape[1] // (2 * width), 2, width)


def _unpacked(packed: np.ndarray) -> np.ndarray:
    parts = _parts(packed)
    return (parts[:, :, 0] + 1j * parts[:, :, 1]).reshape(len(packed), packed.shape[1] // 2)


def _correlate(
    out: np.ndarray, left: np.ndarray, count: int, right: np.ndarray, columns: int, lower: bool
) -> None:
    out[:count, :columns] = _unpacked(left[:count]).conj() @ _unpacked(right[:columns]).T


def _combine(
    out: np.ndarray, count: int, weights: np.ndarray, terms: np.ndarray, size: int, base: np.ndarray
) -> None:
    result = _unpacked(weights[:count])[:, :size] @ _unpacked(terms[:size])
    if len(base):
        result += _unpacked(base[:count])
    parts = _parts(out[:count])
    result = result.reshape(parts[:, :, 0].shape)
    parts[:, :, 0], parts[:, :, 1] = result.real, result.imag


def _whitener(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    try:
        # Like the original, this reads the upper triangle alone.
        factor = np.linalg.cholesky(matrix.conj().T)
        logarithm = 2 * np.log(factor.diagonal().real).sum()
        result = np.tril(np.linalg.inv(factor))
    except np.linalg.LinAlgError:
        logarithm = math.inf
    return (result, logarithm) if logarithm < math.inf else (np.zeros_like(matrix), math.inf)
