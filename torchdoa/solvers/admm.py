"""The alternating direction method of multipliers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdoa.checks import number
from torchdoa.dictionaries import Problem, row_norms
from torchdoa.estimates import Model
from torchdoa.unrolling import Lam, Layer, Learnable, Solver, barely_moved, soft_threshold


class _State(NamedTuple):
    x: Tensor  # the sparse copy
    dual: Tensor  # not divided by rho, so that it keeps its meaning when rho changes


class ADMM(Solver):
    """Minimises |A X - Y|^2 / 2 + lam sum_n |x_n|, as ``ISTA`` does, by ADMM (Boyd et al. 2011).

        Z  = (A^H A + rho I)^-1 (A^H Y + rho X - U)
        X+ = soft(Z + U / rho, lam / rho)
        U+ = U + rho (Z - X+)

    The inverse is taken once, of A A^H + rho I, which has only as many rows as the data. The
    default lam is that of ``ISTA``. Layers learn ``step`` (a factor on 1 / rho), ``threshold``,
    ``slope`` and ``relaxation``, which stretches the move from X to Z.

    Args:
        rho: in units of the columns' mean squared norm. It changes the speed, not the optimum.
        lam_ratio: as for ``ISTA``.

    The other arguments are those of ``Solver``.

    >>> import torchdoa as td
    >>> scene = td.simulate(td.ULA(16), [-20, 30], snapshots=50, snr_db=20, seed=0)
    >>> td.ADMM(td.ULA(16))(scene.data).angles.round()
    tensor([-20.,  30.])
    """

    schedules = ("step", "threshold", "slope", "relaxation")
    coarse_tol = 1e-4

    def __init__(
        self,
        model: Model,
        *,
        lam: Lam = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: Learnable = False,
        backend: str = "auto",
        rho: float = 0.5,
        lam_ratio: float | None = None,
        correction: int = 0,
        refine: int = 0,
        min_peak: float = 0.0,
    ) -> None:
        super().__init__(
            model,
            lam=lam,
            iterations=iterations,
            tol=tol,
            learnable=learnable,
            backend=backend,
            correction=correction,
            refine=refine,
            min_peak=min_peak,
        )
        self.rho = number(rho, "rho")
        self.lam_ratio = None if lam_ratio is None else number(lam_ratio, "lam_ratio", most=1)

    def start(self, x: Tensor, layer: Layer) -> _State:
        # This is the optimal dual variable if X is optimal, so a warm start needs X alone.
        pull = -layer.gradient(x)
        return _State(x, pull - soft_threshold(pull, layer.lam))

    def update(self, state: _State, layer: Layer) -> _State:
        rho, atoms = layer.rho, layer.atoms
        centre = state.x - state.dual / rho
        z = atoms.descend(centre, atoms.residual(centre, layer.y) @ layer.inverse, 1.0)
        z = state.x + layer.relaxation * (z - state.x)
        x = soft_threshold(z + state.dual / rho, layer.threshold * layer.lam / rho, layer.slope)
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

    def default_lam(self, problem: Problem) -> Tensor:
        if self.lam_ratio is None:
            return super().default_lam(problem)
        return self.lam_ratio * row_norms(problem.atoms.correlate(problem.y)).amax(1)
