"""Complex matrices laid out for SIMD, and their products.

A packed row is a vector of real parts, then the vector of their imaginary parts, and so on, with
zeros up to a whole vector.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchdoa.kernels.interpreter import interpret_as
from torchdoa.kernels.linear.lanes import VECTOR_BYTES, load, store, total, zero
from torchdoa.kernels.linear.products import aligned_zeros, padded
from torchdoa.kernels.runtime import routine

DOUBLES, SINGLES = VECTOR_BYTES // 8, VECTOR_BYTES // 4
# A product goes through its right factor in strips of this size, which stay in the nearest cache.
_CACHED_VECTORS = 256

# Taylor coefficients, highest first, which reach double precision within an eighth of a turn.
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(7, -1, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(8, -1, -1))


def packed_zeros(rows: int, length: int, dtype: Any = np.float64) -> np.ndarray:
    return aligned_zeros((rows, 2 * padded(length, np.dtype(dtype))), np.dtype(dtype))


def pack(matrix: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
    """Return a complex matrix as packed rows."""
    rows, length = matrix.shape
    packed, index = packed_zeros(rows, length, dtype), np.arange(length)
    lanes = VECTOR_BYTES // packed.itemsize
    index += index // lanes * lanes
    packed[:, index], packed[:, index + lanes] = matrix.real, matrix.imag
    return packed


@routine
def put(rows: np.ndarray, row: int, index: int, value: complex) -> None:
    lanes = VECTOR_BYTES // rows.itemsize
    index += index & -lanes
    rows[row, index], rows[row, index + lanes] = value.real, value.imag


@routine
def inner(left: np.ndarray, i: int, right: np.ndarray, j: int, size: int) -> complex:
    """Return left[i, :size]^H right[j, :size] of plain complex matrices."""
    result = 0j
    for n in range(size):
        result += left[i, n].conjugate() * right[j, n]
    return result


@routine
def correlate(
    out: np.ndarray, left: np.ndarray, rows: int, right: np.ndarray, columns: int, lower: bool
) -> None:
    """Set out[i, j] = left[i]^H right[j] of packed rows, or at least its ``lower`` triangle."""
    for i in range(0, rows, 2):
        k = min(i + 1, rows - 1)
        for j in range(0, k + 1 if lower else columns, 2):
            n = min(j + 1, columns - 1)
            a = b = c = d = e = f = g = h = zero(left)
            for real in range(0, left.shape[1], 2 * DOUBLES):
                imag = real + DOUBLES
                p, q = load(left, i, real), load(left, i, imag)
                r, s = load(left, k, real), load(left, k, imag)
                x, y = load(right, j, real), load(right, j, imag)
                a, b = a + p * x + q * y, b + p * y - q * x
                c, d = c + r * x + s * y, d + r * y - s * x
                x, y = load(right, n, real), load(right, n, imag)
                e, f = e + p * x + q * y, f + p * y - q * x
                g, h = g + r * x + s * y, h + r * y - s * x
            out[i, j], out[k, j] = _complex_total(a, b), _complex_total(c, d)
            if n > j:
                out[i, n], out[k, n] = _complex_total(e, f), _complex_total(g, h)


@routine
def combine(
    out: np.ndarray, count: int, weights: np.ndarray, rows: np.ndarray, terms: int, base: np.ndarray
) -> None:
    """Set out[:count] = base + weights[:, :terms] @ rows, all packed. ``base`` may have no rows."""
    lanes, width, last = VECTOR_BYTES // out.itemsize, out.shape[1], count - 1
    strip = 2 * lanes * max(1, _CACHED_VECTORS // (2 * terms + 1))
    for start in range(0, width, strip):
        # Four rows at a time share each load, and hide the latency of each multiply-add.
        for i in range(0, count, 4):
            j, m, n = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            real, stop = start, min(start + strip, width)
            while real < stop:
                imag = real + lanes
                a = b = c = d = e = f = g = h = zero(out)
                if len(base):
                    a, b = load(base, i, real), load(base, i, imag)
                    c, d = load(base, j, real), load(base, j, imag)
                    e, f = load(base, m, real), load(base, m, imag)
                    g, h = load(base, n, real), load(base, n, imag)
                if i == last:
                    for k in range(terms):
                        x, y = load(rows, k, real), load(rows, k, imag)
                        a, b = _add_multiple(a, b, weights, i, k, x, y)
                else:
                    for k in range(terms):
                        x, y = load(rows, k, real), load(rows, k, imag)
                        a, b = _add_multiple(a, b, weights, i, k, x, y)
                        c, d = _add_multiple(c, d, weights, j, k, x, y)
                        e, f = _add_multiple(e, f, weights, m, k, x, y)
                        g, h = _add_multiple(g, h, weights, n, k, x, y)
                    store_pair(out, j, real, c, d)
                    store_pair(out, m, real, e, f)
                    store_pair(out, n, real, g, h)
                store_pair(out, i, real, a, b)
                real += 2 * lanes


@routine
def _add_multiple(a: Any, b: Any, weights: np.ndarray, i: int, k: int, x: Any, y: Any) -> Any:
    """Return the parts of a + jb + weights[i, k] (x + jy)."""
    lanes = VECTOR_BYTES // weights.itemsize
    # Unsigned indices spare the check for a negative one.
    row, column = np.uintp(i), k + (k & -lanes)
    p, q = weights[row, np.uintp(column)], weights[row, np.uintp(column + lanes)]
    return a + x * p - y * q, b + y * p + x * q


@routine
def store_pair(rows: np.ndarray, row: int, start: int, real: Any, imag: Any) -> None:
    store(rows, row, start, real)
    store(rows, row, start + VECTOR_BYTES // rows.itemsize, imag)


@routine
def squared_norm(rows: np.ndarray, count: int) -> float:
    squares = zero(rows)
    for row in range(count):
        for start in range(0, rows.shape[1], DOUBLES):
            vector = load(rows, row, start)
            squares += vector * vector
    return total(squares)


@routine
def phasor(turns: Any) -> Any:
    """Return the cosines and sines of a vector of turns, ten times as fast as the C library."""
    quarter = (turns - _nearest_integer(turns)) * (math.pi / 2)
    square = quarter * quarter
    cosine, sine = square * _COSINE[0] + _COSINE[1], square * _SINE[0] + _SINE[1]
    for n in range(2, len(_COSINE)):
        cosine = cosine * square + _COSINE[n]
    for n in range(2, len(_SINE)):
        sine = sine * square + _SINE[n]
    sine *= quarter
    for _ in range(2):
        cosine, sine = cosine * cosine - sine * sine, cosine * sine * 2.0
    return cosine, sine


@intrinsic
def _complex_total(_: Any, real: Any, imag: Any) -> Any:
    """Return the sum of the lanes of real + j imag, in half the steps of two sums."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def picked(left: Any, right: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(left, right, ir.VectorType(index, len(lanes))(lanes))

        (x, y), index, count = arguments, ir.IntType(32), real.count
        even = [lane + part for lane in range(0, count, 2) for part in (0, count)]
        pairs = builder.fadd(picked(x, y, even), picked(x, y, [n + 1 for n in even]))
        while count > 2:
            count //= 2
            low, high = (list(range(first, first + count)) for first in (0, count))
            pairs = builder.fadd(picked(pairs, pairs, low), picked(pairs, pairs, high))
        parts = [builder.extract_element(pairs, index(n)) for n in (0, 1)]
        return cgutils.make_anonymous_struct(builder, parts)

    return types.complex128(real, imag), emit


