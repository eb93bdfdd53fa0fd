"""Moves between point sources and spread ones, which to first order are close pairs."""

import math

import numpy as np

from torchdoa.kernels.robust.fit import MEAN, SPREAD, VALUE, VARIANCE
from torchdoa.kernels.robust.model import LOG_POWER, LOG_TAILS, LOG_VARIANCE
from torchdoa.robust._hypothesis import (
    WORTH_TRYING,
    Hypothesis,
    better,
    loaded_inverse,
)
from torchdoa.robust._starts import MOST_SOURCES, score_test

# The priors' variances of the logs of a spread's variance, tails and power.
_PRIORS = 1.5**2, 0.7**2, 0.2**2
# Where a pair is plausible, a spread must beat it by the price of a source and then clearly.
_DECISIVE = 16.0
# Where the snapshots do not tell, a pair is plausible from this rms phase: a fifth of a beam apart.
_NARROW = 0.18
# Snapshots tell a pair from a wandering source if they are this many, and this share of the power
# along the derivative is not noise. Even then, no pair is believed below this rms phase.
_TELLING, _CLEAR, _CLOSEST = 30, 0.4, 0.1
_SIGNIFICANT = 4.0  # over the root of their number, the realness that a pair seldom reaches
_NEIGHBOURS = 2.2  # rms radians of phase between points that may be one source: 1.2 beamwidths
_FARTHEST = math.radians(15)  # and the angle between them, on an array with a wide beam
_EXTENT = 4.0  # what lies within this many spreads of a source belongs to it


def spread_or_points(fit: Hypothesis, others: list[Hypothesis]) -> Hypothesis:
    """Return a fit with any spreads, unless fewer spread sources do better than its close ones."""
    fewer = [other for other in others if 0 < other.count < fit.count]
    if not fit.observation.is_faint and (merged := _merged(fit)) is not None:
        fewer.append(merged)

    def odds(each: Hypothesis) -> float:
        return each.score - sum(
            _margin(each, k) for k in range(each.count) if each.shapes[SPREAD, k]
        )

    return max(map(with_spreads, [fit, *fewer]), key=odds)


def with_spreads(fit: Hypothesis) -> Hypothesis:
    return fit if (spread := _spread(fit)) is None else better(fit, spread)


def could_be_pairs(fit: Hypothesis) -> bool:
    """Whether nothing speaks against a pair of points in the place of each spread."""
    spread = np.flatnonzero(fit.shapes[SPREAD]).tolist()
    if fit.observation.most < _TELLING:
        return not any(_wanders(fit, k) for k in spread)
    return all(_margin(fit, k) for k in spread)


def _margin(fit: Hypothesis, k: int) -> float:
    """Return the log odds by which a spread source must beat a pair of points.

    The evidence favours the spread, which has fewer numbers. But two sources are the likelier
    cause, unless they would have to be very close or the snapshots show one that wanders.
    """
    width = fit.spreads[k] * fit.observation.layout.sharpness_at(*fit.directions[k, :2])
    wanders = _wanders(fit, k)
    is_one = wanders or width < (_NARROW if wanders is None else _CLOSEST)
    return 0.0 if is_one else _DECISIVE


def _wanders(fit: Hypothesis, k: int) -> bool | None:
    """Whether a spread source has one direction at a time, or None if the snapshots do not tell.

    Then its waveform along the response's derivative is a real multiple of its own. That of a pair
    is independent of it, and their product has any phase.
    """
    head, layout = fit.observation.head, fit.observation.layout
    if head is None:
        return None
    spread = np.flatnonzero(fit.shapes[SPREAD])
    derivatives = 1j * fit.responses[:, spread] * layout.turns(fit.directions[spread]).T
    columns = np.concatenate([fit.responses, derivatives], axis=1)
    if columns.shape[1] > len(columns):
        return None
    rows = loaded_inverse(columns.conj().T @ columns) @ columns.conj().T
    beams = rows[[k, fit.count + int(np.searchsorted(spread, k))]]
    own, sideways = beams @ head
    noise = (beams[1] @ fit.noise @ beams[1].conj()).real * head.shape[1]
    clear = 1 - noise / np.vdot(sideways, sideways).real  # what a real multiple would give below
    products = sideways * own.conj()
    realness = (products @ products).real / np.vdot(products, products).real
    if realness > max(clear / 2, _SIGNIFICANT / math.sqrt(head.shape[1])):
        return True
    telling = head.shape[1] >= _TELLING and clear > _CLEAR
    return False if telling and realness < clear / 2 else None


