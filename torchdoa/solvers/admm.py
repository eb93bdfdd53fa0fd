"""The alternating direction method of multipliers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdoa.checks import number
from torchdoa.dictionaries import Problem
from torchdoa.estimates import Model, passes_on
from torchdoa.solvers.ista import ISTA
from torchdoa.unrolling import Layer, barely_moved, soft_threshold


class _State(NamedTuple):
    x: Tensor  # the sparse copy
    dual: Tensor  # not divided by rho, so that it keeps its meaning when rho changes


class ADMM(ISTA):
    """Minimises |A X - Y|^2 / 2 + lam sum_n |x_n|, as ``ISTA`` does, by ADMM (Boyd et al. 2011).

        Z  = (A^H A + rho I)^-1 (A^H Y + rho X - U)
        X+ = soft(Z + U / rho, lam / rho)
        U+ = U + rho (Z - X+)

    The inverse is taken once, of A A^H + rho I, which has only as many rows as the data. The
    default lam is that of ``ISTA``. Layers learn ``step`` (a factor on 1 / rho), ``threshold``,
    ``slope`` and ``relaxation``, which stretches the move from X to Z.

    Args:
        rho: in units of the columns' mean squared norm. It changes the speed, not the optimum.

    The other arguments are those of ``ISTA``.

    >>> import torchdoa as td
    >>> scene = td.simulate(td.ULA(16), [-20, 30], snapshots=50, snr_db=20, seed=0)
    >>> td.ADMM(td.ULA(16))(scene.data).angles.round()
    tensor([-20.,  30.])
    """

    schedules = (*ISTA.schedules, "relaxation")

    @passes_on(ISTA)
    def __init__(self, model: Model, *, rho: float = 0.5, **settings: Any) -> None:
        super().__init__(model, **settings)
        self.rho = number(rho, "rho")

    def start(self, x: Tensor, layer: Layer) -> _State:
        # This is the optimal dual variable if X is optimal, so a warm start needs X alone.
        pull = -layer.gradient(x)
        return _State(x, pull - soft_threshold(pull, layer.lam))

    def update(self, state: _State, layer: Layer) -> _State:
        rho, atoms = layer.rho, layer.atoms
        centre = state.x - state.dual / rho
        z = atoms.descend(centre, atoms.residual(centre, layer.y) @ layer.inverse, 1.0)
        z = state.x + layer.relaxation * (z - state.x)
        x = soft_threshold(z + state.dual / rho, *self.thresholding(layer, 1 / rho))
        return _State(x, state.dual + rho * (z - x))

    def settled(self, before: _State, after: _State, layer: Layer) -> Tensor:
        primal, dual = (barely_moved(*pair, self.tol) for pair in zip(before, after, strict=True))
        return primal & dual

    def factors(self, problem: Problem) -> dict[str, Any]:
        """Add each layer's rho, and its (A A^H + rho I)^-1 as a real matrix."""
        factors, operator = super().factors(problem), problem.atoms.operator.double()
        rho = (self.rho * problem.atoms.typical_norm.square() / factors["step"]).reshape(-1)
        ridge = rho[:, None].expand(-1, operator.shape[1]).diag_embed()
        inverse = torch.linalg.inv_ex(operator.T @ operator + ridge).inverse
        return factors | {"rho": list(rho), "inverse": list(inverse.to(rho.dtype))}
