"""Scanning a grid."""

import torch
from torch import Tensor

from torchdoa.dictionaries import Atoms, Dictionary, Samples, squared_magnitude


def double_atoms(dictionary: Dictionary, samples: Samples) -> Atoms:
    """Return the dictionary's matrix in double precision, which deep nulls need."""
    return dictionary.atoms(torch.complex128, samples.values.device)


def beam_powers(vectors: Tensor, columns: Tensor) -> Tensor:
    """Return |v_k^H a_n|^2, ``(B, K, N)``, for ``vectors`` ``(B, M, K)`` and A ``(M, N)``."""
    beams = vectors.mH.flatten(0, 1) @ columns
    return squared_magnitude(beams).unflatten(0, (vectors.shape[0], vectors.shape[2]))


def quadratic_forms(matrices: Tensor, columns: Tensor) -> Tensor:
    """Return a_n^H R a_n, ``(B, N)``, for Hermitian R ``(B, M, M)`` and A ``(M, N)``."""
    products = (matrices.flatten(0, 1) @ columns).view(*matrices.shape[:2], columns.shape[1])
    return (products.real * columns.real + products.imag * columns.imag).sum(1)


def chunk_size(dictionary: Dictionary, beams: int) -> int:
    """Return how many samples to take at once if each scans the grid with this many beams."""
    budget = 2**20 if dictionary.grid.is_cpu else 2**24
    return max(1, budget // (beams * (len(dictionary.grid) + dictionary.sensors)))
