"""From the chosen fits to sources in the data's units.

The kernel gives NumPy arrays, on which a single call is several times faster. The torch path gives
tensors that carry gradients. Everything here takes either.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa.kernels.sliding.constants import AZIMUTH, ELEVATION, PARALLAX
from torchdoa.solvers.sliding_l0._count import Plan
from torchdoa.solvers.sliding_l0._region import Region

Numbers = Any  # a NumPy array or a tensor


class Fits(NamedTuple):
    """One fit per sample, for unit-norm data. Entries past a sample's count are filler."""

    count: Numbers  # (B,)
    points: Numbers  # (B, K, 3): the azimuth, the elevation and the parallax, in degrees
    amplitudes: Numbers  # (B, K, C)
    cost: Numbers  # (B,)
    snapshots: Numbers  # (B,), as the residual suggests
    variances: Numbers  # (B, K, 3), in radians of arc, for one snapshot
    noise_gains: Numbers  # (B, K), the power that noise of power 1 adds to each source


class Sources(NamedTuple):
    """The sources of each sample, in any order. Entries past a sample's count are filler."""

    count: Numbers  # (B,)
    points: Numbers  # (B, K, 3): degrees of azimuth and of elevation, and wavelength / range
    errors: Numbers  # (B, K, 3), in the same units
    powers: Numbers  # (B, K), net of the noise
    noise_power: Numbers  # (B,)
    amplitudes: Numbers  # (B, K, C): S, for the C columns F that were searched
    residual: Numbers  # (B,): |F - A S|^2
    iterations: Numbers = None  # (B,)
    converged: Numbers = None  # (B,)


def library(values: Numbers) -> Any:
    return torch if isinstance(values, Tensor) else np


def on_host(values: Numbers) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else values


def from_fits(fits: Fits, energy: Numbers, plan: Plan, region: Region) -> Sources:
    """Restore the data's ``energy`` ``(B,)``, and estimate the noise and the errors."""
    xp, weight = library(energy), plan.snapshots or 1
    snapshots, unspent = _freedom(fits, plan, region)
    residual = fits.cost * energy
    noise = residual / (weight * (plan.rules.sensors - fits.count) * unspent)
    amplitudes = fits.amplitudes * xp.sqrt(energy)[:, None, None]
    fitted = (amplitudes.real**2 + amplitudes.imag**2).sum(2) / weight
    # A source that was asked for may be no stronger than its noise. It keeps some power.
    powers = xp.maximum(fitted - noise[:, None] * fits.noise_gains, 0.1 * fitted)

    points, variances = fits.points, fits.variances / (snapshots * unspent)[:, None, None]
    errors = xp.sqrt(xp.where(variances >= 0, variances, math.inf)) * math.degrees(1)
    if ELEVATION in region.axes:
        errors = errors / arc_per_degree(points.detach() if xp is torch else points)
    errors = xp.where(errors < 180, errors, 180.0)
    if PARALLAX in region.axes:
        units = xp.ones_like(errors)
        units[..., PARALLAX] = math.radians(1) / region.radius
        points, errors = points * units, errors * units
    return Sources(fits.count, points, errors, powers, noise, amplitudes, residual)


def with_far_sources(
    fits: Fits,
    plan: Plan,
    region: Region,
    false_alarm: float,
    refit: Callable[[Fits, np.ndarray, np.ndarray], Fits],
) -> Fits:
    """Make a plane wave of each source whose parallax noise might explain, the most likely first.

    ``refit(fits, rows, far)`` slides the samples ``rows`` again, with the sources ``far``
    ``(B, K)`` held at no parallax. So a far source's angle pays nothing for the search in range.
    """
    if PARALLAX not in region.axes or not fits.points.shape[1]:
        return fits
    from scipy.special import stdtrit

    known = Fits(*map(on_host, fits))
    snapshots, unspent = _freedom(known, plan, region)
    independent = snapshots * unspent
    quantile = stdtrit(2 * (plan.rules.sensors - known.count) * independent, false_alarm)
    used = np.arange(known.points.shape[1]) < known.count[:, None]
    far = np.zeros_like(used)
    while True:
        parallax, variance = (on_host(v)[..., PARALLAX] for v in (fits.points, fits.variances))
        with np.errstate(all="ignore"):
            scores = np.nan_to_num(np.radians(parallax) ** 2 / variance * independent[:, None])
        scores = np.where(used & ~far, scores, math.inf)
        rows = np.flatnonzero(scores.min(1) <= quantile**2)
        if not len(rows):
            return fits
        far[rows] |= scores[rows] == scores[rows].min(1, keepdims=True)
        fits = refit(fits, rows, far)


def arc_per_degree(points: Numbers) -> Numbers:
    """Return the arc ``(..., 3)`` that a degree of each coordinate spans."""
    xp = library(points)
    arcs = xp.ones_like(points)
    arcs[..., AZIMUTH] = xp.cos(xp.deg2rad(points[..., ELEVATION])).clip(min=1e-6)
    return arcs


def _freedom(fits: Fits, plan: Plan, region: Region) -> tuple[Numbers, Numbers]:
    """Return L, and the share ``(B,)`` of the residual's freedom that the points have not used."""
    xp = library(fits.cost)
    snapshots = plan.snapshots or fits.snapshots.clip(min=1)
    count = fits.count + xp.zeros_like(fits.cost)
    unspent = 1 - count / (plan.rules.sensors - count) * (len(region.axes) / 2 / snapshots)
    return snapshots, xp.where(unspent > 0.01, unspent, 0.01)
