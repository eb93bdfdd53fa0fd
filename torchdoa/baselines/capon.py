"""The minimum-variance beamformer."""

from typing import Any

import torch

from torchdoa.baselines._covariance_method import CovarianceMethod
from torchdoa.checks import number
from torchdoa.dictionaries import Samples
from torchdoa.estimates import Estimate, Model, beam_powers, find_peaks, from_peaks, passes_on


class Capon(CovarianceMethod):
    """The minimum-variance distortionless beamformer, P(a) = 1 / (a^H R^-1 a) (Capon 1969).

    Args:
        loading: the share of the mean sensor power to add to the diagonal of R. The default is
            0.01 with fewer than two snapshots per sensor, and otherwise 0. Eigenvalues at the
            level of rounding error are always raised, so a singular R gives a result.

    The other arguments are those of ``MUSIC``.
    """

    @passes_on(CovarianceMethod)
    def __init__(self, model: Model, *, loading: float | None = None, **settings: Any) -> None:
        super().__init__(model, **settings)
        self.loading = None if loading is None else number(loading, "loading", zero=True)

    def estimate(self, samples: Samples, num_sources: int | None) -> Estimate:
        eigen = self._decompose(samples, num_sources)
        size = eigen.values.shape[1]
        columns, gains = self._steering(samples, size)
        loading = 0.01 * (eigen.snapshots < 2 * size) if self.loading is None else self.loading
        identity = torch.eye(size, dtype=columns.dtype, device=columns.device)
        factor = torch.linalg.cholesky(eigen.definite + loading / size * identity)
        whitener = torch.linalg.solve_triangular(factor.mH, identity, upper=True)
        heights = 1 / beam_powers(whitener, columns).sum(1)
        peaks = find_peaks(heights, self.dictionary.points, eigen.sources, sparse=False)
        spectrum = heights * eigen.power[:, None] / gains
        return from_peaks(self.dictionary, samples, peaks, num_sources, spectrum=spectrum)
