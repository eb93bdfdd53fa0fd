"""The source count and the noise power, from the eigenvalues of the sample covariance."""

import math
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdoa.dictionaries._samples import Samples
from torchdoa.modules import is_transformed

Numbers = TypeVar("Numbers", Tensor, np.ndarray)


def eigenvalue_count(eigenvalues: Numbers, snapshots: int, criterion: str = "mdl") -> Numbers:
    """Return the count ``(B,)`` that minimises MDL or AIC (Wax and Kailath 1985).

    ``eigenvalues`` is ``(B, P)``, descending, with P no more than ``snapshots``.
    """
    values: Any = eigenvalues
    if isinstance(eigenvalues, Tensor):
        values = eigenvalues.detach().double()
        if values.is_cpu and not is_transformed():
            # These few numbers take a quarter of the time in NumPy, and a count has no gradient.
            return torch.from_numpy(eigenvalue_count(values.numpy(), snapshots, criterion))
    xp: Any = torch if isinstance(values, Tensor) else np
    values, rest = xp.flip(values, (1,)), xp.ones_like(values).cumsum(1)
    size, largest = values.shape[1], values[:, -1:]
    # Eigenvalues 100 dB down are rounding error, and must count as equal.
    values = (values / (largest + (largest <= 0))).clip(min=1e-10)
    misfit = rest * xp.log(values.cumsum(1) / rest) - xp.log(values).cumsum(1)
    price = math.log(max(snapshots, 2)) / 2 if criterion == "mdl" else 1.0
    scores = snapshots * misfit + price * (size**2 - rest**2)
    return xp.flip(scores, (1,)).argmin(1)


def noise_peak(sensors: int, snapshots: int) -> float:
    """Return the |a^H N|^2 / sigma^2 that white noise seldom reaches with any unit column a."""
    # It is Gamma(L) in each of a few M independent directions.
    tail = math.log(400 * sensors)
    return snapshots + math.sqrt(2 * snapshots * tail) + tail / 2


def noise_power(samples: Samples) -> Tensor:
    """Return the noise power per sensor ``(B,)``, from the eigenvalues that MDL leaves to noise.

    One snapshot has none to spare, and gives 0.
    """
    eigenvalues = samples.eigenvalues
    rank = eigenvalues.shape[1]
    if rank == 1:
        return torch.zeros_like(eigenvalues[:, 0])
    # A dead sensor leaves an eigenvalue of 0, which would make all the others look like sources.
    last = (samples.live.sum(1, keepdim=True) - 1).clamp(0, rank - 1)
    eigenvalues = eigenvalues.maximum(eigenvalues.gather(1, last))
    snapshots = samples.nominal_snapshots
    longer = max(snapshots, samples.values.shape[1])
    return noise_share(eigenvalues, longer) * (snapshots / samples.weight)


def noise_share(eigenvalues: Numbers, longer: int) -> Numbers:
    """Return the noise power ``(B,)`` per entry of a Y whose longer side is ``longer``."""
    xp: Any = torch if isinstance(eigenvalues, Tensor) else np
    rank, count = eigenvalues.shape[1], eigenvalue_count(eigenvalues, longer)
    if longer < 2 * rank:
        # The smallest eigenvalues of nearly square noise fall towards 0, and MDL overcounts.
        count = count.clip(max=rank // 2)
    left = (eigenvalues * (xp.ones_like(eigenvalues).cumsum(1) > count[:, None])).sum(1)
    return left / ((rank - count) * (longer - count))
