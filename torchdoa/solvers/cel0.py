"""Forward-backward splitting on the continuous exact l0 penalty."""

from torch import Tensor

from torchdoa import penalties
from torchdoa.dictionaries import root
from torchdoa.penalties import Shrinkage
from torchdoa.unrolling import Backend, ForwardBackward, Layer, soft_threshold


class CEL0(ForwardBackward, fused={Backend.REVERSE}):
    """Minimises |A X - Y|^2 / 2 + sum_n CEL0(|x_n|) (Chinatto et al., CAMSAP 2015).

    The penalty has the global minimisers of lam times the number of non-zero rows, and fewer local
    ones. After each gradient step, with step = 1 / |A|^2, a row of norm r is scaled to

        min(r, (r - step |a_n| sqrt(2 lam))_+ / (1 - step |a_n|^2)),

    or hard-thresholded where step |a_n|^2 >= 1. By default sqrt(2 lam) is the detection level: a
    fifth of max_n |a_n^H Y|, or what noise would reach if that is more. Layers learn ``step``,
    ``threshold`` and ``concavity``.

    The arguments are those of ``Solver``.
    """

    schedules = ("step", "threshold", "concavity")
    lam_degree = 2
    lam_share = 0.2
    coarse_tol = 1e-4

    def update(self, x: Tensor, layer: Layer) -> Tensor:
        step = layer.step / layer.lipschitz
        return soft_threshold(layer.descend(x, step), *self.thresholding(layer, step))

    def thresholding(self, layer: Layer, step: Tensor) -> Shrinkage:
        """Return step |a_n| sqrt(2 lam) and 1 / (1 - step |a_n|^2), with the learned factors."""
        # Dividing lam as well keeps the slope at 0, so that the concavity is no second threshold.
        gamma = 1 / (layer.concavity * layer.atoms.norms.square())
        threshold, slope = penalties.MCP(0.5 / layer.concavity, gamma).shrinkage(step)
        return Shrinkage(layer.threshold * root(2 * layer.lam) * threshold, slope)

    def penalty_value(self, norms: Tensor, layer: Layer) -> Tensor:
        return penalties.CEL0(layer.lam, layer.atoms.norms).value(norms)
