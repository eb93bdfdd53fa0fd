"""The source count and the noise power, from the eigenvalues of the sample covariance."""

import math

import torch
from torch import Tensor

from torchdoa.dictionaries._samples import Samples


def eigenvalue_count(eigenvalues: Tensor, snapshots: int, criterion: str = "mdl") -> Tensor:
    """Return the count ``(B,)`` that minimises MDL or AIC (Wax and Kailath 1985).

    ``eigenvalues`` is ``(B, P)``, descending, with P no more than ``snapshots``.
    """
    size = eigenvalues.shape[1]
    values = eigenvalues.detach().double()
    # Eigenvalues 100 dB down are rounding error, and must count as equal.
    values = (values / values[:, :1]).nan_to_num(1.0).clamp(min=1e-10)
    counts = torch.arange(size, device=values.device)
    rest = size - counts
    misfit = rest * (_tail_sums(values) / rest).log() - _tail_sums(values.log())
    price = math.log(max(snapshots, 2)) / 2 if criterion == "mdl" else 1.0
    return (snapshots * misfit + price * counts * (2 * size - counts)).argmin(1)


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
    left = _tail_sums(eigenvalues).gather(1, count[:, None])[:, 0]
    return left * (snapshots / samples.weight) / ((rank - count) * (longer - count))


def _tail_sums(values: Tensor) -> Tensor:
    return values.flip(1).cumsum(1).flip(1)
