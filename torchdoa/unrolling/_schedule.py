"""Hyperparameters that can be learned layer by layer."""

import torch
from torch import Tensor, nn


class Schedule(nn.Module):
    """A positive factor on one hyperparameter: 1 when fixed, exp(p_k) in layer k when learnable.

    The p_k start at 0, so an untrained network is the fixed solver in any precision.
    """

    def __init__(self, layers: int | None) -> None:
        super().__init__()
        self.log_factors = None if layers is None else nn.Parameter(torch.zeros(layers))

    def forward(self, like: Tensor) -> Tensor:
        """Return the factors in the precision of ``like``: ``(layers,)``, or ``(1,)`` if fixed."""
        if self.log_factors is None:
            return like.new_ones(1)
        return self.log_factors.to(like).exp()

    def extra_repr(self) -> str:
        return "fixed" if self.log_factors is None else f"layers={len(self.log_factors)}"


def at(factors: Tensor, layer: int) -> Tensor:
    """Return one layer's entry of a schedule, or the single entry of a fixed one."""
    return factors[min(layer, len(factors) - 1)]
