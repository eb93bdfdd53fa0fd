"""From a few starts to the hypothesis with the best evidence."""

import math

import numpy as np

from torchdoa.kernels.robust.fit import PATTERNS, PHASES, SPREAD, VARIANCE
from torchdoa.kernels.robust.model import CURVATURE, ELEVATION, SHRINKAGE
from torchdoa.robust._hypothesis import WORTH_TRYING, Hypothesis, better, loaded_inverse
from torchdoa.robust._observation import Observation
from torchdoa.robust._spreads import has_room, spread_or_points, with_spreads, within_spreads
from torchdoa.robust._starts import MOST_SOURCES, pursue, score_test

# A source with this signal-to-noise ratio to itself, and this log-likelihood, is no fault of the
# noise model. With sources on half the sensors or more, it needs the square of that ratio.
_CLEAR_RATIO, _CLEAR_LIKELIHOOD = 4.0, 50.0
# Distortion, such as delays or IQ imbalance make, is as likely as a source up to this share of the
# strongest one. Above it, its prior odds fall with this power of the share.
_DISTORTION, _DISTORTION_DECAY = 0.2, 5.0
# In more dimensions than these, distortion comes near no plane wave by chance; a source made of it
# would need errors of at least this variance.
_MIMICKED, _ILL_FITTING = 8, 0.05
_WRAPPING = 0.12  # phases with more variance than this, 20 degrees rms, may hide any pattern


def greedy_fit(observation: Observation) -> Hypothesis:
    """Return the fit of the substantial sources, with one more coordinate free if that pays."""
    core = pursue(observation, None, MOST_SOURCES)
    best = of_points(observation, core)
    for axis in _axes_to_free(best):
        directions = pursue(observation, axis, max(len(core), 1))
        if directions[:, axis].any():
            best = better(best, _pruned(of_points(observation, directions, axis)))
    return best


def is_conclusive(fit: Hypothesis) -> bool:
    """Whether a fit has a few distinct sources, ordinary faults, and no sign of anything more."""
    if not math.isfinite(fit.score) or not 0 < 2 * fit.count <= len(fit.errors):
        return False
    if fit.has_field:
        return False
    if _least_needed(fit) is not None:
        return False
    return (
        score_test(fit, fit.observation.layout.candidates(fit.free_axis)[1])[0].max() < WORTH_TRYING
    )


def select(greedy: Hypothesis, starts: list[np.ndarray], wanted: int | None) -> Hypothesis:
    """Return the best explanation that can be reached from a fit, or from directions ``(K, 4)``."""
    options = [greedy]
    for start in starts:
        if not any(fit.lies_at(start) for fit in options):
            options.append(of_points(greedy.observation, start))
    if wanted:
        # There may be more than were asked for, and those would pull at the others.
        best = max(options, key=lambda fit: (min(fit.count, wanted), fit.score))
        return _climb(with_spreads(best))
    best = spread_or_points(_pruned(max(options, key=lambda fit: fit.score)), [greedy])
    return _climb(_without_distortion(best))


def of_points(
    observation: Observation, directions: np.ndarray, axis: int | None = None
) -> Hypothesis:
    return Hypothesis(observation, observation.point_sources(directions, axis))


def _axes_to_free(fit: Hypothesis) -> list[int]:
    """Return the further coordinates that could be behind a fit's errors of phase."""
    layout, scales = fit.observation.layout, fit.scales
    if not layout.radius or fit.observation.is_faint:
        return []
    axes = [] if layout.ranged else [CURVATURE]
    if layout.axes == 1 and not layout.is_line:
        axes.insert(0, SHRINKAGE if layout.is_level else ELEVATION)
    is_poor = scales[PATTERNS] or fit.is_inexact or not 0 < fit.count <= fit.waveforms
    if is_poor or scales[PHASES] > _WRAPPING:
        return axes
    return [axis for axis in axes if scales[PHASES] and _resemblance(fit, axis) > 0.5]


def _resemblance(fit: Hypothesis, axis: int) -> float:
    """Return the share of the fitted phases that a move along a coordinate would account for."""
    layout, direction = fit.observation.layout, fit.directions[fit.powers.argmax()]
    phases, slope, pattern = (
        np.angle(fit.gains),
        layout.turns(direction),
        layout.turns(direction, axis),
    )
    phases, pattern = (
        v - v.mean() - slope * (v @ slope) / (slope @ slope) for v in (phases, pattern)
    )
    return (phases @ pattern) ** 2 / ((phases @ phases) * (pattern @ pattern))


