"""Forward-backward splitting on the continuous exact l0 penalty."""

from torch import Tensor

from torchdoa import penalties
from torchdoa.dictionaries import Problem
from torchdoa.unrolling import ForwardBackward, Schedule


class CEL0(ForwardBackward):
    """Minimises |A X - Y|^2 / 2 + sum_n CEL0(|x_n|) (Chinatto et al., CAMSAP 2015).

    The penalty has the global minimisers of lam times the number of non-zero rows, and fewer local
    ones. After each gradient step, with step = 1 / |A|^2, a row of norm r is scaled to

        min(r, (r - step |a_n| sqrt(2 lam))_+ / (1 - step |a_n|^2)),

    or hard-thresholded where step |a_n|^2 >= 1. By default sqrt(2 lam) is the detection level: a
    fifth of max_n |a_n^H Y|, or what noise would reach if that is more. Layers learn ``step``,
    ``threshold`` and ``concavity``.

    The arguments are those of ``Solver``.
    """

    schedules = (*ForwardBackward.schedules, "concavity")
    coarse_tol = 1e-4
    concavity: Schedule

    def _penalty(self, problem: Problem, lam: Tensor) -> penalties.Penalty:
        return penalties.CEL0(lam, problem.atoms.norms)

    def _shrinkage(self, problem: Problem, steps: Tensor) -> penalties.Shrinkage:
        # Dividing lam as well keeps the slope at 0, so that this is not a second threshold.
        concavity = self.concavity(steps)[:, None]
        gamma = 1 / (concavity * problem.atoms.norms.square())
        return penalties.MCP(0.5 / concavity, gamma)._shrinkage(steps)

    def default_lam(self, problem: Problem) -> Tensor:
        return self.detection_level(problem, 0.2).square() / 2
