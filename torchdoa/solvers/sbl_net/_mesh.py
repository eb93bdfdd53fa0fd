"""The directions that the network looks at first, spaced alike on every array.

Distances are in radians of root-mean-square phase across the sensors. In that unit every array's
beam is about 1.8 wide, so the same weights serve all of them.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchdoa.arrays import unit_vectors
from torchdoa.dictionaries import Grid, SpatialDictionary, cover

# A source this near to an estimate is the one that was meant: a seventh of a beamwidth.
NEAR = 0.25
# For one angle and for two, how many of the nearest points exchange news.
_NEIGHBOURS = 9, 21
# The standard deviations of the two averages over those neighbours, in steps.
_WIDTHS = 0.8, 2.0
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
        grid, even = dictionary.points, cover(dictionary)
        places, spots, step, period, metric, self.axes = even
        self.fastest, self.cells = float(np.linalg.norm(metric, 2)), even.beams
        self.straddle = even.straddle
        self.identifiable = max(
            dictionary.sensors - 1, min(_baselines(dictionary), int(self.cells))
        )
        nearest = range(1, min(_NEIGHBOURS[self.axes - 1], len(places)) + 1)
        # From a little to one side, so that rounding does not choose between equal neighbours.
        aside = spots + 1e-6 * step * np.sqrt([1, 2, 3])[: spots.shape[1]]
        apart, neighbours = KDTree(spots, boxsize=period).query(aside, list(nearest))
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
