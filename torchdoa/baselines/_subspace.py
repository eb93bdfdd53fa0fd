"""What MUSIC, root-MUSIC and ESPRIT share."""

import math

import torch
from torch import Tensor

from torchdoa.baselines._covariance_method import CovarianceMethod, Eigen, rounding_level
from torchdoa.dictionaries import CovarianceDictionary, Samples, SteeringDictionary
from torchdoa.estimates import Estimate, Model, Peaks, from_peaks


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
        rank = (eigen.values > rounding_level(samples)).sum(1)
        return eigen._replace(
            sources=eigen.sources.minimum(rank).clamp(max=eigen.values.shape[1] - 1)
        )


class LineMethod(SubspaceMethod):
    """A subspace method that solves for the phase step between the sensors of a ULA."""

    def __init__(
        self,
        model: Model,
        *,
        forward_backward: bool = False,
        subarray: int | None = None,
        criterion: str = "auto",
    ) -> None:
        super().__init__(
            model, forward_backward=forward_backward, subarray=subarray, criterion=criterion
        )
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
        angles = (steps / self._endfire_step()).clamp(-1, 1).asin().rad2deg()
        found = torch.arange(steps.shape[1], device=steps.device) < eigen.sources[:, None]
        peaks = Peaks(found, self.dictionary.points.nearest(angles), angles, None)
        return from_peaks(self.dictionary, samples, peaks, num_sources)
