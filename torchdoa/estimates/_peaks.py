"""The one place that reads directions from a spectrum."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.arrays import directions_of, unit_vectors
from torchdoa.dictionaries import Grid, Problem
from torchdoa.modules import is_known_false

# Maxima this few points apart within one run of atoms are ripple on a single source.
RIPPLE = 3


class Peaks(NamedTuple):
    """The strongest peaks of each sample, strongest first. All are ``(B, K)``."""

    found: Tensor  # False where a sample has fewer than K; the other fields are then filler
    point: Tensor  # the index of the grid point
    angles: Tensor
    elevations: Tensor | None


def find_peaks(
    heights: Tensor,
    grid: Grid,
    wanted: Tensor | int,
    *,
    sparse: bool,
    floor: float = 0.0,
    fill: bool = False,
) -> Peaks:
    """Return up to ``wanted`` peaks, a number or ``(B,)``, of non-negative ``heights`` ``(B, N)``.

    In a sparse spectrum a peak is a run of adjacent atoms, ranked by its sum and placed at its
    centroid; a long run is divided between its humps. In a smooth spectrum it is a local maximum,
    ranked by its height and placed by a parabola. K is the largest count, and peaks under
    ``floor`` times the strongest are not found.

    ``fill`` says that there are ``wanted`` sources. K is then that number, whatever the data, and
    in a sparse spectrum the strongest peak is cut in two sooner than such a faint one is taken.
    """
    level = heights.detach()
    merged = torch.zeros_like(level).scatter_reduce(1, grid.twins.expand_as(level), level, "amax")
    if sparse:
        summit = _highest_nearby(merged, grid, RIPPLE)
        # Each jump doubles the way climbed.
        for _ in range(len(grid).bit_length()):
            summit = summit.gather(1, summit)
        summit = summit[:, grid.twins]
        if floor and fill:
            summit = _divided(level, summit, grid, int(wanted), floor)
        merged = _masses(level, summit)
    strengths = merged if sparse else merged * _local_maxima(merged, grid)
    is_peak = strengths > 0
    if floor and not fill:
        is_peak = is_peak & (strengths >= floor * strengths.amax(1, keepdim=True))
    count = is_peak.sum(1).clamp(max=wanted)
    if isinstance(wanted, int) and (fill or torch.compiler.is_compiling()):
        width = min(wanted, len(grid))
    else:
        width = int(count.max()) if len(count) else 0
    found = torch.arange(width, device=level.device) < count[:, None]
    index = strengths.topk(width).indices
    places = _centroids(heights, summit, index, grid) if sparse else _vertices(heights, index, grid)
    return Peaks(found, index, *places)


def highest_peak(heights: Tensor, grid: Grid, *, between: bool) -> Peaks:
    """Return the top of each of the K smooth spectra ``(B, K, N)``, on or ``between`` points."""
    top, index = heights.detach().max(2)
    index = grid.twins[index]
    if between:
        angles, elevations = _vertices(heights.flatten(0, 1), index.view(-1, 1), grid)
    else:
        angles = grid.angles[index].double()
        elevations = None if grid.elevations is None else grid.elevations[index].double()
    elevations = None if elevations is None else elevations.view_as(index)
    return Peaks(top > 0, index, angles.view_as(index), elevations)


def rematched(peaks: Peaks, problem: Problem, x: Tensor, grid: Grid) -> Peaks:
    """Move each peak to the atom that best matches the data less the other peaks' part of A X.

    The centroid misleads where a source is a wide cluster of atoms, or large ones that cancel.
    """
    if is_known_false(peaks.found):
        return peaks
    atoms = problem.atoms
    closeness = (atoms.matrix.mH[peaks.point] @ atoms.matrix).detach().abs()
    owner = closeness.masked_fill(~peaks.found[..., None], -2).argmax(1, keepdim=True)
    rests = (atoms.residual(x * (owner != k), problem.y) for k in range(peaks.found.shape[1]))
    matches = torch.stack([atoms.correlate(rest).square().sum(1) for rest in rests], dim=1)
    own = owner == torch.arange(peaks.found.shape[1], device=x.device)[:, None]
    return highest_peak(matches * own, grid, between=True)._replace(found=peaks.found)


def _masses(level: Tensor, summit: Tensor) -> Tensor:
    """Return the sum over each peak at its summit, and zeros elsewhere."""
    return torch.zeros_like(level).scatter_add(1, summit, level)


def _divided(level: Tensor, summit: Tensor, grid: Grid, wanted: int, floor: float) -> Tensor:
    """Cut the strongest peak at its mean azimuth, while fewer than ``wanted`` reach the floor."""
    for _ in range(wanted - 1):
        masses = _masses(level, summit)
        most, top = masses.max(1, keepdim=True)
        lacking = (masses >= floor * most).sum(1, keepdim=True) < wanted
        offsets, own = grid.difference(grid.angles, grid.angles[top]), level * (summit == top)
        mean = (own * offsets).sum(1, keepdim=True) / most.where(most > 0, 1)
        beyond = own * (lacking & ((offsets - mean) * mean.sign() > 0))
        summit = torch.where(beyond > 0, beyond.argmax(1, keepdim=True), summit)
    return summit


def _local_maxima(heights: Tensor, grid: Grid) -> Tensor:
    """Return which points no neighbour beats, without a sort. The first wins a tie."""
    first, second = grid.edges[:, : grid.edges.shape[1] // 2].aminmax(dim=0)
    rows = heights.T.contiguous()
    rises = rows.index_select(0, second) > rows.index_select(0, first)
    beaten = torch.zeros_like(rows, dtype=torch.bool).index_add_(0, first, rises)
    return ~beaten.index_add_(0, second, ~rises).T


def _highest_nearby(heights: Tensor, grid: Grid, hops: int) -> Tensor:
    """Return the highest point within ``hops`` steps on the support. The first wins a tie."""
    order = heights.argsort(dim=1, descending=True, stable=True)
    points = torch.arange(len(grid), dtype=torch.int32, device=heights.device)
    # With the grid as the leading axis, each edge moves one contiguous row.
    rank = torch.empty_like(order, dtype=torch.int32).scatter(1, order, points.expand_as(order)).T
    best = rank = rank.contiguous()
    here, there = grid.edges
    for _ in range(hops):
        offered = best[there]
        best = best.scatter_reduce(0, here[:, None].expand_as(offered), offered, "amin")
        best = torch.where(heights.T > 0, best, rank)
    return order.gather(1, best.T.long())


def _centroids(
    heights: Tensor, summit: Tensor, index: Tensor, grid: Grid
) -> tuple[Tensor, Tensor | None]:
    """Average the directions in each peak, since sum x_n a(t_n) ~ (sum x_n) a(centroid)."""

    def total(values: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(1, summit, values).gather(1, index)

    angles = grid.angles.double()
    weights = heights.double()
    if grid.elevations is not None:
        vectors = unit_vectors(angles, grid.elevations.double())
        means = torch.stack([total(weights * axis) for axis in vectors.T], dim=-1)
        length = means.detach().norm(dim=-1, keepdim=True)
        means = torch.where(length > 0, means / length.where(length > 0, 1), vectors[index])
        azimuth, elevation = directions_of(means)
        return angles[index] + grid.difference(azimuth, angles[index]), elevation
    offsets = grid.difference(angles, angles[summit])
    if grid.angular:
        # A peak at one endfire of a line spills over to the other, half a turn away.
        weights = weights * (offsets.abs() < 90)
    mass = total(weights)
    shift = total(weights * offsets) / torch.where(mass > 0, mass, 1)
    # Half of a peak on an end of the grid is missing, which would drag its centroid inwards.
    inside = (grid.lines[0][:, index] != index).all(0)
    return angles[index] + shift * inside, None


def _vertices(heights: Tensor, index: Tensor, grid: Grid) -> tuple[Tensor, Tensor | None]:
    """Fit a parabola along each axis to 1 / height, which is exact near a null of MUSIC."""
    placed = []
    top = heights.gather(1, index).double()
    for axis, sides in zip((grid.angles, grid.elevations), grid.lines, strict=False):
        assert axis is not None
        centre = axis.double()[index]
        back, ahead = (grid.difference(axis.double()[side[index]], centre) for side in sides)
        before, after = (heights.gather(1, side[index]).double() for side in sides)
        usable = (back < 0) & (ahead > 0) & (before > 0) & (after > 0)
        fall, rise = (top / torch.where(usable, side, 1) - 1 for side in (before, after))
        curvature = fall * ahead - rise * back
        usable = usable & (curvature > 0)
        shift = (fall * ahead**2 - rise * back**2) / (2 * torch.where(usable, curvature, 1))
        placed.append(centre + torch.where(usable, shift, 0))
    return placed[0], placed[1] if len(placed) > 1 else None
