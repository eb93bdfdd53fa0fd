"""The conventional beamformer."""

from typing import Any

from torchdoa.baselines._covariance_method import CovarianceMethod
from torchdoa.dictionaries import Samples
from torchdoa.estimates import (
    Estimate,
    Model,
    find_peaks,
    fit_peaks,
    from_peaks,
    passes_on,
    quadratic_forms,
    refit,
)


class Bartlett(CovarianceMethod):
    """The delay-and-sum beamformer, P(a) = a^H R a / |a|^4, on any array.

    Args:
        refine: read each peak again with the other sources subtracted, since their sidelobes shift
            it at any SNR. False reports the peaks of the spectrum as they are.

    The other arguments are those of ``MUSIC``, except that smoothing is never automatic.
    """

    @passes_on(CovarianceMethod)
    def __init__(self, model: Model, *, refine: bool = True, **settings: Any) -> None:
        super().__init__(model, **settings)
        self.refine = bool(refine)

    def _subarray_for(self, samples: Samples, num_sources: int | None) -> int | None:
        # Nothing is inverted, so few snapshots are no reason to give up aperture.
        return self.subarray

    def estimate(self, samples: Samples, num_sources: int | None) -> Estimate:
        eigen = self._decompose(samples, num_sources)
        columns, gains = self._steering(samples, eigen.values.shape[1])
        heights = quadratic_forms(eigen.definite, columns)
        peaks = find_peaks(heights, self.dictionary.points, eigen.sources, sparse=False)
        if self.refine:
            fit = fit_peaks(self.dictionary, samples, peaks)
            peaks = refit(self.dictionary, samples, fit).peaks
        spectrum = heights * eigen.power[:, None] / gains
        return from_peaks(self.dictionary, samples, peaks, num_sources, spectrum=spectrum)
