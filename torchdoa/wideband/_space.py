"""The plane waves that an array can tell apart, and the part of them that the user searches."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, directions_of, flat_side, short_way, unit_vectors
from torchdoa.dictionaries import Grid
from torchdoa.estimates import Doubt

_GOLDEN_ANGLE = 137.50776405
# A scan with this many points in a beamwidth misses a peak's height by a few per cent.
_POINTS_PER_BEAM = 6.5
_ROUNDING = 1e-6
_MOST_SCANNED = 20_000
_CLEAR_MARGIN = 1.4
APART = 3  # blurs, within which two findings are one source
# Sensors are a line if their width is this share of their length, and a plane if their depth is.
_THIN, _FLAT = 0.02, 0.1


class Retuned(Array):
    """The user's array at another wavelength. As a subclass, it repeats none of its warnings."""


class Sources(NamedTuple):
    """What a method found in one sample."""

    vectors: Tensor  # (K, 3)
    deviations: Tensor  # (K, D, 3), a standard deviation of each vector along D independent axes
    powers: Tensor  # (K, F), as shares of each bin's power
    weights: Tensor  # (K, F), how much each bin tells of each source
    spectrum: Tensor  # (N,)
    doubts: int  # the bits of Doubt

    @classmethod
    def none(cls, spectrum: Tensor, bins: int, doubts: int = 0) -> "Sources":
        vectors, by_bin = torch.zeros(0, 3).double(), torch.zeros(0, bins).double()
        return cls(vectors, vectors[:, None], by_bin, by_bin, spectrum, doubts)


def count_doubts(margins: Tensor, chosen: Tensor) -> int:
    """Return a doubt unless the ``chosen`` lie well above 1, and the rest well below."""
    others = margins.index_fill(0, chosen, 0)
    is_clear = (margins[chosen] > _CLEAR_MARGIN).all() and (others < 1 / _CLEAR_MARGIN).all()
    return 0 if is_clear else Doubt.UNCERTAIN_COUNT


