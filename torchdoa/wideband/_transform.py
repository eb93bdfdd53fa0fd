"""The short-time Fourier transform of a band."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdoa.checks import Values, as_real, integer

MAX_FRAME = 2**20
_MAX_BINS = 2048
# Below this band lie hum and rumble, and above it speech has little power.
_AUDIO_BAND = 300.0, 8000.0
_LEAST_AUDIO_RATE = 4000


@dataclass(frozen=True)
class Transform:
    """Hann frames that overlap by at least half, and cover the data from end to end."""

    rate: float
    band: tuple[float, float]
    centre: float
    frame: int

    @cached_property
    def bins(self) -> Tensor:
        """The index of each bin in the band, ``(F,)``, negative below the centre frequency."""
        index = torch.arange(-(self.frame // 2), (self.frame + 1) // 2)
        hertz = self.centre + index.double() * self.spacing
        return index[(hertz >= self.band[0]) & (hertz <= self.band[1]) & (hertz > 0)]

    @property
    def spacing(self) -> float:
        return self.rate / self.frame

    @property
    def frequencies(self) -> Tensor:
        return self.centre + self.bins.double() * self.spacing

    def check(self) -> None:
        if not len(self.bins):
            raise ValueError("no frequency bin lies in the band: widen it, or use a longer frame")
        integer(len(self.bins), "the number of bins (set by frame)", most=_MAX_BINS)

    def shortened(self, length: int, shortest: int) -> "Transform":
        """Return the transform of which about three frames fit into ``length`` samples."""
        frame = self.frame
        while frame > shortest and length < 1.75 * frame:
            frame //= 2
        return self if frame == self.frame else replace(self, frame=frame)

    def independent_frames(self, length: int) -> float:
        """Return how many independent frames would average noise as well as the overlapping do."""
        starts = self._starts(length)
        lag = (starts.double() / self.frame).clamp(max=1)
        turn = 2 * math.pi * lag
        overlap = (1 - lag) * (2 + turn.cos()) / 3 + turn.sin() / (2 * math.pi)
        pairs = torch.arange(len(starts), 0, -1)
        return len(starts) ** 2 / float(2 * (pairs * overlap.square()).sum() - len(starts))

    def __call__(self, samples: Tensor) -> tuple[Tensor, Tensor, float]:
        """Transform ``(M, T)``, in single precision. The results are on the CPU.

        Returns:
            The spectra ``(F, M, frames)``. Those under the window's derivative, which for a tone
            are the spectra times its distance from the bin, in bins. And the unit of both, in
            which the powers of the bins add up to that of the band.
        """
        is_real = not samples.is_complex()
        if is_real and self.centre:
            raise ValueError("real samples have no centre frequency: leave it out")
        if is_real:
            # The median is exact, so a sensor that is stuck at one value becomes all zeros.
            samples = samples - samples[:, :: 1 + samples.shape[1] // 64].median(1, True).values
        peak = float(samples.abs().max())
        if not math.isfinite(peak):
            raise ValueError("the data holds NaN or infinite samples: remove or replace them")
        scaled = (samples / (peak or 1)).to(torch.float32 if is_real else torch.complex64)
        frames = scaled.unfold(1, self.frame, 1)[:, self._starts(samples.shape[1])]
        plain = (torch.fft.rfft if is_real and self.frame % 2 == 0 else torch.fft.fft)(frames)
        # Both windows are sums of three harmonics, so one transform without a window gives both.
        around = torch.arange(int(self.bins[0]) - 1, int(self.bins[-1]) + 2) % self.frame
        plain = plain.permute(2, 0, 1)[around].contiguous().cpu()
        below, above = plain[:-2] * 0.5, plain[2:] * 0.5
        # Half of a real signal's power lies at negative frequencies.
        unit = peak * math.sqrt((2 if is_real else 1) / 1.5) / self.frame
        return plain[1:-1] - below - above, below - above, unit

    def _starts(self, length: int) -> Tensor:
        count = math.ceil((length - self.frame) / (self.frame // 2)) + 1
        return torch.linspace(0, length - self.frame, count, dtype=torch.float64).round().long()


def check_band(band: Values | None, centre: float, rate: float) -> tuple[float, float]:
    """Return the band, or by default that of speech, or all of a complex recording."""
    lowest, highest = max(0.0, centre - rate / 2), centre + rate / 2
    if band is None:
        # The outer tenth is left to the recorder's anti-aliasing filter.
        if centre:
            return max(0.0, centre - 0.45 * rate), centre + 0.45 * rate
        if rate < _LEAST_AUDIO_RATE:
            raise ValueError(
                f"only audio has a default band, and {rate:g} samples a second are too few for "
                "audio: give the band, such as 1 to 5 Hz for infrasound"
            )
        return _AUDIO_BAND[0], min(_AUDIO_BAND[1], 0.45 * rate)
    edges = as_real(band, "band")
    if edges.shape != (2,) or not lowest <= edges[0] < edges[1] <= highest:
        raise ValueError(
            f"the band must be two rising frequencies between {lowest:.10g} and {highest:.10g} Hz, "
            f"which the sample rate allows, not {edges.tolist()}"
        )
    return float(edges[0]), float(edges[1])


def frame_limits(rate: float, width: float, crossing: float) -> tuple[int, int]:
    """Return the usual frame, and the shortest that brief data may bring it down to.

    The usual one has 32 bins in the band, within 64 ms, and lasts 8 times a wave's way across the
    array. The shortest has 8 bins, and lasts 3 times that.
    """
    resolving = min(32 * rate / width, max(0.064 * rate, 2 * rate / width))
    usual = max(resolving, 8 * crossing * rate)
    if not usual <= MAX_FRAME:
        raise ValueError(
            f"a frame would need {usual:.3g} samples, past the limit of {MAX_FRAME:,}: "
            "check the units of the band, the sample rate, the speed and the positions"
        )
    shortest = min(usual, max(8 * rate / width, 3 * crossing * rate))
    return max(4, 2 ** math.ceil(math.log2(usual))), max(4, 2 ** math.ceil(math.log2(shortest)))
