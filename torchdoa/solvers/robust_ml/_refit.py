"""The slow stage: one sample's fit with the faults of its receiver."""

import numpy as np
from scipy.special import ndtri

from torchdoa.kernels.robust.fit import PATTERNS, PHASES
from torchdoa.solvers.robust_ml._conditioning import conditioned, failed_sensors, median
from torchdoa.solvers.robust_ml._doubts import Doubt
from torchdoa.solvers.robust_ml._findings import Findings, as_points
from torchdoa.solvers.robust_ml._hypothesis import Hypothesis
from torchdoa.solvers.robust_ml._layout import Layout
from torchdoa.solvers.robust_ml._observation import Observation
from torchdoa.solvers.robust_ml._selection import select
from torchdoa.solvers.robust_ml._snapshots import Moments
from torchdoa.solvers.robust_ml._spreads import is_tail
from torchdoa.solvers.robust_ml._stages import Terms
from torchdoa.solvers.robust_ml._verdict import doubts_of, polished, standard_errors

_ROUNDING = 1e-9  # noise of this power, over the mean, keeps the fit of exact data well conditioned


def refit(
    layout: Layout,
    terms: Terms,
    factor: np.ndarray,
    snapshots: int | None,
    sums: Moments | None,
    fits: bool,
    findings: Findings,
    row: int,
) -> None:
    """Overwrite a ``row`` of ``findings`` for the sample whose ``factor`` is ``(M, C)``.

    ``fits`` says that the row's plane waves leave only white noise.
    """
    found, weight = findings.directions[row, : findings.count[row]], snapshots or 1
    covariance, plain = factor @ factor.conj().T / weight, True
    independent: float | None = snapshots
    if sums is not None:
        covariance, independent, plain = conditioned(
            layout, sums, fits and 2 * len(found) <= layout.sensors
        )
    kept = ~failed_sensors(covariance, independent or 10.0 * layout.sensors)
    powers = covariance.diagonal().real
    findings.left_out[row], findings.sensor_noise[row] = ~kept & kept.any(), powers
    if kept.sum() < 2:  # There is no direction to be had, and no signal if nothing is left.
        findings.put(row, points=np.zeros((0, 3)))
        findings.doubts[row] = Doubt.TOO_MANY_SOURCES * kept.any()
        return

    block, scale = np.ix_(kept, kept), powers[kept].mean()
    scaled = covariance[block] / scale
    levels = np.linalg.eigvalsh(scaled)
    if independent is None and levels[0] < 1e-6 * levels[-1] and levels[0] > -1e-6 * levels[-1]:
        independent = float(np.count_nonzero(levels > 1e-6 * levels[-1]))  # Its rank gives it away.
    scaled += (_ROUNDING - 2 * min(levels[0], 0)) * np.eye(len(scaled))
    noise = None if terms.noise is None else terms.noise[block]
    observation = Observation(
        layout.of_sensors(kept), scaled, independent, terms.false_alarm, noise
    )
    fit = select(observation, found, fits, terms.wanted)
    findings.doubts[row] = doubts_of(fit, terms.wanted is not None)
    order = np.argsort(-fit.powers)
    if fit.traits.any():
        order = order[~is_tail(fit)[order]]
    within = fit.powers[order] > terms.floor ** (2 if terms.wanted else 1) * fit.powers.max(
        initial=0
    )
    order = order[within][: terms.wanted]
    findings.beyond_dynamic_range[row] = not within.all()
    # Where no fault shows, the search's tests stand: they hold their rate of false alarms, and
    # know more of few snapshots and many sources. Sources on all but one sensor fit anything.
    tested, doubted = len(found) < layout.sensors - 1, bool(findings.doubts[row])
    if tested:
        stands = fit.is_ideal or (fit.is_inexact and snapshots is not None)
    else:
        stands = fit.is_ideal and (doubted or fit.count == len(found))
    if stands and fits and plain and kept.all():
        findings.sensor_noise[row] = findings.noise_power[row]
        findings.doubts[row] &= Doubt.SWAPPED_CHANNELS | Doubt.FLIPPED_CHANNEL
        findings.doubts[row] |= Doubt.TOO_MANY_SOURCES * (doubted and not tested)
        return
    _record(polished(fit), order, factor, kept, scale, findings, row)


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
        amplitudes=amplitudes,
        spreads=np.degrees(fit.spreads[order]),
    )
    residual = factor[kept] - fit.responses[:, order] @ amplitudes
    findings.residual[row] = np.vdot(residual, residual).real
    noise = fit.noise
    findings.sensor_gains[row], findings.sensor_noise[row, kept] = 0, noise.diagonal().real * scale
    findings.sensor_gains[row, kept] = fit.gains
    findings.noise_power[row] = median(findings.sensor_noise[row, kept])
    findings.phase_variance[row] = fit.scales[PHASES] + fit.scales[PATTERNS] / 2
    if findings.whiteners is not None:
        levels, vectors = np.linalg.eigh(noise)
        whitener = findings.whiteners[row] = np.zeros((len(kept), len(kept)), complex)
        whitener[np.ix_(kept, kept)] = (vectors * np.sqrt(levels.mean() / np.abs(levels))).conj().T
