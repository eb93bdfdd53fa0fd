"""The least-squares fit of K plane waves, and its refinement by damped Newton steps.

Atoms and snapshots are stored as rows, so that every inner loop runs along the sensors.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.linear.cholesky import factorise, substitute
from torchdoa.kernels.runtime import routine


class Geometry(NamedTuple):
    rates: np.ndarray  # (Q, 4)
    mixing: np.ndarray  # (M, Q), or empty
    bounds: np.ndarray  # (2, 2)
    starts: np.ndarray  # (N, 2)
    adjoint: np.ndarray  # the grid's unit-norm atoms as a padded real matrix, (2 M, 2 N)
    axes: int
    sharpness: float


class Fit(NamedTuple):
    """Room for one fit with up to K atoms. ``evaluate`` fills it from the points."""

    points: np.ndarray  # (K, 2), degrees
    waves: np.ndarray  # (K, Q)
    atoms: np.ndarray  # (K, M); the same memory as the waves if there is no mixing
    factor: np.ndarray  # (K, K), the Cholesky factor of A^H A
    inverse: np.ndarray  # (K, K), row j holds column j of (A^H A)^-1
    rows: np.ndarray  # (K, C), S
    residual: np.ndarray  # (C, M)
    energies: np.ndarray  # (K,)
    crowding: np.ndarray  # (K,)


class Slopes(NamedTuple):
    """Room for the derivatives over P = K axes coordinates."""

    speeds: np.ndarray  # (P, Q)
    first: np.ndarray  # (P, M), the derivatives of the atoms
    pull: np.ndarray  # (P, C)
    overlap: np.ndarray  # (P, K)
    leak: np.ndarray  # (P, K)
    weights: np.ndarray  # (1, M)
    gradient: np.ndarray  # (P,)
    hessian: np.ndarray  # (P, P)
    system: np.ndarray  # (P, P)
    step: np.ndarray  # (P,)


@routine
def inner(left: np.ndarray, i: int, right: np.ndarray, j: int, size: int) -> complex:
    """Return left[i, :size]^H right[j, :size]."""
    total = 0j
    for n in range(size):
        total += left[i, n].conjugate() * right[j, n]
    return total


@routine
def evaluate(g: Geometry, y: np.ndarray, fit: Fit, size: int, ridge: float, merged: float) -> float:
    """Fit ``y`` ``(C, M)`` at the first ``size`` points. Return the cost, infinite if dependent."""
    columns, sensors = y.shape
    for k in range(size):
        azimuth = math.radians(fit.points[k, 0])
        ux, uy, uz = _direction(fit.points[k, 0], fit.points[k, 1])
        for q in range(len(g.rates)):
            phase = g.rates[q, 0] * ux + g.rates[q, 1] * uy + g.rates[q, 2] * uz
            phase += g.rates[q, 3] * azimuth
            fit.waves[k, q] = complex(math.cos(phase), math.sin(phase))
        for m in range(len(g.mixing)):
            fit.atoms[k, m] = 0
            for q in range(len(g.rates)):
                fit.atoms[k, m] += g.mixing[m, q] * fit.waves[k, q]
        for j in range(k + 1):
            fit.factor[k, j] = inner(fit.atoms, k, fit.atoms, j, sensors)
        fit.energies[k] = fit.crowding[k] = fit.factor[k, k].real
        fit.factor[k, k] += ridge
    if not factorise(fit.factor, size):
        return math.inf
    for k in range(size):
        for j in range(size):
            fit.inverse[k, j] = 1.0 if j == k else 0.0
        substitute(fit.factor, fit.inverse[k], size)
        fit.crowding[k] *= fit.inverse[k, k].real
        if not fit.crowding[k] < 100 * merged:
            return math.inf
    cost = 0.0
    for c in range(columns):
        for k in range(size):
            fit.rows[k, c] = 0
        for j in range(size):
            correlation = inner(fit.atoms, j, y, c, sensors)
            for k in range(size):
                fit.rows[k, c] += fit.inverse[j, k] * correlation
        for m in range(sensors):
            left = y[c, m]
            for k in range(size):
                left -= fit.atoms[k, m] * fit.rows[k, c]
            fit.residual[c, m] = left
            cost += left.real**2 + left.imag**2
    for k in range(size):
        squares = inner(fit.rows, k, fit.rows, k, columns).real
        fit.energies[k] *= squares
        cost += ridge * squares
    return cost


@routine
def differentiate(g: Geometry, fit: Fit, size: int, s: Slopes) -> None:
    """Fill the gradient and the lower triangle of the exact Hessian, both halved."""
    (columns, sensors), axes, waves = fit.residual.shape, g.axes, len(g.rates)
    for p in range(size * axes):
        i = p // axes
        azimuth, elevation = fit.points[i, 0], fit.points[i, 1]
        tx, ty, tz = _tangent(azimuth, elevation, p % axes)
        for q in range(waves):
            s.speeds[p, q] = g.rates[q, 0] * tx + g.rates[q, 1] * ty + g.rates[q, 2] * tz
            s.speeds[p, q] += g.rates[q, 3]
        for m in range(sensors):
            if len(g.mixing):
                s.first[p, m] = 0
                for q in range(waves):
                    s.first[p, m] += 1j * g.mixing[m, q] * s.speeds[p, q] * fit.waves[i, q]
            else:
                s.first[p, m] = 1j * s.speeds[p, m] * fit.waves[i, m]
        for c in range(columns):
            s.pull[p, c] = inner(s.first, p, fit.residual, c, sensors)
        for k in range(size):
            s.overlap[p, k] = s.leak[p, k] = inner(fit.atoms, k, s.first, p, sensors)
        substitute(fit.factor, s.leak[p], size)
        s.gradient[p] = -inner(fit.rows, i, s.pull, p, columns).real

        for r in range(p + 1):
            j = r // axes
            entry = novelty(s, p, r, size) * inner(fit.rows, i, fit.rows, j, columns)
            entry += s.leak[p, j].conjugate() * inner(fit.rows, i, s.pull, r, columns)
            entry += s.leak[r, i] * inner(s.pull, p, fit.rows, j, columns)
            entry -= fit.inverse[j, i] * inner(s.pull, p, s.pull, r, columns)
            s.hessian[p, r] = entry.real

        # The second derivatives of an atom matter only between its own coordinates.
        for m in range(sensors):
            weight = 0j
            for c in range(columns):
                weight += fit.residual[c, m].conjugate() * fit.rows[i, c]
            s.weights[0, m] = weight
        ux, uy, uz = _direction(azimuth, elevation)
        for q in range(waves):
            weight = 0j if len(g.mixing) else s.weights[0, q]
            for m in range(len(g.mixing)):
                weight += g.mixing[m, q] * s.weights[0, m]
            weight *= fit.waves[i, q]
            for r in range(i * axes, p + 1):
                s.hessian[p, r] += weight.real * s.speeds[p, q] * s.speeds[r, q]
            phase = g.rates[q, 0] * ux + g.rates[q, 1] * uy + g.rates[q, 2] * uz
            s.hessian[p, p] -= weight.imag * phase


@routine
def novelty(s: Slopes, p: int, r: int, size: int) -> complex:
    """Return d_p^H (I - A A^+) d_r."""
    return inner(s.first, p, s.first, r, s.first.shape[1]) - inner(s.overlap, p, s.leak, r, size)


@routine
def variances(
    g: Geometry, fit: Fit, size: int, s: Slopes, cost: float, terms: int, out: np.ndarray
) -> None:
    """Fill ``out`` ``(K, axes)`` with the diagonal of (F - E)^-1 F (F - E)^-1, as a series."""
    differentiate(g, fit, size, s)
    (columns, sensors), axes = fit.residual.shape, g.axes
    count, noise = size * axes, cost / (sensors - size)
    fisher, fitted, series, term = s.system, s.hessian, s.step, s.gradient
    for p in range(count):
        for r in range(count):
            i, j, outside = p // axes, r // axes, novelty(s, p, r, size)
            fisher[p, r] = (outside * inner(fit.rows, i, fit.rows, j, columns)).real
            fitted[p, r] = noise * (outside * fit.inverse[i, j]).real
    invertible = factorise(fisher, count)
    for p in range(count):
        for r in range(count):
            series[r] = 0.0
        for _ in range(terms):
            for r in range(count):
                term[r] = 1.0 if r == p else 0.0
                for n in range(count):
                    term[r] += fitted[r, n] * series[n]
            for r in range(count):
                series[r] = term[r]
            substitute(fisher, series, count)
        variance = 0.0
        for r in range(count):
            variance += noise / 2 * term[r] * series[r]
        out[p // axes, p % axes] = variance if invertible else math.inf


@routine
def newton_step(g: Geometry, fit: Fit, size: int, s: Slopes, cost: float, damping: float) -> float:
    """Fill ``s.step``. Return the decrease that it promises, or -1 if it needs more damping."""
    count = size * g.axes
    for p in range(count):
        for r in range(p + 1):
            s.system[p, r] = s.hessian[p, r]
        s.system[p, p] += damping * g.sharpness * (fit.energies[p // g.axes] + 0.01 * cost)
        s.step[p] = -s.gradient[p]
    for p in range(count):
        edge = g.bounds[0 if s.gradient[p] > 0 else 1, p % g.axes]
        if abs(fit.points[p // g.axes, p % g.axes] - edge) < 1e-3:
            for r in range(count):
                s.system[p, r] = s.system[r, p] = 0.0
            s.system[p, p], s.step[p] = 1.0, 0.0
    if not factorise(s.system, count):
        return -1.0
    substitute(s.system, s.step, count)
    promised = 0.0
    for p in range(count):
        promised -= s.gradient[p] * s.step[p]
    return max(promised, 0.0)


@routine
def move(g: Geometry, points: np.ndarray, step: np.ndarray, size: int, out: np.ndarray) -> None:
    """Move along the sphere, short of any edge."""
    for k in range(size):
        azimuth, elevation = points[k, 0], points[k, 1]
        if g.axes == 1:
            out[k, 0], out[k, 1] = azimuth + math.degrees(step[k]), elevation
        else:
            x, y, z = _direction(azimuth, elevation)
            for axis in range(2):
                tx, ty, tz = _tangent(azimuth, elevation, axis)
                length = step[2 * k + axis]
                x, y, z = x + length * tx, y + length * ty, z + length * tz
            out[k, 0] = azimuth + (math.degrees(math.atan2(y, x)) - azimuth + 180) % 360 - 180
            out[k, 1] = math.degrees(math.atan2(z, math.hypot(x, y)))
        for axis in range(g.axes):
            low = 0.9 * g.bounds[0, axis] + 0.1 * points[k, axis]
            high = 0.9 * g.bounds[1, axis] + 0.1 * points[k, axis]
            out[k, axis] = min(max(out[k, axis], low), high)


@routine
def _direction(azimuth: float, elevation: float) -> tuple[float, float, float]:
    azimuth, elevation = math.radians(azimuth), math.radians(elevation)
    flat = math.cos(elevation)
    return flat * math.cos(azimuth), flat * math.sin(azimuth), math.sin(elevation)


@routine
def _tangent(azimuth: float, elevation: float, axis: int) -> tuple[float, float, float]:
    return _direction(azimuth, elevation + 90) if axis else _direction(azimuth + 90, 0.0)
