"""From one capture to the covariance that is fitted: without its offset and its failed sensors."""

import math

import numpy as np
from scipy.special import betainc

from torchdoa.robust._layout import Layout
from torchdoa.robust._snapshots import Moments, has_mean

_MEAN_CHANCE = 1e-3  # that noise is taken for an offset, which costs one snapshot
_TONE_CHANCE = 0.01  # that an offset is taken for a tone at 0 Hz
_FAILED = 0.2  # a failed sensor shares less than this part of what the others share
# Sensors whose squared coherences add up to less than this may be healthy and still share nothing,
# as in a crowd of sources.
_SHARING = 0.25
_HEALTHY = 0.7  # of the usual power, which a sensor that has lost that much signal cannot have


def conditioned(layout: Layout, sums: Moments, fits: bool) -> tuple[np.ndarray, float, bool]:
    """Return the covariance, its independent snapshots, and whether it is the plain one.

    ``fits`` says that a few plane waves explain the plain covariance, with its mean.
    """
    mean, covariance = np.asarray(sums.first) / sums.weight, np.asarray(sums.second) / sums.weight
    plain = not sums.impulsive and sums.independent == sums.weight
    live = covariance.diagonal().real > 0
    if (
        not fits
        and sums.weight >= max(len(mean) + 3, 8)
        and has_mean(sums, _MEAN_CHANCE)
        and not _is_tone(layout.of_sensors(live), mean[live], covariance.trace().real)
    ):
        return covariance - np.outer(mean, mean.conj()), max(sums.independent - 1, 1), False
    return covariance, max(sums.independent, 1), plain


def _is_tone(layout: Layout, mean: np.ndarray, power: float) -> bool:
    """Whether a mean is closer to a few plane waves than a random offset would be."""
    sensors, total = len(mean), float(np.vdot(mean, mean).real)
    atoms, residual, common = layout.atoms, mean, mean - mean.mean()
    looks = (2 + 2 * layout.sharpness) ** layout.axes
    outside = norms = np.square(np.abs(atoms)).sum(1)
    basis = np.zeros((0, sensors), complex)
    for count in range(1, min(max(sensors // 3, 1), 16) + 1):
        best = atoms[
            (np.abs(atoms @ residual.conj()) ** 2 / np.maximum(outside, 0.1 * norms)).argmax()
        ]
        unit = best - (basis.conj() @ best) @ basis
        unit /= max(np.linalg.norm(unit), 1e-12)
        basis, residual = np.r_[basis, [unit]], residual - unit * np.vdot(unit, residual)
        outside = outside - np.abs(atoms @ unit.conj()) ** 2
        share = float(np.vdot(residual, residual).real) / total
        # Converters often add the same offset to every channel.
        if count == 1 and np.vdot(common, common).real < 0.5 * share * total - 0.01 * total:
            return False
        chance = (
            looks**count / math.factorial(count) * betainc(sensors - count, count, min(share, 1))
        )
        if chance < _TONE_CHANCE * 0.5 ** (count - 1) * max(share, 1e-3) ** (
            count * layout.axes / 2
        ):
            return True
    # A steady tone on an array with any errors of phase is still equally strong in every channel.
    return total > 0.9 * power and np.abs(mean).std() < 0.2 * np.abs(mean).mean()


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
