"""Hyperparameters that can be learned layer by layer."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdoa.checks import one_of

Learnable = bool | str | Iterable[str]


class Schedule(nn.Module):
    """A positive factor on one hyperparameter: exp(p_k) in layer k if it is learned, else 1.

    The p_k, ``log_factors``, start at 0, so an untrained network is the fixed solver in any
    precision.

    Args:
        layers: None for a solver without layers, whose one factor serves every iteration.
    """

    def __init__(self, layers: int | None, *, learned: bool = True) -> None:
        super().__init__()
        self.layers = layers
        self.log_factors = nn.Parameter(torch.zeros(layers)) if layers and learned else None

    def forward(self, like: Tensor) -> Tensor:
        """Return the factors in the precision of ``like``: ``(layers,)``, or ``(1,)``."""
        if self.log_factors is None:
            return like.new_ones(self.layers or 1)
        return self.log_factors.to(like).exp()

    def extra_repr(self) -> str:
        return "fixed" if self.log_factors is None else f"layers={self.layers}"


def at(factors: Any, layer: int) -> Any:
    """Return one layer's entry of a list or a vector, or its only one. Others serve all layers."""
    if isinstance(factors, list) or (isinstance(factors, Tensor) and factors.ndim == 1):
        return factors[min(layer, len(factors) - 1)]
    return factors


def check_learnable(learnable: Learnable, known: Sequence[str]) -> bool | tuple[str, ...]:
    """Return True for all, False for nothing, or the names of what to learn."""
    if not isinstance(learnable, Iterable) or getattr(learnable, "ndim", 1) == 0:
        return bool(learnable)
    names = [learnable] if isinstance(learnable, str) else learnable
    return tuple(one_of(name, "each name in learnable", known) for name in names) or False
