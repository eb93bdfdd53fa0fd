"""The least-squares fit of K waves, the derivatives of its cost, and its variances.

With the amplitudes eliminated, the cost is |Y - A S|^2 with S = A^+ Y (variable projection).
"""

import math
from typing import Any

import numpy as np

from torchdoa.kernels.linear.cholesky import factorise, substitute
from torchdoa.kernels.linear.lanes import load, sqrt, total, zero
from torchdoa.kernels.runtime import routine
from torchdoa.kernels.sliding.constants import AZIMUTH, ELEVATION, MERGED, PARALLAX
from torchdoa.kernels.sliding.rows import (
    DOUBLES,
    combine,
    correlate,
    inner,
    phasor,
    put,
    squared_norm,
    store_pair,
)
from torchdoa.kernels.sliding.state import Fit, Geometry, Work


@routine
def evaluate(g: Geometry, w: Work, size: int, ridge: float) -> float:
    """Fit the data at the first ``size`` points. Return the cost, infinite if they are dependent.

    A ``ridge`` adds that multiple of |S|^2 to the cost.
    """
    fit, columns = w.fit, len(w.y)
    factor, whitener, inverse = fit.factor, fit.whitener, fit.inverse
    projections, amplitudes = fit.projections, fit.amplitudes
    energies, inflation, weights = fit.energies, fit.inflation, w.weights
    for k in range(size):
        moved = False
        for axis in range(3):
            moved |= fit.known[k, axis] != fit.points[k, axis]
            fit.known[k, axis] = fit.points[k, axis]
        if moved:
            _respond(g, fit, k)
    if len(g.mixing):
        combine(fit.atoms, size, fit.waves, g.mixing, len(g.mixing), weights[:0])
    correlate(factor, fit.atoms, size, fit.atoms, size, np.bool_(True))
    for k in range(size):
        energies[k] = factor[k, k].real
        factor[k, k] += ridge
    if not factorise(factor, size):
        return math.inf
    for k in range(size):
        scale = 1 / factor[k, k].real
        whitener[k, k] = scale
        for j in range(k):
            entry = 0j
            for n in range(j, k):
                entry -= factor[k, n] * whitener[j, n]
            whitener[j, k] = entry * scale
    for k in range(size):
        for j in range(k + 1):
            entry = inner(whitener, j, whitener, k, size)
            inverse[k, j], inverse[j, k] = entry, entry.conjugate()
        inflation[k] = energies[k] * inverse[k, k].real
        if not inflation[k] < 100 * MERGED:
            return math.inf

    correlate(amplitudes, fit.atoms, size, w.y, columns, np.bool_(False))
    for c in range(columns):
        for k in range(size):
            entry = 0j
            for j in range(k + 1):
                entry += whitener[j, k] * amplitudes[j, c]
            projections[c, k] = entry
        for k in range(size):
            entry = inner(whitener, k, projections, c, size)
            amplitudes[k, c] = entry
            put(weights, c, k, -entry)
    combine(fit.residual, columns, weights, fit.atoms, size, w.y)
    cost = squared_norm(fit.residual, columns)
    for k in range(size):
        squares = inner(amplitudes, k, amplitudes, k, columns).real
        energies[k] *= squares
        cost += ridge * squares
    return cost


@routine
def orient(frames: np.ndarray, k: int, points: np.ndarray) -> None:
    """Fill ``frames[k]`` for ``points[k]``."""
    azimuth, elevation = math.radians(points[k, AZIMUTH]), math.radians(points[k, ELEVATION])
    x, y, flat, z = math.cos(azimuth), math.sin(azimuth), math.cos(elevation), math.sin(elevation)
    frames[k, 0, 0], frames[k, 0, 1], frames[k, 0, 2] = flat * x, flat * y, z
    frames[k, 1, 0], frames[k, 1, 1], frames[k, 1, 2] = -y, x, 0.0
    frames[k, 2, 0], frames[k, 2, 1], frames[k, 2, 2] = -z * x, -z * y, flat


