"""Small dense matrices. Unlike LAPACK's wrappers these compile quickly and never raise."""

import math

import numpy as np

from torchdoa.kernels.interpreter import interpret_as
from torchdoa.kernels.runtime import allocating, routine


@allocating
def adjoint(matrix: np.ndarray) -> np.ndarray:
    rows, columns = matrix.shape
    result = np.empty((columns, rows), matrix.dtype)
    for i in range(rows):
        for j in range(columns):
            result[j, i] = np.conj(matrix[i, j])
    return result


@allocating
def transposed(matrix: np.ndarray) -> np.ndarray:
    rows, columns = matrix.shape
    result = np.empty((columns, rows), matrix.dtype)
    for i in range(rows):
        for j in range(columns):
            result[j, i] = matrix[i, j]
    return result


@allocating
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if len(left) != 1 or right.shape[1] != 1:
        return np.dot(left, right)
    # Numba would call zdotu. If torch has loaded MKL, whose zdotu returns its value another way
    # than that of an older SciPy, this crashes.
    result = np.zeros((1, 1), left.dtype)
    for n in range(len(right)):
        result[0, 0] += left[0, n] * right[n, 0]
    return result


@allocating
def whitener(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the triangular W with W^H W = matrix^-1, and log det matrix.

    The logarithm is infinite if the matrix is not positive definite.
    """
    result = np.zeros(matrix.shape, matrix.dtype)
    return result, _eliminate(matrix.copy(), result)


@routine
def _eliminate(work: np.ndarray, result: np.ndarray) -> float:
    """Here a slice is free. Where arrays can be made, counting its references takes most time."""
    size, logarithm = len(work), 0.0
    for i in range(size):
        pivot = work[i, i].real
        if not pivot > 0:
            return math.inf
        logarithm += math.log(pivot)
        result[i, i] = 1
        # Rows as slices that start at 0 are what the compiler vectorises.
        done = result[i, : i + 1]
        for j in range(i + 1, size):
            factor = np.conj(work[i, j]) * (1 / pivot)
            row, above, filled = work[j, j:], work[i, j:], result[j, : i + 1]
            for n in range(size - j):
                row[n] -= factor * above[n]
            for n in range(i + 1):
                filled[n] -= factor * done[n]
        scale = 1 / math.sqrt(pivot)
        for n in range(i + 1):
            done[n] *= scale
    return logarithm


@allocating
def inverse(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the inverse of a positive definite matrix, and the logarithm of its determinant."""
    factor, logarithm = whitener(matrix)
    return product(adjoint(factor), factor), logarithm


@routine
def inner(left: np.ndarray, right: np.ndarray) -> float:
    """Return Re tr(left^H right)."""
    total = 0.0
    for i in range(left.shape[0]):
        for j in range(left.shape[1]):
            total += left[i, j].real * right[i, j].real + left[i, j].imag * right[i, j].imag
    return total


@allocating
def eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and vectors of a small Hermitian matrix, by Jacobi's rotations."""
    size = len(matrix)
    work, vectors, values = matrix.copy(), np.zeros((size, size), np.complex128), np.empty(size)
    for i in range(size):
        vectors[i, i] = 1
    for _ in range(30):
        turned = False
        for i in range(size):
            for j in range(i):
                first, second, length = work[i, i].real, work[j, j].real, abs(work[i, j])
                if not length > 1e-15 * (abs(first) + abs(second)):
                    continue
                turned, angle = True, 0.5 * math.atan2(2 * length, first - second)
                cosine, sine = math.cos(angle), work[i, j] * (math.sin(angle) / length)
                for n in range(size):
                    a, b = work[n, i], work[n, j]
                    work[n, i], work[n, j] = cosine * a + np.conj(sine) * b, cosine * b - sine * a
                    a, b = vectors[n, i], vectors[n, j]
                    vectors[n, i] = cosine * a + np.conj(sine) * b
                    vectors[n, j] = cosine * b - sine * a
                for n in range(size):
                    a, b = work[i, n], work[j, n]
                    work[i, n], work[j, n] = cosine * a + sine * b, cosine * b - np.conj(sine) * a
        if not turned:
            break
    for i in range(size):
        values[i] = work[i, i].real
    return values, vectors


def _whitener_in_numpy(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    try:
        # Like the original, this reads the upper triangle alone.
        factor = np.linalg.cholesky(matrix.conj().T)
        logarithm = 2 * np.log(factor.diagonal().real).sum()
        result = np.tril(np.linalg.inv(factor))
    except np.linalg.LinAlgError:
        logarithm = math.inf
    return (result, logarithm) if logarithm < math.inf else (np.zeros_like(matrix), math.inf)


interpret_as(adjoint, lambda matrix: matrix.conj().T.copy())
interpret_as(transposed, lambda matrix: matrix.T.copy())
interpret_as(inner, lambda left, right: np.vdot(left, right).real)
interpret_as(whitener, _whitener_in_numpy)