def _without(fit: Hypothesis, k: int) -> Hypothesis:
    kept = np.arange(fit.count) != k
    # Gains that were fitted beside a ghost are a worse start than none.
    parent = None if fit.has_errors else fit
    return Hypothesis(fit.observation, fit.emitters[:, kept], fit.shapes[:, kept], parent)


def _pruned(fit: Hypothesis, known: int = -1) -> Hypothesis:
    """Drop the least needed source while the evidence improves, but not to a ``known`` count."""
    while fit.count and fit.count - 1 != known and (weakest := _least_needed(fit)) is not None:
        smaller = _without(fit, weakest)
        if smaller.score < fit.score:
            break
        fit = smaller
    return fit


def _least_needed(fit: Hypothesis) -> int | None:
    """Return the source that could best be spared, or None if each is beyond doubt."""
    if not math.isfinite(fit.outcome.evidence):
        return fit.count - 1
    signals, noise = fit.signals
    floors = noise.diagonal().real
    # The signal-to-noise ratio of what no other source's waveform or response accounts for.
    alone = 1 / (loaded_inverse(signals + noise).diagonal().real * floors)
    ratio = max(float(alone.min()), 1.0)
    needed = _CLEAR_RATIO ** (1 if 2 * fit.count < len(fit.errors) else 2)
    if ratio > needed and fit.observation.most * (ratio - 1 - math.log(ratio)) > _CLEAR_LIKELIHOOD:
        return None
    # Of coherent sources none has anything to itself, so the weakest goes.
    return int(np.where(alone <= max(ratio, 2), fit.powers / floors, np.inf).argmin())


def _is_distortion(fit: Hypothesis) -> bool:
    """Whether the weakest source is better explained as distortion, which is no plane wave."""
    k, left = int(fit.powers.argmin()), len(fit.errors) - fit.count
    share, few = fit.powers[k] / max(fit.powers.max(), 1e-30), left < _MIMICKED / 2
    doubtful = few or ((fit.has_errors or fit.is_inexact) and share < 2 * _DISTORTION)
    if not doubtful or (left > _MIMICKED and fit.scales[PATTERNS] < _ILL_FITTING):
        return False
    outside = 1 / loaded_inverse(fit.responses.conj().T @ fit.responses)[k, k].real
    emitters, shapes = fit.emitters.copy(), fit.shapes.copy()
    emitters[VARIANCE, k] = 0
    # The Gaussian whose peak density is that of a direction drawn uniformly.
    shapes[:, k] = 0, abs(outside) / math.exp(math.lgamma(left + 1) / left)
    penalty = _DISTORTION_DECAY * math.log(max(share / _DISTORTION, 1))
    return Hypothesis(fit.observation, emitters, shapes, fit).score - penalty > fit.score


def _without_distortion(fit: Hypothesis) -> Hypothesis:
    while fit.count > 1 and _is_distortion(fit):
        fit = _without(fit, int(fit.powers.argmin()))
    return fit


def _climb(fit: Hypothesis) -> Hypothesis:
    """Add sources for as long as the evidence improves."""
    for _ in range(MOST_SOURCES):
        larger = _added(fit, WORTH_TRYING) if has_room(fit) else None
        if larger is None or not larger.score > fit.score:
            break
        if larger.count > 1 and _is_distortion(larger):
            break
        fit = larger
    return fit


def _added(fit: Hypothesis, least: float) -> Hypothesis | None:
    """Add the source that promises most, if that is more log-likelihood than ``least``."""
    observation, axis = fit.observation, fit.free_axis
    directions, atoms = observation.layout.candidates(axis)
    gains = score_test(fit, atoms)[0]
    if fit.shapes[SPREAD].any():
        gains[within_spreads(fit, directions)] = 0
    if not gains[best := int(gains.argmax())] > least:
        return None
    emitters = np.concatenate(
        [fit.emitters, observation.point_sources(directions[best, None], axis)], axis=1
    )
    return Hypothesis(observation, emitters, np.append(fit.shapes, [[0], [0]], axis=1), fit)
