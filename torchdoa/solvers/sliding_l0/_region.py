"""The points that a search may visit: (azimuth, elevation, parallax) in degrees."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdoa.arrays import Manifold, directions_of, short_way, unit_vectors
from torchdoa.dictionaries import Grid, squared_magnitude
from torchdoa.kernels.sliding.constants import AZIMUTH, ELEVATION, ON_EDGE, PARALLAX

# The parallax, in radians, past which a slide only goes if the grid does: 1 is among the sensors.
_NEAREST = 0.8


@dataclass(frozen=True, eq=False)
class Region:
    axes: list[int]  # the coordinates that are searched
    radius: float  # wavelengths from the centroid to the farthest sensor
    bounds: Tensor  # (2, 3): the lowest and the highest point, infinite where there is no edge
    starts: Tensor  # (N, 3): the grid, kept off the edges
    turns: Tensor  # (angles, N): the radians that the response turns through to the next point
    looks: float  # how many independent points noise has to try its luck in
    sharpness: float  # the mean square rate, per radian, at which the response turns

    @classmethod
    def of(cls, grid: Grid, manifold: Manifold, wavelength: float) -> "Region":
        squares = offsets(manifold).square().sum(1)
        radius = math.sqrt(squares.max()) or 1.0
        axes, points = [AZIMUTH], grid.angles.new_zeros(len(grid), 3, dtype=torch.float64)
        points[:, AZIMUTH] = grid.angles
        if grid.elevations is not None:
            axes.append(ELEVATION)
            points[:, ELEVATION] = grid.elevations
        if grid.ranges is not None:
            axes.append(PARALLAX)
            points[:, PARALLAX] = (radius * wavelength / grid.ranges.double()).rad2deg()
        low, high = points.amin(0).tolist(), points.amax(0).tolist()
        if grid.start is not None:
            low[AZIMUTH], high[AZIMUTH] = -math.inf, math.inf
        for edge in low, high:
            edge[ELEVATION] *= math.inf if abs(edge[ELEVATION]) == 90 else 1
        # Any source may turn out to be far, or somewhat nearer than the grid.
        nearest = high[PARALLAX]
        low[PARALLAX], high[PARALLAX] = 0, max(nearest, min(2 * nearest, math.degrees(_NEAREST)))
        bounds = points.new_tensor([low, high])

        directions, lines = points[: grid.directions], grid.lines[:, 1, : grid.directions]
        vectors = unit_vectors(directions[:, AZIMUTH], directions[:, ELEVATION])
        steps = [(vectors[after] - vectors).norm(dim=1) for after in lines]
        turns = _turns(manifold, directions, lines) * (torch.stack(steps) > 0)
        # By Rice's formula, noise gets about two tries per radian that the response turns through.
        area = float((turns[0] * turns[-1]).sum())
        tries = 2 * float(turns[0].sum()) if len(lines) == 1 else 4 * area + 4 * math.sqrt(area)
        # A curvature k adds about pi k |d|^2 to the phase of a sensor at d.
        in_range = math.pi * float(squares.std(correction=0)) * math.radians(nearest) / radius
        sharpness = float(turns[0].square().sum() / steps[0].square().sum())

        # At endfire or the horizon the response is stationary, and a start there would never move.
        inset, angular = math.degrees(float(steps[-1].max())) / 4, len(lines)
        points[:, :angular] = points.clamp(bounds[0] + inset, bounds[1] - inset)[:, :angular]
        return cls(
            axes,
            radius,
            bounds,
            points,
            turns.repeat(1, len(grid) // grid.directions),
            looks=(1 + tries) * (1 + 2 * in_range),
            sharpness=sharpness if sharpness > 0 else 1.0,
        )

    @property
    def most_curvature(self) -> float:
        """The wavelength over the least range that a slide can reach."""
        return math.radians(float(self.bounds[1, PARALLAX])) / self.radius

    def cpu(self) -> "Region":
        return replace(
            self, bounds=self.bounds.cpu(), starts=self.starts.cpu(), turns=self.turns.cpu()
        )

    def response(self, manifold: Manifold, points: Tensor) -> Tensor:
        """Return the atoms ``(..., M, K)`` at ``points`` ``(..., K, 3)``."""
        azimuth, elevation, parallax = points.unbind(-1)
        return manifold.response(
            azimuth,
            elevation if ELEVATION in self.axes else None,
            parallax.deg2rad() / self.radius if PARALLAX in self.axes else None,
        )

    def spread_out(self, values: Tensor) -> Tensor:
        """Take ``(B, K, axes)`` to ``(B, K, 3)``, with zeros where there is no search."""
        columns, zeros = dict(zip(self.axes, values.unbind(2), strict=True)), values.new_zeros(())
        return torch.stack(
            [columns.get(axis, zeros).expand(values.shape[:2]) for axis in range(3)], dim=2
        )

    def move(self, points: Tensor, steps: Tensor) -> Tensor:
        """Move ``(B, K, 3)`` by ``(B, K, axes)`` radians, along the sphere and within bounds."""
        moved = points + self.spread_out(steps).rad2deg()
        if ELEVATION in self.axes:
            vectors = unit_vectors(points[..., AZIMUTH], points[..., ELEVATION])
            vectors = vectors + (steps[..., :2, None] * tangents(points)).sum(2)
            azimuth, moved[..., ELEVATION] = directions_of(vectors)
            moved[..., AZIMUTH] = points[..., AZIMUTH] + short_way(azimuth - points[..., AZIMUTH])
        # An angle stops short of its edge, where the response may be stationary.
        kept = points.new_tensor([0.1, 0.1, 0])
        return moved.clamp(*((1 - kept) * edge + kept * points for edge in self.bounds))

    def held(self, far: Tensor) -> Tensor:
        """Return which of the ``(B, K axes)`` coordinates are the parallax of a ``far`` atom."""
        is_parallax = far.new_tensor([axis == PARALLAX for axis in self.axes])
        return (far[..., None] & is_parallax).flatten(1)

    def free(self, points: Tensor, gradient: Tensor, far: Tensor) -> Tensor:
        """Return which coordinates ``(B, K axes)`` are neither held nor pressed against an edge."""
        gaps = (points - self.bounds[:, None, None]).abs()
        below, above = torch.stack([gaps[..., axis] for axis in self.axes], dim=3).flatten(2)
        return ~((torch.where(gradient > 0, below, above) < ON_EDGE) | self.held(far))


def tangents(points: Tensor) -> Tensor:
    """Return the unit vectors ``(..., 2, 3)`` along the azimuth and the elevation."""
    azimuth, elevation, _ = points.unbind(-1)
    return torch.stack([unit_vectors(azimuth + 90), unit_vectors(azimuth, elevation + 90)], dim=-2)


def arc_per_degree(points: Tensor) -> Tensor:
    """Return the arc ``(..., 3)`` that a degree of each coordinate spans. It has no gradient."""
    along = points[..., ELEVATION].detach().deg2rad().cos().clamp(min=1e-6)
    return torch.nn.functional.pad(along[..., None], (0, 2), value=1.0)


def offsets(manifold: Manifold) -> Tensor:
    """Return the wavelengths ``(Q, 3)`` from the centroid to each sensor."""
    return (manifold.rates[:, :3] - manifold.centroid) / math.tau


def uncoupled(manifold: Manifold) -> tuple[Manifold, Tensor] | None:
    """Return an ideal array and its gains ``(M,)`` that respond the same, if there is one."""
    rates, mixing = manifold.rates, manifold.mixing
    if mixing is None:
        return manifold, torch.ones_like(rates[:, 0], dtype=torch.complex128)
    if manifold.is_measured or ((mixing != 0).sum(1) > 1).any():
        return None
    return Manifold(rates[mixing.abs().argmax(1)], None, manifold.centroid), mixing.sum(1)


def rate_covariance(ideal: Manifold, gains: Tensor) -> Tensor:
    """Return V ``(3, 3)``: the response turns through sqrt(v^T V v) as u moves by a small v."""
    shares = squared_magnitude(gains) / squared_magnitude(gains).sum()
    centred = ideal.rates[:, :3] - shares @ ideal.rates[:, :3]
    return centred.T @ (shares[:, None] * centred)


def _turns(manifold: Manifold, points: Tensor, lines: Tensor) -> Tensor:
    """Return the angles ``(axes, N)`` between each point's response and its neighbours'."""
    azimuth, elevation = points[:, AZIMUTH], points[:, ELEVATION]
    if (plain := uncoupled(manifold)) is not None:
        # This needs no responses, of which a large array has a hundred million.
        vectors = unit_vectors(azimuth, elevation)
        moves = vectors[lines] - vectors
        squares = (moves @ rate_covariance(*plain) * moves).sum(2)
        return squares.clamp(0, (math.pi / 2) ** 2).sqrt()
    atoms = manifold.response(azimuth, elevation if len(lines) > 1 else None)
    atoms = torch.nn.functional.normalize(atoms, dim=0)
    overlaps = [(atoms[:, after].conj() * atoms).sum(0).abs() for after in lines]
    return torch.stack(overlaps).clamp(max=1).acos()
