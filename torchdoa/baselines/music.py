"""Multiple signal classification."""

from torchdoa.baselines._subspace import NullMethod
from torchdoa.dictionaries import Samples
from torchdoa.estimates import Estimate, beam_powers, find_peaks


class MUSIC(NullMethod):
    """Finds the steering vectors closest to the signal subspace U (Schmidt 1986).

        P(a) = 1 / (1 - |U^H a|^2),    |a| = 1

    P is no power, so the spectrum is scaled to peak at the power of the strongest source. On the
    ``CovarianceDictionary`` of a sparse line this is co-array MUSIC, which can find more sources
    than there are sensors, and needs ``num_sources``.

    Args:
        model: an array, or a dictionary that sets the grid.
        forward_backward: average R with its mirror image, which decorrelates a pair of coherent
            sources. The array must be symmetric about its centre.
        subarray: average R over all runs of this many sensors of a ULA (spatial smoothing). By
            default that happens only for one snapshot, or for fewer than ``num_sources``: then
            just over half the array is used, with forward-backward averaging.
        criterion: how to count sources when ``num_sources`` is not given. ``"mdl"``, ``"aic"``,
            or ``"auto"``: MDL from 4 M snapshots on, and the count of ``OMP`` below that.
    """

    def estimate(self, samples: Samples, num_sources: int | None) -> Estimate:
        eigen = self._decompose(samples, num_sources)
        columns, _ = self._steering(samples, eigen.values.shape[1])
        heights = (1 - beam_powers(eigen.signal, columns).sum(1)).clamp(min=1e-15).reciprocal()
        peaks = find_peaks(heights, self.dictionary.points, eigen.sources, sparse=False)
        return self._report(samples, peaks, heights, num_sources)
