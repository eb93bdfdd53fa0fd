"""Forward-backward splitting, which ISTA, FISTA, IHT and CEL0 are with different thresholds."""

from typing import ClassVar

import torch
from torch import Tensor

from torchdoa.dictionaries import Problem, root
from torchdoa.penalties import Shrinkage
from torchdoa.unrolling._fused_layers import FusedLayers
from torchdoa.unrolling._loop import Progress, iterate
from torchdoa.unrolling._proximal import Descent, proximal_step, run_kernel
from torchdoa.unrolling._schedule import Schedule, at
from torchdoa.unrolling._solver import GridSolver, Observer


class ForwardBackward(GridSolver):
    """X <- prox(X + step A^H (Y - A X)), with step = 1 / |A|^2."""

    schedules: ClassVar[tuple[str, ...]] = ("step", "threshold")
    step: Schedule
    threshold: Schedule

    def _shrinkage(self, problem: Problem, steps: Tensor) -> Shrinkage:
        """Return the prox of each layer at level 1, for steps ``(layers, 1)``."""
        return self._penalty(problem, steps.new_ones(()) / self.lam_degree)._shrinkage(steps)

    def _momentum(self, like: Tensor) -> Tensor | None:
        return None

    def _factor(self, norms: Tensor, shrinkage: Shrinkage, learned: Tensor) -> Tensor:
        return shrinkage.factor(norms)

    def _levels(self, lam: Tensor) -> Tensor:
        """Return what thresholds are proportional to: lam for a norm, sqrt(2 lam) for a count."""
        return lam if self.lam_degree == 1 else root(2 * lam)

    def run_torch(
        self, problem: Problem, lam: Tensor, x: Tensor, observe: Observer | None
    ) -> tuple[Tensor, Progress]:
        if observe is None and self._trains_on_kernels(problem, lam, x):
            schedule, table, restart = self._tables(problem, x)
            inputs = problem, x, self._levels(lam), self.tol, restart
            x, *counts = FusedLayers.apply(schedule, table, *inputs)
            return x, Progress(*counts)
        steps, learned = self.step(x) / problem.atoms.lipschitz, self.threshold(x)
        thresholds, gains = self._shrinkage(problem, steps[:, None])
        thresholds, momenta = thresholds * learned[:, None], self._momentum(x)

        def update(state: Descent, k: int) -> tuple[Descent, Tensor | None]:
            def shrink(norms: Tensor, levels: Tensor) -> Tensor:
                gain = at(gains, k) if isinstance(gains, Tensor) else gains
                shrinkage = Shrinkage(levels * at(thresholds, k), gain)
                return self._factor(norms, shrinkage, at(learned, k))

            momentum = None if momenta is None else at(momenta, k)
            restart = momenta is not None and self.tol > 0
            return proximal_step(
                problem.atoms,
                state,
                at(steps, k),
                shrink,
                momentum=momentum,
                restart=restart,
                tol=self.tol,
            )

        start = Descent.start(x, problem.y, self._levels(lam)[:, None])
        state, progress = iterate(update, start, self.iterations, observe)
        return state.x, progress

    def _trains_on_kernels(self, problem: Problem, lam: Tensor, x: Tensor) -> bool:
        """Whether the schedules are all that wants a gradient, which a kernel gives much faster."""
        plain = type(self)._factor is ForwardBackward._factor
        constant = not any(t.requires_grad for t in (problem.y, problem.atoms.matrix, lam, x))
        return self.learnable and self.backend == "auto" and x.is_cpu and plain and constant

    def _tables(self, problem: Problem, x: Tensor) -> tuple[Tensor, Tensor, bool]:
        """Return each layer's step and momentum, its thresholds and gains, and if to restart."""
        steps, momenta = self.step(x) / problem.atoms.lipschitz, self._momentum(x)
        thresholds, gains = self._shrinkage(problem, steps[:, None])
        table = x.new_empty(len(steps), 2, x.shape[2])
        table[:, 0], table[:, 1] = thresholds * self.threshold(x)[:, None], gains
        schedule = torch.stack([steps, torch.zeros_like(steps) if momenta is None else momenta], 1)
        return schedule.double(), table, momenta is not None and self.tol > 0

    def run_fused(self, problem: Problem, lam: Tensor, x: Tensor) -> tuple[Tensor, Progress]:
        schedule, table, restart = self._tables(problem, x)
        arguments = schedule.numpy(), table.numpy(), restart
        levels = self._levels(lam)
        return run_kernel(
            "forward_backward", problem, x, levels, self.iterations, self.tol, *arguments
        )
