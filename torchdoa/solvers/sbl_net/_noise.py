"""How well a model's covariance fits the data, and the step of each sensor's noise."""

import math

import torch
from torch import Tensor

from torchdoa.solvers.sbl_net._blocks import compressed
from torchdoa.solvers.sbl_net._conditioning import LOAD
from torchdoa.solvers.sbl_net._state import MOST_POWER, Evidence, Misfit

# How many numbers describe a misfit, and how many a layer gives to steer the noise.
STATISTICS, CONTROLS = 10, 5


def misfit(signal: Tensor, noise: Tensor, evidence: Evidence) -> Misfit:
    """Hold S = signal + diag(exp(noise)) against the data."""
    sensors, real, floors = noise.shape[1], noise.dtype, noise.exp()
    model = signal + floors.double().diag_embed()
    # LAPACK works on columns, so this way round nothing has to be transposed in memory.
    inverse = torch.linalg.inv_ex(model.mT).inverse.mT
    whitened = inverse @ evidence.covariance
    seen = whitened @ inverse
    diagonals = torch.stack([q.diagonal(0, 1, 2).real for q in (seen, inverse)]).to(real)
    diagonals = (diagonals * floors).clamp(min=1e-12)
    common = (diagonals[0].sum(1, keepdim=True) / diagonals[1].sum(1, keepdim=True)).log()
    own = (diagonals[0] / diagonals[1]).log() - common
    root = evidence.snapshots.sqrt()
    surprise = (own.abs() * root).log1p()
    level = noise.mean(1, keepdim=True)
    trace = whitened.diagonal(0, 1, 2).real.mean(1, keepdim=True)
    # John's statistic of sphericity, which is 1 + M / L for white noise.
    uneven = trace_of_product(seen, evidence.covariance)[:, None] / (sensors * trace.square())
    uneven, spread = uneven.to(real), noise - level
    statistics = [
        common,
        compressed(common * root) / 2,
        trace.to(real).log(),
        uneven.log(),
        ((uneven - 1).clamp(min=0) * (evidence.snapshots / sensors)).log1p() - 1,
        level / 4 + 1.5,
        spread.abs().mean(1, keepdim=True),
        spread.amax(1, keepdim=True) / 2,
        surprise.mean(1, keepdim=True),
        surprise.amax(1, keepdim=True) - 1,
    ]
    return Misfit(noise, inverse, seen, common, own, surprise, level, torch.cat(statistics, 1))


def trace_of_product(first: Tensor, second: Tensor) -> Tensor:
    """Return tr(P Q), ``(B,)``, of Hermitian matrices."""
    return (torch.view_as_real(first) * torch.view_as_real(second)).sum((1, 2, 3))


def stepped_noise(noise: Tensor, fit: Misfit, controls: Tensor) -> Tensor:
    """Return the noise after SBL's step, with learned shares of its common and its own part."""
    together, apart, outlying, shift, evening = controls.split(1, dim=1)
    noise = (
        noise
        + 2 * together.sigmoid() * fit.common
        + (apart + outlying * fit.surprise - 1).sigmoid() * fit.own
        - (evening - 2).sigmoid() * (noise - fit.level)
        + shift.tanh()
    )
    return noise.clamp(math.log(LOAD / noise.shape[1] / 4), MOST_POWER)