class Space:
    """Plane waves as vectors u, which reach the sensor at p earlier by p.u / speed.

    At one speed u is the unit vector of the direction. With a range of speeds the array counts as
    level and ``speed`` is the least, so the level part of u is the slowness in units of the
    greatest, and an elevation el stands for the apparent speed ``speed`` / cos el. Phases are
    linear in u, so fits move it in the span of the sensors, where the horizon is no special place.

    Args:
        array: at the shortest wavelength of the band, whose frequency is ``frequency``.
        points: where the user wants the spectrum and the sources.
        speeds: the least and the most, if the speed is searched.
    """

    def __init__(
        self, array: Array, frequency: float, points: Grid, speeds: tuple[float, float] | None
    ) -> None:
        self.points, self.speeds, self.aperture = points, speeds, array.aperture
        self.azimuth_only = points.elevations is None
        self.heights = (
            0 * points.angles if points.elevations is None else points.elevations
        ).double()
        self.grid = unit_vectors(points.angles, points.elevations).double()
        places = array.coordinates - array.coordinates.mean(0)
        self.delays = places / frequency
        _, extents, axes = torch.linalg.svd(places, full_matrices=len(places) < 3)
        low, high = array.field_of_view
        if self.azimuth_only and high - low < 360 and extents[1] <= _THIN * extents[0]:
            along, normal = unit_vectors(places.new_tensor([low, (low + high) / 2]))
            self.axes = along[None]
        elif flat_side(places, tolerance=_FLAT) is not None:
            self.axes, normal = axes[:2], axes[2]
        else:
            self.axes, normal = axes, 0 * axes[0]
        self.axes = _canonical(self.axes)
        # A flat array cannot tell its sides apart: take the grid's, or else the upper one.
        side = normal @ (self.grid.mean(0) + places.new_tensor([1e-6, 1e-9, 1e-3]))
        self.normal = normal if side >= 0 else -normal
        # A fit may pass the horizon, so that a speed that is set too high bends no azimuth.
        self.reach = 1.05 if speeds is None else 1.5
        self.step = min(0.1, 1 / (_POINTS_PER_BEAM * self.aperture))
        self.blur = min(math.radians(5), 1 / (3 * self.aperture))
        self._slack = 2 * math.degrees(self.blur)
        # A flat array hardly tells low elevations apart, so they lie close together.
        self._metric = axes[: len(extents)].T * (extents / extents[0])

    @cached_property
    def scan(self) -> Tensor:
        """Evenly spread waves ``(N, 3)``, from which fits can start."""
        dimensions = len(self.axes)
        count = {1: 2 / self.step, 2: math.pi / self.step**2, 3: 4 * math.pi / self.step**2}
        size = math.ceil(count[dimensions] - _ROUNDING)
        if dimensions == 1:
            return self.settle(torch.linspace(-1, 1, size + 1).double()[:, None] * self.axes)
        if size > 4 * _MOST_SCANNED:
            # The sky of so large an array has too many beams, so only the user's part is scanned.
            return self.settle(self.grid)
        size = min(size, _MOST_SCANNED)
        index = torch.arange(size, dtype=torch.float64)
        if dimensions == 3:
            heights = (1 - (2 * index + 1) / size).asin().rad2deg()
            return unit_vectors(index * _GOLDEN_ANGLE, heights)
        # The spiral runs a little past the rim, to line it with points.
        radii = (index / size).sqrt() * (1 + self.step / 2)
        return self.settle(radii[:, None] * unit_vectors(index * _GOLDEN_ANGLE)[:, :2] @ self.axes)

    @property
    def beams(self) -> float:
        """The number of independent looks in a scan, from Rice's formula for the peaks of noise."""
        across = 1 + 6 * self.aperture
        return (across, across**2, 3 * across**2)[len(self.axes) - 1]

    def settle(self, vectors: Tensor, reach: float = 1.0) -> Tensor:
        """Return the waves nearest to ``vectors``, at most ``reach`` long in the sensors' span."""
        if len(self.axes) == 3:
            return nn.functional.normalize(vectors, dim=-1)
        seen = vectors @ (self.axes.T @ self.axes).to(vectors)
        length = seen.norm(dim=-1, keepdim=True)
        unseen = (1 - length.square()).clamp(min=0).sqrt()
        return seen * (reach / length).clamp(max=1) + unseen * self.normal.to(vectors)

    def tangents(self, vectors: Tensor) -> Tensor:
        """Return the D orthogonal ways in which a fit can move each vector, ``(..., D, 3)``."""
        if len(self.axes) < 3:
            return self.axes.to(vectors).expand(*vectors.shape[:-1], -1, -1)
        azimuth, elevation = directions_of(vectors)
        return torch.stack([unit_vectors(azimuth + 90), unit_vectors(azimuth, elevation + 90)], -2)

    def visible(self, vectors: Tensor) -> Tensor:
        """Return the vectors without an elevation that nobody asked for."""
        if not self.azimuth_only:
            return vectors
        return nn.functional.normalize(vectors * vectors.new_tensor([1, 1, 0]), dim=-1)

    def places(self, vectors: Tensor) -> Tensor:
        """Return points whose distances tell how far apart the waves are, in units of ``blur``."""
        seen = self.visible(vectors)
        return (seen if self.azimuth_only else seen @ self._metric.to(seen)) / self.blur

    def are_apart(self, vectors: Tensor, others: Tensor) -> Tensor:
        """Return which of ``(K, 3)`` are a different source from all of the ``others``."""
        return (torch.cdist(self.places(vectors), self.places(others)) > APART).all(1)

    def is_searched(self, vectors: Tensor) -> Tensor:
        """Return which of ``(K, 3)`` lie among the user's points, give or take a step."""
        azimuths, elevations = directions_of(vectors)
        return self._is_on_axis(azimuths, 0) & self._is_on_axis(elevations, 1)

    def is_reported(self, ranked: Tensor) -> Tensor:
        """Return which of the waves ``(K, 3)``, strongest first, the user wants to hear of.

        Echoes bias the elevation too much to drop a source for it. Past the user's elevations, only
        a wave at the azimuth of a stronger one is dropped, as its echo from the floor or ceiling.
        """
        azimuths, elevations = directions_of(ranked)
        is_echo = (short_way(azimuths[:, None] - azimuths).abs() < self._slack).tril(-1).any(1)
        return self._is_on_axis(azimuths, 0) & (self._is_on_axis(elevations, 1) | ~is_echo)

    def _is_on_axis(self, found: Tensor, index: int) -> Tensor:
        values = self.points.axes[index]
        if values is None or (index and self.speeds):
            return torch.ones_like(found, dtype=torch.bool)
        axis = torch.from_numpy(values).unique()
        step = float(axis.diff().median()) if len(axis) > 1 else 0
        return short_way(found[:, None] - axis).abs().amin(1) <= max(step, self._slack)

    def is_spanned_by(self, sensors: Tensor) -> bool:
        """Whether the marked ``(M,)`` sensors extend in as many dimensions as the whole array."""
        if sensors.all():
            return True
        places, dimensions = self.delays[sensors] @ self.axes.T, len(self.axes)
        if len(places) <= dimensions:
            return False
        extents = torch.linalg.svdvals(places - places.mean(0))
        return bool(extents[-1] > (_FLAT if dimensions == 3 else _THIN) * extents[0])

    def apparent_speeds(self, vectors: Tensor) -> Tensor:
        assert self.speeds is not None
        return self.speeds[0] / vectors[..., :2].norm(dim=-1)


def _canonical(axes: Tensor) -> Tensor:
    """Return orthonormal rows with the same span, that depend on nothing but that span.

    The principal axes of a circle or a square are whatever rounding makes them.
    """
    # No array lies across these by design.
    generic = axes.new_tensor([[1, 0.01, 0.002], [-0.03, 1, 0.005], [0.007, -0.011, 1]])
    basis, triangle = torch.linalg.qr((generic[: len(axes)] @ axes.T @ axes).T)
    return (basis * triangle.diagonal().sign()).T


def in_parts(vectors: Tensor, entries: int) -> tuple[Tensor, ...]:
    """Split ``(N, 3)`` so that the ``entries`` for each vector of a part stay in the cache."""
    return vectors.split(max(128, 2**17 // entries))


def waves(rates: Tensor, vectors: Tensor) -> Tensor:
    """Return responses ``(F, K, M)`` for phase rates ``(F, M, 3)`` and ``([F,] K, 3)``."""
    phase = vectors @ rates.to(vectors).mT
    return torch.complex(phase.cos(), phase.sin())
