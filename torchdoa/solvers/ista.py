"""Iterative soft thresholding."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdoa.checks import number
from torchdoa.dictionaries import Problem, Samples
from torchdoa.estimates import Estimate, Model, passes_on
from torchdoa.penalties import Shrinkage
from torchdoa.solvers._single_call import solve_one
from torchdoa.unrolling import (
    Backend,
    ForwardBackward,
    Layer,
    Observer,
    Progress,
    Request,
    Solver,
    Task,
    bridge,
    row_norms,
    soft_threshold,
)


class ISTA(ForwardBackward, fused={Backend.REVERSE, Backend.SINGLE}):
    """Minimises |A X - Y|^2 / 2 + lam sum_n |x_n| by iterative soft thresholding of the rows.

        X <- soft(X + step A^H (Y - A X), step lam),    step = 1 / |A|^2

    The default lam is the detection level: a tenth of max_n |a_n^H Y|, or what noise would reach
    if that is more. Layers learn ``step``, ``threshold`` and ``slope``, the slope of the threshold
    function above its corner: more than 1 makes it a firm threshold, which shrinks less.

    Args:
        lam_ratio: where ``lam`` is None, lambda as a share of max_n |a_n^H Y|, from which X = 0.
            Layers train better on this than on the default, whose noise estimate is rough with few
            snapshots.

    The other arguments are those of ``Solver``.
    """

    schedules: tuple[str, ...] = ("step", "threshold", "slope")
    coarse_tol: ClassVar[float | None] = 1e-4

    @passes_on(Solver)
    def __init__(self, model: Model, *, lam_ratio: float | None = None, **settings: Any) -> None:
        super().__init__(model, **settings)
        self.lam_ratio = None if lam_ratio is None else number(lam_ratio, "lam_ratio", most=1)

    def update(self, x: Any, layer: Layer) -> Any:
        step = layer.step / layer.lipschitz
        return soft_threshold(layer.descend(x, step), *self.thresholding(layer, step))

    def thresholding(self, layer: Layer, step: Tensor) -> Shrinkage:
        return Shrinkage(step * layer.threshold * layer.lam, layer.slope)

    def default_lam(self, problem: Problem) -> Tensor:
        if self.lam_ratio is None:
            return super().default_lam(problem)
        return self.lam_ratio * row_norms(problem.atoms.correlate(problem.y)).amax(1)

    def _run_task(self, task: Task, observe: Observer) -> tuple[Tensor, Progress]:
        if task.request.fused and self._starts_by_newton(task.request):
            layers = task.layers
            inputs = map(bridge.to_array, (layers.target.mT, layers.lam[:, 0]))
            x = torch.from_numpy(bridge.newton_solution(layers.atoms, *inputs)).mT
            task = task._replace(start=layers.pack(x).to(layers.y.dtype))
        return super()._run_task(task, observe)

    def _solve_one(self, samples: Samples, request: Request, shape: torch.Size) -> Estimate | None:
        newton = self._starts_by_newton(request)
        return solve_one(self, self._pose_task, self.lam_ratio, newton, samples, request, shape)

    def _starts_by_newton(self, request: Request) -> bool:
        return False