@routine
def _along(table: np.ndarray, start: int, frames: np.ndarray, k: int, vector: int) -> Any:
    """Return the components along ``frames[k, vector]`` of a few columns of ``table``."""
    x, y, z = load(table, 0, start), load(table, 1, start), load(table, 2, start)
    return x * frames[k, vector, 0] + y * frames[k, vector, 1] + z * frames[k, vector, 2]


@routine
def _respond(g: Geometry, fit: Fit, k: int) -> None:
    """Fill the waves of atom k, and the derivatives of their logarithms."""
    rates, offsets, gains, axes = g.rates, g.offsets, g.gains, len(g.axes)
    frames, waves, log_slopes = fit.frames, fit.waves, fit.log_slopes
    orient(frames, k, fit.points)
    azimuth, u = math.radians(fit.points[k, AZIMUTH]), np.intp(0)
    spherical = g.axes[axes - 1] == PARALLAX
    curvature = math.radians(fit.points[k, PARALLAX]) / g.radius
    for q in range(0, rates.shape[1], DOUBLES):
        order, nearness = load(rates, 3, q), zero(rates)
        turns = _along(rates, q, frames, k, u) + order * azimuth
        real, imag = load(gains, 0, 2 * q), load(gains, 0, 2 * q + DOUBLES)
        if spherical:
            # The path exceeds a plane wave's by curvature x sag, a form that holds at any range.
            x, y, z = load(offsets, 0, q), load(offsets, 1, q), load(offsets, 2, q)
            ahead, squared = _along(offsets, q, frames, k, u), x * x + y * y + z * z
            aside, closer = squared - ahead * ahead, 1.0 - ahead * curvature
            distance = sqrt(closer * closer + aside * (curvature * curvature))
            sag, nearness = aside / (closer + distance), 1.0 / distance
            turns, real, imag = turns - sag * curvature, real * nearness, imag * nearness
            growth = (ahead - squared * curvature) * nearness * nearness / g.radius
            speed = sag * nearness * (-math.tau / g.radius)
            store_pair(log_slopes, (k + 1) * axes - 1, 2 * q, growth, speed)
        for axis in range(axes - spherical):
            growth, speed = zero(rates), _along(rates, q, frames, k, axis + 1) + order
            if spherical:
                sideways = _along(offsets, q, frames, k, axis + 1)
                growth = sideways * nearness * nearness * curvature
                speed += sideways * (nearness - 1.0)
            store_pair(log_slopes, k * axes + axis, 2 * q, growth, speed * math.tau)
        cosine, sine = phasor(turns)
        store_pair(waves, k, 2 * q, real * cosine - imag * sine, real * sine + imag * cosine)


@routine
def differentiate(g: Geometry, w: Work, size: int) -> None:
    """Fill the gradient and the Hessian. Gauss-Newton would crawl on an atom that fits noise."""
    fit, s, axes, columns = w.fit, w.slopes, len(g.axes), len(w.y)
    waves, log_slopes, amplitudes, inverse = fit.waves, fit.log_slopes, fit.amplitudes, fit.inverse
    pull, overlap, leak, outside, hessian = s.pull, s.overlap, s.leak, s.outside, s.hessian
    count, weights, wave_slopes = size * axes, w.weights, s.wave_slopes
    for i in range(size):
        for c in range(columns):
            put(weights, i, c, amplitudes[i, c].conjugate())
        for p in range(i * axes, (i + 1) * axes):
            for q in range(0, waves.shape[1], 2 * DOUBLES):
                x, y = load(waves, i, q), load(waves, i, q + DOUBLES)
                a, b = load(log_slopes, p, q), load(log_slopes, p, q + DOUBLES)
                store_pair(wave_slopes, p, q, a * x - b * y, a * y + b * x)
    combine(s.matched, size, weights, fit.residual, columns, weights[:0])
    if len(g.mixing):
        combine(s.atom_slopes, count, wave_slopes, g.mixing, len(g.mixing), weights[:0])
        combine(s.matched_waves, size, s.matched, g.unmixing, g.sensors, weights[:0])
    correlate(pull, s.atom_slopes, count, fit.residual, columns, np.bool_(False))
    correlate(overlap, s.atom_slopes, count, fit.atoms, size, np.bool_(False))
    correlate(outside, s.atom_slopes, count, s.atom_slopes, count, np.bool_(True))

    for p in range(count):
        i = s.owner[p]
        for k in range(size):
            entry = 0j
            for n in range(size):
                entry += overlap[p, n] * inverse[k, n]
            leak[p, k] = entry
        s.gradient[p] = -inner(amplitudes, i, pull, p, columns).real
        for j in range(i + 1):
            signals = inner(amplitudes, i, amplitudes, j, columns)
            crossed = inner(pull, p, amplitudes, j, columns)
            for r in range(j * axes, min((j + 1) * axes, p + 1)):
                outside[p, r] -= inner(overlap, r, leak, p, size)
                entry = outside[p, r] * signals - inverse[j, i] * inner(pull, p, pull, r, columns)
                entry += leak[p, j] * inner(amplitudes, i, pull, r, columns)
                hessian[p, r] = (entry + leak[r, i].conjugate() * crossed).real
                if j == i:
                    hessian[p, r] += _bend(g, w, i, p, r)


