"""Linear algebra on real matrices, as loops of the operations that ONNX has.

Each function stays one node while torch traces the network, and is then translated as written.
"""

# The scripts are compiled from their source, and their tensors have no Python types.
# mypy: disable-error-code="arg-type, call-overload, operator, return-value, type-var"

from typing import Any

import torch
from onnxscript import DOUBLE, INT64, script
from onnxscript import opset18 as op
from torch import Tensor

# Jacobi's method converges quadratically, and this many sweeps reach rounding error.
_SWEEPS = 10


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype).expand_as(matrix)


def solve(matrix: Tensor, targets: Tensor) -> Tensor:
    size = matrix.shape[-1]
    matrix = matrix.expand(*targets.shape[:-2], size, size)
    table = torch.cat([matrix, targets], dim=-1).double()
    reduced = torch.ops.torchdoa.eliminate(table, torch.eye(size, dtype=torch.float64))
    # The rows were never swapped, so the left part has become a permutation.
    return (reduced[..., :size].mT @ reduced[..., size:]).to(targets.dtype)


def cholesky(matrix: Tensor) -> Tensor:
    identity = torch.eye(matrix.shape[-1], dtype=torch.float64)
    return torch.ops.torchdoa.cholesky(matrix.double(), identity).tril().to(matrix.dtype)


def eigenvalues(matrix: Tensor) -> Tensor:
    """Return those of a symmetric matrix of even size, ascending."""
    size, half = matrix.shape[-1], matrix.shape[-1] // 2
    # A round-robin tournament: row i meets row i + half, and all rows but the first move on.
    seats = [*range(1, half), *range(size - 1, half - 1, -1)]
    following = torch.arange(size)
    following[seats] = torch.tensor(seats).roll(1)
    partners = torch.arange(size).roll(half)
    identity = torch.eye(size, dtype=torch.float64)
    rounds = torch.tensor(_SWEEPS * (size - 1))
    rotated = torch.ops.torchdoa.jacobi(matrix.double(), identity, partners, following, rounds)
    return (rotated * identity).sum(-1).sort().values.to(matrix.dtype)


@script()
def _eliminate(table: DOUBLE, identity: DOUBLE) -> DOUBLE:
    """Gauss-Jordan elimination, with the largest entry of the unused rows as each pivot."""
    size = op.Gather(op.Shape(identity), 0)
    unused = op.Gather(table, [0], axis=-1) * 0.0 + 1.0
    for k in range(size):
        column = op.Gather(table, op.Unsqueeze(k, [0]), axis=-1)
        best = op.ArgMax(op.Abs(column) * unused + (unused - 1.0), axis=-2, keepdims=0)
        chosen = op.Unsqueeze(op.Gather(identity, op.Squeeze(best, [-1]), axis=0), [-1])
        row = op.ReduceSum(table * chosen, [-2]) / op.ReduceSum(column * chosen, [-2])
        table = table - (column - chosen) * row
        unused = unused - chosen
    return table


@script()
def _cholesky(matrix: DOUBLE, identity: DOUBLE) -> DOUBLE:
    size = op.Gather(op.Shape(identity), 0)
    factor = matrix * 0.0
    for k in range(size):
        place = op.Unsqueeze(k, [0])
        column, row = op.Gather(matrix, place, axis=-1), op.Gather(matrix, place, axis=-2)
        pivot = op.Sqrt(op.Gather(column, place, axis=-2))
        factor = factor + column / pivot * op.Gather(identity, place, axis=0)
        matrix = matrix - column / pivot * (row / pivot)
    return factor


@script()
def _jacobi(
    matrix: DOUBLE, identity: DOUBLE, partners: INT64, following: INT64, rounds: INT64
) -> DOUBLE:
    """Rotate each pair of rows and columns to clear the entry that couples them."""
    pairing = op.Gather(identity, partners, axis=0)
    side = op.ReduceSum(op.Trilu(pairing) * 2.0 - pairing, [-1])
    for _ in range(rounds):
        own = op.ReduceSum(matrix * identity, [-1])
        coupling = op.ReduceSum(matrix * pairing, [-1])
        coupling = coupling + op.Gather(coupling, partners, axis=-2)
        gap = op.Gather(own, partners, axis=-2) - own
        reach = op.Abs(gap) + op.Sqrt(gap * gap + coupling * coupling)
        sign = op.Sign(op.Sign(gap) * 2.0 + side)
        tangent = sign * coupling / (reach + (1.0 - op.Sign(reach)))
        rotation = (identity - tangent * pairing) / op.Sqrt(1.0 + tangent * tangent)
        rotation = op.Gather(rotation, following, axis=-2)
        turned = op.MatMul(rotation, matrix)
        matrix = op.Einsum(turned, rotation, equation="...ij,...kj->...ik")
    return matrix


def _declared(name: str, arguments: int) -> Any:
    """Return an operation whose result has the shape of its first argument."""
    names = ", ".join(f"Tensor a{index}" for index in range(arguments))
    torch.library.define(f"torchdoa::{name}", f"({names}) -> Tensor")
    torch.library.register_fake(f"torchdoa::{name}", lambda first, *_: first.new_empty(first.shape))
    return getattr(torch.ops.torchdoa, name).default


TRANSLATIONS: dict[Any, Any] = {
    _declared("eliminate", 2): _eliminate,
    _declared("cholesky", 2): _cholesky,
    _declared("jacobi", 5): _jacobi,
}
