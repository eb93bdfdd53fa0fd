"""The climb from a greedy start to the hypothesis with the best evidence."""

import math
from collections.abc import Iterator

import numpy as np

from torchdoa.kernels.robust.fit import PATTERNS, PHASES, SPREAD, VARIANCE
from torchdoa.kernels.robust.model import CURVATURE, ELEVATION, SHRINKAGE
from torchdoa.robust._hypothesis import PROMISING, Hypothesis, better, loaded_inverse
from torchdoa.robust._observation import Observation
from torchdoa.robust._spreads import has_room, resolved, split, spreading, within_spreads
from torchdoa.robust._starts import MOST_SOURCES, promise, pursue, strongest

# A source with this signal-to-noise ratio to itself, and this log-likelihood, is no fault of the
# noise model. With sources on half the sensors or more, it needs the square of that ratio.
_CLEAR_RATIO, _CLEAR_LIKELIHOOD = 4.0, 50.0
# Distortion, such as delays or IQ imbalance make, is as likely as a source up to this share of the
# strongest one. Above it, its prior odds fall with this power of the share.
_DISTORTION, _DISTORTION_DECAY = 0.2, 5.0
# In more dimensions than these, distortion comes near no plane wave by chance; a source made of it
# would need errors of at least this variance.
_MIMICKED, _ILL_FITTING = 8, 0.05


def select(
    observation: Observation, found: np.ndarray, fits: bool, wanted: int | None
) -> Hypothesis:
    """Return the best explanation of an observation.

    ``found`` ``(K, 4)`` are the directions on an ideal array, which ``fits`` if they leave only
    white noise. They are seldom the best start, but may hold close or coherent sources.
    """
    core = pursue(observation, None, MOST_SOURCES)
    best = spreading(_pruned(_of_points(observation, core)))
    for axis in _departures(best):
        directions = pursue(observation, axis, max(len(core), 1))
        if directions[:, axis].any():
            rival = _pruned(_of_points(observation, directions, axis))
            best = spreading(rival) if rival.score > best.score else best
    best = _climb(_without_strays(best))
    if (start := _second_start(best, found, fits)) is not None:
        rival = _of_points(observation, start)
        if rival.score > best.score - PROMISING:
            rival = _pruned(rival, known=best.count)
            rival = rival if fits else spreading(rival)
            if rival.score > best.score:
                best = better(best, _climb(_without_strays(rival)))
    best = resolved(best, fits)
    while wanted and best.count < wanted and has_room(best):
        if (forced := _forced(best, found)) is None:
            break
        best = forced
    return best


def _of_points(
    observation: Observation, directions: np.ndarray, axis: int | None = None
) -> Hypothesis:
    return Hypothesis(observation, observation.point_sources(directions, axis))


