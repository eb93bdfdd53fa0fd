"""The slow stage: one sample's fit with the faults of its receiver."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from torchdoa.audit import STRONG
from torchdoa.estimates import Doubt
from torchdoa.kernels.robust.fit import AMPLITUDES, PATTERNS, PHASES
from torchdoa.robust._conditioning import conditioned, failed_sensors, median
from torchdoa.robust._findings import Findings, Refit, as_directions, as_points
from torchdoa.robust._hypothesis import Hypothesis
from torchdoa.robust._ideal import outliers
from torchdoa.robust._inputs import Batch, Terms
from torchdoa.robust._layout import Layout
from torchdoa.robust._observation import Observation
from torchdoa.robust._proposals import Proposer
from torchdoa.robust._selection import greedy_fit, is_conclusive, select
from torchdoa.robust._spreads import could_be_pairs
from torchdoa.robust._threads import each, one_blas_thread
from torchdoa.robust._verdict import doubts_of, polished, standard_errors
from torchdoa.solvers import MOST_SOURCES

_ASSUMED = 10.0  # snapshots for each sensor, to judge failures by where their number is unknown
_SPARE = 0.1  # of the strongest source's power
_LOUD = 5.0  # times the noise
_LARGE = 0.1  # errors with more variance than this can be fitted in too many ways
_SINGULAR = 1e-6  # an eigenvalue this far below the largest is rounding, in single precision
_ROUNDING = 1e-9  # noise of this power, over the mean, keeps the fit of exact data well conditioned


class _Case(NamedTuple):
    """One sample on its way through this stage."""

    row: int
    found: np.ndarray  # (K, 4), the directions of the search
    fits: bool  # whether those leave only white noise, in data that needed no conditioning
    covariance: np.ndarray  # (M, M), conditioned
    is_plain: bool  # whether that is the covariance as it was given
    scale: float  # the mean power of the sensors that were kept
    fit: Hypothesis
    final: Hypothesis | None = None  # the same with its error bars, once it is chosen
    doubts: int = 0

    @property
    def snapshots(self) -> float:
        return self.fit.observation.snapshots or self.fit.outcome.snapshots


@one_blas_thread()
@np.errstate(all="ignore")  # A fit that fails scores minus infinity, and loses.
def refit(
    layout: Layout,
    proposer: Proposer,
    terms: Terms,
    batch: Batch,
    suspects: dict[int, bool],
    findings: Findings,
) -> None:
    """Overwrite the ``suspects`` among the ``findings`` of a batch.

    Each row comes with whether its plane waves leave only white noise.
    """

    def opened(row: int) -> _Case | None:
        case = _opened(layout, terms, batch, findings, row, suspects[row])
        if case is None:
            return None
        count = len(case.found) if case.fits else terms.wanted or case.fit.count
        return _judged(case, terms) if count == case.fit.count and is_conclusive(case.fit) else case

    def settled(case: _Case, *starts: np.ndarray) -> _Case:
        if case.fits or terms.wanted or (not starts and len(case.found) <= case.fit.count + 2):
            starts += (case.found,)
        most = len(case.fit.errors) - 1
        fit = select(case.fit, [start[:most] for start in starts], terms.wanted)
        return _judged(case._replace(fit=fit), terms)

    cases = [case for case in each(opened, list(suspects)) if case is not None]
    pending, proposals = [case for case in cases if case.final is None], []
    if (
        pending
        and proposer.is_available
        and terms.noise is None
        and (terms.wanted or 0) <= MOST_SOURCES
    ):
        covariances = [case.covariance / case.scale for case in pending]
        proposals = [proposer(covariances, [case.snapshots for case in pending], terms.wanted)]
    for case in [case for case in cases if case.final] + each(settled, pending, *proposals):
        _close(case, terms, batch, findings)


def _opened(
    layout: Layout, terms: Terms, batch: Batch, findings: Findings, row: int, fits: bool
) -> _Case | None:
    """Condition a sample and fit it greedily, unless too few of its sensors work."""
    found = as_directions(findings.sources.points[row, : findings.sources.count[row]])
    factor, sums = batch.factor[row], None if batch.moments is None else batch.moments(row)
    independent: float | None = batch.snapshots
    if sums is None or not sums.weight:
        covariance, is_plain = factor @ factor.conj().T / (batch.snapshots or 1), True
    else:
        few = fits and 2 * len(found) <= layout.sensors
        covariance, independent, is_plain = conditioned(layout, sums, few, terms.wanted)
    kept = ~failed_sensors(covariance, independent or _ASSUMED * layout.sensors)
    if batch.snapshots and batch.snapshots <= 2 * layout.sensors:
        # So few snapshots cannot fit each sensor's noise, so a loud one is left out.
        residuals = findings.diagnostics.sensor_residuals[row, None]
        quiet = kept & ~outliers(residuals, np.array([len(found)]), batch.snapshots)[0]
        kept = quiet if quiet.sum() >= 2 else kept
    powers, live = covariance.diagonal().real, np.count_nonzero(kept)
    findings.left_out[row], findings.sensor_noise[row] = ~kept & (live > 0), powers
    if live < 2:  # There is no direction to be had, and no signal if nothing is left.
        findings.put(row, points=np.zeros((0, 3)))
        findings.doubts[row] = Doubt.TOO_MANY_SOURCES * live
        return None
    scale = powers[kept].sum() / live
    observation = _observed(layout, terms, covariance / scale, independent, kept)
    if batch.head is not None and is_plain:
        observation = replace(observation, head=batch.head[row, kept] / np.sqrt(scale))
    fits = fits and is_plain and live == layout.sensors
    return _Case(row, found, fits, covariance, is_plain, scale, greedy_fit(observation))


def _judged(case: _Case, terms: Terms) -> _Case:
    return case._replace(final=polished(case.fit), doubts=doubts_of(case.fit, bool(terms.wanted)))


def _close(case: _Case, terms: Terms, batch: Batch, findings: Findings) -> None:
    """Record a sample's fit, unless it has only confirmed the search."""
    row, fit, kept = case.row, case.fit, ~findings.left_out[case.row]
    findings.doubts[row] = case.doubts
    order = np.argsort(-fit.powers)
    # A source that was asked for is left out only if it is far beyond the dynamic range.
    floor = terms.floor ** (2 if terms.wanted else 1) * fit.powers.max(initial=0)
    within = fit.powers[order] > floor
    findings.beyond_dynamic_range[row] = not within.all()
    record = Refit(None if case.is_plain else case.covariance, case.snapshots)
    if case.fits and _search_stands(case, findings):
        findings.sensor_noise[row] = findings.sources.noise_power[row]
        if fit.count != len(case.found):  # Then the doubts were about other sources.
            is_untested = len(case.found) >= len(kept) - 1 and not terms.wanted
            findings.doubts[row] = Doubt.TOO_MANY_SOURCES * is_untested
    elif terms.wanted == len(case.found) and case.is_plain and kept.all() and _is_confounded(fit):
        findings.sensor_noise[row] = findings.sources.noise_power[row]
        findings.allow_for_leakage(row, round(case.snapshots))
    else:
        final, order = case.final or fit, order[within][: terms.wanted]
        _record(final, order, batch.factor[row], kept, case.scale, findings, row)
        if math.isfinite(fit.score):
            noise = np.zeros_like(case.covariance)
            noise[kept[:, None] & kept] = (fit.outcome.diffuse + fit.receiver).ravel() * case.scale
            record = record._replace(noise=noise, directions=final.directions[order])
    findings.refits[row] = record


