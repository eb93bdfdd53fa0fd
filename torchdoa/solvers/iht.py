"""Iterative hard thresholding."""

import math

import torch
from torch import Tensor

from torchdoa import penalties
from torchdoa.dictionaries import Problem, root
from torchdoa.penalties import Shrinkage
from torchdoa.unrolling import ForwardBackward, Layer, detection_level, hard_threshold, row_norms


class IHT(ForwardBackward, fused=True):
    """Minimises |A X - Y|^2 / 2 + lam (number of non-zero rows) by iterative hard thresholding.

        X <- hard(X + step A^H (Y - A X), sqrt(2 step lam)),    step = 1 / |A|^2

    From X = 0 a row enters only if step |a_n^H Y| passes the threshold, and on a fine grid rows
    enter in clusters. The default lam keeps those narrow: it is step c^2 / 2, with c at 0.8 of the
    weakest correlation that matching pursuit finds above the detection level. Its default ``tol``
    is loose, because a cluster that has fitted its source goes on to grow sidelobes. With the
    default lam, each angle is the direction that best matches its cluster's share of the data.
    Layers learn ``step`` and ``threshold``.

    The arguments are those of ``Solver``.
    """

    schedules = ("step", "threshold")
    lam_degree = 2
    coarse_tol = 4e-3
    rematch = True

    def update(self, x: Tensor, layer: Layer) -> Tensor:
        step = layer.step / layer.lipschitz
        threshold, _ = self.thresholding(layer, step)
        learned = layer.threshold * layer.lam_factor**0.5
        return hard_threshold(layer.descend(x, step), threshold, learned)

    def thresholding(self, layer: Layer, step: Tensor) -> Shrinkage:
        return Shrinkage(layer.threshold * root(2 * step * layer.lam), math.inf)

    def penalty_value(self, norms: Tensor, layer: Layer) -> Tensor:
        return penalties.L0(layer.lam).value(norms)

    def default_lam(self, problem: Problem) -> Tensor:
        atoms, residual = problem.atoms, problem.y
        weakest = floor = detection_level(self.dictionary, problem, 0.35)
        for _ in range(min(self.dictionary.max_sources, 8)):
            correlations = atoms.correlate(residual) / atoms.norms
            peak, atom = row_norms(correlations).max(1)
            weakest = torch.where(peak > floor, peak, weakest)
            picked = torch.arange(len(atoms.norms), device=atom.device) == atom[:, None, None]
            residual = atoms.residual(correlations * picked / atoms.norms, residual)
        return (0.8 * weakest * atoms.typical_norm).square() / (2 * atoms.lipschitz)
