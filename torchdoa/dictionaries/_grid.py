"""The points of a search, and which of them are neighbours."""

import math
from typing import Literal, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, flat_side, short_way, unit_vectors
from torchdoa.checks import (
    MAX_DICTIONARY_ENTRIES,
    MAX_GRID_POINTS,
    Values,
    as_real,
    integer,
    limit_size,
)

Elevations = Values | Literal["auto"] | None
Ranges = Elevations
Angles = TypeVar("Angles", Tensor, np.ndarray)

_ROUND_STEPS = (5, 3, 2, 1, 0.5, 0.25, 0.2, 0.1, 0.05, 0.025, 0.02, 0.01, 0.005, 0.002, 0.001)
# The default ranges are this far apart in (Fraunhofer distance) / range, which is a quarter turn of
# phase at the edge of the array. They end at one aperture, or after so many steps.
_RANGE_STEP, _RANGE_STEPS = 4, 16
# ``nearest`` compares this many pairs of a direction and a grid point at a time.
_PAIRS = 2**20


class Grid(nn.Module):
    """N points on a line, a circle or a sphere, which may be repeated at several ranges.

    Attributes:
        angles, elevations: ``(N,)``. In two dimensions the azimuth varies fastest.
        axes: the azimuths and the elevations (or None) whose pairs make the grid, in NumPy.
        range_axis: the ranges, or None, in NumPy. They vary slowest.
        directions: the number of points at each range.
        facing: the normal of a tilted plane below which pairs were left out, or None.
        twins: ``(N,)``, the first point with the same direction. Only those points have edges.
        edges: ``(2, E)``, each pair of neighbours in both orders.
        lines: ``(axes, 2, N)``, the point before and after along each angle; itself at an end.
        join_ends: whether the two ends of a line respond like neighbours.
        start: the azimuth at which reported angles begin, on a grid that wraps; else None.
    """

    angles: Tensor
    elevations: Tensor | None
    inverse_ranges: Tensor | None  # which is finite, as saved state must be
    twins: Tensor
    edges: Tensor
    lines: Tensor

    def __init__(
        self,
        angles: Tensor,
        elevations: Tensor | None = None,
        *,
        ranges: Tensor | None = None,
        angular: bool = True,
        join_ends: bool = False,
        facing: list[float] | None = None,
    ) -> None:
        super().__init__()
        self.angular, self.facing, self.join_ends = angular, facing, join_ends
        azimuths = angles.detach().cpu().numpy()
        heights = np.zeros(1) if elevations is None else elevations.detach().cpu().numpy()
        self.axes = azimuths, None if elevations is None else heights
        self.limits = float(azimuths.min()), float(azimuths.max())
        across, same_azimuth = _chain(azimuths, periodic=angular)
        upward, same_height = _chain(heights, periodic=False)
        last = same_azimuth[azimuths.argmax()]
        self.start = self.limits[0] if angular and across[1, last] != last else None

        index = np.arange(len(heights) * len(azimuths)).reshape(len(heights), -1)
        twins = index[same_height][:, same_azimuth]
        poles = np.abs(heights) == 90
        twins[poles] = twins[poles, :1]
        lines = [[twins[:, side] for side in across]]
        pairs = [(twins, twins[:, across[1]])]
        if elevations is not None:
            lines.append([twins[side] for side in upward])
            pairs += [(twins, twins[upward[1]][:, side]) for side in (*across, same_azimuth)]
        if join_ends:
            # The two ends may be the very same atom, so each also meets the other's neighbour.
            first = azimuths.argmin()
            ends = (first, last), (across[1, first], last), (first, across[0, last])
            pairs += [(twins[:, one], twins[:, other]) for one, other in ends]
        edges = np.concatenate([np.reshape(pair, (2, -1)) for pair in pairs], axis=1)

        flat_angles = angles.repeat(len(heights))
        flat_elevations = None if elevations is None else elevations.repeat_interleave(len(angles))
        keep = np.ones(index.size, dtype=bool)
        if facing is not None:
            vectors = unit_vectors(flat_angles, flat_elevations).detach().cpu().numpy()
            keep = vectors @ facing >= -1e-9
        edges = edges[:, (edges[0] != edges[1]) & keep[edges].all(0)]
        sides = np.reshape(lines, (len(lines), 2, -1))
        sides = np.where(keep[sides], sides, twins.ravel())
        renumbered = keep.cumsum() - 1
        twins, edges, sides = (
            renumbered[v] for v in (twins.ravel()[keep], edges, sides[..., keep])
        )
        self.directions, layers = len(twins), 1 if ranges is None else len(ranges)
        self.range_axis, inverse_ranges = None, None
        if ranges is not None:
            self.range_axis = ranges.detach().cpu().numpy()
            twins, edges, sides = _layered(twins, edges, sides, 1 / self.range_axis)
            inverse_ranges = (1 / ranges).repeat_interleave(self.directions)
        edges = np.concatenate([edges, edges[::-1]], axis=1)
        for name, points in ("twins", twins), ("edges", edges), ("lines", sides):
            self.register_buffer(name, torch.from_numpy(points).to(angles.device), persistent=False)
        for name, values in ("angles", flat_angles), ("elevations", flat_elevations):
            self.register_buffer(name, None if values is None else values[keep].repeat(layers))
        self.register_buffer("inverse_ranges", inverse_ranges)

    @property
    def ranges(self) -> Tensor | None:
        """The range of each point, ``(N,)``, in the unit of the positions."""
        return None if self.inverse_ranges is None else 1 / self.inverse_ranges

    @property
    def sectors(self) -> list[tuple[float, float]]:
        """The first and last azimuth of each run of neighbours. A full circle is one of 360."""
        return _runs(self.axes[0], periodic=True) or [(self.limits[0], self.limits[0] + 360)]

    @property
    def bands(self) -> list[tuple[float, float]]:
        """The lowest and highest elevation of each run of neighbours, if there are elevations."""
        return [] if self.axes[1] is None else _runs(self.axes[1], periodic=False)

    def __len__(self) -> int:
        return len(self.angles)

    def difference(self, angles: Tensor, origin: Tensor) -> Tensor:
        """Return angles - origin, the short way round."""
        return short_way(angles - origin) if self.angular else angles - origin

    def wrap(self, angles: Angles) -> Angles:
        """Return angles in the turn that the grid covers."""
        if self.start is None:
            return angles
        turned = (angles - self.start) % 360 + self.start
        return turned - 360 * (turned >= self.start + 360)

    def nearest(
        self, angles: Tensor, elevations: Tensor | None = None, ranges: Tensor | None = None
    ) -> Tensor:
        """Return the index of the point closest to each direction, and then to each 1 / range."""
        size, wanted = self.directions, unit_vectors(angles.detach().double(), elevations)
        heights = None if elevations is None or self.elevations is None else self.elevations[:size]
        points = unit_vectors(self.angles[:size].double(), heights).T
        groups = wanted.detach().reshape(-1, 3).split(max(1, _PAIRS // size))
        index = torch.cat([(group @ points).argmax(1) for group in groups]).view(angles.shape)
        if ranges is None or self.inverse_ranges is None:
            return index
        return index + size * (1 / ranges[..., None] - self.inverse_ranges[::size]).abs().argmin(-1)

    def extra_repr(self) -> str:
        kind = "points" if self.elevations is None else "azimuth-elevation points"
        layers = "" if self.range_axis is None else f", at {len(self.range_axis)} ranges"
        return f"{self.directions} {kind}, {self.limits[0]:g} to {self.limits[1]:g}{layers}"


def check_axis(values: Values, name: str, device: torch.device) -> Tensor:
    """Return one axis of a grid as a double-precision tensor of its own."""
    limit_size(values, name, MAX_GRID_POINTS)
    axis = as_real(values, name, device=device)
    if axis.ndim != 1 or not len(axis):
        raise ValueError(
            f"{name} must be a flat sequence of at least one value, not shape {tuple(axis.shape)}"
        )
    return axis.detach().clone()


def search_grid(
    array: Array, grid: Values | None, elevations: Elevations, ranges: Ranges = None
) -> Grid:
    """Return the grid for an array, with defaults that cover its field of view.

    Default steps put about eight points in a beamwidth (three in two dimensions), and are at most
    1 degree (3 degrees). A very large array gets fewer, down to three, to fit in a dictionary.
    """
    device, planar = array.positions.device, elevations is not None
    if array.aperture == 0:
        raise ValueError(
            "all sensors are at one point, which has no direction: check the positions"
        )
    wanted = np.degrees(1 / array.aperture) / (3 if planar else 8) * 1.2
    step = next((s for s in _ROUND_STEPS if s <= min(wanted, 3 if planar else 1)), wanted)
    low, high = array.field_of_view
    distances = None if ranges is None else _range_axis(array, ranges)
    layers = 1 if distances is None else len(distances)
    most = MAX_DICTIONARY_ENTRIES // (array.sensors * layers)
    if not planar and most > 2:
        step = max(step, min((high - low) / (most - 1), wanted * 8 / 3))
    lowest, facing = -90.0, None
    if isinstance(elevations, str):
        if elevations != "auto":
            raise ValueError(f"elevations must be a sequence of degrees or 'auto': {elevations!r}")
        lowest, facing = _visible_sky(array, half_plane=high - low < 360)
        elevations = _steps(lowest, 90, step)
    angles = check_axis(_steps(low, high, step) if grid is None else grid, "grid", device)
    if elevations is None:
        integer(len(angles) * layers, "azimuths x ranges", most=MAX_GRID_POINTS)
        return Grid(angles, ranges=distances, join_ends=_ends_meet(array, angles))
    heights = check_axis(elevations, "elevations", device)
    if heights.abs().max() > 90:
        raise ValueError("elevations must lie in [-90, 90] degrees")
    name = "azimuths x elevations" + ("" if ranges is None else " x ranges")
    integer(len(angles) * len(heights) * layers, name, most=MAX_GRID_POINTS)
    return Grid(angles, heights, ranges=distances, facing=facing)


def _range_axis(array: Array, ranges: Values | Literal["auto"]) -> Tensor:
    """Return distinct ranges in the unit of the positions, the farthest first."""
    if array.manifold().is_measured:
        raise ValueError("a measured array is known by azimuth alone: leave out the ranges")
    if isinstance(ranges, str):
        if ranges != "auto":
            raise ValueError(f"ranges must be a sequence of distances or 'auto': {ranges!r}")
        fraunhofer = 2 * array.aperture**2
        deepest = min(fraunhofer / array.aperture, _RANGE_STEP * _RANGE_STEPS)
        steps = max(3, math.ceil(deepest / _RANGE_STEP))
        shares = torch.linspace(0, deepest, steps + 1, dtype=torch.float64)
        return (fraunhofer * array.wavelength / shares).to(array.positions.device)
    limit_size(ranges, "ranges", MAX_GRID_POINTS)
    curvatures = array.curvatures(ranges).detach()
    if curvatures.ndim != 1 or not len(curvatures):
        raise ValueError(
            "ranges must be a flat sequence of at least one distance, not shape "
            f"{tuple(curvatures.shape)}"
        )
    return array.wavelength / curvatures.unique()


def _layered(
    twins: np.ndarray, edges: np.ndarray, lines: np.ndarray, inverse_ranges: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Repeat a grid's tables at each range, and join each direction to itself at the next."""
    firsts = len(twins) * np.arange(len(inverse_ranges))[:, None]
    ordered, distinct = firsts[inverse_ranges.argsort()], np.unique(twins)
    across = np.stack([ordered[:-1] + distinct, ordered[1:] + distinct]).reshape(2, -1)
    twins, edges, lines = (
        (table[..., None, :] + firsts).reshape(*table.shape[:-1], -1)
        for table in (twins, edges, lines)
    )
    return twins, np.concatenate([edges, across], axis=1), lines


def _steps(low: float, high: float, step: float) -> np.ndarray:
    count = integer(round((high - low) / step), "the default grid's size", most=MAX_GRID_POINTS)
    return np.linspace(low, high, count + 1)[: count + (high - low < 360)].round(9)


def _visible_sky(array: Array, half_plane: bool) -> tuple[float, list[float] | None]:
    """Return the lowest elevation to search, and the normal of a tilted plane to stay above."""
    coordinates = array.coordinates.detach()
    spread = torch.linalg.svdvals(coordinates - coordinates.mean(0))
    if spread[1] <= 1e-3 * spread[0]:
        raise ValueError(
            "a line of sensors cannot tell azimuth from elevation: search the azimuth alone, or "
            "use a planar or 3-D array"
        )
    normal = flat_side(coordinates, tolerance=0.1)
    if normal is None or half_plane:
        return -90.0, None
    if abs(normal[2]) > 0.999:
        return 0.0, None
    return -90.0, [float(np.sign(normal[2])) * component for component in normal]


def _ends_meet(array: Array, angles: Tensor) -> bool:
    """Whether the two ends respond like neighbours, as -90 and 90 do at half-wavelength spacing."""
    ordered = angles.unique()
    if len(ordered) < 8:
        return False
    middle = len(ordered) // 2
    with torch.no_grad():
        atoms = nn.functional.normalize(array.steering(ordered[[0, -1, middle, middle + 1]]), dim=0)
    ends, neighbours = (atoms[:, ::2].conj() * atoms[:, 1::2]).sum(0).abs()
    return bool(ends >= max(float(neighbours), 0.9))


def _runs(values: np.ndarray, periodic: bool) -> list[tuple[float, float]]:
    """Return the ends of each chain of degrees. One that closes on itself has none."""
    (before, after), same = _chain(values, periodic)
    runs = []
    for first in np.unique(same[before == same]):
        last = first
        while after[last] != last:
            last = after[last]
        runs.append((values[first], values[first] + (values[last] - values[first]) % 360))
    return runs


def _chain(values: np.ndarray, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the index before and after each value, ``(2, n)``, and its first equal, ``(n,)``."""
    keys = ((values - values.min()).round(9) % 360) if periodic else values
    ordered, first, rank = np.unique(keys, return_index=True, return_inverse=True)
    gaps = np.diff(ordered, append=ordered[0] + 360 if periodic else np.inf)
    # A gap much wider than those on both sides of it separates two sectors.
    linked = gaps <= 2.5 * np.maximum(np.roll(gaps, 1), np.roll(gaps, -1))
    linked[-1] &= periodic and len(ordered) > 2
    after = np.where(linked, np.roll(first, -1), first)
    before = np.where(np.roll(linked, 1), np.roll(first, 1), first)
    return np.stack([before[rank], after[rank]]), first[rank]
