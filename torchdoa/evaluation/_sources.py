"""Random scenes of far-field sources."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdoa.arrays import Array
from torchdoa.checks import MAX_SENSORS, as_real, integer
from torchdoa.dictionaries import search_grid
from torchdoa.evaluation._config import call
from torchdoa.evaluation._scenes import ArrayScenes, Batch, Range, ends, nearest_points, uniform
from torchdoa.metrics import deterministic_crb
from torchdoa.simulation import MAX_SAMPLES, Faults, perturb, simulate

# Each length in a held-out set costs every estimator a call of its own.
_MOST_LENGTHS = 32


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
        snapshots: a range. A training batch has one length, and a held-out set has up to 32 that
            are spread over the range.
        snr_db, correlation: ranges, drawn for each scene.
        power_db: a range, drawn for each source.
        elevation, distance: ranges, drawn for each source, in degrees and in the unit of the
            positions. None is in the plane and far. Solvers still search for far azimuths.
        fixed_signals, fluctuating: as for ``simulate``. Without the second, every source has
            exactly its power in every scene, which a network learns to exploit.
        gain_error, phase_error, position_error, coupling, error_seed: as for ``perturb``. All
            scenes come from one imperfect array.
        faults: ``simulation.Faults`` or its arguments, drawn anew for each scene.
    """

    sources: int | Sequence[int] = 2
    sector: Sequence[float] = (-60.0, 60.0)
    separation: Range = (6.0, 30.0)
    angles: Sequence[float] | None = None
    on_grid: bool = False
    snapshots: int | Sequence[int] = 8
    snr_db: Range = (0.0, 20.0)
    correlation: Range = 0.0
    power_db: Range = 0.0
    fixed_signals: bool = False
    gain_error: float = 0.0
    phase_error: float = 0.0
    position_error: float = 0.0
    coupling: float = 0.0
    error_seed: int = 0
    fluctuating: bool = False
    faults: Faults | Mapping[str, Any] | None = None
    elevation: Range | None = None
    distance: Range | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _whole_ends(self.snapshots, "snapshots", MAX_SAMPLES)
        if isinstance(self.faults, Mapping):
            object.__setattr__(self, "faults", call(Faults, "faults", **self.faults))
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
        return _whole_ends(self.sources, "sources", MAX_SENSORS)

    @cached_property
    def _points(self) -> Tensor:
        return search_grid(self.array, self.search_grid, None).angles

    @torch.no_grad()
    def _draw(self, size: int, generator: torch.Generator, *, bounded: bool) -> Batch:
        shortest, longest = _whole_ends(self.snapshots, "snapshots", MAX_SAMPLES)
        total = size * self.array.sensors * longest
        integer(total, "scenes x sensors x snapshots", most=MAX_SAMPLES)
        if shortest == longest:
            return self._simulate(size, longest, generator, bounded=bounded)
        if not bounded:
            length = torch.randint(shortest, longest + 1, (), generator=generator, device="cpu")
            return self._simulate(size, int(length), generator, bounded=False)
        kinds = min(size, longest - shortest + 1, _MOST_LENGTHS)
        lengths = np.linspace(shortest, longest, kinds).round().astype(int).tolist()
        sizes = [len(range(first, size, kinds)) for first in range(kinds)]
        parts = [
            self._simulate(scenes, length, generator, bounded=True)
            for scenes, length in zip(sizes, lengths, strict=True)
        ]
        return _interleaved(parts)

    def _simulate(
        self, size: int, snapshots: int, generator: torch.Generator, *, bounded: bool
    ) -> Batch:
        least, most = self._counts
        counts = torch.randint(least, most + 1, (size,), generator=generator, device="cpu")
        present = torch.arange(most, device="cpu") < counts[:, None]
        angles = self._draw_angles(present, generator)
        powers = 10 ** (uniform(self.power_db, "power_db", present.shape, generator) / 10) * present
        levels = {
            name: uniform(getattr(self, name), name, [size], generator)
            for name in ("snr_db", "correlation")
        }
        elevations, ranges = (
            None if span is None else uniform(span, name, present.shape, generator)
            for name, span in [("elevation", self.elevation), ("distance", self.distance)]
        )
        assert not isinstance(self.faults, Mapping)
        scene = simulate(
            self.actual_array,
            angles,
            snapshots=snapshots,
            powers=powers,
            fixed_signals=self.fixed_signals,
            seed=generator,
            dtype=torch.complex64,
            snr_db=levels["snr_db"],
            correlation=levels["correlation"],
            fluctuating=self.fluctuating,
            faults=self.faults,
            elevations=elevations,
            ranges=ranges,
        )
        bound = None
        # The bound is that of far sources in the plane, on a known array in white noise.
        ideal = self.faults in (None, Faults()) and elevations is None and ranges is None
        if bounded and ideal and most < self.array.sensors:
            bound = angles.new_empty(size)
            for count in counts.unique().tolist():
                rows = counts == count
                bound[rows] = deterministic_crb(
                    self.actual_array,
                    angles[rows, :count],
                    snapshots=snapshots,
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


def _whole_ends(values: Range, name: str, most: int) -> tuple[int, int]:
    first, last = (
        integer(int(end) if end.is_integer() else end, name, most=most)
        for end in ends(values, name)
    )
    return first, last


def _interleaved(parts: Sequence[Batch]) -> Batch:
    """Join batches of ascending length, so that any slice of the whole has all lengths."""
    longest = parts[-1].data.shape[2]

    def joined(pieces: Sequence[Any]) -> Any:
        if pieces[0] is None:
            return None
        if pieces[0].ndim == 3:
            pieces = [nn.functional.pad(piece, (0, longest - piece.shape[2])) for piece in pieces]
        return torch.cat(list(pieces))

    places = torch.cat([torch.arange(len(part.data), device="cpu") for part in parts])
    return Batch(*map(joined, zip(*parts, strict=True))).take(places.argsort(stable=True))
