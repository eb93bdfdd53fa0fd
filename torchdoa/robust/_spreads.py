"""Moves between point sources and spread ones, which to first order are close pairs."""

import math

import numpy as np

from torchdoa.kernels.robust.fit import MEAN, SPREAD, VALUE, VARIANCE
from torchdoa.kernels.robust.model import AZIMUTH, LOG_POWER, LOG_TAILS, LOG_VARIANCE
from torchdoa.robust._hypothesis import (
    NARROW,
    PROMISING,
    Hypothesis,
    better,
    loaded_inverse,
)
from torchdoa.robust._starts import MOST_SOURCES, promise

# The priors' variances of the logs of a spread's variance, tails and power.
_PRIORS = 1.5**2, 0.7**2, 0.2**2
# A pair is a spread with no tails. Below this share of a Gaussian's, a spread may be one; and with
# their logarithm known to this standard error, it is not.
_THIN_TAILS, _KNOWN_TAILS = 0.45, 0.3
# A spread of this rms phase across the array is as likely as a pair. At the second width it must
# beat the pair by this much log-likelihood, and at most by twice that; below the first, the pair
# must beat it.
_EVEN, _WIDE, _TIE = 0.275, 0.3, 2.5
# Snapshots tell a pair from a wandering source if they are this many, and this share of the power
# along the derivative is not noise. Even then, no pair is believed below this rms phase.
TELLING, _CLEAR, _CLOSEST = 30, 0.4, 0.1
_SIGNIFICANT = 4.0  # over the root of their number, the realness that a pair seldom reaches
_EXPLAINS = 2.0  # the factor by which a spread must lower a misfit that it does not remove
_NEIGHBOURS = 2.2  # rms radians of phase between points that may be one source: 1.2 beamwidths
_FARTHEST = math.radians(15)  # and the angle between them, on an array with a wide beam
_EXTENT = 2.5  # what lies within this many spreads of a source belongs to it
_TAIL, _TAIL_SHARE = 4.0, 0.1  # and within this many, what has less than this share of its power


def spreading(fit: Hypothesis) -> Hypothesis:
    """Return the best of a fit, and the same with points spread, merged, or split into pairs."""
    # A faint source that is spread cannot be told from a point beside diffuse noise.
    if not fit.count or fit.observation.is_faint:
        return fit
    if (merged := _merged(fit)) is not None:
        fit = better(fit, merged)
    spread = _spread(fit)
    if spread is None or not spread.score > fit.score - PROMISING:
        return fit
    if spread.is_inexact and spread.outcome.snapshots < _EXPLAINS * fit.outcome.snapshots:
        return fit  # It has only found that some of the distortion lies along the derivative.
    for k in np.flatnonzero(spread.traits[SPREAD] > fit.traits[SPREAD]).tolist():
        thin = math.exp(spread.emitters[VALUE, k, LOG_TAILS]) < _THIN_TAILS
        if has_room(spread) and thin:
            spread = better(spread, split(spread, k))
    return better(fit, spread)


def resolved(fit: Hypothesis, fits: bool) -> Hypothesis:
    """Split each wide spread that the data cannot tell from a pair of points.

    The evidence would always choose the one with fewer numbers. But two sources are the likelier
    cause, unless they would have to be very close. ``fits`` says that points are known to fit.
    """
    if fit.is_inexact and fit.observation.snapshots and not fits:
        return fit  # Then a tie says nothing.
    for k in np.flatnonzero(fit.traits[SPREAD]).tolist():
        width = fit.spreads[k] * fit.observation.layout.sharpness_at(*fit.directions[k, :2])
        if width < _CLOSEST or fit.deviations[k, LOG_TAILS] < _KNOWN_TAILS or not has_room(fit):
            continue
        wanders = _wanders(fit, k)
        if wanders or (wanders is None and width < NARROW):
            continue
        allowed = _TIE * (min((width - _EVEN) / (_WIDE - _EVEN), 2) if wanders is None else 2)
        pair = split(fit, k)
        loss = fit.outcome.snapshots * (pair.outcome.misfit - fit.outcome.misfit)
        # Faults that only the spread needed have improved its fit, at a price.
        loss -= 2 * _TIE * (np.count_nonzero(fit.scales) - np.count_nonzero(pair.scales))
        collapsed = pair.powers[[k, -1]].max() > 2 * fit.powers[k]
        if loss < allowed and (fits or not collapsed):
            fit = pair
    return fit


