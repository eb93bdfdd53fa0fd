"""What the wideband estimators share: their arguments, and the way from samples to an estimate."""

import math
import warnings
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, flat_side, short_way
from torchdoa.audit import warning_for
from torchdoa.checks import MAX_DICTIONARY_ENTRIES, Values, as_real, callers_level, integer, number
from torchdoa.dictionaries import Covariance, Elevations, check_array, check_data, search_grid
from torchdoa.estimates import Doubt, Estimate, join, widen
from torchdoa.wideband._space import Retuned, Space
from torchdoa.wideband._transform import MAX_FRAME, Transform, check_band, frame_limits

Summary = TypeVar("Summary")

MAX_SOURCES = 64
_SEGMENT_FRAMES = 1024  # data is transformed this many frames at a time, which bounds memory
_ROUNDING = 2e-5  # of an angle near 360 degrees, in single precision
_ERRORS = {"angles": "standard_errors", "elevations": "elevation_errors", "speeds": "speed_errors"}


class FrontEnd(nn.Module, Generic[Summary]):
    """Transforms each sample segment by segment, and sums up what a subclass needs of it.

    Attributes:
        points: the grid of the spectrum.
        frame: the samples in a frame. Brief data may halve the default one, down to ``shortest``.
    """

    def __init__(
        self,
        array: Array,
        sample_rate: float,
        band: Values | None = None,
        *,
        speed: float | tuple[float, float],
        grid: Values | None = None,
        elevations: Elevations = None,
        frame: int | None = None,
        frequency: float = 0.0,
    ) -> None:
        super().__init__()
        if check_array(array).manifold().mixing is not None:
            raise ValueError("a calibration holds at one frequency: give the array's positions")
        rate, self.sensors = number(sample_rate, "sample_rate"), array.sensors
        self.frequency = number(frequency, "frequency", zero=True)
        low, high = self.band = check_band(band, self.frequency, rate)
        speeds = _speed_range(speed)
        slowest = speeds[0] if speeds else number(speed, "speed")
        if frame is None:
            self.frame, self.shortest = frame_limits(rate, high - low, array.aperture / slowest)
        else:
            self.frame = self.shortest = integer(frame, "frame", least=4, most=MAX_FRAME)
        self.transform = Transform(rate, self.band, self.frequency, self.frame)
        self.transform.check()
        self.bins = (self.transform.bins % self.frame).tolist()
        self.frequencies = self.transform.frequencies.tolist()

        positions = array.coordinates.detach().cpu()
        if speeds:
            positions = _levelled(positions, elevations)
        self.sharpest = Retuned(positions, slowest / high)
        if speeds:
            elevations = _speeds_as_elevations(speeds, self.sharpest.aperture)
        self.points = search_grid(self.sharpest, grid, elevations)
        self.space = Space(self.sharpest, high, self.points, speeds)
        entries = len(self.bins) * self.sensors * max(len(self.points), 8 * self.sensors)
        if entries > MAX_DICTIONARY_ENTRIES:
            remedies = ["lower the band", "use a shorter frame"]
            if len(self.points) > 8 * self.sensors:
                remedies.append("give fewer azimuths in grid=")
                if speeds or elevations is not None:
                    remedies.append("narrow speed=" if speeds else "give fewer elevations=")
            raise ValueError(
                f"{len(self.bins)} bins of {self.sensors} sensors and {len(self.points):,} "
                f"directions are past the limit of {MAX_DICTIONARY_ENTRIES:,} entries: "
                + ", or ".join(remedies)
            )

    def forward(self, data: Values, num_sources: int | None = None) -> Estimate:
        """Estimate the sources in real or complex time samples ``(..., M, T)``."""
        if isinstance(data, Covariance):
            raise ValueError("a covariance has no frequencies left: pass the time samples")
        samples, shape = check_data(data, self.sensors)
        size = max(1, self.segment // samples.values.shape[2])
        parts = [self.locate([group], num_sources) for group in samples.values.split(size)]
        found = join(parts, shape)
        if found.doubts is not None and found.doubts.any():
            warnings.warn(
                warning_for(found.doubts.flatten().numpy(force=True)), stacklevel=callers_level()
            )
        return found

    @property
    def segment(self) -> int:
        """The samples that are transformed at once, and so the best length of a piece."""
        return _SEGMENT_FRAMES * (self.frame // 2)

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def locate(self, pieces: Iterable[Tensor], num_sources: int | None) -> Estimate:
        """Return the estimate of a flat batch ``(B, M, T)`` whose time axis comes in pieces."""
        if num_sources is not None:
            num_sources = integer(num_sources, "num_sources", most=MAX_SOURCES)
        summaries: list[Summary | None] = []
        for piece in pieces:
            # An empty batch takes the shapes of its fields from one silent sample.
            batch = piece if len(piece) else piece.new_zeros(1, *piece.shape[1:])
            batch = batch.to(torch.promote_types(batch.dtype, torch.float32))
            if not summaries:
                transform = self.transform.shortened(piece.shape[2], self.shortest)
            for segment in batch.split(self.segment, dim=2):
                if segment.shape[2] >= transform.frame:
                    pairs = zip(segment, summaries or [None] * len(batch), strict=True)
                    summaries = [self._add(sample, transform, before) for sample, before in pairs]
        if not summaries:
            raise ValueError(
                f"the data is shorter than one frame of {self.shortest} samples: "
                "give more samples, or a shorter frame"
            )
        parts = [self._estimate(s, transform, num_sources) for s in summaries if s is not None]
        found = join(parts, torch.Size([len(parts)])).to(piece.device, batch.real.dtype)
        return found if len(piece) else found[:0]

    def _add(self, samples: Tensor, transform: Transform, before: Summary | None) -> Summary:
        """Return the summary of ``(M, T)`` together with that of the segments before."""
        raise NotImplementedError

    def _estimate(self, summary: Summary, transform: Transform, count: int | None) -> Estimate:
        """Return the estimate of a batch of one."""
        raise NotImplementedError

    def _report(
        self, sources: dict[str, Tensor], spectrum: Tensor, count: int | None, **sample: Tensor
    ) -> Estimate:
        """Return a batch of one, from fields ``(K,)`` of the sources and those of the sample.

        Sources are moved into the user's ranges. A move past the standard error is not reliable.
        """
        points, speeds = self.points, self.space.speeds
        grid = points.angles.to("cpu", torch.float64, copy=True)
        nearest = grid[short_way(sources["angles"][:, None] - grid).abs().argmin(1)]
        angles = nearest + short_way(sources["angles"] - nearest)
        # In single precision, an angle just short of a full turn would round up to it.
        sources = {**sources, "angles": points.wrap(angles + _ROUNDING) - _ROUNDING}
        ranges = {
            "angles": points.limits if points.start is None else (points.start, math.inf),
            "elevations": (float(self.space.heights.min()), float(self.space.heights.max())),
            "speeds": speeds,
        }
        for name, errors in _ERRORS.items():
            if name in sources and (limits := ranges[name]):
                fitted, sources[name] = sources[name], sources[name].clamp(*limits)
                moves = (fitted - sources[name]).abs()
                if "doubts" in sample and not (moves <= sources[errors] + _ROUNDING).all():
                    sample["doubts"] |= int(Doubt.UNEXPLAINED)
        if "doubts" in sample:
            sample["reliable"] = sample["doubts"] == 0
        angles, order = sources["angles"].sort()
        fields: dict[str, Any] = {name: values[order] for name, values in sources.items()}
        fields = {name: widen(row[None], count or len(row)) for name, row in fields.items()}
        fields |= {name: value[None] for name, value in sample.items()}
        if speeds:
            fields["grid_speeds"] = speeds[0] / self.space.heights.deg2rad().cos()
        elif points.elevations is not None:
            fields["grid_elevations"] = self.space.heights.clone()
        return Estimate(
            count=torch.tensor([len(angles)]),
            spectrum=(spectrum / spectrum.max()).nan_to_num()[None].double(),
            grid=grid,
            **fields,
        )

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(sensors={self.sensors}, band={self.band}, frame={self.frame}, "
            f"bins={len(self.bins)}{self.extra_repr()})"
        )


def _speed_range(speed: Any) -> tuple[float, float] | None:
    """Return the least and the most speed, or None for one speed."""
    if isinstance(speed, str) or not as_real(speed, "speed").ndim:
        return None
    limits = as_real(speed, "speed")
    if limits.shape != (2,) or not 0 < limits[0] < limits[1]:
        raise ValueError(
            f"speed must be a positive number, or two that rise, not {limits.tolist()}"
        )
    return float(limits[0]), float(limits[1])


def _levelled(positions: Tensor, elevations: Elevations) -> Tensor:
    """Return the positions without their heights, if they can measure an apparent speed."""
    if elevations is not None:
        raise ValueError(
            "a raised source and a fast wave give the same delays: "
            "search the elevations or a range of speeds, not both"
        )
    if flat_side(positions[:, :2], tolerance=math.inf) is not None:
        raise ValueError(
            "a line of sensors cannot tell the speed from the azimuth: "
            "give one speed, or use sensors that cover an area"
        )
    return positions * positions.new_tensor([1, 1, 0])


def _speeds_as_elevations(speeds: tuple[float, float], aperture: float) -> Tensor:
    """Return the elevations that stand for even steps of slowness, eight in a beamwidth."""
    least = speeds[0] / speeds[1]
    count = integer(math.ceil(8 * aperture * (1 - least)), "the number of speeds", most=10_000)
    return torch.linspace(1, least, max(16, count), dtype=torch.float64).acos().rad2deg()
