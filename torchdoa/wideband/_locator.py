"""The short-time Fourier transform, and the tally of its votes."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, unit_vectors
from torchdoa.checks import MAX_DICTIONARY_ENTRIES, Values, as_real, integer, number
from torchdoa.dictionaries import (
    Covariance,
    Elevations,
    check_array,
    check_data,
    search_grid,
    squared_magnitude,
)
from torchdoa.estimates import Estimate, Estimator, join
from torchdoa.solvers import SlidingL0
from torchdoa.wideband._bin import Bin, beamwidth
from torchdoa.wideband._votes import MAX_SOURCES, count_sources, report

_MAX_FRAME = 2**20
_MAX_BINS = 2048
_SEGMENT_FRAMES = 1024  # cells compete within this many frames, which also bounds memory


class Wideband(nn.Module):
    """Lets the cells of a short-time Fourier transform vote on the directions of sources.

    A cell is four frames of one frequency bin, whitened against diffuse echo. In each bin, the
    quarter of the cells that are closest to rank one and rise most above the cell before hold the
    direct sound of one source. A narrowband solver finds that direction, and the cell votes for it
    with the weight

        f^2 sqrt(rise) / (1.02 - share of the cell's energy that the direction explains),

    roughly the inverse of its variance. Sources are the peaks of the smoothed votes, so there may
    be more of them than sensors. They must differ in time or frequency, as talkers do. The result
    is not differentiable.

    Args:
        array: its positions are in metres, or whatever unit ``speed`` is in.
        sample_rate: in hertz.
        band: the lowest and highest frequency to use, in hertz.
        speed: of the waves, such as 343 for sound in air.
        solver: the class of any narrowband solver or baseline.
        settings: keyword arguments for ``solver``.
        grid, elevations: where to count votes, as for ``SteeringDictionary``.
        frame: samples in a Hann frame. The default puts 32 to 64 bins in the band.
        frequency: the centre frequency of complex (IQ) samples, in hertz.
    """

    sharpness: Tensor

    def __init__(
        self,
        array: Array,
        sample_rate: float,
        band: Values,
        *,
        speed: float,
        solver: type[Estimator] = SlidingL0,
        settings: dict[str, Any] | None = None,
        grid: Values | None = None,
        elevations: Elevations = None,
        frame: int | None = None,
        frequency: float = 0.0,
    ) -> None:
        super().__init__()
        if check_array(array).manifold().mixing is not None:
            raise ValueError("a calibration holds at one frequency: give the array's positions")
        if not (isinstance(solver, type) and issubclass(solver, Estimator)):
            raise ValueError(f"solver must be a class such as MUSIC, not {type(solver).__name__}")
        rate, speed = number(sample_rate, "sample_rate"), number(speed, "speed")
        centre = self.frequency = number(frequency, "frequency", zero=True)
        low, high = self.band = _check_band(band, centre, rate)
        positions = array.coordinates.detach()
        self.sensors = array.sensors
        if frame is None:
            frame = _usual_frame(rate, high - low, crossing=array.aperture / speed)
        self.frame = integer(frame, "frame", least=4, most=_MAX_FRAME)

        frequencies = centre + torch.fft.fftfreq(self.frame, 1 / rate, dtype=torch.float64)
        inside = (frequencies >= low) & (frequencies <= high) & (frequencies > 0)
        if not inside.any():
            raise ValueError("no frequency bin lies in the band: widen it, or use a longer frame")
        self.bins = inside.nonzero()[:, 0].tolist()
        integer(len(self.bins), "the number of bins (set by frame)", most=_MAX_BINS)
        self.frequencies = frequencies[inside].tolist()

        sharpest = Array(positions, speed / high)
        self.points = search_grid(sharpest, grid, elevations)
        blur = math.radians(min(5.0, beamwidth(sharpest) / 6))
        self.register_buffer(
            "sharpness", _resolving_power(positions, elevations is not None) / blur
        )
        allowance = MAX_DICTIONARY_ENTRIES // (len(self.bins) * self.sensors)
        if len(self.points) > allowance:
            raise ValueError(
                f"{len(self.bins)} bins of {self.sensors} sensors and {len(self.points):,} "
                f"directions are past the limit of {MAX_DICTIONARY_ENTRIES:,} entries: "
                "lower the band, or use a shorter frame"
            )
        if solver is SlidingL0:
            # A cell holds one source, so looking for a second would only take time.
            settings = {"iterations": 1, **(settings or {})}
        self.voters = nn.ModuleList(
            Bin(
                Array(positions, speed / f),
                solver,
                settings or {},
                needs_elevation=elevations is not None,
                most_points=allowance // 5,
            )
            for f in self.frequencies
        )

    def forward(self, data: Values, num_sources: int | None = None) -> Estimate:
        """Estimate the sources in real or complex time samples ``(..., M, T)``.

        ``spectrum`` holds the votes, with 1 at their highest. ``powers`` divides the power in the
        band, per sensor, among the sources.
        """
        if isinstance(data, Covariance):
            raise ValueError("a covariance has no frequencies left: pass the time samples")
        samples, shape = check_data(data, self.sensors)
        size = max(1, self.segment // samples.values.shape[2])
        parts = [self.locate([group], num_sources) for group in samples.values.split(size)]
        return join(parts, shape)

    @property
    def segment(self) -> int:
        return _SEGMENT_FRAMES * (self.frame // 2)

    @torch.no_grad()
    def locate(self, pieces: Iterable[Tensor], num_sources: int | None) -> Estimate:
        """Return the estimate of a flat batch whose time axis comes in consecutive pieces."""
        if num_sources is not None:
            num_sources = integer(num_sources, "num_sources", most=MAX_SOURCES)
        tally, chance, length = torch.zeros(()), torch.zeros(()), 0
        for piece in pieces:
            if not piece.isfinite().all():
                raise ValueError("the data holds NaN or infinite samples: remove or replace them")
            for segment in piece.split(self.segment, dim=2):
                if segment.shape[2] >= self.frame:
                    spectra = self._transform(segment)
                    tally = tally + self._vote(spectra)
                    if num_sources is None:
                        chance = chance + self._vote(_scrambled(spectra))
                    length += spectra.shape[3]
        if not length:
            raise ValueError(
                f"the data is shorter than one frame of {self.frame} samples: "
                "give more samples, or a shorter frame"
            )
        votes, variance, energy = tally
        precision = torch.promote_types(piece.real.dtype, torch.float32)
        wanted = num_sources or count_sources(votes, chance[0], variance + chance[1], self.points)
        return report(votes, energy / length, self.points, wanted, num_sources, precision)

    def _vote(self, spectra: Tensor) -> Tensor:
        """Return the votes, their variance and the band's energy by direction, ``(3, B, N)``."""
        grid = self._places(self.points.angles, self.points.elevations)
        tally = grid.new_zeros(3, spectra.shape[1], len(grid))
        if not tally.numel():
            return tally
        for voter, frequency, frames in zip(self.voters, self.frequencies, spectra, strict=True):
            found, weights = voter(frames)
            distances = torch.cdist(self._places(found.angles, found.elevations)[:, :, 0], grid)
            # The floor keeps exp clear of denormal numbers, which are slow.
            bumps = (distances.float().square() / -2).clamp(min=-20).exp()
            powers = found.powers[..., 0].nan_to_num()
            weights = weights * (frequency / self.band[1]) ** 2
            tally[0] += (weights.float()[:, None] @ bumps)[:, 0]
            tally[1] += (weights.float().square()[:, None] @ bumps.square())[:, 0]
            energy = squared_magnitude(frames).mean(1).sum(1, keepdim=True)
            shares = (powers / powers.sum(1, keepdim=True)).nan_to_num()
            nearness, nearest = bumps.max(2)
            tally[2].scatter_add_(1, nearest, energy * shares * (nearness > 0.01))
        return tally

    def _places(self, angles: Tensor, elevations: Tensor | None) -> Tensor:
        """Return directions as points ``(..., 3)``, in units of the width of a vote."""
        flat = elevations is None or self.points.elevations is None
        vectors = unit_vectors(angles.double(), None if flat else elevations)
        return vectors.nan_to_num() @ self.sharpness.double()

    def _transform(self, segment: Tensor) -> Tensor:
        """Return ``(bins, B, M, frames)``, scaled so that the bins' powers add up to the band's."""
        window = torch.hann_window(self.frame, dtype=torch.float64, device=segment.device)
        window = window / (window.norm() * math.sqrt(self.frame))
        frames = segment.unfold(2, self.frame, self.frame // 2) * window
        if not len(frames):  # an FFT refuses an empty batch
            return frames[..., self.bins].movedim(3, 0)
        if frames.is_complex():
            return torch.fft.fft(frames)[..., self.bins].movedim(3, 0)
        if self.frequency:
            raise ValueError("real samples have no centre frequency: leave it out")
        # Half of a real signal's power lies at negative frequencies.
        return torch.fft.rfft(frames)[..., self.bins].movedim(3, 0) * math.sqrt(2)

    def __repr__(self) -> str:
        return (
            f"Wideband(sensors={self.sensors}, band={self.band}, frame={self.frame}, "
            f"bins={len(self.bins)}, solver={type(self.voters[0].solver).__name__})"
        )


def _scrambled(spectra: Tensor) -> Tensor:
    """Give each sensor random phases, the same for every sample: the sound without directions."""
    shape = len(spectra), 1, *spectra.shape[2:]
    turns = torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return spectra * torch.exp(2j * math.pi * turns).to(spectra.device)


def _check_band(band: Values, centre: float, rate: float) -> tuple[float, float]:
    edges, lowest, highest = as_real(band, "band"), max(0.0, centre - rate / 2), centre + rate / 2
    if edges.shape != (2,) or not lowest <= edges[0] < edges[1] <= highest:
        raise ValueError(
            f"the band must be two rising frequencies between {lowest:.10g} and {highest:.10g} Hz, "
            f"which the sample rate allows, not {edges.tolist()}"
        )
    return float(edges[0]), float(edges[1])


def _usual_frame(rate: float, width: float, crossing: float) -> int:
    """Return 32 bins in the band, within 64 ms, or 8 times a wave's way across the array."""
    resolving = min(32 * rate / width, max(0.064 * rate, 2 * rate / width))
    least = max(resolving, 8 * crossing * rate)
    if not least <= _MAX_FRAME:
        raise ValueError(
            f"a frame would need {least:.3g} samples, past the limit of {_MAX_FRAME:,}: "
            "check the units of the band, the sample rate, the speed and the positions"
        )
    return 2 ** math.ceil(math.log2(least))


def _resolving_power(positions: Tensor, with_elevation: bool) -> Tensor:
    """Return the array's extent along each of its axes, relative to the longest, as ``(3, 3)``.

    A flat array hardly tells low elevations apart, so their votes must be allowed to merge.
    """
    if not with_elevation:
        return torch.eye(3, dtype=positions.dtype, device=positions.device)
    _, extents, axes = torch.linalg.svd(positions - positions.mean(0), full_matrices=False)
    return axes.T * (extents / extents[0])
