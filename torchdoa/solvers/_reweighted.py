"""What the solvers with an outer loop around reweighted l2,1 problems share."""

from typing import NamedTuple

from torch import Tensor

from torchdoa.penalties import MCP, Parameter
from torchdoa.solvers.fista import Momentum, accelerate
from torchdoa.unrolling import Layer, row_norms, soft_threshold


class Outer(NamedTuple):
    x: Tensor
    done: Tensor  # (B,)


class Weighted(NamedTuple):
    """FISTA on the l2,1 problem with a weight for each row."""

    fista: Momentum
    weights: Tensor  # (B, N)

    @classmethod
    def tangent_to_mcp(cls, x: Tensor, layer: Layer, gamma: Parameter) -> "Weighted":
        """Start at X, with the slopes of the penalty there as the weights."""
        penalty = MCP(layer.lam * layer.threshold**2, gamma / layer.atoms.norms.square())
        return cls(Momentum.at_rest(x), penalty.slope(row_norms(x)))

    def step(self, layer: Layer, *, restart: bool = False) -> "Weighted":
        step = layer.step / layer.lipschitz
        x = soft_threshold(layer.descend(self.fista.z, step), step * self.weights)
        return self._replace(fista=accelerate(self.fista, x, layer.momentum, restart=restart))