def _search_stands(case: _Case, findings: Findings) -> bool:
    """Whether to keep plane waves that leave white noise, rather than the fit.

    The search's tests hold their rate of false alarms, so only a fault can take a source from it.
    A smooth field can imitate a crowd of sources, but its own ghosts are never all alike and loud.
    """
    fit, count = case.fit, len(case.found)
    if count <= fit.count:
        return fit.is_ideal and fit.lies_at(case.found)
    powers, noise = (
        findings.sources.powers[case.row, :count],
        findings.sources.noise_power[case.row],
    )
    is_crowd = powers.min() > max(STRONG * powers.max(), _LOUD * noise)
    # Sources on all but one sensor fit any field, so they only replace a fit that is in doubt.
    is_crowd &= count < len(fit.errors) - 1 or bool(case.doubts)
    is_sound = not (fit.scales.any() or fit.free_axis) and could_be_pairs(fit)
    return is_sound or (is_crowd and fit.has_field)


def _is_confounded(fit: Hypothesis) -> bool:
    """Whether errors of the array could give the sources any place, and least squares does better.

    That is so if the sources are coherent, or the errors large. But if a source was asked for that
    is not there, least squares would spend it on the errors of another.
    """
    variance = fit.scales[[AMPLITUDES, PHASES, PATTERNS]].sum()
    is_free = variance > _LARGE or (variance > 0 and fit.waveforms < fit.count)
    is_needed = fit.powers.min(initial=np.inf) > _SPARE * fit.powers.max(initial=0)
    return bool(is_free and is_needed) and fit.count > 1 and not fit.has_field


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
