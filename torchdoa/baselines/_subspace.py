"""What the methods share that split the signal subspace from that of the noise."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchdoa.baselines._covariance_method import CovarianceMethod, Eigen
from torchdoa.dictionaries import CovarianceDictionary, Samples, SteeringDictionary
from torchdoa.estimates import Estimate, Model, Peaks, from_peaks, passes_on, updated


class SubspaceMethod(CovarianceMethod):
    """An estimator for which the K leading eigenvectors span the sources' steering vectors."""

    dictionary_types = (SteeringDictionary, CovarianceDictionary)

    def _decompose(self, samples: Samples, num_sources: int | None) -> Eigen:
        eigen = super()._decompose(samples, num_sources)
        if num_sources and num_sources > eigen.snapshots:
            raise ValueError(
                f"{type(self).__name__} cannot separate {num_sources} sources in a covariance of "
                f"rank {eigen.snapshots}: use more snapshots, or a sparse method such as OMP"
            )
        if self._coarray():
            return eigen
        return eigen._replace(
            sources=eigen.sources.minimum(eigen.rank).clamp(max=eigen.values.shape[1] - 1)
        )


class NullMethod(SubspaceMethod):
    """A subspace method that scans the grid for nulls."""

    def _report(
        self, samples: Samples, peaks: Peaks, heights: Tensor, num_sources: int | None
    ) -> Estimate:
        """Scale the pseudo-spectrum ``heights`` to peak at the power of the strongest source."""
        shape = heights / heights.amax(1, keepdim=True)
        estimate = from_peaks(self.dictionary, samples, peaks, num_sources, spectrum=shape)
        strongest = nn.functional.pad(estimate.powers.nan_to_num(), (0, 1)).amax(1, keepdim=True)
        return updated(estimate, spectrum=estimate.spectrum * strongest)


class LineMethod(SubspaceMethod):
    """A subspace method that solves for the phase step between the sensors of a ULA."""

    @passes_on(CovarianceMethod)
    def __init__(self, model: Model, **settings: Any) -> None:
        super().__init__(model, **settings)
        self._refuse_ranges(type(self).__name__)
        self._endfire_step()

    def _endfire_step(self) -> float:
        """Return the phase step, in radians, of a source at 90 degrees."""
        spacing = self._spacing()
        if spacing is None or self.dictionary.elevations is not None:
            raise ValueError(
                f"{type(self).__name__} needs an ideal ULA along y and a search in azimuth alone: "
                "use MUSIC for any other"
            )
        return 2 * math.pi * spacing

    def _phase_steps(self, signal: Tensor, live: Tensor) -> Tensor:
        """Return radians ``(B, K)`` for the signal subspace ``(B, P, K)``."""
        raise NotImplementedError

    def estimate(self, samples: Samples, num_sources: int | None) -> Estimate:
        eigen = self._decompose(samples, num_sources)
        counts = [count for count in eigen.sources.unique().tolist() if count]
        steps = eigen.values.new_zeros(len(samples), max(counts, default=0))
        for count in counts:
            group = eigen.sources == count
            signal = eigen.vectors[group, :, :count]
            steps[group, :count] = self._phase_steps(signal, eigen.live[group])
        sines = steps / self._endfire_step()
        # The arcsine has no derivative at endfire.
        angles = sines.where(sines.abs() < 1, sines.detach().sign()).asin().rad2deg()
        found = torch.arange(steps.shape[1], device=steps.device) < eigen.sources[:, None]
        peaks = Peaks(found, self.dictionary.points.nearest(angles), angles, None)
        return from_peaks(self.dictionary, samples, peaks, num_sources)
