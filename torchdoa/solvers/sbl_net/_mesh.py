"""The directions that the network looks at first, spaced alike on every array.

Distances are in radians of root-mean-square phase across the sensors. In that unit every array's
beam is about 1.8 wide, so the same weights serve all of them.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchdoa.arrays import Manifold, unit_vectors
from torchdoa.dictionaries import Grid, SpatialDictionary, squared_magnitude
from torchdoa.modules import mapped

# A source this near to an estimate is the one that was meant: a seventh of a beamwidth.
NEAR = 0.25
# For one angle and for two: the distance between points, and how many of the nearest exchange news.
_STEP, _NEIGHBOURS = (0.22, 0.36), (9, 21)
# The standard deviations of the two averages over those neighbours, in steps.
_WIDTHS = 0.8, 2.0
# A small array gets at least this many points along an angle.
_FEWEST = 16
# In degrees. On the very edge of its view, an array's response does not turn at all.
_MARGIN, _FREE = 1e-4, 1e9
_BASELINE_SENSORS = 256


class Mesh(nn.Module):
    """N directions that cover a dictionary's grid, however fine or coarse that is.

    Attributes:
        axes: 1 for a search in azimuth, and 2 with elevation.
        places: ``(N, 1)`` azimuths, or ``(N, 2)`` with the elevations, in degrees.
        bounds: ``(N, 2, 1 or 2)`` the least and the most place that can be reached from each.
        metric: ``(3, 3)``. Unit vectors times this lie apart by their root-mean-square phase.
        neighbours: ``(N, J)`` the nearest points, in order and from the point itself.
        averages: ``(N, 2, J)`` the weights of a narrow and a wide average over them.
        identifiable: the most sources: one for each distinct baseline, if there are beams for them.
        cells: about how many beams fit into the grid.
    """

    places: Tensor
    bounds: Tensor
    metric: Tensor
    neighbours: Tensor
    averages: Tensor

    @torch.no_grad()
    def __init__(self, dictionary: SpatialDictionary) -> None:
        # Every solver loads this file, and only this one should wait for the import.
        from scipy.spatial import KDTree

        super().__init__()
        grid, manifold = dictionary.points, dictionary.array.manifold()
        manifold = mapped(Tensor.cpu, manifold)
        heights = grid.axes[1]
        self.axes = 1 if heights is None or not np.ptp(heights) else 2
        metric = _metric(manifold, dictionary.array.aperture)
        self.fastest = float(np.linalg.norm(metric, 2))
        if self.axes == 1:
            places, spots, step, period = _along(manifold, grid.sectors, heights, self.fastest)
        else:
            places, spots, step = _across(metric, grid.sectors, grid.bands, grid.facing)
            period = None
        self.cells = len(places) * (step / 1.8) ** self.axes
        self.identifiable = max(
            dictionary.sensors - 1, min(_baselines(dictionary), int(self.cells))
        )
        nearest = range(1, min(_NEIGHBOURS[self.axes - 1], len(places)) + 1)
        apart, neighbours = KDTree(spots, boxsize=period).query(spots, list(nearest))
        averages = np.exp(-0.5 * (apart[:, None] / (step * np.c_[list(_WIDTHS)])).clip(0, 6) ** 2)
        tables = {
            "places": places,
            "bounds": _bounds(places, grid),
            "metric": metric,
            "neighbours": neighbours,
            "averages": averages / averages.sum(2, keepdims=True),
        }
        for name, table in tables.items():
            values = torch.from_numpy(table).to(grid.angles.device)
            self.register_buffer(name, values, persistent=False)

    def __len__(self) -> int:
        return len(self.places)

    def embedded(self, places: Tensor) -> Tensor:
        """Return points ``(..., 3)`` whose distances are those of the places ``(..., 1 or 2)``."""
        return unit_vectors(*places.double().unbind(-1)) @ self.metric.double()

    def averaged(self, values: Tensor) -> Tensor:
        """Return both averages ``(2, C, N, B)`` of values ``(C, N, B)`` over the neighbours."""
        channels, points, _ = values.shape
        rows = values.transpose(0, 1).flatten(1).index_select(0, self.neighbours.flatten())
        means = self.averages.to(values.dtype) @ rows.unflatten(0, self.neighbours.shape)
        return means.view(points, 2, channels, -1).permute(1, 2, 0, 3)

    def degrees(self, distances: Tensor, rates: Tensor) -> Tensor:
        """Return the turns that cover at most these distances, from ``rates`` per radian.

        The rate falls to zero at endfire, but grows no faster than ``fastest``. So the turn t
        solves distance = rate t + fastest t^2 / 2.
        """
        reach = (rates.square() + 2 * self.fastest * distances.abs()).sqrt()
        return distances / (rates + reach) * math.degrees(2)


def _baselines(dictionary: SpatialDictionary) -> int:
    """Count the distinct ones. On a large array, those among some of the sensors are enough."""
    places = dictionary.array.coordinates.detach().cpu().numpy()[:_BASELINE_SENSORS]
    lags = (places[:, None] - places).reshape(-1, 3).round(4)
    return len(np.unique(lags @ [1, math.e, math.pi])) // 2


def _metric(manifold: Manifold, aperture: float) -> np.ndarray:
    if manifold.is_measured:
        return np.eye(3) * math.tau * aperture / math.sqrt(12)
    spreads, axes = np.linalg.eigh(np.cov(manifold.rates[:, :3].numpy().T, bias=True))
    return axes * np.sqrt(spreads.clip(0))


def _along(
    manifold: Manifold,
    sectors: list[tuple[float, float]],
    heights: np.ndarray | None,
    fastest: float,
) -> tuple[np.ndarray, np.ndarray, float, float | None]:
    """Return azimuths evenly spaced along the manifold, their arcs, the step and any period."""
    fine = [np.linspace(*ends, 91 + int(fastest)) for ends in sectors]
    arcs = [np.r_[0, np.cumsum(_rates(manifold, f, heights) * np.diff(f))] for f in fine]
    whole = sum(arc[-1] for arc in arcs)
    step = min(_STEP[0], whole / _FEWEST) or _STEP[0]
    angles, spots = [], []
    for index, (azimuths, arc) in enumerate(zip(fine, arcs, strict=True)):
        size = max(1, round(arc[-1] / step))
        marks = (np.arange(size) + 0.5) * arc[-1] / size
        angles.append(np.interp(marks, arc, azimuths))
        spots.append(marks + index * (whole + 10))  # Sectors are no neighbours.
    places = np.concatenate(angles)[:, None]
    if heights is not None:
        places = np.c_[places, np.full(len(places), heights[0])]
    wraps = sectors[0][1] - sectors[0][0] >= 360
    return places, np.concatenate(spots)[:, None], step, whole if wraps else None


def _rates(manifold: Manifold, azimuths: np.ndarray, heights: np.ndarray | None) -> np.ndarray:
    """Return the distance per degree between each azimuth and the next."""
    middles = torch.from_numpy((azimuths[1:] + azimuths[:-1]) / 2)
    elevations = None if heights is None else torch.full_like(middles, heights[0])
    response, (slope, *_) = manifold.slopes(middles, elevations)
    energy = squared_magnitude(response).sum(0).clamp(min=1e-300)
    across = slope - response * ((response.conj() * slope).sum(0) / energy)
    return (squared_magnitude(across).sum(0) / energy).sqrt().numpy()


def _across(
    metric: np.ndarray,
    sectors: list[tuple[float, float]],
    bands: list[tuple[float, float]],
    facing: list[float] | None,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the direction nearest to the middle of each cube of a lattice, its spot and a step."""
    fastest = np.linalg.norm(metric, 2)
    step = min(_STEP[1], math.pi * fastest / _FEWEST)

    def middles(low: float, high: float) -> np.ndarray:
        size = math.ceil(3 * math.radians(high - low) * fastest / step) or 1
        return low + (high - low) * (np.arange(size) + 0.5) / size

    axes = (np.concatenate([middles(*ends) for ends in runs]) for runs in (sectors, bands))
    places = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    vectors = unit_vectors(*torch.from_numpy(places).T).numpy()
    if facing is not None:
        places, vectors = places[vectors @ facing >= 0], vectors[vectors @ facing >= 0]
    spots = vectors @ metric
    cubes = (spots / step).round()
    order = ((spots - step * cubes) ** 2).sum(1).argsort(kind="stable")
    numbers = cubes[order] @ (2 * abs(cubes).max() + 1) ** np.arange(3)
    chosen = order[np.unique(numbers, return_index=True)[1]]
    return places[chosen], spots[chosen], step


def _bounds(places: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the ends of each place's own sector and band. A full circle may pass over a pole."""
    is_circle = np.ptp(grid.sectors[0]) >= 360
    sides = [np.array([(-_FREE, _FREE)] if is_circle else grid.sectors)]
    if grid.bands:
        bands = np.array(grid.bands)
        passes = is_circle & (abs(bands) == 90) & (bands[:, :1] < bands[:, 1:])
        sides.append(np.where(passes, np.sign(bands) * _FREE, bands))
    own = [
        ends[np.maximum(ends[:, 0] - axis[:, None], axis[:, None] - ends[:, 1]).argmin(1)]
        for ends, axis in zip(sides, places.T, strict=True)
    ]
    boxes = np.stack(own, 2)
    return boxes + np.minimum(_MARGIN, np.diff(boxes, axis=1) / 2) * np.c_[[1, -1]]
