"""Eigen-decompositions whose gradients stay finite where eigenvalues coincide."""

from typing import Any

import torch
from torch import Tensor

# Two eigenvalues closer than this share of the larger are not told apart by any practical number
# of snapshots, so how their eigenvectors turn into each other is no information.
_RESOLVED = 1e-3


def hermitian_eigen(matrix: Tensor, rounding: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ascending eigenvalues and the eigenvectors of ``matrix`` ``(B, P, P)``.

    The derivative of ``torch.linalg.eigh`` divides by the gap between each pair of eigenvalues.
    Here it is the same for pairs that are resolved and more than ``rounding`` ``(B, 1)`` apart,
    and fades to 0 as a gap closes.
    """
    return _Eigh.apply(matrix, rounding)


def general_eigenvalues(matrix: Tensor) -> Tensor:
    """Return the eigenvalues ``(B, K)``, with no gradient where the matrix is defective."""
    values, vectors = torch.linalg.eig(matrix.detach())
    regular = torch.linalg.svdvals(vectors)[:, -1:] > 1e-6
    return values.where(~regular, torch.linalg.eigvals(matrix * regular[..., None]))


class _Eigh(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, rounding: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(matrix)
        return values, vectors

    @staticmethod
    def setup_context(
        ctx: Any, inputs: tuple[Tensor, Tensor], output: tuple[Tensor, Tensor]
    ) -> None:
        ctx.save_for_backward(*output, inputs[1])
        ctx.save_for_forward(*output, inputs[1])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        values, vectors, rounding = ctx.saved_tensors
        turns = vectors.mH @ gradients[1] * _inverse_gaps(values, rounding)
        return vectors @ ((turns + turns.mH) / 2 + gradients[0].diag_embed()) @ vectors.mH, None

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors, rounding = ctx.saved_tensors
        change = vectors.mH @ changes[0] @ vectors
        turns = change * _inverse_gaps(values, rounding)
        return change.diagonal(0, -2, -1).real.clone(), vectors @ turns


def _inverse_gaps(values: Tensor, rounding: Tensor) -> Tensor:
    rows, columns = values[..., :, None], values[..., None, :]
    least = _RESOLVED * rows.abs().maximum(columns.abs()) + rounding[..., None]
    return (columns - rows) / (columns - rows).square().maximum(least.square())