def is_guessed(fit: Hypothesis) -> bool:
    """Whether the fit has spreads that its few snapshots cannot tell from pairs."""
    spread = np.flatnonzero(fit.traits[SPREAD]).tolist()
    few = fit.observation.most < TELLING
    return bool(spread) and few and not any(_wanders(fit, k) for k in spread)


def _wanders(fit: Hypothesis, k: int) -> bool | None:
    """Whether a spread source has one direction at a time, or None if the snapshots do not tell.

    Then its waveform along the response's derivative is a real multiple of its own. That of a pair
    is independent of it, and their product has any phase.
    """
    head, layout = fit.observation.head, fit.observation.layout
    if head is None:
        return None
    spread = np.flatnonzero(fit.traits[SPREAD])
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
    telling = head.shape[1] >= TELLING and clear > _CLEAR
    return False if telling and realness < clear / 2 else None


def has_room(fit: Hypothesis) -> bool:
    return fit.count < min(len(fit.errors) - 1, MOST_SOURCES)


def within_spreads(fit: Hypothesis, directions: np.ndarray) -> np.ndarray:
    """Return which of ``directions`` ``(N, 4)`` belong to a spread source."""
    return (_distances(fit, directions) < _EXTENT * fit.spreads).any(1)


def is_tail(fit: Hypothesis) -> np.ndarray:
    """Return which sources ``(K,)`` only mend the shape of a much stronger one's spread."""
    return (
        (_distances(fit, fit.directions) < _TAIL * fit.spreads)
        & (fit.powers[:, None] < _TAIL_SHARE * fit.powers)
    ).any(1)


def split(fit: Hypothesis, k: int) -> Hypothesis:
    """Replace a spread source by a pair of points. The others keep their places."""
    observation, pair = fit.observation, fit.directions[[k, k]]
    azimuths = pair[:, AZIMUTH] + fit.spreads[k] * np.array([-1, 1])
    pair[:, AZIMUTH] = azimuths.clip(*observation.layout.bounds[:, 0])
    order = [*range(fit.count), k]
    emitters, traits = fit.emitters[:, order], fit.traits[:, order]
    emitters[:, [k, -1]], traits[:, [k, -1]] = observation.point_sources(pair, fit.departure), 0
    # With a field of its own, the pair could imitate the spread's tails.
    return Hypothesis(observation, emitters, traits, fit, same_faults=True)


def _spread(fit: Hypothesis) -> Hypothesis | None:
    """Give a spread to each point source that has power along the derivative of its response."""
    if fit.traits[SPREAD].all():
        return None
    layout = fit.observation.layout
    derivatives = fit.outcome.columns.T / fit.gains * layout.turns(fit.directions)
    gains, powers = promise(fit, np.ascontiguousarray(derivatives), white=fit.has_field)
    chosen = (gains > PROMISING / 2) & (fit.traits[SPREAD] == 0) & (fit.powers > 0)
    if not chosen.any():
        return None
    emitters, traits = fit.emitters.copy(), fit.traits.copy()
    for k in np.flatnonzero(chosen):
        # The first order says nothing of spreads beyond half a radian of phase.
        variance = min(powers[k] / fit.powers[k], (2 * layout.sharpness + 4) ** -2)
        _widen(emitters[:, k], traits[:, k], variance, fit.powers[k])
    return Hypothesis(fit.observation, emitters, traits, fit)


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
    emitters, traits = fit.emitters[:, heads], fit.traits[:, heads]
    for n, head in enumerate(heads):
        if (members := linked[head]).sum() > 1:
            shares, offsets = powers[members] / powers[members].sum(), apart[members, head]
            centre = shares @ offsets
            variance = shares @ (np.square(offsets - centre).sum(1) + fit.spreads[members] ** 2)
            emitters[VALUE, n, :2] += centre
            _widen(emitters[:, n], traits[:, n], variance, min(powers[members].sum(), 1))
    return Hypothesis(fit.observation, emitters, traits, fit)


def _widen(emitter: np.ndarray, traits: np.ndarray, variance: float, power: float) -> None:
    traits[SPREAD], emitter[MEAN, LOG_POWER] = 1, math.log(power)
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
