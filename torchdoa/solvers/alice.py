"""Alternating descent on the CEL0 and l0 landscapes."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchdoa import penalties
from torchdoa.checks import MAX_ITERATIONS, integer, number
from torchdoa.dictionaries import Atoms, CovarianceDictionary, Dictionary, Problem, root
from torchdoa.estimates import Model
from torchdoa.unrolling import (
    Descent,
    GridSolver,
    Observer,
    Outer,
    Progress,
    Schedule,
    at,
    hard_factor,
    iterate,
    majorised,
    proximal_step,
    run_kernel,
    soft_factor,
    to_numpy,
)


class ALICE(GridSolver):
    """Minimises |B p - y|^2 / 2 + lam |p|_0 by ALICE-L0 (Delmer et al., Sensors 2021).

    CEL0 has few local minima but draws close sources together; l0 keeps them apart but has many.
    Each iteration therefore descends on both, with step = 1 / |B|^2:

    1. FISTA with the soft thresholds step * w_n, where w_n = (sqrt(2 lam) - |p_n|)_+;
    2. IHT with the hard threshold sqrt(2 lam step).

    Every loop stops on the relative change of |B p - y|^2. An array gives the vectorised
    covariance, which needs uncorrelated sources. By default sqrt(2 lam) is the detection level:
    0.15 of max_n |b_n^H y|, or what noise would reach if that is more. Layers learn ``step``,
    ``momentum``, ``threshold`` and ``hard_threshold``.

    The authors state that this work led to French patent 2107767. The licence of this code grants
    no rights under it.

    Args:
        inner_iterations: the most steps of each of the two inner loops.
        inner_tol: the tolerances of the FISTA and the IHT loop in the first iteration.
        tol_decay: what each of them is multiplied by after every iteration.

    The other arguments are those of ``Solver``.
    """

    dictionary_types = (CovarianceDictionary, Dictionary)
    default_iterations = 2000
    # Its stopping rules lie at the rounding error of single precision, which would steer the path.
    precision = torch.complex128
    schedules = ("step", "momentum", "threshold", "hard_threshold")
    step: Schedule
    momentum: Schedule
    threshold: Schedule
    hard_threshold: Schedule

    def __init__(
        self,
        model: Model,
        *,
        lam: float | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: bool = False,
        backend: str = "auto",
        inner_iterations: int = 200,
        inner_tol: Sequence[float] = (1e-2, 1e-6),
        tol_decay: Sequence[float] = (0.9, 1.0),
    ) -> None:
        super().__init__(
            model, lam=lam, iterations=iterations, tol=tol, learnable=learnable, backend=backend
        )
        self.inner_iterations = integer(inner_iterations, "inner_iterations", most=MAX_ITERATIONS)
        self.inner_tol = _pair(inner_tol, "inner_tol")
        self.tol_decay = _pair(tol_decay, "tol_decay")

    def _penalty(self, problem: Problem, lam: Tensor) -> penalties.Penalty:
        return penalties.L0(lam)

    def default_lam(self, problem: Problem) -> Tensor:
        return self.detection_level(problem, 0.15).square() / 2

    def _layers(self, atoms: Atoms, like: Tensor) -> tuple[Tensor, ...]:
        """Return the step, momentum, and factors on the two thresholds, of each layer."""
        steps = self.step(like) / atoms.lipschitz
        return steps, self.momentum(like), self.threshold(like), self.hard_threshold(like)

    def run_torch(
        self, problem: Problem, lam: Tensor, x: Tensor, observe: Observer | None
    ) -> tuple[Tensor, Progress]:
        atoms, layers = problem.atoms, self._layers(problem.atoms, x)

        def misfit(state: Outer | Descent) -> Tensor:
            return atoms.residual(state.x.detach(), state.y).detach().square().sum((1, 2))

        def settled(before: Tensor, after: Tensor, tol: float) -> Tensor | None:
            return (after - before).abs() <= tol * after if tol > 0 else None

        def descend(start: Descent, move: Callable[[Descent], tuple], tol: float) -> Tensor:
            def inner(state: Descent, _: int) -> tuple[Descent, Tensor | None]:
                before, state = misfit(state), move(state)[0]
                return state, settled(before, misfit(state), tol)

            return iterate(inner, start, self.inner_iterations)[0].x

        def update(state: Outer, k: int) -> tuple[Outer, Tensor | None]:
            step, momentum, soft, hard = (at(schedule, k) for schedule in layers)
            tols = [
                tol * decay**k for tol, decay in zip(self.inner_tol, self.tol_decay, strict=True)
            ]
            move = partial(proximal_step, atoms, step=step)

            start = majorised(atoms, state, step, soft, step.new_ones(()))
            x = descend(start, partial(move, shrink=soft_factor, momentum=momentum), tols[0])
            proposed = x.flatten(1).any(1)
            start = Descent.start(x, state.y, hard * root(2 * state.lam * step))
            x = descend(start, partial(move, shrink=partial(hard_factor, learned=hard)), tols[1])

            # A loose FISTA may leave nothing above the hard threshold, where a tighter one will.
            undone = proposed & ~x.flatten(1).any(1) & (tols[0] > self.tol)
            result = state._replace(x=x)
            done = settled(misfit(state), misfit(result), self.tol)
            return result, None if done is None else done & ~undone

        start = Outer(x, problem.y, lam[:, None])
        state, progress = iterate(update, start, self.iterations, observe)
        return state.x, progress

    def run_fused(self, problem: Problem, lam: Tensor, x: Tensor) -> tuple[Tensor, Progress]:
        schedule = to_numpy(*self._layers(problem.atoms, x))
        inner = self.inner_iterations, self.inner_tol, self.tol_decay
        arguments = schedule, problem.atoms.norms.numpy(), *inner
        levels = root(2 * lam)
        return run_kernel("alternating", problem, x, levels, self.iterations, self.tol, *arguments)


def _pair(values: Sequence[float], name: str) -> tuple[float, float]:
    if not isinstance(values, Sequence) or len(values) != 2:
        raise ValueError(f"{name} must be two numbers, for the FISTA and the IHT loop: {values!r}")
    return number(values[0], name, zero=True, most=1), number(values[1], name, zero=True, most=1)
