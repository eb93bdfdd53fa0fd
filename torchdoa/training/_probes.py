"""Gradients from finite differences, for solvers whose result jumps.

Backpropagation through a hard threshold sees what the kept rows would gain by shrinking, but not
what dropping one costs. It raises thresholds and steps until the sources are gone.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchdoa.training._optimisers import geometry_of

# How far a probe moves the logarithm of each schedule, and each parameter of the array.
_SCHEDULE_REACH, _ARRAY_REACH = 0.1, 0.01


def probed(solver: nn.Module, loss: Callable[[], Tensor], pairs: int, seed: int) -> Tensor:
    """Return the mean loss at nearby parameters, with the gradient that those values suggest.

    Each pair moves all parameters by +d and -d, with random signs in d (simultaneous perturbation).
    """
    generator, geometry = torch.Generator().manual_seed(seed), geometry_of(solver)
    centres = {p: p.detach().clone() for p in solver.parameters() if p.requires_grad}

    @torch.no_grad()
    def loss_at(moves: list[Tensor], sign: int) -> Tensor:
        for (parameter, centre), move in zip(centres.items(), moves, strict=True):
            parameter.copy_(centre + sign * move)
        return loss()

    measured = []
    for _ in range(pairs):
        moves = [
            (2 * torch.randint(2, p.shape, generator=generator, device="cpu") - 1).to(p)
            * (_ARRAY_REACH if p in geometry else _SCHEDULE_REACH)
            for p in centres
        ]
        measured.append((moves, loss_at(moves, 1), loss_at(moves, -1)))
    with torch.no_grad():
        for parameter, centre in centres.items():
            parameter.copy_(centre)

    terms = []
    for moves, ahead, behind in measured:
        # Zero in value, and one over the move in slope.
        offset = sum(((p - p.detach()) / d).sum() for p, d in zip(centres, moves, strict=True))
        terms.append((ahead + behind) / 2 + (ahead - behind) / 2 * offset)
    return torch.stack(terms).mean()
