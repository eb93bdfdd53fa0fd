"""Graduated minimisation of a smoothed l2,0 objective."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa import penalties
from torchdoa.checks import number
from torchdoa.dictionaries import Atoms, Problem, Samples, row_norms
from torchdoa.estimates import Model
from torchdoa.unrolling import GridSolver, Observer, Progress, Schedule, at, iterate, to_numpy

# The largest entry of D, relative to 1 / |A|^2. It keeps I + A D A^H well within double precision.
_LOOSEST = 1e9
_BACKTRACKS = 12
_FINAL_WIDTH = 0.005


class _State(NamedTuple):
    x: Tensor  # (B, C P, N)
    y: Tensor  # (B, C, P D)
    lam: Tensor  # (B,)
    width: Tensor  # (B,), s
    first_width: Tensor  # (B,)


class JLZA(GridSolver):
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

    default_iterations = 2000
    default_tol = _FINAL_WIDTH
    rematch = True
    schedules = ("step", "threshold", "width")
    step: Schedule
    threshold: Schedule
    width: Schedule

    def __init__(
        self,
        model: Model,
        *,
        lam: float | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: bool = False,
        backend: str = "auto",
        rho: float = 0.78,
        eta: float = 0.1,
        gamma: float = 0.5,
    ) -> None:
        super().__init__(
            model, lam=lam, iterations=iterations, tol=tol, learnable=learnable, backend=backend
        )
        self.rho = number(rho, "rho", most=1)
        self.eta = number(eta, "eta")
        self.gamma = number(gamma, "gamma", most=1)

    def _penalty(self, problem: Problem, lam: Tensor) -> penalties.Penalty:
        return penalties.L0(lam)

    def default_lam(self, problem: Problem) -> Tensor:
        width = row_norms(self._minimum_norm(problem)).amax(1).to(problem.y.dtype)
        return width / 3 * self.detection_level(problem, 0.1) * problem.atoms.typical_norm

    def chunk_size(self, samples: Samples) -> int:
        # Each sample holds a weighted copy of the dictionary.
        atoms = self.dictionary.atoms(samples.dtype, samples.values.device)
        return max(1, min(super().chunk_size(samples), 2**24 // atoms.operator.numel()))

    def _minimum_norm(self, problem: Problem) -> Tensor:
        """Return A^+ Y, damped just enough for a dictionary without full rank.

        On a narrow grid that is mostly amplified noise, so the default lam damps it more.
        """
        atoms = _in_double(problem.atoms)
        freedom = (30 if self.lam is None else 1e5) / atoms.lipschitz
        return _weighted_solution(atoms, freedom.expand(1, len(atoms.gains)), problem.y.double())

    def _start(self, problem: Problem, lam: Tensor, x: Tensor) -> _State:
        x = torch.where(x.flatten(1).any(1)[:, None, None], x, self._minimum_norm(problem))
        width = row_norms(x).amax(1)
        width = torch.where(width > 0, width, 1)
        return _State(x, problem.y.double(), lam.double().clamp(min=1e-100), width, width)

    def _pruned(self, state: _State) -> Tensor:
        floor = torch.minimum(state.width, max(self.tol, _FINAL_WIDTH) * state.first_width)
        return state.x * (row_norms(state.x) > floor[:, None])[:, None]

    def _layers(self, like: Tensor) -> tuple[Tensor, ...]:
        return self.step(like), self.threshold(like), self.width(like)

    def run_torch(
        self, problem: Problem, lam: Tensor, x: Tensor, observe: Observer | None
    ) -> tuple[Tensor, Progress]:
        atoms, start = _in_double(problem.atoms), self._start(problem, lam, x)
        layers = self._layers(start.x)

        def update(state: _State, k: int) -> tuple[_State, Tensor | None]:
            step, lam_factor, width_factor = (at(schedule, k) for schedule in layers)
            lam, width = state.lam[:, None] * lam_factor, state.width[:, None] * width_factor

            def exponents(x: Tensor) -> Tensor:
                return x.square().sum(1) / (2 * width.square())

            def objective(x: Tensor) -> Tensor:
                penalty = -(lam * (-exponents(x)).expm1()).sum(1)
                return atoms.residual(x, state.y).square().sum((1, 2)) / 2 + penalty

            freedom = (width.square() / lam).log() + exponents(state.x)
            freedom = freedom.clamp(max=(_LOOSEST / atoms.lipschitz).log()).exp()
            move = step * (_weighted_solution(atoms, freedom, state.y) - state.x)
            with torch.no_grad():
                current, share = objective(state.x), torch.ones_like(state.lam)
                for _ in range(_BACKTRACKS):
                    rises = objective(state.x + share[:, None, None] * move) > current
                    if not rises.any():
                        break
                    share = torch.where(rises, share * self.gamma, share)
                share = share * ~rises
                arrived = share * move.flatten(1).norm(dim=1) < self.eta * width[:, 0]
                arrived &= state.width > 1e-12 * state.first_width
            narrower = torch.where(arrived, self.rho * state.width, state.width)
            state = state._replace(x=state.x + share[:, None, None] * move, width=narrower)
            return state, narrower <= self.tol * state.first_width

        def result(state: _State) -> _State:
            return state._replace(x=self._pruned(state).to(x.dtype))

        watch = None if observe is None else lambda state: observe(result(state))
        state, progress = iterate(update, start, self.iterations, watch)
        return result(state).x, progress

    def run_fused(self, problem: Problem, lam: Tensor, x: Tensor) -> tuple[Tensor, Progress]:
        from torchdoa.kernels import smoothed

        atoms, state = _in_double(problem.atoms), self._start(problem, lam, x)
        state = state._replace(x=state.x.contiguous(), width=state.width.clone())
        progress = np.zeros(len(x), np.int64), np.zeros(len(x), bool)
        loosest = _LOOSEST / float(atoms.lipschitz)
        rule = self.iterations, self.tol, self.rho, self.eta, self.gamma, _BACKTRACKS, loosest
        smoothed.solve(
            atoms.operator.numpy(),
            tuple(tensor.numpy() for tensor in (state.x, state.y, state.lam, state.width)),
            progress,
            to_numpy(*self._layers(state.x)),
            smoothed.Rule(*rule),
            torch.get_num_threads(),
        )
        return self._pruned(state).to(x.dtype), Progress(*map(torch.from_numpy, progress))


def _in_double(atoms: Atoms) -> Atoms:
    if "double" not in atoms.derived:
        dtype = torch.promote_types(atoms.matrix.dtype, torch.float64)
        atoms.derived["double"] = Atoms(atoms.matrix.to(dtype), atoms.gains)
    return atoms.derived["double"]


def _weighted_solution(atoms: Atoms, freedom: Tensor, y: Tensor) -> Tensor:
    """Return D A^H (I + A D A^H)^-1 Y for the diagonals ``freedom`` ``(B, N)``."""
    operator = atoms.operator
    system = (operator.T * freedom.repeat(1, atoms.parts)[:, None]) @ operator
    system = system + torch.eye(system.shape[1], dtype=system.dtype, device=system.device)
    dual = torch.cholesky_solve(y.mT, torch.linalg.cholesky(system)).mT
    return freedom[:, None] * atoms.correlate(dual)