@intrinsic
def _nearest_integer(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = arguments[0].type, f"llvm.rint.v{vector.count}f{vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, arguments)

    return vector(vector), emit


def _parts(packed: np.ndarray) -> np.ndarray:
    """Return a view ``(rows, vectors, 2, lanes)`` of packed rows."""
    lanes = VECTOR_BYTES // packed.itemsize
    return packed.reshape(len(packed), packed.shape[1] // (2 * lanes), 2, lanes)


def _unpack(packed: np.ndarray) -> np.ndarray:
    parts = _parts(packed)
    return (parts[:, :, 0] + 1j * parts[:, :, 1]).reshape(len(packed), packed.shape[1] // 2)


def _correlate_in_numpy(
    out: np.ndarray, left: np.ndarray, rows: int, right: np.ndarray, columns: int, lower: bool
) -> None:
    out[:rows, :columns] = _unpack(left[:rows]).conj() @ _unpack(right[:columns]).T


def _combine_in_numpy(
    out: np.ndarray, count: int, weights: np.ndarray, rows: np.ndarray, terms: int, base: np.ndarray
) -> None:
    result = _unpack(weights[:count])[:, :terms] @ _unpack(rows[:terms])
    if len(base):
        result += _unpack(base[:count])
    parts = _parts(out[:count])
    result = result.reshape(parts[:, :, 0].shape)
    parts[:, :, 0], parts[:, :, 1] = result.real, result.imag


interpret_as(correlate, _correlate_in_numpy)
interpret_as(combine, _combine_in_numpy)
interpret_as(inner, lambda left, i, right, j, size: np.vdot(left[i, :size], right[j, :size]))
interpret_as(phasor, lambda turns: (np.cos(math.tau * turns), np.sin(math.tau * turns)))
