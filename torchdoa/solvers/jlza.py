"""Graduated minimisation of a smoothed l2,0 objective."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdoa import penalties
from torchdoa.checks import number
from torchdoa.dictionaries import Atoms, Problem, Samples
from torchdoa.estimates import Model, passes_on
from torchdoa.modules import is_known_false
from torchdoa.unrolling import (
    ON_PEAKS,
    Layer,
    Progress,
    Solver,
    Task,
    bridge,
    detection_level,
    row_norms,
)

# The largest entry of D, relative to 1 / |A|^2. It keeps I + A D A^H well within double precision.
_LOOSEST = 1e9
_BACKTRACKS = 12
_FINAL_WIDTH = 0.005


class _State(NamedTuple):
    x: Tensor  # (B, C P, N)
    width: Tensor  # (B,), s
    first_width: Tensor  # (B,)


class JLZA(Solver, fused=True):
    """Joint l2,0 approximation (Hyder and Mahata 2010), as compared by Soubies et al. 2021.

    Minimises |A X - Y|^2 / 2 + lam sum_n (1 - e_n), with e_n = exp(-|x_n|^2 / 2 s^2), for a
    shrinking width s. X starts as the minimum-norm solution, and s as its largest row norm. Each
    iteration moves X towards

        D A^H (I + A D A^H)^-1 Y,    D = diag(s^2 / (lam e_n)),

    shortening the move by ``gamma`` until the objective falls. A move shorter than ``eta`` s
    multiplies s by ``rho``. The run ends when s is ``tol`` times its first value, and rows below
    that width become zero. ``objective`` is the l2,0 objective of the result.

    The support settles early, up to a few grid points from a source, and its atoms make up for
    that by cancelling. With the default lam, ``angles`` and ``powers`` allow for this.

    The default lam is a third of the first width times the detection level. Layers learn
    ``step``, ``threshold`` (on lam) and ``width``. The other arguments are those of ``Solver``.
    """

    lam_degree = 2
    precision = torch.complex128
    default_iterations = 2000
    default_tol = _FINAL_WIDTH
    rematch = True
    exports = False
    schedules = ("step", "threshold", "width")

    @passes_on(Solver, but=ON_PEAKS)
    def __init__(
        self,
        model: Model,
        *,
        rho: float = 0.78,
        eta: float = 0.1,
        gamma: float = 0.5,
        **settings: Any,
    ) -> None:
        super().__init__(model, **settings)
        self.rho = number(rho, "rho", most=1)
        self.eta = number(eta, "eta")
        self.gamma = number(gamma, "gamma", most=1)

    def start(self, x: Tensor, layer: Layer) -> _State:
        cold = _minimum_norm(layer.atoms, layer.y, damped=not layer.lam_given)
        x = torch.where(x.flatten(1).any(1)[:, None, None], x, cold)
        width = row_norms(x).amax(1)
        width = torch.where(width > 0, width, 1)
        return _State(x, width, width)

    def update(self, state: _State, layer: Layer) -> _State:
        lam, width = layer.lam * layer.threshold, state.width[:, None] * layer.width
        freedom = (width.square() / lam).log() + _exponents(state.x, width)
        freedom = freedom.clamp(max=(_LOOSEST / layer.lipschitz).log()).exp()
        move = layer.step * (_weighted_solution(layer.atoms, freedom, layer.y) - state.x)
        move = self._share_that_descends(state.x, move, lam, width, layer)[:, None, None] * move
        arrived = move.detach().flatten(1).norm(dim=1) < self.eta * width[:, 0]
        arrived &= state.width > 1e-12 * state.first_width
        narrower = torch.where(arrived, self.rho * state.width, state.width)
        return state._replace(x=state.x + move, width=narrower)

    @torch.no_grad()
    def _share_that_descends(
        self, x: Tensor, move: Tensor, lam: Tensor, width: Tensor, layer: Layer
    ) -> Tensor:
        def objective(x: Tensor) -> Tensor:
            return layer.misfit(x) / 2 - (lam * (-_exponents(x, width)).expm1()).sum(1)

        current, share = objective(x), x.new_ones(x.shape[0])
        for _ in range(_BACKTRACKS):
            rises = objective(x + share[:, None, None] * move) > current
            if is_known_false(rises):
                break
            share = torch.where(rises, share * self.gamma, share)
        return share * ~rises

    def settled(self, before: _State, after: _State, layer: Layer) -> Tensor:
        return after.width <= self.tol * after.first_width

    def solution(self, state: _State) -> Tensor:
        floor = torch.minimum(state.width, max(self.tol, _FINAL_WIDTH) * state.first_width)
        return state.x * (row_norms(state.x) > floor[:, None])[:, None]

    def penalty_value(self, norms: Tensor, layer: Layer) -> Tensor:
        return penalties.L0(layer.lam).value(norms)

    def default_lam(self, problem: Problem) -> Tensor:
        width = row_norms(_minimum_norm(problem.atoms, problem.y, damped=True)).amax(1)
        level = detection_level(self.dictionary, problem, self.lam_share)
        return width / 3 * level * problem.atoms.typical_norm

    def _lam_for(self, problem: Problem, given: Tensor | None) -> Tensor:
        return super()._lam_for(problem, given).clamp(min=1e-100)

    def chunk_size(self, samples: Samples) -> int:
        # Each sample holds a weighted copy of the dictionary.
        atoms = self.dictionary.atoms(torch.complex128, samples.values.device)
        return max(1, min(super().chunk_size(samples), 2**24 // atoms.operator.numel()))

    def _run_kernel(self, task: Task) -> tuple[Tensor, Progress]:
        x, layers = task.start, task.layers
        state, loosest = self.start(x, layers), _LOOSEST / float(layers.lipschitz)
        schedule = bridge.side_by_side(layers.step, layers.threshold, layers.width)
        rule = self.iterations, self.tol, self.rho, self.eta, self.gamma, _BACKTRACKS, loosest
        x, width, progress = bridge.smoothed_l0(state.x, state.width, layers, schedule, *rule)
        return self.solution(state._replace(x=x, width=width)), progress


def _exponents(x: Tensor, width: Tensor) -> Tensor:
    """Return -log e_n, ``(B, N)``."""
    return x.square().sum(1) / (2 * width.square())


def _minimum_norm(atoms: Atoms, y: Tensor, *, damped: bool) -> Tensor:
    """Return A^+ Y, damped just enough for a dictionary without full rank.

    On a narrow grid that is mostly amplified noise, so the default lam has it ``damped`` more.
    """
    freedom = (30 if damped else 1e5) / atoms.lipschitz
    return _weighted_solution(atoms, freedom.expand(1, len(atoms.gains)), y)


def _weighted_solution(atoms: Atoms, freedom: Tensor, y: Tensor) -> Tensor:
    """Return D A^H (I + A D A^H)^-1 Y for the diagonals ``freedom`` ``(B, N)``."""
    operator = atoms.operator
    system = (operator.T * freedom.repeat(1, atoms.parts)[:, None]) @ operator
    system = system + torch.eye(system.shape[1], dtype=system.dtype, device=system.device)
    dual = torch.cholesky_solve(y.mT, torch.linalg.cholesky_ex(system).L).mT
    return freedom[:, None] * atoms.correlate(dual)
