"""Iterative soft thresholding."""

from typing import ClassVar

from torch import Tensor

from torchdoa import penalties
from torchdoa.checks import number
from torchdoa.dictionaries import Problem, row_norms
from torchdoa.estimates import Model
from torchdoa.unrolling import ForwardBackward, Schedule


class ISTA(ForwardBackward):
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

    lam_degree = 1
    coarse_tol: ClassVar[float | None] = 1e-4
    schedules: ClassVar[tuple[str, ...]] = (*ForwardBackward.schedules, "slope")
    slope: Schedule

    def __init__(
        self,
        model: Model,
        *,
        lam: float | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: bool = False,
        backend: str = "auto",
        lam_ratio: float | None = None,
    ) -> None:
        super().__init__(
            model, lam=lam, iterations=iterations, tol=tol, learnable=learnable, backend=backend
        )
        self.lam_ratio = None if lam_ratio is None else number(lam_ratio, "lam_ratio", most=1)

    def _penalty(self, problem: Problem, lam: Tensor) -> penalties.Penalty:
        return penalties.L1(lam)

    def _shrinkage(self, problem: Problem, steps: Tensor) -> penalties.Shrinkage:
        soft = super()._shrinkage(problem, steps)
        return soft._replace(gain=self.slope(steps)[:, None]) if self.learnable else soft

    def default_lam(self, problem: Problem) -> Tensor:
        if self.lam_ratio is not None:
            return self.lam_ratio * row_norms(problem.atoms.correlate(problem.y)).amax(1)
        return self.detection_level(problem, 0.1) * problem.atoms.typical_norm
