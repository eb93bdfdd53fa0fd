"""The kernel of the smoothed l2,0 objective."""

import torch
from torch import Tensor

from torchdoa.unrolling._layer import Layer
from torchdoa.unrolling._loop import Progress
from torchdoa.unrolling.bridge._batches import new_progress, run_batch, to_array


def smoothed_l0(
    x: Tensor, width: Tensor, layers: Layer, schedule: Tensor, *rule: float
) -> tuple[Tensor, Tensor, Progress]:
    """Return X and its width ``(B,)`` after iterating from these, all in double precision.

    ``rule`` holds the fields of the kernel's ``Rule``.
    """
    from torchdoa.kernels import smoothed
    from torchdoa.kernels.linear import products

    padded = products.pad_operator(to_array(layers.atoms.operator), layers.atoms.parts)
    state = tuple(map(to_array, (x, layers.y, layers.lam[:, 0], width.clone())))
    progress, results = new_progress(len(x))
    arguments = *padded, state, results, to_array(schedule), smoothed.Rule._make(rule)
    run_batch(lambda start, stop: smoothed.smoothed_l0(start, stop, *arguments), len(x))
    return torch.from_numpy(state[0]), torch.from_numpy(state[3]), progress
