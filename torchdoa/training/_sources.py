"""Random scenes of far-field sources."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchdoa.arrays import Array
from torchdoa.checks import MAX_SENSORS, as_real, integer
from torchdoa.dictionaries import search_grid
from torchdoa.metrics import deterministic_crb
from torchdoa.simulation import MAX_SAMPLES, perturb, simulate
from torchdoa.training._scenes import ArrayScenes, Batch, Range, ends, nearest_points, uniform


@dataclass(frozen=True, eq=False, kw_only=True)
class SourceScenes(ArrayScenes):
    """Simulated snapshots. A range is ``[least, most]``, drawn uniformly, or one number.

    Args:
        array: the nominal array, on which solvers are built.
        grid: ``[first, last, step]`` in degrees, for the solvers. None gives their default.
        tolerance: the error in degrees up to which a source counts as resolved.
        known_count: tell estimators the number of sources.
        sources: the range of that number.
        sector: the azimuths within which all sources lie.
        separation: the range of each gap between neighbouring sources, in degrees.
        angles: the same azimuths in every scene, instead of the three above.
        on_grid: move each source to the nearest grid point.
        snr_db, correlation: ranges, drawn for each scene.
        power_db: a range, drawn for each source.
        fixed_signals: as for ``simulate``.
        gain_error, phase_error, position_error, coupling, error_seed: as for ``perturb``. All
            scenes come from one imperfect array.
    """

    sources: int | Sequence[int] = 2
    sector: Sequence[float] = (-60.0, 60.0)
    separation: Range = (6.0, 30.0)
    angles: Sequence[float] | None = None
    on_grid: bool = False
    snapshots: int = 8
    snr_db: Range = (0.0, 20.0)
    correlation: Range = 0.0
    power_db: Range = 0.0
    fixed_signals: bool = False
    gain_error: float = 0.0
    phase_error: float = 0.0
    position_error: float = 0.0
    coupling: float = 0.0
    error_seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        integer(self.snapshots, "snapshots")
        low, high = ends(self.sector, "sector")
        closest, widest = ends(self.separation, "separation")
        if self.angles is not None:
            low, high = (float(end) for end in self._fixed_angles.aminmax())
        elif closest < 0 or (self._counts[1] - 1) * widest > high - low:
            raise ValueError(
                f"{self._counts[1]} sources {closest:g} to {widest:g} degrees apart do not fit in "
                f"the sector {low:g} to {high:g}: change the separation or widen the sector"
            )
        first, last = self.array.field_of_view
        if last - first < 360 and (low < first or high > last):
            raise ValueError(
                f"sources from {low:g} to {high:g} degrees leave the array's field of view, "
                f"{first:g} to {last:g}: change the sector or the angles"
            )

    @cached_property
    def actual_array(self) -> Array:
        sizes = {
            "gain": self.gain_error,
            "phase": self.phase_error,
            "position": self.position_error,
            "coupling": self.coupling,
        }
        if not any(sizes.values()):
            return self.array
        return perturb(self.array, seed=self.error_seed, **sizes)

    @property
    def metrics(self) -> tuple[str, ...]:
        return super().metrics + (("support",) if self.on_grid else ())

    @property
    def _fixed_angles(self) -> Tensor:
        angles = as_real(self.angles, "angles").flatten()
        integer(len(angles), "the number of angles")
        return angles

    @property
    def _counts(self) -> tuple[int, int]:
        if self.angles is not None:
            return len(self._fixed_angles), len(self._fixed_angles)
        least, most = (
            integer(int(end) if end.is_integer() else end, "sources", most=MAX_SENSORS)
            for end in ends(self.sources, "sources")
        )
        return least, most

    @cached_property
    def _points(self) -> Tensor:
        return search_grid(self.array, self.search_grid, None).angles

    @torch.no_grad()
    def _draw(self, size: int, generator: torch.Generator, *, bounded: bool) -> Batch:
        least, most = self._counts
        total = size * self.array.sensors * self.snapshots
        integer(total, "scenes x sensors x snapshots", most=MAX_SAMPLES)
        counts = torch.randint(least, most + 1, (size,), generator=generator, device="cpu")
        present = torch.arange(most, device="cpu") < counts[:, None]
        angles = self._draw_angles(present, generator)
        powers = 10 ** (uniform(self.power_db, "power_db", present.shape, generator) / 10) * present
        levels = {
            name: uniform(getattr(self, name), name, [size], generator)
            for name in ("snr_db", "correlation")
        }
        scene = simulate(
            self.actual_array,
            angles,
            snapshots=self.snapshots,
            powers=powers,
            fixed_signals=self.fixed_signals,
            seed=generator,
            dtype=torch.complex64,
            snr_db=levels["snr_db"],
            correlation=levels["correlation"],
        )
        bound = None
        if bounded and most < self.array.sensors:
            bound = angles.new_empty(size)
            for count in counts.unique().tolist():
                rows = counts == count
                bound[rows] = deterministic_crb(
                    self.actual_array,
                    angles[rows, :count],
                    snapshots=self.snapshots,
                    snr_db=levels["snr_db"][rows],
                    # With few snapshots the bound depends much on the waveforms that were drawn.
                    signals=scene.signals[rows, :count],
                ).mean(1)
        labels = scene.angles.masked_fill(~present, math.nan)
        return Batch(scene.data, labels, scene.signals.abs().square().mean(2), scene.signals, bound)

    def _draw_angles(self, present: Tensor, generator: torch.Generator) -> Tensor:
        if self.angles is not None:
            angles = self._fixed_angles.expand(present.shape)
        else:
            gaps = uniform(self.separation, "separation", present.shape, generator) * present
            offsets = gaps.cumsum(1) - gaps[:, :1]
            low, high = ends(self.sector, "sector")
            shares = uniform((0, 1), "shares", [len(present), 1], generator)
            angles = low + shares * (high - low - offsets[:, -1:]) + offsets
        return self._points[nearest_points(self._points, angles)] if self.on_grid else angles
