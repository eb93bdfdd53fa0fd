"""What is reported of the chosen fit, in the data's units."""

import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.linear.cholesky import factorise, substitute
from torchdoa.kernels.runtime import routine
from torchdoa.kernels.sliding.constants import (
    AZIMUTH,
    ELEVATION,
    LEAST_POWER,
    LEAST_UNSPENT,
    PARALLAX,
)
from torchdoa.kernels.sliding.fit import sphericity, variances
from torchdoa.kernels.sliding.rows import DOUBLES, correlate, inner
from torchdoa.kernels.sliding.sources import Sources
from torchdoa.kernels.sliding.state import Problem, Work


class Diagnostics(NamedTuple):
    """Statistics of the sources and of the residual R, for tests of the model."""

    sensor_residuals: np.ndarray  # (B, M): the energy of R at each sensor
    sphericity: np.ndarray  # (B,): John's statistic, which is 0 if the covariance of R is white
    shared: np.ndarray  # (B,): the share of R that lies along the sources' waveforms
    too_weak: np.ndarray  # (B,): whether the next atom beats the noise, but lies under the floor
    energies: np.ndarray  # (B, K): |a_k S_k|^2
    inflation: np.ndarray  # (B, K): those over the energy that only this response explains
    independent: np.ndarray  # (B, K): the energy that only this response and waveform explain


@routine
def describe(
    s: Problem,
    w: Work,
    size: int,
    cost: float,
    energy: float,
    out: Sources,
    checks: Diagnostics,
    sample: int,
) -> None:
    """Report the fit in ``w``, which was made of the data over the root of its ``energy``."""
    g, fit, columns = s.geometry, w.fit, len(w.y)
    left, points, errors = g.sensors - size, out.points[sample], out.errors[sample]
    checks.sphericity[sample] = uneven = sphericity(g, w, size, cost)
    snapshots = float(s.snapshots) if s.snapshots else apparent_snapshots(uneven, left)
    # The share of the residual's degrees of freedom that fitting the points has not used up.
    unspent = max(1 - size / left * len(g.axes) / (2 * snapshots), LEAST_UNSPENT)
    unit = energy / max(s.snapshots, 1)
    noise = cost * unit / (left * unspent)
    out.count[sample], out.residual[sample], out.noise_power[sample] = size, cost * energy, noise

    variances(g, w, size, cost, s.terms, errors)
    for k in range(size):
        for axis in range(3):
            error = math.degrees(math.sqrt(errors[k, axis] / (snapshots * unspent)))
            if axis == AZIMUTH:
                error /= max(math.cos(math.radians(fit.points[k, ELEVATION])), 1e-6)
            scale = math.radians(1.0) / g.radius if axis == PARALLAX else 1.0
            points[k, axis] = fit.points[k, axis] * scale
            errors[k, axis] = (error if error < 180 else 180.0) * scale
        for c in range(columns):
            out.amplitudes[sample, k, c] = fit.amplitudes[k, c] * math.sqrt(energy)
        power = inner(fit.amplitudes, k, fit.amplitudes, k, columns).real * unit
        out.powers[sample, k] = max(power - noise * fit.inverse[k, k].real, LEAST_POWER * power)
        checks.energies[sample, k] = fit.energies[k] * energy
        checks.inflation[sample, k] = fit.inflation[k]

    totals, residual = checks.sensor_residuals[sample], fit.residual
    for m in range(g.sensors):
        real, squares = m + (m & -DOUBLES), 0.0
        for c in range(columns):
            squares += residual[c, real] ** 2 + residual[c, real + DOUBLES] ** 2
        totals[m] = squares * energy
    checks.shared[sample] = _along_waveforms(w, size, energy, checks.independent[sample]) / cost


@routine
def apparent_snapshots(sphericity: float, left: int) -> float:
    """Return the L at which white noise in ``left`` dimensions has this sphericity."""
    unevenness = sphericity * left
    return max((left**2 - 1) / (unevenness if unevenness > 1e-9 else 1e-9), 1.0)


@routine
def _along_waveforms(w: Work, size: int, energy: float, independent: np.ndarray) -> float:
    """Return the residual's energy along the rows of S, and fill ``independent``.

    This follows ``differentiate``, and reuses the room of its products.
    """
    fit, matched = w.fit, w.slopes.matched
    signals, links, column = w.slopes.overlap, w.slopes.outside, w.slopes.leak[0]
    for k in range(size):
        for j in range(k + 1):
            signals[k, j] = inner(fit.amplitudes, j, fit.amplitudes, k, len(w.y))
        signals[k, k] = signals[k, k].real * (1 + 1e-12)
        independent[k] = 0.0
    if not factorise(signals, size):
        return 0.0
    correlate(links, matched, size, matched, size, np.bool_(False))
    along = 0.0
    for k in range(size):
        for j in range(size):
            column[j] = 1.0 if j == k else 0.0
        substitute(signals, column, size)
        independent[k] = energy / (column[k].real * fit.inverse[k, k].real)
        for j in range(size):
            along += (links[k, j] * column[j]).real
    return along
