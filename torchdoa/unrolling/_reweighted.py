"""What the solvers with an outer loop around reweighted l2,1 problems share."""

from typing import NamedTuple

from torch import Tensor

from torchdoa import penalties
from torchdoa.dictionaries import Atoms, row_norms
from torchdoa.unrolling._proximal import Descent


class Outer(NamedTuple):
    x: Tensor  # (B, C P, N)
    y: Tensor  # (B, C, P D)
    lam: Tensor  # (B, 1)


def majorised(atoms: Atoms, state: Outer, step: Tensor, level: Tensor, gamma: Tensor) -> Descent:
    """Start the weighted l2,1 problem that is tangent to MCP at X, with sqrt(lam) times level."""
    penalty = penalties.MCP(state.lam * level**2, gamma / atoms.norms.square())
    return Descent.start(state.x, state.y, step * penalty.slope(row_norms(state.x)))


def soft_factor(norms: Tensor, thresholds: Tensor) -> Tensor:
    return penalties.Shrinkage(thresholds).factor(norms)
