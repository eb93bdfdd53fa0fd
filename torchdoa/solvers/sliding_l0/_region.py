"""The directions that a search may visit. A point is (azimuth, elevation) in degrees."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdoa.arrays import directions_of, short_way, unit_vectors
from torchdoa.dictionaries import Grid


@dataclass(frozen=True, eq=False)
class Region:
    axes: int  # 1 for the azimuth alone, 2 with the elevation
    bounds: Tensor  # (2, 2): the lowest and the highest point, infinite where there is no edge
    starts: Tensor  # (N, 2): the grid, kept off the edges
    looks: float  # how many independent directions noise has to try its luck in
    sharpness: float  # the mean square rate, per radian, at which the response turns

    @classmethod
    def of(cls, grid: Grid, atoms: Tensor) -> "Region":
        """Measure a grid with the unit-norm responses ``atoms`` ``(M, N)``."""
        axes, angles = len(grid.lines), grid.angles.double()
        elevations = torch.zeros_like(angles) if axes == 1 else grid.elevations
        assert elevations is not None
        points = torch.stack([angles, elevations.double()], dim=1)
        low, high = points.amin(0).tolist(), points.amax(0).tolist()
        if grid.start is not None:
            low[0], high[0] = -math.inf, math.inf
        low[1], high[1] = (
            edge * math.inf if abs(edge) == 90 else edge for edge in (low[1], high[1])
        )
        bounds = points.new_tensor([low, high])

        vectors = unit_vectors(*points.T)
        steps = [(vectors[after] - vectors).norm(dim=1) for _, after in grid.lines]
        overlaps = [(atoms[:, after].conj() * atoms).sum(0).abs() for _, after in grid.lines]
        turns = [
            o.clamp(max=1).acos() * (step > 0) for o, step in zip(overlaps, steps, strict=True)
        ]
        # By Rice's formula, noise gets about two tries per radian that the response turns through.
        area = float((turns[0] * turns[-1]).sum())
        looks = 1 + (2 * float(turns[0].sum()) if axes == 1 else 4 * area + 4 * math.sqrt(area))
        sharpness = float(turns[0].square().sum() / steps[0].square().sum())

        # At endfire or the horizon the response is stationary, and a start there would never move.
        inset = math.degrees(float(steps[-1].max())) / 4
        starts = points.clone()
        starts[:, :axes] = points.clamp(bounds[0] + inset, bounds[1] - inset)[:, :axes]
        return cls(axes, bounds, starts, looks, sharpness if sharpness > 0 else 1.0)

    def move(self, points: Tensor, steps: Tensor) -> Tensor:
        """Move ``(B, K, 2)`` by ``(B, K, axes)`` radians along the sphere, short of any edge."""
        if self.axes == 1:
            moved = points + torch.nn.functional.pad(steps.rad2deg(), (0, 1))
        else:
            vectors = unit_vectors(*points.unbind(2)) + (steps[..., None] * tangents(points)).sum(2)
            azimuth, elevation = directions_of(vectors)
            turn = short_way(azimuth - points[..., 0])
            moved = torch.stack([points[..., 0] + turn, elevation], dim=2)
        return moved.clamp(*(0.9 * edge + 0.1 * points for edge in self.bounds))

    def pinned(self, points: Tensor, gradient: Tensor) -> Tensor:
        """Return which of the ``(B, K axes)`` coordinates press against an edge."""
        below, above = ((points - edge)[..., : self.axes].flatten(1).abs() for edge in self.bounds)
        return torch.where(gradient > 0, below, above) < 1e-3


def tangents(points: Tensor) -> Tensor:
    """Return the unit vectors ``(..., 2, 3)`` along the azimuth and the elevation."""
    azimuth, elevation = points.unbind(-1)
    return torch.stack([unit_vectors(azimuth + 90), unit_vectors(azimuth, elevation + 90)], dim=-2)
