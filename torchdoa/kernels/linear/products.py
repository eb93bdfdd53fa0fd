"""Small real matrix products on rows padded to whole vectors."""

import numpy as np

from torchdoa.kernels.interpreter import interpret_as
from torchdoa.kernels.linear.lanes import VECTOR_BYTES, load, store, total, zero
from torchdoa.kernels.runtime import routine


def padded(size: int, dtype: np.dtype) -> int:
    """Round a row length up to whole vectors."""
    lanes = VECTOR_BYTES // dtype.itemsize
    return -(-size // lanes) * lanes


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    raw = np.zeros(size + VECTOR_BYTES, dtype)
    offset = -raw.ctypes.data % VECTOR_BYTES // raw.itemsize
    return raw[offset : offset + size].reshape(shape)


def pad_operator(operator: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a real operator ``(P N, D)`` and its transpose, padded to whole vectors."""
    atoms, rows, dtype = len(operator) // parts, operator.shape[1], operator.dtype
    forward = aligned_zeros((parts * padded(atoms, dtype), padded(rows, dtype)), dtype)
    forward.reshape(parts, -1, forward.shape[1])[:, :atoms, :rows] = operator.reshape(
        parts, -1, rows
    )
    adjoint = aligned_zeros(forward.shape[::-1], dtype)
    adjoint[:] = forward.T
    return forward, adjoint


@routine
def multiply(out: np.ndarray, left: np.ndarray, right: np.ndarray, inner: int, width: int) -> None:
    """Set out[:, :width] = left[:, :inner] @ right[:inner, :width], for whole-vector sizes."""
    lanes, blocked = VECTOR_BYTES // out.itemsize, left.shape[0] // 8 * 8
    # Several independent sums in flight hide the latency of each multiply-add.
    for j in range(0, width, lanes):
        for i in range(0, blocked, 8):
            a = b = c = d = e = f = g = h = zero(out)
            for k in range(inner):
                vector = load(right, k, j)
                a += vector * left[i, k]
                b += vector * left[i + 1, k]
                c += vector * left[i + 2, k]
                d += vector * left[i + 3, k]
                e += vector * left[i + 4, k]
                f += vector * left[i + 5, k]
                g += vector * left[i + 6, k]
                h += vector * left[i + 7, k]
            for offset, result in enumerate((a, b, c, d, e, f, g, h)):
                store(out, i + offset, j, result)
    for row in range(blocked, left.shape[0]):
        wide = width // (4 * lanes) * (4 * lanes)
        for j in range(0, wide, 4 * lanes):
            a = b = c = d = e = f = g = h = zero(out)
            for k in range(0, inner, 2):
                a += load(right, k, j) * left[row, k]
                b += load(right, k, j + lanes) * left[row, k]
                c += load(right, k, j + 2 * lanes) * left[row, k]
                d += load(right, k, j + 3 * lanes) * left[row, k]
                e += load(right, k + 1, j) * left[row, k + 1]
                f += load(right, k + 1, j + lanes) * left[row, k + 1]
                g += load(right, k + 1, j + 2 * lanes) * left[row, k + 1]
                h += load(right, k + 1, j + 3 * lanes) * left[row, k + 1]
            for offset, result in enumerate((a + e, b + f, c + g, d + h)):
                store(out, row, j + offset * lanes, result)
        for j in range(wide, width, lanes):
            a = b = c = d = zero(out)
            for k in range(0, inner, 4):
                a += load(right, k, j) * left[row, k]
                b += load(right, k + 1, j) * left[row, k + 1]
                c += load(right, k + 2, j) * left[row, k + 2]
                d += load(right, k + 3, j) * left[row, k + 3]
            store(out, row, j, (a + b) + (c + d))


@routine
def copy(out: np.ndarray, source: np.ndarray) -> None:
    for row in range(out.shape[0]):
        for j in range(0, out.shape[1], VECTOR_BYTES // out.itemsize):
            store(out, row, j, load(source, row, j))


@routine
def squared_distance(left: np.ndarray, right: np.ndarray) -> float:
    squares = zero(left)
    for row in range(left.shape[0]):
        for j in range(0, left.shape[1], VECTOR_BYTES // left.itemsize):
            difference = load(left, row, j) - load(right, row, j)
            squares += difference * difference
    return total(squares)


def _multiply_in_numpy(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, inner: int, width: int
) -> None:
    out[:, :width] = left[:, :inner] @ right[:inner, :width]


interpret_as(multiply, _multiply_in_numpy)
