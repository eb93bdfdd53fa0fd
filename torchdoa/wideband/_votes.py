"""From the votes on a grid to an estimate."""

import math

import torch
from torch import Tensor

from torchdoa.arrays import unit_vectors
from torchdoa.dictionaries import Grid
from torchdoa.estimates import Estimate, Peaks, find_peaks, widen

MAX_SOURCES = 64


def count_sources(votes: Tensor, chance: Tensor, variance: Tensor, grid: Grid) -> Tensor:
    """Return how many peaks ``(B,)`` stand clear of the votes that echoes and noise scatter.

    Noise favours some directions, such as the ends of a line. ``chance`` holds the votes of the
    same data with random phases, and ``variance`` that of the difference. All are ``(B, N)``.
    """
    peaks = find_peaks(votes, grid, MAX_SOURCES, sparse=False)
    floor = chance.maximum(votes.median(1, keepdim=True).values).gather(1, peaks.point)
    excess = votes.gather(1, peaks.point) - floor
    doubt = 0.5 * floor + 3 * variance.gather(1, peaks.point).sqrt()
    clear = peaks.found & (excess > doubt) & (excess > 0.15 * excess[:, :1])
    return clear.cumprod(1).sum(1)


def report(
    votes: Tensor,
    power: Tensor,
    grid: Grid,
    wanted: Tensor | int,
    num_sources: int | None,
    real: torch.dtype,
) -> Estimate:
    spectrum = (votes / votes.amax(1, keepdim=True)).nan_to_num()
    # Below this there is only the floor of the bumps, and its rounding error.
    spectrum = spectrum * (spectrum > 1e-4)
    peaks = find_peaks(spectrum, grid, wanted, sparse=False)
    angles = grid.wrap(grid.wrap(peaks.angles).to(real))
    order = angles.masked_fill(~peaks.found, math.inf).argsort(dim=1)

    def listed(values: Tensor) -> Tensor:
        ordered = values.to(real).masked_fill(~peaks.found, math.nan).gather(1, order)
        return widen(ordered, num_sources or order.shape[1])

    return Estimate(
        angles=listed(angles),
        powers=listed(_nearest_sums(power, grid, peaks)),
        count=peaks.found.sum(1),
        spectrum=spectrum.to(real),
        grid=grid.angles.to(real, copy=True),
        grid_elevations=None if grid.elevations is None else grid.elevations.to(real, copy=True),
        elevations=None if peaks.elevations is None else listed(peaks.elevations),
    )


def _nearest_sums(values: Tensor, grid: Grid, peaks: Peaks) -> Tensor:
    """Add each of ``values`` ``(B, N)`` to the peak nearest to its grid point, ``(B, K)``."""
    sums = torch.zeros_like(peaks.angles)
    if not sums.numel():
        return sums
    points = unit_vectors(grid.angles, grid.elevations).double()
    cosines = unit_vectors(peaks.angles, peaks.elevations) @ points.T
    return sums.scatter_add(1, cosines.masked_fill(~peaks.found[..., None], -2).argmax(1), values)
