"""From one capture to the covariance that is fitted: without its offset and its failed sensors."""

import math

import numpy as np
from scipy.special import i0e

from torchdoa.robust._ideal import energy
from torchdoa.robust._layout import Layout
from torchdoa.robust._snapshots import Moments, has_mean

_MEAN_CHANCE = 1e-3  # that noise is taken for an offset, which costs one snapshot
_TONE_ERROR = 0.02  # the variance of the responses to steady sources, on a calibrated array
# On uneven antennas, the deviation of the log gains and the concentration of 12 degrees of phase.
_UNEVEN = 0.4, 22.0
# The log odds of an offset against a steady source: beside a signal with this share of the mean's
# energy, without one, and without one although a count was given.
_COMPANY = 0.05
_OFFSET_BESIDE, _OFFSET_ALONE, _OFFSET_COUNTED = math.log(100), math.log(2), math.log(0.5)
_FAILED = 0.2  # a failed sensor shares less than this part of what the others share
# Sensors whose squared coherences add up to less than this may be healthy and still share nothing,
# as in a crowd of sources.
_SHARING = 0.25
_HEALTHY = 0.7  # of the usual power, which a sensor that has lost that much signal cannot have


def conditioned(
    layout: Layout, sums: Moments, fits: bool, wanted: int | None
) -> tuple[np.ndarray, float, bool]:
    """Return the covariance, its independent snapshots, and whether it is the plain one.

    ``fits`` says that a few plane waves explain the plain covariance, with its mean.
    """
    mean, covariance = np.asarray(sums.first) / sums.weight, np.asarray(sums.second) / sums.weight
    if not fits and sums.weight >= max(len(mean) + 3, 8) and has_mean(sums, _MEAN_CHANCE):
        centred, live = covariance - np.outer(mean, mean.conj()), covariance.diagonal().real > 0
        needed = _odds_needed(centred[live][:, live], mean, sums.independent, wanted)
        if _odds_of_tones(layout.of_sensors(live), mean[live]) < needed:
            return centred, max(sums.independent - 1, 1), False
    plain = not sums.impulsive and sums.independent == sums.weight
    return covariance, max(sums.independent, 1), plain


def _odds_needed(
    centred: np.ndarray, mean: np.ndarray, snapshots: float, wanted: int | None
) -> float:
    """Return the log of the prior odds that a mean is an offset, given what else is there."""
    levels = np.linalg.eigvalsh(centred)
    noise = levels[:-1].mean() if len(levels) > 1 else math.inf
    excess = levels[-1] - noise * (1 + math.sqrt(2 * len(levels) / max(snapshots, 1))) ** 2
    if excess > _COMPANY * np.vdot(mean, mean).real:
        return _OFFSET_BESIDE
    if wanted:
        return _OFFSET_COUNTED if excess > 0 else -math.inf
    return _OFFSET_ALONE


def _odds_of_tones(layout: Layout, mean: np.ndarray) -> float:
    """Return the log of the Bayes factor of plane waves at 0 Hz, against a Gaussian offset.

    A few waves with errors make the mean's direction an angular Gaussian. Their directions are
    integrated out by Laplace's method.
    """
    sensors, total = len(mean), float(np.vdot(mean, mean).real)
    atoms, residual, common = layout.atoms, mean, mean - mean.mean()
    view = (2 + 2 * layout.sharpness) ** layout.axes
    outside = norms = energy(atoms)
    basis, odds = np.zeros((0, sensors), complex), _odds_of_one_tone(atoms, mean)
    for count in range(1, min(max(sensors // 3, 1), 16) + 1):
        gains = np.abs(atoms @ residual.conj()) ** 2 / np.maximum(outside, 0.1 * norms)
        best = atoms[gains.argmax()]
        unit = best - (basis.conj() @ best) @ basis
        unit /= max(np.linalg.norm(unit), 1e-12)
        basis, residual = np.r_[basis, [unit]], residual - unit * np.vdot(unit, residual)
        outside = outside - np.abs(atoms @ unit.conj()) ** 2
        share = float(np.vdot(residual, residual).real) / total
        # Converters often add the same offset to every channel.
        if count == 1 and np.vdot(common, common).real < 0.5 * share * total - 0.01 * total:
            return -math.inf
        gain = 1 + sensors / (count * _TONE_ERROR)
        left = share + (1 - share) / gain
        width = (math.pi * left * count / sensors) ** (layout.axes / 2) / view
        each = math.log(width / gain)
        odds = max(odds, count * each + math.lgamma(count + 1) - sensors * math.log(left))
    return odds


def _odds_of_one_tone(atoms: np.ndarray, mean: np.ndarray) -> float:
    """Return the same for one wave on uneven antennas: log-normal gains, and von Mises phases."""
    sensors, powers, (deviation, concentration) = len(mean), np.abs(mean) ** 2 + 1e-300, _UNEVEN
    beams = concentration * np.abs(np.exp(1j * np.angle(atoms * mean.conj())).sum(1))
    phases = np.log(np.mean(i0e(beams) * np.exp(beams - beams.max()))) + beams.max()
    phases -= sensors * (math.log(i0e(concentration)) + concentration)
    logs = np.log(powers / powers.sum())
    normal = -sensors * logs.var() / (8 * deviation**2) - math.log(sensors) / 2
    normal -= (sensors - 1) * math.log(2 * deviation * math.sqrt(math.tau))
    return phases + normal - math.lgamma(sensors) - logs.sum()


def median(values: np.ndarray) -> float:
    """Return the upper median. For a few values, NumPy's takes twenty times as long."""
    return sorted(values.tolist())[len(values) // 2]


def failed_sensors(covariance: np.ndarray, snapshots: float) -> np.ndarray:
    """Return the sensors ``(M,)`` that clearly lack the signal which most others share."""
    powers = covariance.diagonal().real
    silent = powers <= 1e-14 * powers.max()
    others = np.count_nonzero(~silent) - 1
    if others < 2:
        return silent
    powers = np.where(silent, np.inf, powers)
    coherence = (np.abs(covariance) ** 2 / np.outer(powers, powers)).sum(1) - 1
    excess = np.maximum(coherence - others / snapshots, 0)
    # Chance gives a sensor an exponential variable, when the others all carry one signal.
    most, powers = excess + 3 * others / snapshots, np.where(silent, 0, powers)
    usual, shared = -median(-excess[~silent]), -median(-(excess * powers)[~silent])
    if usual < _SHARING:
        return silent
    # A noisy sensor has little coherence but all of the signal, and a quiet one the reverse.
    lacking = (excess < _FAILED * usual) & (most * powers < _FAILED * shared)
    # Several sources can also leave healthy sensors little coherence. But they have as much power
    # as the rest, and either more coherence than chance gives, or company in their null.
    explained = (excess > 5 * others / snapshots) | (np.count_nonzero(lacking & ~silent) > 1)
    healthy = explained & (powers > _HEALTHY * median(powers))
    return silent | (lacking & ~healthy)
