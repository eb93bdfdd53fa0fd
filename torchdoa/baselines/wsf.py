"""Weighted subspace fitting."""

import torch
from torch import Tensor

from torchdoa.baselines._covariance_method import CovarianceMethod, Eigen
from torchdoa.baselines._subspace_fit import SubspaceFit
from torchdoa.dictionaries import Samples
from torchdoa.estimates import Estimate, Model, Peaks, from_peaks


class WSF(CovarianceMethod):
    """Fits all sources' steering vectors A to the signal subspace (Viberg and Ottersten 1991).

        minimise |(I - A A^+) U W^(1/2)|^2,    W = (Lambda - sigma^2)^2 / Lambda

    U and Lambda are the K leading eigenvectors and eigenvalues, and sigma^2 is the mean of the
    rest. With many snapshots the angles reach the stochastic bound on any array, for coherent
    sources too, which then need ``num_sources``. Alternating projections on the grid start a
    Gauss-Newton descent off it. The spectrum has each power at the grid point nearest to its
    source.

    The arguments are those of ``MUSIC``.
    """

    def __init__(self, model: Model, *, criterion: str = "auto") -> None:
        super().__init__(model, criterion=criterion)
        self._refuse_ranges("WSF")

    def _subarray_for(self, samples: Samples, num_sources: int | None) -> None:
        # The subspace need not have a dimension for each source.
        return None

    def estimate(self, samples: Samples, num_sources: int | None) -> Estimate:
        eigen, grid = self._decompose(samples, num_sources), self.dictionary.points
        columns, _ = self._steering(samples, self.dictionary.sensors)
        counts = [count for count in eigen.sources.unique().tolist() if count]
        axes = 1 if grid.elevations is None else 2
        places = eigen.values.new_zeros(len(samples), axes, max(counts, default=0))
        for count in counts:
            group = eigen.sources == count
            target, live = _weighted_subspace(eigen, count)[group], eigen.live[group, :, None]
            fit = SubspaceFit(self.dictionary.array.manifold(), grid, target, live)
            places[group, :, :count] = fit.solve(columns.detach(), count)
        angles, elevations = places[:, 0], places[:, 1] if axes == 2 else None
        found = torch.arange(places.shape[2], device=places.device) < eigen.sources[:, None]
        peaks = Peaks(found, grid.nearest(angles, elevations), angles, elevations)
        return from_peaks(self.dictionary, samples, peaks, num_sources)


def _weighted_subspace(eigen: Eigen, count: int) -> Tensor:
    """Return U W^(1/2), ``(B, M, K)``."""
    values, noise = eigen.values[:, :count], eigen.values[:, count:].mean(1, keepdim=True)
    return eigen.vectors[..., :count] * ((values - noise) * values.rsqrt())[:, None]
