"""The covariance R = B P B^H + Q that a vector of parameters describes, and its likelihood.

    B = G A + E,    Q = D N D + G (diffuse field + the sources' spreads) G^H

A holds the sources' responses, G the sensors' gains, and E what is wrong with each response
apart from those. The diagonal D scales the receiver's noise N, which is usually the identity.
P is any positive semidefinite matrix, and is solved for in closed form.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.robust.algebra import adjoint, eigen, inner, inverse, product, whitener
from torchdoa.kernels.runtime import allocating

# The parameters are the log noise level; for each sensor its log noise floor, then log amplitude,
# then phase; a weight for each field; and these for each source. Angles are in radians.
AZIMUTH, ELEVATION, SHRINKAGE, CURVATURE, LOG_VARIANCE, LOG_TAILS, LOG_POWER = range(7)
PER_SOURCE = 7

_STEP = 1e-4  # radians, of the difference that gives a response's rate of turn


class Scene(NamedTuple):
    """What stays fixed during a fit."""

    covariance: np.ndarray  # (M, M)
    rates: np.ndarray  # (Q, 4), those of the array's manifold, about its centroid
    mixing: np.ndarray  # (M, Q), or (0, 0) for none
    fields: np.ndarray  # (J, M, M), the covariances whose weighted sum is the diffuse noise
    noise: np.ndarray  # (M, M): N
    axes: int  # 2 if sources are also spread in elevation


class Point(NamedTuple):
    """The model at one vector of parameters."""

    misfit: float  # log det R + tr(R^-1 covariance)
    gains: np.ndarray  # (M,)
    columns: np.ndarray  # (M, K): G A
    diffuse: np.ndarray  # (M, M): Q without the receiver's noise
    receiver: np.ndarray  # (M, M): D N D
    precision: np.ndarray  # (M, M): Q^-1
    beams: np.ndarray  # (M, K): Z, which spans Q^-1 B, with Z^H Q Z = I and Z^H covariance Z ...
    levels: np.ndarray  # (K,): ... the diagonal matrix of these
    unmixing: np.ndarray  # (K, K): (Z^H B)^-1


@allocating
def response(scene: Scene, source: np.ndarray, turn: float, lift: float) -> np.ndarray:
    """Return the response ``(M,)`` to a source, moved by ``turn`` and ``lift`` radians."""
    azimuth, elevation = source[AZIMUTH] + turn, source[ELEVATION] + lift
    # A source above a planar array has the horizontal wave number of one with a longer wave.
    flat = math.cos(elevation) * (1 - source[SHRINKAGE])
    x, y, z = flat * math.cos(azimuth), flat * math.sin(azimuth), math.sin(elevation)
    rates, curvature = scene.rates, source[CURVATURE] / (2 * math.pi)
    waves = np.empty(len(rates), np.complex128)
    for q in range(len(rates)):
        phase = rates[q, 0] * x + rates[q, 1] * y + rates[q, 2] * z
        distance = 1.0  # over that of the centroid
        if curvature != 0:
            # The range less the distance to this sensor, in a form that holds at infinity.
            lead = 2 * phase - curvature * (rates[q, 0] ** 2 + rates[q, 1] ** 2 + rates[q, 2] ** 2)
            distance = math.sqrt(max(1 - curvature * lead, 1e-4))
            phase = lead / (1 + distance)
        waves[q] = cmath.exp(1j * (phase + rates[q, 3] * azimuth)) * (1 / distance)
    if len(scene.mixing) == 0:
        return waves
    mixed = np.zeros(len(scene.mixing), np.complex128)
    for m in range(len(mixed)):
        for q in range(len(waves)):
            mixed[m] += scene.mixing[m, q] * waves[q]
    return mixed


@allocating
def emission(
    scene: Scene, source: np.ndarray, gains: np.ndarray, weight: float, halo: np.ndarray
) -> np.ndarray:
    """Return a source's column of G A, and add ``weight`` times its spread, if any, to ``halo``.

    Directions with a Gaussian spread of variance s taper the response by exp(-s d^2 / 2), for its
    rates of turn d, and add the covariance exp(s d d^T) - 1 on top. Other shapes of spread differ
    first in the square term of that series, which the factor of the tails scales.
    """
    column = response(scene, source, 0.0, 0.0)
    sensors, power = len(column), weight * math.exp(source[LOG_POWER])
    turns = np.zeros((2, sensors))
    for axis in range(scene.axes if power > 0 else 0):
        across = _STEP / max(math.cos(source[ELEVATION]), 0.05)
        moved = response(scene, source, across * (1 - axis), _STEP * axis)
        mean = 0.0
        for m in range(sensors):
            turns[axis, m] = cmath.phase(moved[m] * np.conj(column[m])) / _STEP
            mean += turns[axis, m] / sensors
        for m in range(sensors):
            turns[axis, m] = (turns[axis, m] - mean) * math.exp(source[LOG_VARIANCE] / 2)
    for m in range(sensors):
        column[m] *= gains[m] * math.exp(-min(turns[0, m] ** 2 + turns[1, m] ** 2, 600.0) / 2)
    tails = math.exp(source[LOG_TAILS])
    for m in range(sensors if power > 0 else 0):
        for n in range(m + 1):
            x = min(turns[0, m] * turns[0, n] + turns[1, m] * turns[1, n], 600.0)
            term = column[m] * np.conj(column[n]) * (power * (x + tails * (math.expm1(x) - x)))
            halo[m, n] += term
            halo[n, m] += np.conj(term) * (n < m)
    return column


@allocating
def evaluate(scene: Scene, values: np.ndarray, errors: np.ndarray, spread: np.ndarray) -> Point:
    """Return the model with E = ``errors``. ``spread`` is 1 for a spread source, else 0."""
    sensors, count = errors.shape
    first = 1 + 3 * sensors + len(scene.fields)
    gains = np.empty(sensors, np.complex128)
    for m in range(sensors):
        gains[m] = cmath.exp(complex(values[1 + sensors + m], values[1 + 2 * sensors + m]))
    diffuse = np.zeros((sensors, sensors), np.complex128)
    for j in range(len(scene.fields)):
        weight = values[1 + 3 * sensors + j]
        for m in range(sensors if weight != 0 else 0):
            for n in range(sensors):
                diffuse[m, n] += scene.fields[j, m, n] * np.conj(gains[n]) * (gains[m] * weight)
    columns, actual = np.empty((sensors, count), np.complex128), errors.copy()
    for k in range(count):
        source = values[first + PER_SOURCE * k : first + PER_SOURCE * (k + 1)]
        column = emission(scene, source, gains, spread[k], diffuse)
        for m in range(sensors):
            columns[m, k] = column[m]
            actual[m, k] += column[m]
    noise, receiver = diffuse.copy(), scene.noise.copy()
    for m in range(sensors):
        deviation = math.exp((values[0] + values[1 + m]) / 2)
        for n in range(sensors):
            receiver[m, n] *= deviation
            receiver[n, m] *= deviation
    for m in range(sensors):
        for n in range(sensors):
            noise[m, n] += receiver[m, n]
    precision, misfit = inverse(noise)

    weighted = product(precision, actual)
    white, singular = whitener(product(adjoint(actual), weighted))
    unmixing = adjoint(white)
    beams = product(weighted, unmixing)
    levels, rotation = eigen(product(adjoint(beams), product(scene.covariance, beams)))
    misfit += inner(precision, scene.covariance) if singular < math.inf else math.inf
    for k in range(count):
        if levels[k] > 1:  # A beam below the noise gets no power, so that P stays semidefinite.
            misfit -= levels[k] - 1 - math.log(levels[k])
    beams, unmixing = product(beams, rotation), product(unmixing, rotation)
    return Point(misfit, gains, columns, diffuse, receiver, precision, beams, levels, unmixing)
