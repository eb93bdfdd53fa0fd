"""Directions that cover a grid's view evenly, however fine or coarse that grid is.

Distances are in radians of root-mean-square phase across the sensors. In that unit every array's
beam is about 1.8 wide.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa.arrays import Manifold, unit_vectors
from torchdoa.dictionaries._samples import squared_magnitude
from torchdoa.dictionaries._spatial import SpatialDictionary
from torchdoa.modules import mapped

# The distance between points, along one angle and along two.
_STEP = 0.22, 0.36
# A small array gets at least this many points along an angle.
_FEWEST = 16
_MOST_RATES = 2**17  # sensors times the azimuths at which the turn of the response is measured


class Cover(NamedTuple):
    places: np.ndarray  # (N, 1) azimuths, or (N, 2) with the elevations, in degrees
    spots: np.ndarray  # (N, 1) arcs along the manifold, or (N, 3) unit vectors times the metric
    step: float
    period: float | None  # of the arcs, if they close
    metric: np.ndarray  # (3, 3). Unit vectors times this lie apart by their distance.
    axes: int  # 1 for a search in azimuth, and 2 with elevation

    @property
    def beams(self) -> float:
        """About how many fit into the view."""
        return len(self.places) * (self.step / 1.8) ** self.axes

    @property
    def straddle(self) -> float:
        """The most of a wave's energy that the nearest point misses, if they are close enough."""
        return min(self.axes * self.step**2 / 4, 0.25)


@torch.no_grad()
def cover(dictionary: SpatialDictionary, most: float = math.inf) -> Cover:
    """Return the points, of which there are not many more than ``most``."""
    grid, manifold = dictionary.points, mapped(Tensor.cpu, dictionary.array.manifold())
    heights, metric = grid.axes[1], _metric(manifold, dictionary.array.aperture)
    if heights is None or not np.ptp(heights):
        fastest = float(np.linalg.norm(metric, 2))
        return Cover(*_along(manifold, grid.sectors, heights, fastest, most), metric, 1)
    return Cover(*_across(metric, grid.sectors, grid.bands, grid.facing, most), None, metric, 2)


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
    most: float,
) -> tuple[np.ndarray, np.ndarray, float, float | None]:
    """Return azimuths evenly spaced along the manifold, their arcs, the step and any period."""
    size = 91 + int(min(fastest, _MOST_RATES / len(manifold.rates)))
    fine = [np.linspace(*ends, size) for ends in sectors]
    arcs = [np.r_[0, np.cumsum(_rates(manifold, f, heights) * np.diff(f))] for f in fine]
    whole = sum(arc[-1] for arc in arcs)
    step = max(min(_STEP[0], whole / _FEWEST), whole / most) or _STEP[0]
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
    most: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the direction nearest to the middle of each cube of a lattice, its spot and a step."""
    fastest = np.linalg.norm(metric, 2)
    area = math.prod(np.radians(np.diff(runs).sum()) * fastest for runs in (sectors, bands))
    step = max(min(_STEP[1], math.pi * fastest / _FEWEST), math.sqrt(area / most))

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
