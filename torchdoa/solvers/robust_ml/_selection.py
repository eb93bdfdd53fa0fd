"""The climb from the plane-wave search's answer to the hypothesis with the best evidence."""

import math
from collections.abc import Iterator

import numpy as np

from torchdoa.kernels.robust.fit import (
    AMPLITUDES,
    CROSSTALK,
    FIELD,
    MEAN,
    PATTERNS,
    PHASES,
    SPREAD,
    VALUE,
    VARIANCE,
)
from torchdoa.kernels.robust.model import (
    AZIMUTH,
    CURVATURE,
    ELEVATION,
    LOG_POWER,
    LOG_TAILS,
    LOG_VARIANCE,
    SHRINKAGE,
)
from torchdoa.solvers.robust_ml._hypothesis import (
    Hypothesis,
    Observation,
    loaded_inverse,
)
from torchdoa.solvers.robust_ml._ideal import energy, real_inner

# A move is tried only if it promises this much log-likelihood, since a source costs more.
_PROMISING = 4.0
# A source starts in the model if it explains this share of what the strongest one does.
_SUBSTANTIAL = 0.15
# Responses that leave less than this share outside the others' span are not told from them.
_NOVEL = 1e-3
_MOST_SOURCES = 24
# A source with this signal-to-noise ratio to itself is no fault of the noise model.
_CLEAR = 4.0
# The rms phase across the array of a spread that could be a pair a fifth of a beamwidth apart, and
# the log-likelihood by which the spread must beat a wider pair.
_NARROW, _TIE = 0.2, 2.5
# In more dimensions than these, distortion comes near no plane wave by chance.
_MIMICKED = 8