@routine
def _bend(g: Geometry, w: Work, i: int, p: int, r: int) -> float:
    """Return the Hessian's term from the second derivative of atom i in its coordinates p and r.

    It leaves out the smaller terms of a spherical wave, which would only speed a slide's last step.
    """
    waves, slopes, matched, rates = w.fit.waves, w.fit.log_slopes, w.slopes.matched_waves, g.rates
    frames, bend = w.fit.frames, zero(rates)
    on_sphere = p == r and w.slopes.axis[p] != PARALLAX
    for q in range(0, rates.shape[1], DOUBLES):
        a, b = load(matched, i, 2 * q), load(matched, i, 2 * q + DOUBLES)
        x, y = load(waves, i, 2 * q), load(waves, i, 2 * q + DOUBLES)
        speeds = load(slopes, p, 2 * q + DOUBLES) * load(slopes, r, 2 * q + DOUBLES)
        bend += (a * x + b * y) * speeds
        if on_sphere:
            bend -= (a * y - b * x) * _along(rates, q, frames, i, np.intp(0)) * math.tau
    return total(bend)


@routine
def variances(g: Geometry, w: Work, size: int, cost: float, terms: int, out: np.ndarray) -> None:
    """Fill ``out`` ``(K, 3)`` with the diagonal of (F - E)^-1 F (F - E)^-1, as a series.

    F is the Fisher information at the fitted amplitudes, and E the part of it that is fitted noise.
    """
    differentiate(g, w, size)
    fit, s, axes = w.fit, w.slopes, len(g.axes)
    count, noise = size * axes, cost / (g.sensors - size)
    fisher, fitted, series, term = s.system, s.hessian, s.step, s.gradient
    for p in range(count):
        for r in range(p + 1):
            i, j = s.owner[p], s.owner[r]
            if is_held(w, p) or is_held(w, r):
                fisher[p, r], fitted[p, r] = 1.0 if p == r else 0.0, 0.0
            else:
                signals = inner(fit.amplitudes, i, fit.amplitudes, j, len(w.y))
                fisher[p, r] = (s.outside[p, r] * signals).real
                fitted[p, r] = noise * (s.outside[p, r] * fit.inverse[i, j]).real
            fitted[r, p] = fitted[p, r]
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
        out[s.owner[p], s.axis[p]] = variance if invertible else math.inf


@routine
def sphericity(g: Geometry, w: Work, size: int, cost: float) -> float:
    """Return (M - K) |R^H R|^2 / |R|^4 - 1 for the residual R (John 1971)."""
    gram, projections, squares = w.gram, w.fit.projections, 0.0
    for c in range(len(gram)):
        for d in range(c + 1):
            entry = gram[c, d] - inner(projections, c, projections, d, size)
            squares += (entry.real**2 + entry.imag**2) * (1 if c == d else 2)
    return (g.sensors - size) * squares / cost**2 - 1


@routine
def is_held(w: Work, p: int) -> bool:
    """Whether coordinate p is the parallax of an atom that must stay a plane wave."""
    return w.slopes.axis[p] == PARALLAX and w.fit.far[w.slopes.owner[p]]
