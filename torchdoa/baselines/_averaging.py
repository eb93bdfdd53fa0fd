"""Averages of a covariance that draw on a symmetry of the array."""

import torch
from torch import Tensor

from torchdoa.arrays import Array

# Sensors this many wavelengths from a regular layout count as on it.
_SLACK = 1e-3


def mirror_order(array: Array) -> Tensor:
    """Return the sensor ``(M,)`` that lies opposite each one, through the centre of the array."""
    centred = array.coordinates.detach() - array.coordinates.detach().mean(0)
    gaps, opposite = torch.cdist(centred, -centred).min(1)
    if array.manifold().mixing is not None or gaps.max() > _SLACK:
        raise ValueError(
            "forward-backward averaging needs ideal sensors placed symmetrically about their "
            "centre, such as a ULA, a URA or an even UCA: leave out forward_backward"
        )
    return opposite


def with_backward(covariance: Tensor, opposite: Tensor) -> Tensor:
    """Return (R + J R* J) / 2, where J swaps opposite sensors."""
    return (covariance + covariance[:, opposite][:, :, opposite].conj()) / 2


def smoothed(covariance: Tensor, size: int) -> Tensor:
    """Return the mean covariance of all runs of ``size`` sensors (Shan, Wax and Kailath 1985)."""
    return covariance.unfold(1, size, 1).unfold(2, size, 1).diagonal(0, 1, 2).mean(-1)


class CoArray:
    """The uniform line that the differences of a sparse line fill (Pal and Vaidyanathan 2010)."""

    def __init__(self, array: Array) -> None:
        coordinates = array.coordinates.detach()
        differences = coordinates[:, None] - coordinates
        if array.manifold().mixing is not None or differences[..., ::2].abs().max() > _SLACK:
            raise ValueError(
                "a subspace method on a CovarianceDictionary needs ideal sensors along y, such as "
                "a NestedArray or a CoprimeArray: pass the array itself instead"
            )
        along = differences[..., 1].flatten()
        self.spacing = float(along[along > _SLACK].min())
        lags = (along / self.spacing).round()
        usable = (lags >= 0) & ((along - lags * self.spacing).abs() <= _SLACK)
        filled = lags[usable].unique()
        self.size = int((filled == torch.arange(len(filled), device=lags.device)).sum())
        self._pairs = (usable & (lags < self.size)).nonzero()[:, 0]
        self._lags = lags[self._pairs].long()

    def covariance(self, covariance: Tensor) -> Tensor:
        """Return the Toeplitz matrix of the mean correlation at each lag."""
        sums = covariance.new_zeros(len(covariance), self.size)
        sums = sums.index_add(1, self._lags, covariance.flatten(1)[:, self._pairs])
        index = torch.arange(self.size, device=covariance.device)
        entries = (sums / self._lags.bincount())[:, (index[:, None] - index).abs()]
        return torch.where(index[:, None] >= index, entries, entries.conj())
