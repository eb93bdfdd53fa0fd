"""The minimum-norm method."""

import torch

from torchdoa.baselines._subspace import NullMethod
from torchdoa.dictionaries import Samples
from torchdoa.estimates import Estimate, Peaks, beam_powers, find_peaks


class MinNorm(NullMethod):
    """Finds the nulls of one vector of the noise subspace (Kumaresan and Tufts 1983).

        P(a) = 1 / |w^H a|^2,    w = (I - U U^H) e_1,    |a| = 1

    Up to its scale, w is the shortest such vector whose first entry is 1. It resolves a close pair
    at a lower SNR than ``MUSIC``, and its angles vary more. Off a uniform line w has further nulls,
    so the sources are the peaks that lie closest to the signal subspace U. The spectrum is scaled
    to peak at the power of the strongest source.

    The arguments are those of ``MUSIC``.
    """

    def estimate(self, samples: Samples, num_sources: int | None) -> Estimate:
        eigen = self._decompose(samples, num_sources)
        columns, _ = self._steering(samples, eigen.values.shape[1])
        signal, grid = eigen.signal, self.dictionary.points
        # A dead sensor lies in the noise subspace, and its w would have no nulls.
        first = (eigen.live & (eigen.live.cumsum(1) == 1)).to(signal.dtype)[..., None]
        nulls = beam_powers(first - signal @ (signal.mH @ first), columns)[:, 0]
        heights = nulls.clamp(min=1e-15).reciprocal()

        peaks = find_peaks(heights, grid, len(grid) * (eigen.sources > 0), sparse=False)
        closeness = beam_powers(signal.detach(), columns.detach()).sum(1).gather(1, peaks.point)
        best = closeness.masked_fill(~peaks.found, -1).argsort(1, True)[:, : signal.shape[2]]
        wanted = torch.arange(best.shape[1], device=best.device) < eigen.sources[:, None]
        chosen = Peaks._make(None if field is None else field.gather(1, best) for field in peaks)
        chosen = chosen._replace(found=chosen.found & wanted)
        return self._report(samples, chosen, heights, num_sources)
