"""The source count and the noise power, from the eigenvalues of the sample covariance."""

import math

import numpy as np
import torch
from torch import Tensor

from torchdoa.dictionaries._samples import Samples


def eigenvalue_count(eigenvalues: Tensor, snapshots: int, criterion: str = "mdl") -> Tensor:
    """Return the count ``(B,)`` that minimises MDL or AIC (Wax and Kailath 1985).

    ``eigenvalues`` is ``(B, P)``, descending, with P no more than ``snapshots``.
    """
    # These few numbers take a quarter of the time in NumPy, and a count has no gradient.
    values = eigenvalues.detach().double().cpu().numpy()[:, ::-1]
    size, largest = values.shape[1], values[:, -1:]
    # Eigenvalues 100 dB down are rounding error, and must count as equal.
    values = np.maximum(values / np.where(largest > 0, largest, 1), 1e-10)
    rest = np.arange(1, size + 1)
    misfit = rest * np.log(values.cumsum(1) / rest) - np.log(values).cumsum(1)
    price = math.log(max(snapshots, 2)) / 2 if criterion == "mdl" else 1.0
    scores = snapshots * misfit + price * (size**2 - rest**2)
    return torch.from_numpy(scores[:, ::-1].argmin(1)).to(eigenvalues.device)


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
    count = eigenvalue_count(eigenvalues, longer)
    if longer < 2 * rank:
        # The smallest eigenvalues of nearly square noise fall towards 0, and MDL overcounts.
        count = count.clamp(max=rank // 2)
    left = eigenvalues.flip(1).cumsum(1).flip(1).gather(1, count[:, None])[:, 0]
    return left * (snapshots / samples.weight) / ((rank - count) * (longer - count))
