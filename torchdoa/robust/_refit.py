"""The slow stage: one sample's fit with the faults of its receiver."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from torchdoa.kernels.robust.fit import PATTERNS, PHASES
from torchdoa.robust._conditioning import conditioned, failed_sensors, median
from torchdoa.robust._doubts import WIRING, Doubt
from torchdoa.robust._findings import Findings, as_directions, as_points
from torchdoa.robust._hypothesis import Hypothesis
from torchdoa.robust._inputs import Batch, Terms
from torchdoa.robust._layout import Layout
from torchdoa.robust._observation import Observation
from torchdoa.robust._selection import select
from torchdoa.robust._spreads import TELLING, is_guessed, is_tail
from torchdoa.robust._verdict import doubts_of, polished, standard_errors

_FEW = 4  # with fewer snapshots than this for each sensor, chance looks like a fault
_ASSUMED = 10.0  # snapshots for each sensor, to judge failures by where their number is unknown
_SINGULAR = 1e-6  # an eigenvalue this far below the largest is rounding, in single precision
# The weakest of a crowd of sources has this many times the noise's power. If it also has this share
# of the strongest one's, the crowd is certain.
_LOUD, _EVEN = 5.0, 0.25
_EQUAL = 0.5  # sources this alike in power are a crowd even near the noise
_ROUNDING = 1e-9  # noise of this power, over the mean, keeps the fit of exact data well conditioned


def refit(
    layout: Layout,
    terms: Terms,
    batch: Batch,
    fits: bool,
    findings: Findings,
    row: int,
) -> None:
    """Overwrite a ``row`` of the ``findings`` of a batch.

    ``fits`` says that the row's plane waves leave only white noise.
    """
    sources = findings.sources
    found = as_directions(sources.points[row, : sources.count[row]])
    factor, snapshots = batch.factor[row], batch.snapshots
    sums = None if batch.moments is None else batch.moments(row)
    independent: float | None = snapshots
    if sums is None or not sums.weight:
        covariance, plain = factor @ factor.conj().T / (snapshots or 1), True
    else:
        few = fits and 2 * len(found) <= layout.sensors
        covariance, independent, plain = conditioned(layout, sums, few)
    kept = ~failed_sensors(covariance, independent or _ASSUMED * layout.sensors)
    powers, live = covariance.diagonal().real, np.count_nonzero(kept)
    findings.left_out[row], findings.sensor_noise[row] = ~kept & (live > 0), powers
    if live < 2:  # There is no direction to be had, and no signal if nothing is left.
        findings.put(row, points=np.zeros((0, 3)))
        findings.doubts[row] = Doubt.TOO_MANY_SOURCES * live
        return

    scale = powers[kept].sum() / live
    observation = _observed(layout, terms, covariance / scale, independent, kept)
    if batch.head is not None and plain:
        observation = replace(observation, head=batch.head[row, kept] / np.sqrt(scale))
    fit = select(observation, found, fits, terms.wanted)
    doubts, order = doubts_of(fit, terms.wanted is not None), np.argsort(-fit.powers)
    if fit.traits.any():
        order = order[~is_tail(fit)[order]]
    # A source that was asked for is left out only if it is far beyond the dynamic range.
    floor = terms.floor ** (2 if terms.wanted else 1) * fit.powers.max(initial=0)
    within = fit.powers[order] > floor
    findings.beyond_dynamic_range[row] = not within.all()
    ideal, untested = fits and plain and live == layout.sensors, len(found) >= layout.sensors - 1
    crowd = _crowd(fit, sources.powers[row, : len(found)], sources.noise_power[row]) if ideal else 0
    crowd *= bool(doubts) or not untested  # Sources on all but one sensor fit any field.
    if crowd and (crowd > _EVEN) == untested:
        doubts |= Doubt.TOO_MANY_SOURCES
    if crowd > _EVEN or (ideal and _search_stands(fit, len(found), doubts)):
        findings.sensor_noise[row] = sources.noise_power[row]
        if fit.count != len(found):  # Then the doubts were about other sources.
            doubts = doubts & WIRING | (Doubt.TOO_MANY_SOURCES if doubts and untested else 0)
    else:
        _record(polished(fit), order[within][: terms.wanted], factor, kept, scale, findings, row)
    findings.doubts[row] = doubts


def _observed(
    layout: Layout, terms: Terms, covariance: np.ndarray, snapshots: float | None, kept: np.ndarray
) -> Observation:
    """Return the covariance of the ``kept`` sensors, made positive definite."""
    covariance = covariance[kept][:, kept].copy()
    levels = np.linalg.eigvalsh(covariance)
    if snapshots is None and abs(levels[0]) < _SINGULAR * levels[-1]:
        snapshots = float(np.count_nonzero(levels > _SINGULAR * levels[-1]))  # The rank shows it.
    covariance.ravel()[:: len(levels) + 1] += _ROUNDING - 2 * min(levels[0], 0)
    noise = None if terms.noise is None else terms.noise[kept][:, kept].copy()
    return Observation(layout.of_sensors(kept), covariance, snapshots, terms.false_alarm, noise)


def _crowd(fit: Hypothesis, powers: np.ndarray, noise: float) -> float:
    """Return the least of the search's ``powers`` over the largest, if a field has replaced some.

    A field is smooth, so it can stand in for a crowd of sources. But its own ghosts are neither all
    loud nor nearly equal, and where they are not, this returns 0.
    """
    if not fit.has_field or fit.count >= len(powers):
        return 0.0
    evenness = float(powers.min() / powers.max())
    return evenness if powers.min() > _LOUD * noise or evenness > _EQUAL else 0.0


def _search_stands(fit: Hypothesis, count: int, doubts: Doubt) -> bool:
    """Whether to keep ``count`` plane waves that leave white noise, rather than ``fit``.

    The search's tests hold their rate of false alarms, and know more of few snapshots and of many
    sources. So only a fault that explains the data better overturns them.
    """
    sensors, known = len(fit.errors), fit.observation.snapshots is not None
    failed = bool(doubts & (Doubt.TOO_MANY_SOURCES | Doubt.UNEXPLAINED)) and not fit.has_errors
    if count >= sensors - 1:  # These fit anything.
        return failed or (fit.is_ideal and fit.count == count)
    if fit.count < count and (is_guessed(fit) or _replaced_by_errors(fit, count)):
        return True
    vague = fit.is_inexact if known else fit.outcome.snapshots < _FEW * sensors
    return fit.is_ideal or vague or (failed and fit.count < count)


def _replaced_by_errors(fit: Hypothesis, count: int) -> bool:
    """Whether, on few snapshots, errors have taken the place of several well-tested sources."""
    tested = 2 * count < len(fit.errors)
    return fit.has_errors and fit.observation.most < TELLING and tested and fit.count + 1 < count


def _record(
    fit: Hypothesis,
    order: np.ndarray,
    factor: np.ndarray,
    kept: np.ndarray,
    scale: float,
    findings: Findings,
    row: int,
) -> None:
    layout, outcome = fit.observation.layout, fit.outcome
    amplitudes = (outcome.unmixing @ outcome.beams.conj().T @ factor[kept])[order]
    errors = as_points(standard_errors(fit)[order], layout.axes, layout.ranged)
    points = as_points(fit.directions[order], layout.axes, layout.ranged)
    # A source that cannot be told from a far one is far.
    points[:, 2] *= points[:, 2] > -ndtri(fit.observation.false_alarm) * errors[:, 2]
    findings.put(
        row,
        points=points,
        errors=np.fmin(errors, 180),
        powers=fit.powers[order] * scale,
        amplitudes=amplitudes / layout.phase_at_centroid(fit.directions[order])[:, None],
        spreads=np.degrees(fit.spreads[order]),
    )
    residual = factor[kept] - fit.responses[:, order] @ amplitudes
    findings.sources.residual[row] = np.vdot(residual, residual).real
    noise = fit.noise
    findings.sensor_gains[row], findings.sensor_noise[row, kept] = 0, noise.diagonal().real * scale
    findings.sensor_gains[row, kept] = fit.gains
    findings.sources.noise_power[row] = median(findings.sensor_noise[row, kept])
    findings.phase_variance[row] = fit.scales[PHASES] + fit.scales[PATTERNS] / 2
    if findings.whiteners is not None:
        levels, vectors = np.linalg.eigh(noise)
        whitener = findings.whiteners[row] = np.zeros((len(kept), len(kept)), complex)
        whitener[np.ix_(kept, kept)] = (vectors * np.sqrt(levels.mean() / np.abs(levels))).conj().T