def has_room(fit: Hypothesis) -> bool:
    return fit.count < min(len(fit.errors) - 1, MOST_SOURCES)


def within_spreads(fit: Hypothesis, directions: np.ndarray) -> np.ndarray:
    """Return which of ``directions`` ``(N, 4)`` belong to a spread source."""
    return (_distances(fit, directions) < _EXTENT * fit.spreads).any(1)


def _spread(fit: Hypothesis) -> Hypothesis | None:
    """Give a spread to each point source that has power along the derivative of its response."""
    if fit.shapes[SPREAD].all() or fit.observation.is_faint:
        return None
    layout = fit.observation.layout
    derivatives = fit.outcome.columns.T / fit.gains * layout.turns(fit.directions)
    gains, powers = score_test(fit, np.ascontiguousarray(derivatives), white=fit.has_field)
    chosen = (gains > WORTH_TRYING / 2) & (fit.shapes[SPREAD] == 0) & (fit.powers > 0)
    if not chosen.any():
        return None
    emitters, shapes = fit.emitters.copy(), fit.shapes.copy()
    for k in np.flatnonzero(chosen):
        # The first order says nothing of spreads beyond half a radian of phase.
        variance = min(powers[k] / fit.powers[k], (2 * layout.sharpness + 4) ** -2)
        _widen(emitters[:, k], shapes[:, k], variance, fit.powers[k])
    return Hypothesis(fit.observation, emitters, shapes, fit)


def _merged(fit: Hypothesis) -> Hypothesis | None:
    """Replace each chain of neighbouring sources by one that is spread."""
    if fit.count < 2:
        return None
    layout, powers = fit.observation.layout, fit.powers + 1e-12
    apart = _offsets(fit.directions[:, None], fit.directions)
    rates = np.array([layout.sharpness_at(*direction[:2]) for direction in fit.directions])
    gaps = np.hypot(
        apart[..., 0] * np.maximum(rates, rates[:, None]), apart[..., 1] * layout.sharpness
    )
    close = np.abs(apart[..., 0]) < _FARTHEST + _EXTENT * fit.spreads
    linked = close & (gaps < _NEIGHBOURS + fit.spreads * rates)
    if np.count_nonzero(linked) == fit.count:
        return None
    linked = np.linalg.matrix_power(linked | linked.T, fit.count)
    heads = np.flatnonzero(linked.argmax(1) == np.arange(fit.count))
    emitters, shapes = fit.emitters[:, heads], fit.shapes[:, heads]
    for n, head in enumerate(heads):
        if (members := linked[head]).sum() > 1:
            shares, offsets = powers[members] / powers[members].sum(), apart[members, head]
            centre = shares @ offsets
            variance = shares @ (np.square(offsets - centre).sum(1) + fit.spreads[members] ** 2)
            emitters[VALUE, n, :2] += centre
            _widen(emitters[:, n], shapes[:, n], variance, min(powers[members].sum(), 1))
    return Hypothesis(fit.observation, emitters, shapes, fit)


def _widen(emitter: np.ndarray, shapes: np.ndarray, variance: float, power: float) -> None:
    shapes[SPREAD], emitter[MEAN, LOG_POWER] = 1, math.log(power)
    emitter[VALUE, LOG_VARIANCE] = math.log(max(variance, 1e-10))
    emitter[VALUE, LOG_TAILS:] = emitter[MEAN, LOG_TAILS:]
    emitter[VARIANCE, LOG_VARIANCE:] = _PRIORS


def _distances(fit: Hypothesis, directions: np.ndarray) -> np.ndarray:
    """Return the angles ``(N, K)`` between ``directions`` and the sources."""
    apart = _offsets(directions[:, None], fit.directions)
    return np.hypot(apart[..., 0] * np.cos(fit.directions[:, 1]), apart[..., 1])


def _offsets(directions: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Return the differences in azimuth and elevation, the short way round."""
    return (directions[..., :2] - origins[..., :2] + math.pi) % (2 * math.pi) - math.pi
