"""Iteratively reweighted l2,1 on the group minimax concave penalty."""

import torch
from torch import Tensor

from torchdoa import penalties
from torchdoa.checks import MAX_ITERATIONS, integer, number
from torchdoa.dictionaries import Atoms, Problem, root, row_norms
from torchdoa.estimates import Model
from torchdoa.unrolling import (
    Descent,
    GridSolver,
    Observer,
    Outer,
    Progress,
    Schedule,
    at,
    iterate,
    majorised,
    proximal_step,
    run_kernel,
    soft_factor,
    to_numpy,
)


class GroupMCP(GridSolver):
    """Minimises |A X - Y|^2 / 2 + sum_n MCP(|x_n|) (Soubies et al., IEEE SPL 2021, Algorithm 1).

    With gamma_n = gamma / |a_n|^2 and gamma < 1 this has the global minimisers of the l2,0
    objective. One iteration weights each row by the penalty's slope at its norm,

        w_n = (sqrt(2 lam / gamma_n) - |x_n| / gamma_n)_+,

    and solves that weighted l2,1 problem by FISTA. Once X settles, a row left between 0 and the
    knee sqrt(2 lam gamma_n) moves to the better of the two and the iterations go on, so a converged
    result is a local minimiser of the l2,0 objective.

    By default sqrt(2 lam) is the detection level: a fifth of max_n |a_n^H Y|, or what noise would
    reach if that is more. Layers learn ``step``, ``momentum``, ``threshold`` and ``concavity``.

    Args:
        gamma: in (0, 1]. At 1 the method is IRL1 on the CEL0 penalty.
        inner_iterations: the most FISTA steps per iteration. They stop at ``tol / 10``.

    The other arguments are those of ``Solver``.
    """

    default_iterations = 500
    default_tol = 1e-5
    schedules = ("step", "momentum", "threshold", "concavity")
    step: Schedule
    momentum: Schedule
    threshold: Schedule
    concavity: Schedule

    def __init__(
        self,
        model: Model,
        *,
        lam: float | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: bool = False,
        backend: str = "auto",
        gamma: float = 0.99,
        inner_iterations: int = 500,
    ) -> None:
        super().__init__(
            model, lam=lam, iterations=iterations, tol=tol, learnable=learnable, backend=backend
        )
        self.gamma = number(gamma, "gamma", most=1)
        self.inner_iterations = integer(inner_iterations, "inner_iterations", most=MAX_ITERATIONS)

    def _penalty(self, problem: Problem, lam: Tensor) -> penalties.Penalty:
        return penalties.MCP(lam, self.gamma / problem.atoms.norms.square())

    def default_lam(self, problem: Problem) -> Tensor:
        return self.detection_level(problem, 0.2).square() / 2

    def _layers(self, atoms: Atoms, like: Tensor) -> tuple[Tensor, ...]:
        """Return the step, momentum, factor on sqrt(lam) and gamma of each layer."""
        steps, gammas = self.step(like) / atoms.lipschitz, self.gamma / self.concavity(like)
        return steps, self.momentum(like), self.threshold(like), gammas

    def run_torch(
        self, problem: Problem, lam: Tensor, x: Tensor, observe: Observer | None
    ) -> tuple[Tensor, Progress]:
        atoms, layers = problem.atoms, self._layers(problem.atoms, x)

        def update(state: Outer, k: int) -> tuple[Outer, Tensor | None]:
            step, momentum, level, gamma = (at(schedule, k) for schedule in layers)

            def fista(inner: Descent, _: int) -> tuple[Descent, Tensor | None]:
                return proximal_step(
                    atoms, inner, step, soft_factor, momentum, restart=True, tol=self.tol / 10
                )

            start = majorised(atoms, state, step, level, gamma)
            solved, inner = iterate(fista, start, self.inner_iterations)
            change, size = (
                v.detach().flatten(1).norm(dim=1) for v in (solved.x - state.x, solved.x)
            )
            settled = inner.converged & (change <= self.tol * size)
            state = state._replace(x=solved.x)
            if not settled.any():
                return state, None
            state, escaped = _escape(atoms, state, settled, state.lam * level**2, gamma)
            return state, settled & ~escaped

        start = Outer(x, problem.y, lam[:, None])
        state, progress = iterate(update, start, self.iterations, observe)
        return state.x, progress

    def run_fused(self, problem: Problem, lam: Tensor, x: Tensor) -> tuple[Tensor, Progress]:
        schedule = to_numpy(*self._layers(problem.atoms, x))
        arguments = schedule, problem.atoms.norms.numpy(), self.inner_iterations
        levels = root(2 * lam)
        return run_kernel("reweighted", problem, x, levels, self.iterations, self.tol, *arguments)


def _escape(
    atoms: Atoms, state: Outer, settled: Tensor, lam: Tensor, gamma: Tensor
) -> tuple[Outer, Tensor]:
    """Move the smallest row short of the knee to 0 or to the knee. Also return who had one."""
    reached = row_norms(state.x) * atoms.norms / root(2 * lam * gamma).clamp(min=1e-18)
    short = (reached > 0) & (reached < 1) & settled[:, None]
    share, weakest = torch.where(short, reached, 1).min(1, keepdim=True)
    pull = (state.x * atoms.correlate(atoms.residual(state.x, state.y))).sum(1).gather(1, weakest)
    # The objective at the knee, less the objective at 0.
    change = lam * (1 + gamma * (1 - 2 * share)) - pull / share
    moved = short & (torch.arange(short.shape[1], device=short.device) == weakest)
    factor = torch.where(moved, (change < 0) / share, 1)
    return state._replace(x=state.x * factor[:, None]), short.any(1)
