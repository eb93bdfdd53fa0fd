"""Wide scenes on a new array for each batch."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchdoa.arrays import Array
from torchdoa.checks import MAX_SENSORS, integer, number
from torchdoa.dictionaries import Elevations, Grid, SteeringDictionary
from torchdoa.estimates import Estimate
from torchdoa.evaluation._scenes import SPLITS, ArrayScenes, Batch, ends
from torchdoa.simulation import Sky, random_array, usual_sources, wide_scenes
from torchdoa.solvers import MOST_SOURCES, NEAR, Mesh

# The edges of classes of sensor counts, and the share of each. Large arrays are slow to learn from.
_SENSORS = {(2, 5): 0.12, (5, 9): 0.42, (9, 17): 0.27, (17, 33): 0.14, (33, 129): 0.07}
_SNAPSHOTS = {(1, 2): 0.16, (2, 500): 0.73, (500, 10_001): 0.11}
# The shares of batches that search a part of the view, and that have more than four sources. The
# second is for arrays that can identify fewer sources than they have sensors, and for the others.
_SECTORS, _CROWDS = 0.06, (0.15, 0.5)
# Large arrays are often radars, which have one snapshot.
_RADARS = 0.15
_HELD_OUT_BATCH = 32


class ArrayBatch(NamedTuple):
    """Scenes on an array of their own. A scene may have no source."""

    dictionary: SteeringDictionary
    mesh: Mesh
    batch: Batch
    elevations: Tensor | None  # (B, K)
    only_noise: Tensor  # (B,), whether nothing else could pass for one more source
    max_sources: int  # what a network should have room for

    @property
    def places(self) -> Tensor:
        """The azimuths and any elevations, ``(B, K, 1 or 2)``."""
        return _places(self.batch.angles, self.elevations)

    def take(self, index: Tensor) -> "ArrayBatch":
        elevations = None if self.elevations is None else self.elevations[index]
        return self._replace(
            batch=self.batch.take(index), elevations=elevations, only_noise=self.only_noise[index]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class AnyArrayScenes(ArrayScenes):
    """Lines, rings, planes and measured arrays at random, with scenes of every ordinary kind.

    A scene has 0 to 16 sources, coherent or not, from below the limit of detection to 70 dB. A
    batch on a large problem has fewer scenes, so that each takes about as long. An angle is right
    within 0.25 radians of root-mean-square phase, a seventh of a beamwidth.

    Args:
        array: the one that a solver is built and saved for. With ``vary_array=False`` it is also
            that of every batch.
        sensors, snapshots: their ranges. Few are drawn more often than many. A layout may have
            a few sensors more or less, a sparse line has up to 16, and a search in elevation 64.
        with_elevation: the share of the arrays that search it too.
        dynamic_range_db: the most that a source lies under the strongest.
        rough: the share of the scenes that have faults, which are all those of ``Faults``.
    """

    vary_array: bool = True
    sensors: Sequence[int] = (3, 128)
    snapshots: Sequence[int] = (1, 10_000)
    with_elevation: float = 0.13
    dynamic_range_db: float = 30.0
    rough: float = 0.55
    known_count: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least, most in ("sensors", 3, MAX_SENSORS), ("snapshots", 1, 10**6):
            for end in ends(getattr(self, name), name):
                integer(int(end) if end % 1 == 0 else end, name, least=least, most=most)
        for name in ("with_elevation", "rough"):
            number(getattr(self, name), name, zero=True, most=1)
        number(self.dynamic_range_db, "dynamic_range_db", zero=True, most=60)
        if self.vary_array and self.grid is not None:
            raise ValueError(
                "each array has a grid of its own: leave out grid, or set vary_array=false"
            )

    @property
    def metrics(self) -> tuple[str, ...]:
        return "correct", "count", "too_many"

    def training_batch(self, number: int, size: int, seed: int) -> ArrayBatch:  # type: ignore[override]
        return self._drawn(_stream(seed, "train", number), size, training=True)

    def held_out(self, split: str, size: int, seed: int) -> list[ArrayBatch]:  # type: ignore[override]
        parts: list[ArrayBatch] = []
        left = size
        while left > 0:
            parts.append(self._drawn(_stream(seed, split, len(parts)), min(left, _HELD_OUT_BATCH)))
            left -= len(parts[-1].batch.data)
        return parts

    def scores(self, estimate: Estimate, batch: ArrayBatch) -> dict[str, Tensor]:  # type: ignore[override]
        found = batch.mesh.embedded(_places(estimate.angles, estimate.elevations).detach())
        true = batch.mesh.embedded(batch.places)
        misses = ~((found[:, :, None] - true[:, None]).norm(dim=3) < NEAR).cpu().numpy()
        paired = found.new_tensor([(~one[linear_sum_assignment(one)]).sum() for one in misses])
        counts = batch.batch.angles.isfinite().sum(1)
        counted = estimate.count == counts
        return {
            "correct": (counted & (paired == counts)).float(),
            "count": counted.float(),
            "too_many": (estimate.count > counts).float(),
        }

    def _drawn(self, rng: Generator, size: int, *, training: bool = False) -> ArrayBatch:
        with warnings.catch_warnings(action="ignore"):  # Some arrays are meant to be ambiguous.
            dictionary = self._dictionary(rng, coarse=training)
        mesh, sensors = Mesh(dictionary), dictionary.sensors
        lengths = ends(self.snapshots, "snapshots")
        snapshots = _log_uniform(rng, _SNAPSHOTS, lengths)
        if sensors >= 12 and rng.random() < _RADARS:
            snapshots = int(lengths[0])
        limit = min(mesh.identifiable, MOST_SOURCES)
        most = _most_sources(rng, mesh, sensors, snapshots)
        if training:
            # Spare candidates cost time, and teach little.
            roomiest = min(limit, 7) if rng.random() < 0.75 else limit
            limit = int(rng.integers(most, max(most, roomiest) + 1))
        share = _share_of_a_batch(mesh, sensors, snapshots, limit)
        size = min(size, max(4, round(size * share)))
        data, places, powers, only_noise = wide_scenes(
            rng,
            dictionary.array,
            _sky(dictionary.points, mesh),
            size,
            snapshots,
            most=most,
            dynamic_range_db=self.dynamic_range_db,
            rough=self.rough,
        )
        elevations = places[..., 1] if places.shape[2] == 2 else None
        return ArrayBatch(
            dictionary, mesh, Batch(data, places[..., 0], powers), elevations, only_noise, limit
        )

    def _dictionary(self, rng: Generator, *, coarse: bool) -> SteeringDictionary:
        """A ``coarse`` grid only marks the view, which is all that a mesh needs of it."""
        if not self.vary_array:
            elevations: Elevations = "auto" if rng.random() < self.with_elevation else None
            return SteeringDictionary(self.array, self.search_grid, elevations=elevations)
        has_elevation = rng.random() < self.with_elevation
        sensors = _log_uniform(rng, _SENSORS, ends(self.sensors, "sensors"))
        if has_elevation:
            sensors = min(max(sensors, 4) + int(rng.integers(4)), 64)
        array = random_array(rng, sensors, elevation=has_elevation)
        low, high = array.field_of_view
        if rng.random() < _SECTORS:
            width = (high - low) * rng.uniform(0.4, 0.8)
            low += (high - low - width) * rng.uniform(0.25, 0.75)
            high = low + width
        lowest = -90 if array.coordinates[:, 2].any() else 0
        heights = _axis(array, lowest, 90, coarse, 3) if has_elevation else None
        return SteeringDictionary(
            array, _axis(array, low, high, coarse, 3 if has_elevation else 1), elevations=heights
        )


def _places(angles: Tensor, elevations: Tensor | None) -> Tensor:
    return torch.stack([angles] if elevations is None else [angles, elevations], 2)


def _most_sources(rng: Generator, mesh: Mesh, sensors: int, snapshots: int) -> int:
    """Return a few, or for a crowded batch as many as such data can show."""
    limit, few = min(mesh.identifiable, MOST_SOURCES), usual_sources(sensors, snapshots)
    if rng.random() >= _CROWDS[limit >= sensors]:
        return few
    shown = sensors // 2 if snapshots < 4 else sensors - 1 if snapshots < 30 else limit
    return max(few, min(limit, shown, snapshots + sensors // 3, int(0.9 * mesh.cells)))


def _sky(grid: Grid, mesh: Mesh) -> Sky:
    box = np.array([grid.sectors[0], *grid.bands[:1]]).T
    return Sky(box, lambda places: mesh.embedded(torch.from_numpy(places)).numpy())


def _axis(array: Array, low: float, high: float, coarse: bool, widest: float) -> np.ndarray:
    step = 30 if coarse else widest * min(1, math.degrees(1 / array.aperture) / 7)
    size = math.ceil((high - low) / step)
    return np.linspace(low, high, size + 1)[: size + (high - low < 360)]


def _log_uniform(
    rng: Generator, classes: dict[tuple[int, int], float], span: tuple[float, float]
) -> int:
    """Draw a class by its share, and a whole number in it. The classes are cut to the span."""
    edges = np.array(list(classes), float)
    edges[-1, 1] = max(edges[-1, 1], span[1] + 1)
    edges = edges.clip(span[0], span[1] + 1)
    shares = np.array(list(classes.values())) * (edges[:, 1] > edges[:, 0])
    low, high = edges[rng.choice(len(edges), p=shares / shares.sum())]
    return int(low * (high / low) ** rng.random())


def _share_of_a_batch(mesh: Mesh, sensors: int, snapshots: int, sources: int) -> float:
    """Return the work of a usual scene over that of this one, by a rough count of operations."""
    on_mesh, off_mesh = (
        len(mesh) * (3 + sensors**2 / 150),
        (sources + 1) * (20 + 2 * mesh.axes * sources),
    )
    return 750 / (100 + on_mesh + off_mesh + sensors**3 / 60 + sensors * snapshots / 18)


def _stream(seed: int, split: str, index: int) -> Generator:
    return np.random.default_rng([integer(seed, "seed", least=0), SPLITS.index(split), index])
