"""The thresholds of the proximal step, on the rows of a packed X."""

import torch
from torch import Tensor

from torchdoa.dictionaries import row_norms
from torchdoa.modules import carries_derivative
from torchdoa.penalties import Parameter, Shrinkage


def soft_threshold(x: Tensor, threshold: Tensor, slope: Parameter = 1.0) -> Tensor:
    """Scale each row of a packed X from its norm r to min(r, slope (r - threshold)_+).

    ``threshold`` broadcasts against ``(B, N)``. A slope above 1 gives the firm threshold.
    """
    return x * Shrinkage(threshold, slope).factor(row_norms(x))[:, None]


def hard_threshold(x: Tensor, threshold: Tensor, learned: Parameter) -> Tensor:
    """Keep the rows whose norm is above the threshold, and zero the rest.

    A jump has no gradient in its position, so ``learned``, the trainable factor within the
    threshold, gets that of a sigmoid. Gradients in the data stay exact.
    """
    norms = row_norms(x.detach())
    kept = (norms > threshold).to(norms.dtype)
    if isinstance(learned, Tensor) and carries_derivative(learned):
        ratio = (norms / threshold).detach().nan_to_num(0.0).clamp(max=100)
        smooth = torch.sigmoid(4 * (ratio * (learned.detach() / learned) - 1))
        kept = kept + (smooth - smooth.detach())
    return x * kept[:, None]