def _second_start(fit: Hypothesis, found: np.ndarray, fits: bool) -> np.ndarray | None:
    """Return the search's directions, if they may explain what the fit has put down to faults.

    Errors of the array can stand in for a coherent source, and then nothing hints at it.
    """
    suspect, sensors = fit.has_errors or fit.is_inexact or fit.has_field, len(fit.errors)
    if fits:
        differs = len(found) >= fit.count + fit.is_ideal
        return (
            found
            if differs and len(found) < sensors and (suspect or not fit.traits.any())
            else None
        )
    if not suspect or len(found) <= fit.count:
        return None
    if fit.has_field and fit.is_inexact and len(found) < min(sensors - 1, MOST_SOURCES):
        return found  # A field that does not fit may be a crowd of sources.
    start = strongest(
        fit.observation, found, min(max(sensors + fit.count - 1, sensors) // 2, MOST_SOURCES)
    )
    return start if len(start) > fit.count + np.count_nonzero(fit.traits[SPREAD]) else None


def _departures(fit: Hypothesis) -> Iterator[int]:
    """Yield the further coordinates that could be behind a fit's errors of phase."""
    layout = fit.observation.layout
    crowded = fit.count > fit.waveforms
    misfit = (
        fit.scales[PHASES] or fit.scales[PATTERNS] or fit.is_inexact or crowded or not fit.count
    )
    if misfit and layout.radius and not fit.observation.is_faint:
        if layout.axes == 1 and not layout.is_line:
            yield SHRINKAGE if layout.is_level else ELEVATION
        if not layout.ranged:
            yield CURVATURE


def _without(fit: Hypothesis, k: int) -> Hypothesis:
    kept = np.arange(fit.count) != k
    # Gains that were fitted beside a ghost are a worse start than none.
    parent = None if fit.has_errors else fit
    return Hypothesis(fit.observation, fit.emitters[:, kept], fit.traits[:, kept], parent)


def _pruned(fit: Hypothesis, known: int = -1) -> Hypothesis:
    """Drop the least needed source while the evidence improves, but not to a ``known`` count."""
    while fit.count and fit.count - 1 != known:
        if not math.isfinite(fit.outcome.evidence):
            fit = _without(fit, fit.count - 1)
            continue
        signals, noise = fit.signals
        floors = noise.diagonal().real
        # The signal-to-noise ratio of what no other source's waveform or response accounts for.
        alone = 1 / (loaded_inverse(signals + noise).diagonal().real * floors)
        ratio = max(float(alone.min()), 1.0)
        needed = _CLEAR_RATIO ** (1 if 2 * fit.count < len(fit.errors) else 2)
        if (
            ratio > needed
            and fit.observation.most * (ratio - 1 - math.log(ratio)) > _CLEAR_LIKELIHOOD
        ):
            break
        # Of coherent sources none has anything to itself, so the weakest goes.
        smaller = _without(
            fit, int(np.where(alone <= max(ratio, 2), fit.powers / floors, np.inf).argmin())
        )
        if smaller.score < fit.score:
            break
        fit = smaller
    return fit


def _is_stray(fit: Hypothesis) -> bool:
    """Whether the weakest source is better explained as distortion, which is no plane wave."""
    k, left = int(fit.powers.argmin()), len(fit.errors) - fit.count
    share, few = fit.powers[k] / max(fit.powers.max(), 1e-30), left < _MIMICKED / 2
    doubtful = few or ((fit.has_errors or fit.is_inexact) and share < 2 * _DISTORTION)
    if not doubtful or (left > _MIMICKED and fit.scales[PATTERNS] < _ILL_FITTING):
        return False
    outside = 1 / loaded_inverse(fit.responses.conj().T @ fit.responses)[k, k].real
    emitters, traits = fit.emitters.copy(), fit.traits.copy()
    emitters[VARIANCE, k] = 0
    # The Gaussian whose peak density is that of a direction drawn uniformly.
    traits[:, k] = 0, abs(outside) / math.exp(math.lgamma(left + 1) / left)
    toll = _DISTORTION_DECAY * math.log(max(share / _DISTORTION, 1))
    return Hypothesis(fit.observation, emitters, traits, fit).score - toll > fit.score


def _without_strays(fit: Hypothesis) -> Hypothesis:
    while fit.count > 1 and _is_stray(fit):
        fit = _without(fit, int(fit.powers.argmin()))
    return fit


def _climb(fit: Hypothesis) -> Hypothesis:
    """Add sources for as long as the evidence improves."""
    for _ in range(MOST_SOURCES):
        # A field that has taken a source's power hides it from the scan.
        larger = _added(fit, 0 if fit.has_field else PROMISING) if has_room(fit) else None
        if larger is None or not larger.score > fit.score:
            break
        larger = _pruned(larger, known=fit.count)
        if larger.count > 1 and _is_stray(larger):
            break
        fit = spreading(larger)
    return fit


def _added(fit: Hypothesis, least: float) -> Hypothesis | None:
    """Add the source that promises most, if that is more log-likelihood than ``least``."""
    observation, axis = fit.observation, fit.departure
    directions, atoms = observation.layout.candidates(axis)
    gains = promise(fit, atoms)[0]
    if fit.traits[SPREAD].any():
        gains[within_spreads(fit, directions)] = 0
    if not gains[best := int(gains.argmax())] > least:
        return None
    emitters = np.concatenate(
        [fit.emitters, observation.point_sources(directions[best, None], axis)], axis=1
    )
    return Hypothesis(observation, emitters, np.append(fit.traits, [[0], [0]], axis=1), fit)


def _forced(fit: Hypothesis, found: np.ndarray) -> Hypothesis | None:
    """Return the best hypothesis with one source more, whatever the evidence against it."""
    options = [split(fit, k) for k in np.flatnonzero(fit.traits[SPREAD]).tolist()]
    if (larger := _added(fit, 0)) is not None:
        options.append(larger)
    if len(found) == fit.count + 1:
        options.append(_of_points(fit.observation, found))
    return max(options, key=lambda option: option.score, default=None)
