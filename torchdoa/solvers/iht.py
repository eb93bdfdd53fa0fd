"""Iterative hard thresholding."""

from torch import Tensor

from torchdoa import penalties
from torchdoa.dictionaries._problem import Problem
from torchdoa.solvers._forward_backward import ForwardBackward
from torchdoa.solvers._proximal import hard_factor


class IHT(ForwardBackward):
    """Minimises |A X - Y|^2 / 2 + lam (number of non-zero rows) by iterative hard thresholding.

        X <- hard(X + step A^H (Y - A X), sqrt(2 step lam)),    step = 1 / |A|^2

    From X = 0 a row enters only if step |a_n^H Y| passes the threshold, so the default lam is
    step c^2 / 2, where c is half the largest correlation or the noise level. On a fine grid IHT
    stops at clusters of atoms, and it misses sources 6 dB below the strongest. Layers learn
    ``step`` and ``threshold``.

    The arguments are those of ``Solver``.
    """

    def _penalty(self, problem: Problem, lam: Tensor) -> penalties.Penalty:
        return penalties.L0(lam)

    def _factor(self, norms: Tensor, shrinkage: penalties.Shrinkage, learned: Tensor) -> Tensor:
        return hard_factor(norms, shrinkage.threshold, learned)

    def _default_lam(self, problem: Problem) -> Tensor:
        level = self._detection_level(problem, 0.5) * problem.atoms.typical_norm
        return level.square() / (2 * problem.atoms.lipschitz)
