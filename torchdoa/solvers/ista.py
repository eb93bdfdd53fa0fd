"""Iterative soft thresholding."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdoa.checks import number
from torchdoa.dictionaries import Problem, Samples
from torchdoa.estimates import Estimate, Model
from torchdoa.penalties import Shrinkage
from torchdoa.solvers._single_call import solve_one
from torchdoa.unrolling import (
    ForwardBackward,
    Lam,
    Layer,
    Learnable,
    Request,
    row_norms,
    soft_threshold,
)


class ISTA(ForwardBackward, fused=True):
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

    def __init__(
        self,
        model: Model,
        *,
        lam: Lam = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: Learnable = False,
        backend: str = "auto",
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
        self.lam_ratio = None if lam_ratio is None else number(lam_ratio, "lam_ratio", most=1)

    def update(self, x: Any, layer: Layer) -> Any:
        step = layer.step / layer.lipschitz
        return soft_threshold(layer.descend(x, step), *self.thresholding(layer, step))

    def thresholding(self, layer: Layer, step: Tensor) -> Shrinkage:
        return Shrinkage(step * layer.threshold * layer.lam, layer.slope)

    def short_cut(self, samples: Samples, request: Request, shape: torch.Size) -> Estimate | None:
        # A subclass from elsewhere may have changed any hook.
        plain = type(self).__module__.startswith("torchdoa.") and not (self.refine or self.min_peak)
        if not plain or len(samples) != 1 or request.start is not None:
            return None
        return solve_one(self, self.lam_ratio, samples, request, shape)

    def default_lam(self, problem: Problem) -> Tensor:
        if self.lam_ratio is None:
            return super().default_lam(problem)
        return self.lam_ratio * row_norms(problem.atoms.correlate(problem.y)).amax(1)
