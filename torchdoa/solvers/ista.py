"""Iterative soft thresholding."""

from typing import ClassVar

from torch import Tensor

from torchdoa import penalties
from torchdoa.dictionaries._problem import Problem
from torchdoa.solvers._forward_backward import ForwardBackward
from torchdoa.solvers._schedule import Schedule


class ISTA(ForwardBackward):
    """Minimises |A X - Y|^2 / 2 + lam sum_n |x_n| by iterative soft thresholding of the rows.

        X <- soft(X + step A^H (Y - A X), step lam),    step = 1 / |A|^2

    The default lam is the detection level: a tenth of max_n |a_n^H Y|, or what noise would reach
    if that is more. Layers learn ``step``, ``threshold`` and ``slope``, the slope of the threshold
    function above its corner: more than 1 makes it a firm threshold, which shrinks less.

    The arguments are those of ``Solver``.
    """

    _lam_degree = 1
    _coarse_tol: ClassVar[float | None] = 1e-4
    _schedules: ClassVar[tuple[str, ...]] = (*ForwardBackward._schedules, "slope")
    slope: Schedule

    def _penalty(self, problem: Problem, lam: Tensor) -> penalties.Penalty:
        return penalties.L1(lam)

    def _shrinkage(self, problem: Problem, steps: Tensor) -> penalties.Shrinkage:
        soft = super()._shrinkage(problem, steps)
        return soft._replace(gain=self.slope(steps)[:, None]) if self.learnable else soft

    def _default_lam(self, problem: Problem) -> Tensor:
        return self._detection_level(problem, 0.1) * problem.atoms.typical_norm
