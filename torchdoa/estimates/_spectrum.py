"""From any network's spectrum to an ``Estimate``."""

import math

import torch
from torch import Tensor

from torchdoa.arrays import Array
from torchdoa.checks import Values, as_real, as_tensor, integer, number
from torchdoa.dictionaries import Dictionary, Grid, search_grid
from torchdoa.estimates._peaks import find_peaks
from torchdoa.estimates._report import in_order
from torchdoa.estimates.estimate import Estimate, join


def from_spectrum(
    spectrum: Values,
    grid: Dictionary | Array | Values,
    num_sources: int | None = None,
    *,
    sparse: bool = False,
    dynamic_range_db: float = 10.0,
) -> Estimate:
    """Read the peaks of non-negative powers ``(..., N)``. The angles are differentiable in them.

    ``powers`` are the heights of the peaks, and the estimate has no coefficients.

    Args:
        grid: the N azimuths in degrees, a dictionary, or an array for its default grid. A
            dictionary is the fastest, since it knows the neighbours already.
        num_sources: report at most this many, the strongest.
        sparse: read a run of adjacent points as one source at its centroid. Otherwise a source is
            a local maximum, placed by a parabola.
        dynamic_range_db: without a count, how far below the highest peak another may lie.

    >>> import torch, torchdoa as td
    >>> grid = torch.arange(-90.0, 91)
    >>> td.from_spectrum(1 / (1 + (grid - 12.25) ** 2), grid)
    Estimate(count=1, angles=[12.25], powers=[0.9412])
    """
    values = _checked(spectrum)
    points = _points(grid, values.device)
    if values.shape[-1] != len(points):
        raise ValueError(
            f"the spectrum has shape {tuple(values.shape)}, but the grid has {len(points)} points: "
            "give one power for each, on the last axis"
        )
    floor = 10 ** (-number(dynamic_range_db, "dynamic_range_db", zero=True) / 10)
    wanted = len(points) if num_sources is None else integer(num_sources, "num_sources")
    flat = values.reshape(math.prod(values.shape[:-1]), len(points))
    peaks = find_peaks(flat, points, wanted, sparse=sparse, fill=num_sources is not None)
    powers = flat.gather(1, peaks.point)
    if num_sources is None:
        peaks = peaks._replace(found=peaks.found & (powers >= floor * flat.amax(1, keepdim=True)))
    fields = in_order(points, peaks, num_sources, values.dtype, powers=powers)
    return join([Estimate(spectrum=flat, **fields)], values.shape[:-1])


def _checked(spectrum: Values) -> Tensor:
    values = as_tensor(spectrum, "the spectrum")
    if values.is_complex() or not values.ndim:
        raise ValueError("the spectrum must be real powers (..., N): pass the squared magnitude")
    if not torch.compiler.is_compiling() and not ((values >= 0) & values.isfinite()).all():
        raise ValueError(
            "the spectrum must be finite and non-negative: pass powers or probabilities, not "
            "decibels or logits"
        )
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _points(grid: Dictionary | Array | Values, device: torch.device) -> Grid:
    if isinstance(grid, Dictionary):
        return grid.points
    if isinstance(grid, Array):
        return search_grid(grid, None, None)
    angles = as_real(grid, "grid", device=device).detach()
    if angles.ndim != 1 or not len(angles):
        raise ValueError(f"grid must be a flat sequence of degrees, not {tuple(angles.shape)}")
    return Grid(angles)
