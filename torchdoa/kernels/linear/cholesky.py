"""Small positive definite systems, real or complex, without a call into LAPACK."""

import math

import numpy as np
from scipy.linalg import lapack

from torchdoa.kernels.interpreter import interpret_as
from torchdoa.kernels.runtime import routine


@routine
def factorise(matrix: np.ndarray, size: int) -> bool:
    """Overwrite the lower triangle of matrix[:size, :size] with its factor, if it has one."""
    for i in range(size):
        for j in range(i + 1):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k].conjugate()
            if j < i:
                matrix[i, j] = entry * (1 / matrix[j, j].real)
            elif entry.real > 0:
                matrix[i, i] = math.sqrt(entry.real)
            else:
                return False
    return True


@routine
def substitute(factor: np.ndarray, vector: np.ndarray, size: int) -> None:
    """Overwrite vector[:size] with the solution of factor factor^H x = vector."""
    for i in range(size):
        entry = vector[i]
        for k in range(i):
            entry -= factor[i, k] * vector[k]
        vector[i] = entry * (1 / factor[i, i].real)
    for i in range(size - 1, -1, -1):
        vector[i] *= 1 / factor[i, i].real
        for k in range(i):
            vector[k] -= factor[i, k].conjugate() * vector[i]


def _factorise_in_numpy(matrix: np.ndarray, size: int) -> bool:
    block = matrix[:size, :size]
    try:
        factor = np.linalg.cholesky(block)
    except np.linalg.LinAlgError:
        return False
    np.copyto(block, factor, where=np.tri(size, dtype=bool))
    return bool((factor.diagonal().real > 0).all())


def _substitute_in_numpy(factor: np.ndarray, vector: np.ndarray, size: int) -> None:
    if size:
        solve = lapack.zpotrs if vector.dtype == complex else lapack.dpotrs
        vector[:size] = solve(factor[:size, :size], vector[:size], lower=True)[0]


interpret_as(factorise, _factorise_in_numpy)
interpret_as(substitute, _substitute_in_numpy)
