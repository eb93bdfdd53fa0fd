"""The two wideband methods that others are usually compared with."""

import math
import operator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.arrays import unit_vectors
from torchdoa.dictionaries import squared_magnitude
from torchdoa.estimates import Estimate, Peaks, find_peaks
from torchdoa.wideband._front_end import FrontEnd
from torchdoa.wideband._space import waves
from torchdoa.wideband._transform import Transform

_FOCUSING_ROUNDS = 4


class _Sums(NamedTuple):
    gram: Tensor  # (F, M, M), x x^H over the frames
    energy: Tensor  # (F,), at the mean sensor
    frames: int


class _Baseline(FrontEnd[_Sums]):
    """Reads the peaks of a spectrum that a subclass makes from the covariance of each bin."""

    def _weighted(self, frames: Tensor, unit: float) -> Tensor:
        return frames.to(torch.complex128) * unit

    def _spectrum(self, sums: _Sums, frequencies: Tensor, count: int) -> Tensor:
        """Return the spectrum ``(N,)`` of ``count`` sources."""
        raise NotImplementedError

    def _add(self, samples: Tensor, transform: Transform, before: _Sums | None) -> _Sums:
        frames, _, unit = transform(samples)
        weighted = self._weighted(frames, unit)
        energy = squared_magnitude(frames).sum(2).mean(1).double() * unit**2
        sums = _Sums(weighted @ weighted.mH, energy, frames.shape[2])
        return sums if before is None else _Sums(*map(operator.add, sums, before))

    def _estimate(self, summary: _Sums, transform: Transform, count: int | None) -> Estimate:
        spectrum = self._spectrum(summary, transform.frequencies, count or 1)
        peaks = self._peaks(spectrum, count or 1)
        heights = spectrum[peaks.point[0].cpu()]
        power = summary.energy.sum() / summary.frames
        fields = {"angles": peaks.angles[0].cpu(), "powers": power * heights / heights.sum()}
        if peaks.elevations is not None:
            elevations, speeds = peaks.elevations[0].cpu(), self.space.speeds
            fields["speeds" if speeds else "elevations"] = (
                speeds[0] / elevations.deg2rad().cos() if speeds else elevations
            )
        return self._report(fields, spectrum, count)

    def _peaks(self, spectrum: Tensor, count: int) -> Peaks:
        return find_peaks(spectrum[None].to(self.points.angles), self.points, count, sparse=False)

    def _responses(self, frequencies: Tensor, vectors: Tensor) -> Tensor:
        """Return ``(F, M, K)``."""
        return waves(2 * math.pi * frequencies[:, None, None] * self.space.delays, vectors).mT

    def _steered_power(self, grams: Tensor, frequencies: Tensor) -> Tensor:
        """Return the sum over the bins of a^H R a, ``(N,)``."""
        power = torch.zeros(len(self.points), dtype=torch.float64)
        for gram, frequency in zip(grams, frequencies[:, None], strict=True):
            steering = self._responses(frequency, self.space.grid)[0]
            power += (steering.conj() * (gram @ steering)).real.sum(0)
        return power


class SRPPHAT(_Baseline):
    """Steered response power with the phase transform.

    The spectrum is the sum over frames and bins of |a_f^H (x / |x|)|^2, with x divided sensor by
    sensor. It has no test for the count: without ``num_sources`` it reports its highest peak.
    ``powers`` divides the power in the band by the heights of the peaks. The arguments are those
    of ``Wideband``.
    """

    def _weighted(self, frames: Tensor, unit: float) -> Tensor:
        return frames.to(torch.complex128).sgn()

    def _spectrum(self, sums: _Sums, frequencies: Tensor, count: int) -> Tensor:
        return self._steered_power(sums.gram, frequencies)


class CSSM(_Baseline):
    """The coherent signal-subspace method: MUSIC on bins that are focused to one frequency.

    Each bin's covariance is turned by the unitary T_f that minimises |A_0 - T_f A_f| for the
    directions found so far, and for others a quarter of a beamwidth to each side. A beamformer
    gives the first directions. The sum over the bins has full rank even for delayed copies of one
    signal. The arguments, the default count and ``powers`` are as for ``SRPPHAT``.
    """

    def _spectrum(self, sums: _Sums, frequencies: Tensor, count: int) -> Tensor:
        if count >= self.sensors:
            raise ValueError(
                f"num_sources is {count}, but CSSM can identify at most {self.sensors - 1} sources "
                "with this array: ask for fewer, or use Wideband"
            )
        grams = (sums.gram / sums.energy[:, None, None]).nan_to_num()
        spectrum, reference = self._steered_power(grams, frequencies), frequencies.mean()[None]
        steering = self._responses(reference, self.space.grid)[0]
        for _ in range(_FOCUSING_ROUNDS if spectrum.any() else 0):
            vectors = self._around(self._peaks(spectrum, count))
            cross = self._responses(reference, vectors) @ self._responses(frequencies, vectors).mH
            left, _, right = torch.linalg.svd(cross)
            focusing = left @ right
            noise = torch.linalg.eigh((focusing @ grams @ focusing.mH).sum(0))[1][:, :-count]
            spectrum = 1 / squared_magnitude(noise.mH @ steering).sum(0).clamp(min=1e-12)
        return spectrum

    def _around(self, peaks: Peaks) -> Tensor:
        """Return the waves of the peaks, and those a quarter of a beamwidth away."""
        elevations = None if peaks.elevations is None else peaks.elevations[0]
        vectors = unit_vectors(peaks.angles[0], elevations).cpu()
        steps = self.space.tangents(vectors) / (4 * self.space.aperture)
        return vectors[:, None].add(torch.cat([0 * steps[:, :1], steps, -steps], 1)).flatten(0, 1)