def select(
    observation: Observation, found: np.ndarray, fits: bool, wanted: int | None
) -> Hypothesis:
    """Return the best explanation of an observation.

    ``found`` ``(K, 4)`` are the directions on an ideal array, which ``fits`` if they leave only
    white noise. They are seldom the best start, but may hold close or coherent sources.
    """
    layout = observation.layout
    core = _pursue(observation, None, layout.sensors)
    best = _spreading(_pruned(Hypothesis(observation, observation.point_sources(core))))
    for axis in _departures(best):
        directions = _pursue(observation, axis, max(len(core), 1))
        if directions[:, axis].any():
            rival = Hypothesis(observation, observation.point_sources(directions, axis))
            if (rival := _pruned(rival)).score > best.score:
                best = _spreading(rival)
    # Errors of the array can stand in for a coherent source, and then nothing hints at it.
    if _has_errors(best) or best.is_inexact or (fits and not best.traits.any()):
        start = found if fits else _substantial(observation, found)
        if (
            best.count + (not fits or best.is_ideal)
            <= len(start)
            <= (layout.sensors - 1 if fits else (layout.sensors + best.count - 1) // 2)
        ):
            rival = Hypothesis(observation, observation.point_sources(start))
            if rival.score > best.score - _PROMISING:
                rival = _pruned(rival, known=best.count)
                best = _better(best, rival if fits else _spreading(rival))
    best = _resolved(_climb(_without_strays(best)), fits)
    while wanted and best.count < min(wanted, layout.sensors - 1):
        forced = _forced(best, found, wanted)
        if forced is None:
            break
        best = forced
    return best


def _better(first: Hypothesis, second: Hypothesis) -> Hypothesis:
    return second if second.score > first.score else first


def _has_errors(fit: Hypothesis) -> bool:
    return bool(fit.scales[[AMPLITUDES, PHASES, PATTERNS]].any())


def _substantial(observation: Observation, found: np.ndarray) -> np.ndarray:
    """Drop, weakest first, the directions too weak to be told from errors of the array."""
    while len(found) > 1:
        atoms = observation.layout.responses(found)
        beams = loaded_inverse(atoms.conj() @ atoms.T) @ atoms.conj()
        powers = ((beams @ observation.covariance) * beams.conj()).real.sum(1)
        if powers.min() > _SUBSTANTIAL / 2 * min(powers.max(), 1) and len(found) <= _MOST_SOURCES:
            break
        found = np.delete(found, powers.argmin(), axis=0)
    return found


def _departures(fit: Hypothesis) -> Iterator[int]:
    """Yield the further coordinates that could be behind a fit's errors of phase."""
    layout = fit.observation.layout
    if (
        layout.radius
        and not fit.observation.is_faint
        and (fit.scales[[PHASES, PATTERNS]].any() or fit.is_inexact or not fit.count)
    ):
        if layout.axes == 1 and not layout.is_line:
            yield SHRINKAGE if layout.is_level else ELEVATION
        if not layout.ranged:
            yield CURVATURE


def _pursue(observation: Observation, axis: int | None, most: int) -> np.ndarray:
    """Return the substantial sources of a greedy search, with one more coordinate free."""
    directions, atoms = observation.layout.candidates(axis)
    floors, sensors = observation.floors, observation.layout.sensors
    # Only sensors that are clearly noisier count for less, since the weights also weigh errors.
    weights = np.maximum(floors, 2 * observation.usual_floor) ** -0.5
    if observation.noise is None:
        atoms, residual = atoms * weights, observation.covariance * np.outer(weights, weights)
    else:
        whitener = np.linalg.inv(np.linalg.cholesky(observation.noise)) * weights
        atoms, residual = atoms @ whitener.T, whitener @ observation.covariance @ whitener.conj().T
    conjugates, norms = atoms.conj(), energy(atoms)
    basis, outside = np.zeros((0, sensors), complex), norms
    chosen: list[int] = []
    first, total = 0.0, residual.trace().real
    while len(chosen) < min(most, sensors // 2, _MOST_SOURCES):
        gains = real_inner(conjugates @ residual, conjugates) / np.maximum(outside, 0.3 * norms)
        best = int(gains.argmax())
        gain, total = gains[best], total - gains[best]
        noise = total / (sensors - len(chosen) - 1)
        # Coloured noise raises a beam by a part of its level, unless the sensors are many.
        noise = min(noise, 1)
        first = first or gain - noise
        if gain - noise < max(
            _SUBSTANTIAL * first, noise * max(4 / sensors, 4 / math.sqrt(observation.most))
        ):
            break
        chosen.append(best)
        unit = atoms[best] - (basis.conj() @ atoms[best]) @ basis
        unit /= math.sqrt(max(np.vdot(unit, unit).real, 1e-300))
        basis, outside = np.concatenate([basis, [unit]]), outside - np.abs(conjugates @ unit) ** 2
        residual = residual - np.outer(unit, unit.conj() @ residual)
        residual -= np.outer(residual @ unit, unit.conj())
    return directions[chosen]


def _keeping(fit: Hypothesis, kept: np.ndarray) -> Hypothesis:
    return Hypothesis(fit.observation, fit.emitters[:, kept], fit.traits[:, kept], fit)


def _pruned(fit: Hypothesis, known: int = -1) -> Hypothesis:
    """Drop the least needed source while the evidence improves, but not to a ``known`` count."""
    while fit.count and fit.count - 1 != known:
        if fit.score == -math.inf:
            fit = _keeping(fit, np.arange(fit.count - 1))
            continue
        signals, noise = fit.signals
        floors = noise.diagonal().real
        # The signal-to-noise ratio of what no other source's waveform or response accounts for.
        alone = 1 / (loaded_inverse(signals + noise).diagonal().real * floors)
        ratio = max(float(alone.min()), 1.0)
        if (
            ratio > _CLEAR
            and fit.observation.most * (ratio - 1 - math.log(ratio)) > 50
            and (2 * fit.count < len(fit.errors) or ratio > 4 * _CLEAR)
        ):
            break
        # Of coherent sources, none has anything to itself.
        weak = np.flatnonzero(alone <= max(ratio, 2))
        k = weak[(fit.powers / floors)[weak].argmin()] if len(weak) else 0
        smaller = _keeping(fit, np.arange(fit.count) != k)
        if smaller.score < fit.score:
            break
        fit = smaller
    return fit


def _is_stray(fit: Hypothesis, k: int) -> bool:
    """Whether source k is better explained as a component that is no plane wave at all.

    Distortion in a receiver makes such components, well below the signal that drives it.
    """
    sensors, share = len(fit.errors), fit.powers[k] / max(fit.powers.max(), 1e-30)
    left = sensors - fit.count
    if (
        fit.count < 2
        or not (_has_errors(fit) or fit.is_inexact or left < 4)
        or (share > 0.25 and left > 3)
    ):
        return False
    if left > _MIMICKED and fit.scales[PATTERNS] < 0.05:
        return False
    actual = fit.outcome.columns + fit.errors
    outside = 1 / loaded_inverse(actual.conj().T @ actual)[k, k].real
    emitters, traits = fit.emitters.copy(), fit.traits.copy()
    emitters[VARIANCE, k] = 0
    # The Gaussian whose peak density is that of a direction drawn uniformly.
    traits[:, k] = 0, outside / math.exp(math.lgamma(left + 1) / left)
    rival = Hypothesis(fit.observation, emitters, traits, fit)
    toll = np.clip(math.log(max(share, 1e-30) / 0.2) * 2.5, 0, 4)
    return bool(rival.score - toll > fit.score)


def _without_strays(fit: Hypothesis) -> Hypothesis:
    while fit.count > 1 and _is_stray(fit, k := int(fit.powers.argmin())):
        fit = _keeping(fit, np.arange(fit.count) != k)
    return fit


def _climb(fit: Hypothesis) -> Hypothesis:
    """Add sources for as long as the evidence improves."""
    for _ in range(_limit(fit)):
        larger = _added(fit) if fit.count < _limit(fit) else None
        if larger is None or not larger.score > fit.score:
            break
        larger = _pruned(larger, known=fit.count)
        if _is_stray(larger, int(larger.powers.argmin())) if larger.count else False:
            break
        fit = _spreading(larger)
    return fit


def _limit(fit: Hypothesis) -> int:
    return min(len(fit.errors) - 1, _MOST_SOURCES)


def _spreading(fit: Hypothesis) -> Hypothesis:
    """Return the best of a fit, the same with spread sources, and those split into pairs."""
    spread = _spread(fit)
    if spread is None or not spread.score > fit.score - _PROMISING:
        return fit
    for k in np.flatnonzero(spread.traits[SPREAD] > fit.traits[SPREAD]):
        # A pair is a spread with no tails at all.
        if spread.count < _limit(fit) and (spread.is_inexact or _tails(spread, k)[0] < 0.45):
            spread = _better(spread, _split(spread, k))
    return _better(fit, spread)


def _tails(fit: Hypothesis, k: int) -> tuple[float, float]:
    """Return a spread's tails over a Gaussian's, and the standard error of their logarithm."""
    return math.exp(fit.emitters[VALUE, k, LOG_TAILS]), fit.deviations[k, LOG_TAILS]


def _resolved(fit: Hypothesis, fits: bool) -> Hypothesis:
    """Split each wide spread that the data cannot tell from a pair of points.

    To first order they are the same, and the evidence would always choose the one with fewer
    numbers. But two sources are the likelier cause, unless they would have to be very close.
    """
    for k in np.flatnonzero(fit.traits[SPREAD]):
        width = fit.spreads[k] * fit.observation.layout.sharpness_at(*fit.directions[k, :2])
        if width < _NARROW or _tails(fit, k)[1] < 0.3 or fit.count >= _limit(fit):
            continue
        pair = _split(fit, k)
        loss = fit.outcome.snapshots * (pair.outcome.misfit - fit.outcome.misfit)
        if loss < _TIE and (fits or pair.powers[[k, -1]].max() < 2 * fit.powers[k]):
            fit = pair
    return fit


def _promise(
    fit: Hypothesis, atoms: np.ndarray, projector: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood that each of ``atoms`` ``(N, M)`` would add, and its power."""
    projector, atoms = fit.outcome.projector if projector is None else projector, atoms * fit.gains
    beams = atoms @ projector.T
    norms = np.maximum(real_inner(beams, atoms), 1e-300)
    ratios = np.maximum(real_inner(beams @ fit.observation.covariance.T, beams) / norms, 1)
    ratios[~(norms > _NOVEL * projector.diagonal().real.mean() * energy(atoms))] = 1
    snapshots = min(fit.observation.most, 20 * fit.outcome.snapshots)
    return snapshots * (ratios - 1 - np.log(ratios)), (ratios - 1) / norms


def _added(fit: Hypothesis, forced: bool = False) -> Hypothesis | None:
    observation, axis = fit.observation, fit.departure
    layout = observation.layout
    directions, atoms = layout.candidates(axis)
    promise = _promise(fit, atoms)[0]
    if (spread := fit.traits[SPREAD] > 0).any():
        # What lies within a source's spread belongs to it.
        for centre, width in zip(fit.directions[spread], fit.spreads[spread], strict=True):
            apart = (directions[:, :2] - centre[:2] + math.pi) % (2 * math.pi) - math.pi
            promise[np.hypot(apart[:, 0] * math.cos(centre[1]), apart[:, 1]) < 2.5 * width] = 0
    best = int(promise.argmax())
    # A field that has taken a source's power hides it from this scan.
    hidden = fit.scales[[FIELD, CROSSTALK]].any()
    if not promise[best] > (0 if forced or hidden else _PROMISING):
        return None
    emitters = np.concatenate(
        [fit.emitters, observation.point_sources(directions[best, None], axis)], axis=1
    )
    return Hypothesis(observation, emitters, np.c_[fit.traits, [0, 0]], fit)


def _spread(fit: Hypothesis) -> Hypothesis | None:
    """Give a spread to each point source that has power along the derivative of its response."""
    # A faint source that is spread cannot be told from a point beside diffuse noise.
    if fit.traits[SPREAD].all() or fit.observation.is_faint:
        return None
    layout = fit.observation.layout
    derivatives = layout.responses(fit.directions) * layout.turns(fit.directions)
    promise, powers = _promise(fit, derivatives)
    if fit.scales[[FIELD, CROSSTALK]].any():  # It may have taken that power, so look without it.
        basis = np.linalg.qr(fit.outcome.columns + fit.errors)[0]
        outside = np.eye(len(basis)) - basis @ basis.conj().T
        level = np.vdot(outside, fit.observation.covariance).real / (len(basis) - fit.count)
        promise, powers = np.maximum((promise, powers), _promise(fit, derivatives, outside / level))
    chosen = (promise > _PROMISING / 2) & (fit.traits[SPREAD] == 0) & (fit.powers > 0)
    if not chosen.any():
        return None
    emitters, traits = fit.emitters.copy(), fit.traits.copy()
    traits[SPREAD, chosen] = 1
    emitters[VALUE, chosen, LOG_POWER] = emitters[MEAN, chosen, LOG_POWER] = np.log(
        fit.powers[chosen]
    )
    emitters[VALUE, chosen, LOG_VARIANCE] = np.log(powers[chosen] / fit.powers[chosen]).clip(
        -24, -2 * math.log(2 * layout.sharpness + 4)
    )
    emitters[VALUE, chosen, LOG_TAILS] = emitters[MEAN, chosen, LOG_TAILS]
    emitters[VARIANCE, chosen, LOG_VARIANCE:] = 1.5**2, 0.7**2, 0.2**2
    return Hypothesis(fit.observation, emitters, traits, fit)


def _split(fit: Hypothesis, k: int) -> Hypothesis:
    """Replace a spread source by a pair of points. The others keep their places."""
    observation = fit.observation
    pair = fit.directions[[k, k]]
    pair[:, AZIMUTH] += fit.spreads[k] * np.array([-1, 1])
    pair[:, AZIMUTH] = pair[:, AZIMUTH].clip(*observation.layout.bounds[:, 0])
    emitters = np.concatenate([fit.emitters, fit.emitters[:, :1]], axis=1)
    emitters[:, [k, -1]] = observation.point_sources(pair, fit.departure)
    traits = np.c_[fit.traits, [0, 0]]
    traits[:, k] = 0
    # With a field of its own the pair could imitate the spread, and escape the toll on width.
    return Hypothesis(observation, emitters, traits, fit, same_faults=True)


def _forced(fit: Hypothesis, found: np.ndarray, wanted: int) -> Hypothesis | None:
    """Return the best hypothesis with more sources, whatever the evidence for the smaller one."""
    observation = fit.observation
    options = [_split(fit, k) for k in np.flatnonzero(fit.traits[SPREAD])]
    if (larger := _added(fit, forced=True)) is not None:
        options.append(larger)
    if len(found) == fit.count + 1:
        options.append(Hypothesis(observation, observation.point_sources(found)))
    return max(options, key=lambda option: option.score, default=None)
