"""Row-sparse penalties: sums over the rows of X of a function phi of the row's norm r.

Each has a ``value``, a ``slope`` and a ``prox``. Parameters are numbers, or tensors that broadcast
against the row norms ``(..., N)``.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.dictionaries import root, squared_magnitude

__all__ = ["CEL0", "L0", "L1", "MCP", "Penalty"]

Parameter = Tensor | float


class Shrinkage(NamedTuple):
    """The map r -> min(r, gain (r - threshold)_+), which is the prox of every penalty here.

    A gain of 1 is the soft threshold, and an infinite gain the hard one.
    """

    threshold: Tensor
    gain: Parameter = 1.0

    def factor(self, norms: Tensor) -> Tensor:
        """Return what each row is multiplied by."""
        if isinstance(self.gain, float) and math.isinf(self.gain):
            return (norms > self.threshold).to(norms.dtype)
        soft = (norms - self.threshold).relu() / norms.clamp(min=torch.finfo(norms.dtype).tiny)
        if isinstance(self.gain, float):
            return soft if self.gain == 1 else (soft * self.gain).clamp(max=1)
        hard = self.gain.isinf()
        return torch.where(hard, soft > 0, (soft * self.gain.masked_fill(hard, 1)).clamp(max=1))


class Penalty(ABC):
    """The sum over rows of phi(|x_n|). ``ProximalGradient`` runs any subclass.

    One that is also an ``nn.Module`` has its parameters trained with the solver.
    """

    @abstractmethod
    def value(self, norms: Tensor) -> Tensor:
        """Return the penalty ``(...)`` of rows with these norms ``(..., N)``."""

    @abstractmethod
    def slope(self, norms: Tensor) -> Tensor:
        """Return phi'(r) ``(..., N)``, from the right at 0: the weights of a reweighted l1 step."""

    @abstractmethod
    def prox(self, rows: Tensor, step: Parameter = 1.0) -> Tensor:
        """Return argmin over X of |X - rows|^2 / 2 + step * penalty(X), for ``(..., N, L)``.

        ``step`` broadcasts against the row norms ``(..., N)``, not against the rows.
        """


class Thresholded(Penalty):
    """A penalty whose prox is a ``Shrinkage``, the form that the fused kernels know."""

    def __post_init__(self) -> None:
        # The compiler of torch 2.10 cannot follow vars().
        for name in [field.name for field in fields(self)]:  # type: ignore[arg-type]
            value = getattr(self, name)
            if not isinstance(value, Tensor) and not 0 <= value < math.inf:
                raise ValueError(f"{name} must be finite and non-negative, not {value!r}")

    @abstractmethod
    def shrinkage(self, step: Tensor) -> Shrinkage: ...

    def prox(self, rows: Tensor, step: Parameter = 1.0) -> Tensor:
        norms = root(squared_magnitude(rows).sum(-1))
        return rows * self.shrinkage(_like(step, norms)).factor(norms).unsqueeze(-1)


@dataclass(frozen=True, eq=False)
class L1(Thresholded):
    """phi(r) = lam * weight * r, the l2,1 norm. Its prox is the soft threshold."""

    lam: Parameter
    weights: Parameter = 1.0

    def value(self, norms: Tensor) -> Tensor:
        return (self.slope(norms) * norms).sum(-1)

    def slope(self, norms: Tensor) -> Tensor:
        return self.lam * self.weights * torch.ones_like(norms)

    def shrinkage(self, step: Tensor) -> Shrinkage:
        return Shrinkage(step * self.lam * self.weights)


@dataclass(frozen=True, eq=False)
class L0(Thresholded):
    """phi(r) = lam for r > 0. Its prox is the hard threshold at sqrt(2 step lam)."""

    lam: Parameter

    def value(self, norms: Tensor) -> Tensor:
        return (self.lam * (norms > 0).to(norms.dtype)).sum(-1)

    def slope(self, norms: Tensor) -> Tensor:
        return torch.zeros_like(norms).masked_fill(norms == 0, math.inf)

    def shrinkage(self, step: Tensor) -> Shrinkage:
        return Shrinkage(root(2 * step * self.lam), math.inf)


@dataclass(frozen=True, eq=False)
class MCP(Thresholded):
    """phi(r) = lam - (sqrt(2 lam gamma) - r)_+^2 / (2 gamma), the minimax concave penalty.

    Its prox is the firm threshold while step < gamma, and the hard threshold from there on.
    """

    lam: Parameter
    gamma: Parameter

    def value(self, norms: Tensor) -> Tensor:
        knee = self._knee(norms)
        below = torch.minimum(norms, knee)
        return (below * (knee - below / 2) / self.gamma).sum(-1)

    def slope(self, norms: Tensor) -> Tensor:
        return (self._knee(norms) - norms).relu() / self.gamma

    def _knee(self, like: Tensor) -> Tensor:
        """Return the norm from which the penalty is flat."""
        return root(2 * _like(self.lam, like) * self.gamma)

    def shrinkage(self, step: Tensor) -> Shrinkage:
        ratio = step / self.gamma
        firm = ratio < 1
        threshold = self._knee(step) * torch.where(firm, ratio, root(ratio))
        return Shrinkage(threshold, torch.where(firm, 1 / (1 - ratio * firm), math.inf))


class CEL0(MCP):
    """The continuous exact l0 penalty: MCP with gamma = 1 / |a_n|^2 for columns of these norms."""

    def __init__(self, lam: Parameter, column_norms: Parameter = 1.0) -> None:
        super().__init__(lam, 1 / column_norms**2)


def _like(value: Parameter, like: Tensor) -> Tensor:
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)
