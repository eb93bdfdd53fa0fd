"""From what an estimator found in a flat batch to an ``Estimate``."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdoa.dictionaries import Atoms, Dictionary, Grid, Problem, Samples
from torchdoa.estimates._peaks import Peaks, find_peaks, rematched
from torchdoa.estimates.estimate import Estimate, widen
from torchdoa.modules import real_type

# The sample, the grid point and the C values of each non-zero row of X.
Support = tuple[Tensor, Tensor, Tensor]
# An estimate keeps an X of up to this many numbers whole, and of a larger one only the support.
_KEPT_WHOLE = 2**18


def from_coefficients(
    dictionary: Dictionary,
    problem: Problem,
    x: Tensor,
    num_sources: int | None,
    *,
    spectrum: Tensor,
    rematch: bool = False,
    floor: float = 0.0,
    refine: Callable[[Peaks], Peaks] | None = None,
) -> Estimate:
    """Report the packed solution ``x`` of an on-grid solver."""
    # In the data's units, the squares of single precision could overflow or vanish.
    relative = dictionary.spectrum(replace(problem, scale=torch.ones_like(problem.scale)), x)
    wanted = num_sources or dictionary.max_sources
    heights, fill = dictionary.amplitudes(relative), num_sources is not None
    peaks = find_peaks(heights, dictionary.points, wanted, sparse=True, floor=floor, fill=fill)
    if rematch and dictionary.points.angular:
        peaks = rematched(peaks, problem, x, dictionary.points)
    if refine is not None:
        peaks = refine(peaks)
    support: Callable[[], Any] = partial(_nonzero_rows, problem.atoms, problem.scale, x)
    if not problem.samples.unread and x.numel() > _KEPT_WHOLE:
        support = partial(tuple, support())
    return from_peaks(
        dictionary, problem.samples, peaks, num_sources, spectrum=spectrum, support=support
    )


def from_peaks(
    dictionary: Dictionary,
    samples: Samples,
    peaks: Peaks,
    num_sources: int | None,
    *,
    spectrum: Tensor | None = None,
    fit: tuple[Tensor, Tensor] | None = None,
    support: Callable[[], Support] | None = None,
    **per_source: Tensor,
) -> Estimate:
    """Report sources in any order.

    Args:
        spectrum: by default, each power at its source's grid point.
        fit: the rows of X ``(B, K, C)`` and their powers ``(B, K)``; by default, least squares.
        support: gives the non-zero rows of X, when they are asked for; by default, ``fit``.
        per_source: further ``(B, K)`` fields of the estimate.
    """
    real, grid = real_type(samples.dtype), dictionary.points
    found = peaks.found & (samples.energy > 0)[:, None]
    if fit is None:
        columns = dictionary.columns_at(peaks.point, peaks.angles, peaks.elevations)
        fit = dictionary.fit(samples, columns * found[:, None])
    rows, powers = fit
    if spectrum is None:
        spectrum = powers.new_zeros(powers.shape[0], len(grid))
        spectrum = spectrum.scatter_add(1, peaks.point, powers * found)
    if support is None:
        support = partial(_fitted_rows, found, peaks.point, rows)
    return Estimate(
        spectrum=spectrum.to(real),
        build_coefficients=partial(_on_request, dictionary, samples.for_later(), support),
        **in_order(
            grid, peaks._replace(found=found), num_sources, real, powers=powers, **per_source
        ),
    )


def _nonzero_rows(atoms: Atoms, scale: Tensor, x: Tensor) -> Support:
    sample, atom = x.detach().abs().amax(1).nonzero(as_tuple=True)
    units = (scale[sample] / atoms.gains[atom]).to(x.dtype)
    return sample, atom, atoms.unpack(x[sample, :, atom].T) * units[:, None]


def _fitted_rows(found: Tensor, points: Tensor, rows: Tensor) -> Support:
    sample, source = found.nonzero(as_tuple=True)
    return sample, points[sample, source], rows[sample, source]


def _on_request(dictionary: Dictionary, samples: Samples, support: Callable[[], Support]) -> Tensor:
    return coefficients_of(dictionary, samples, *support())


def in_order(
    grid: Grid, peaks: Peaks, num_sources: int | None, real: torch.dtype, **per_source: Tensor
) -> dict[str, Any]:
    """Return an estimate's count and grid, and its ``(B, K)`` fields ascending by azimuth."""
    # Rounding to single precision can carry an angle just short of a full turn onto it.
    angles = per_source["angles"] = grid.wrap(grid.wrap(peaks.angles).to(real))
    if peaks.elevations is not None:
        per_source["elevations"] = peaks.elevations
    if grid.ranges is not None:
        per_source["ranges"] = grid.ranges[peaks.point]
    count, missing = peaks.found.sum(1), ~peaks.found
    width = num_sources or (int(count.max()) if len(count) else 0)
    order = angles.detach().masked_fill(missing, math.inf).argsort(dim=1, stable=True)
    return {
        name: widen(values.to(real).masked_fill(missing, math.nan).gather(1, order), width)
        for name, values in per_source.items()
    } | {"count": count, **grid_fields(grid, real)}


def grid_fields(grid: Grid, real: torch.dtype) -> dict[str, Any]:
    """Return an estimate's own copy of the grid."""
    axes = {"grid": grid.angles, "grid_elevations": grid.elevations, "grid_ranges": grid.ranges}
    return {name: axis.to(real, copy=True) for name, axis in axes.items() if axis is not None}


def coefficients_of(
    dictionary: Dictionary, samples: Samples, sample: Tensor, atom: Tensor, rows: Tensor
) -> Tensor:
    """Return X ``(B, N, L)``, from the sample, grid point and C values of each non-zero row."""
    dtype = samples.dtype if rows.is_complex() else real_type(samples.dtype)
    x = torch.zeros(
        len(samples), len(dictionary.grid), rows.shape[1], dtype=dtype, device=rows.device
    )
    x = x.index_put((sample, atom), rows.to(dtype), accumulate=True)
    basis = dictionary.basis(samples)
    return x if basis is None else x @ basis.to(dtype)
