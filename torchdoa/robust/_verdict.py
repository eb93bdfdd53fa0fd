"""The error bars of the chosen hypothesis, and the reasons to doubt it."""

import copy
import math

import numpy as np
from scipy.special import stdtrit

from torchdoa.audit import STRONG
from torchdoa.estimates import Doubt
from torchdoa.kernels.robust.fit import AMPLITUDES, FREEDOM, PATTERNS, PENALTY, PHASES
from torchdoa.kernels.robust.model import CURVATURE, SHRINKAGE
from torchdoa.robust._conditioning import median
from torchdoa.robust._hypothesis import Hypothesis
from torchdoa.robust._wiring import WIRING, wiring_fault

# Errors of phase, in radians rms, and of log amplitude, beyond which an array is not the one
# described; and the error at one sensor beyond which a fault in the wiring is looked for.
_MISMATCH, _AMPLITUDE_MISMATCH, _SUSPECT = math.radians(28), 1.0, math.radians(28)
_WRONG_SCALE = 0.04  # of the wavelength
# Coloured noise with this many times the sources' power could be as many sources as sensors.
_DOMINANT = 1.5
_TRIAL_VARIANCE = 1e-3  # of errors that were dropped, when they get another hearing
_REAL = 0.06  # errors of amplitude this large are the array's, and not distortion's leak
# Their penalties then: where there is a sign of errors, and where not.
_LENIENT, _STRICT = -1.5, 1.0
_FEWEST = 1.5  # degrees of freedom, since Student's quantile explodes below
_Z = 1.96  # the normal quantile for 95 %


def polished(fit: Hypothesis) -> Hypothesis:
    """Return the same hypothesis, fitted again for its error bars.

    The selection discounts all the snapshots where the model is not exact, and drops errors that
    are merely likely. Here what is unexplained becomes noise of a known shape, and those errors
    return. Their size is known from few numbers, so it is widened to Student's quantile.
    """
    if not fit.count or not (fit.is_inexact or fit.has_errors or fit.has_field):
        return fit
    final, kinds = copy.copy(fit), [AMPLITUDES, PHASES, PATTERNS][: 1 + min(fit.count, 2)]
    if fit.observation.is_faint:
        kinds = [PHASES]
    observation, sensors = fit.observation, len(fit.errors)
    scene, snapshots = observation.scene, fit.outcome.snapshots
    if fit.is_inexact and observation.snapshots:
        deviations, snapshots = np.sqrt(fit.floors), observation.snapshots
        trust = (1 - fit.outcome.snapshots / snapshots) * (1 - sensors / snapshots)
        shape = scene.noise + trust * _leftover(fit) / np.outer(deviations, deviations)
        scene = scene._replace(noise=shape)
    # On few sensors one kind of error can stand in for another. Each then starts as large as any,
    # and stays unless the data speaks against it.
    trial = max(fit.scales[kinds].max(), _TRIAL_VARIANCE)
    final.scales[kinds] = np.where(fit.scales[kinds], fit.scales[kinds], trial)
    final.families[PENALTY] = -np.inf
    final.families[PENALTY, kinds] = _LENIENT if fit.has_errors or fit.is_inexact else _STRICT
    final.refit(scene, snapshots, -math.inf)
    if not math.isfinite(final.outcome.evidence):
        final, scene, snapshots = copy.copy(fit), observation.scene, fit.outcome.snapshots
    if fit.is_inexact or final.scales[PHASES] or final.scales[PATTERNS]:
        evident = fit.scales > 0
        if fit.is_inexact and final.scales[AMPLITUDES] > _REAL**2:  # Distortion had hidden them.
            evident[[AMPLITUDES, PHASES]] = True
        learned, final.scales[:] = final.scales.copy(), _cautious_scales(final, evident)
        # Distortion follows the signal's waveform, so all its scatter may fall into the phases.
        final.refit(scene, snapshots / (1 + (snapshots > fit.outcome.snapshots)), -math.inf, 0)
        final.scales[:] = learned
    return final


def _cautious_scales(fit: Hypothesis, evident: np.ndarray) -> np.ndarray:
    """Return the variances for error bars. The ``evident`` families have earned their penalty."""
    scales = fit.scales.copy()
    freedom = fit.families[FREEDOM] * (scales > 0)

    def student(freedom: float) -> float:
        return float(stdtrit(max(freedom, _FEWEST), 0.975) / _Z) ** 2

    if evident[PHASES] and evident[AMPLITUDES]:
        # Errors of both kinds tend to be alike in size, and the phases may look small by chance.
        both = [AMPLITUDES, PHASES]
        pooled = scales[both] @ freedom[both] / max(freedom[both].sum(), _FEWEST)
        scales[PHASES] = max(scales[PHASES] * student(freedom[PHASES]), pooled)
    elif evident[PHASES] or freedom[PHASES] > _FEWEST:
        scales[PHASES] *= student(freedom[PHASES])
    if evident[PATTERNS]:  # The gains and the angles have taken a part of E.
        left = max(freedom[PATTERNS] - freedom[AMPLITUDES] - freedom[PHASES] - fit.count, _FEWEST)
        scales[PATTERNS] *= student(left) * max(freedom[PATTERNS] / left, 1)
    # E's prior divides it between amplitude and phase, but errors of position are all phase.
    scales[PATTERNS] *= 2
    return scales


def standard_errors(fit: Hypothesis) -> np.ndarray:
    """Return those of the directions ``(K, 4)``.

    A source that moves, or comes from one direction at a time, is seen at the mean of its
    directions weighted by its power. That wanders four times as much as a Gaussian field's.
    """
    errors = fit.deviations[:, :4].copy()
    wander = fit.spreads * math.sqrt(2 / (fit.observation.snapshots or fit.outcome.snapshots))
    errors[:, :2] = np.hypot(errors[:, :2], wander[:, None])
    return errors


def doubts_of(fit: Hypothesis, counted: bool) -> Doubt:
    """Return the doubts about a fit. ``counted`` says that the number of sources was given."""
    if not math.isfinite(fit.outcome.evidence):
        return Doubt.UNEXPLAINED
    doubts = _about_the_array(fit)
    if not counted and not doubts & WIRING and _is_unverifiable(fit):
        narrowed = fit.observation.layout.is_narrowed
        doubts |= Doubt.TOO_MANY_SOURCES | (Doubt.UNEXPLAINED if narrowed else 0)
    return doubts


def _about_the_array(fit: Hypothesis) -> Doubt:
    layout, scales, axis = fit.observation.layout, fit.scales, fit.free_axis
    main, doubts = fit.powers > STRONG * fit.powers.max(initial=0), Doubt(0)
    # Within the Fraunhofer distance, 2 D^2 / wavelength.
    if axis == CURVATURE and (fit.directions[main, axis] * 8 * layout.radius**2 > 1).any():
        doubts |= Doubt.NEAR_SOURCE
    if axis == SHRINKAGE and (fit.directions[main, axis] < -_WRONG_SCALE).any():
        doubts |= Doubt.WRONG_WAVELENGTH
    # A fault in the wiring shows as large errors, as coherent ghosts, or as no fit at all.
    worst = 0.0
    if fit.has_errors:
        ratios = (fit.responses * fit.outcome.columns.conj())[:, main] * fit.gains[:, None]
        worst = np.abs(np.angle(ratios * ratios.sum(0).conj())).max(initial=0)
    lost = fit.outcome.snapshots < min(2 * len(fit.errors), fit.observation.most)
    if (worst > _SUSPECT or fit.count > fit.waveforms or lost) and (
        fault := wiring_fault(fit.observation)
    ):
        return fault
    phases = scales[PHASES] + scales[PATTERNS] / 2
    if phases > _MISMATCH**2 or scales[AMPLITUDES] > _AMPLITUDE_MISMATCH**2:
        doubts |= Doubt.ARRAY_MISMATCH
    return doubts


def _is_unverifiable(fit: Hypothesis) -> bool:
    """Whether more sources, or others, would give the same data."""
    sensors, count, power = len(fit.errors), fit.count, fit.powers.sum()
    noise = median(fit.noise.diagonal().real)
    # One source more would fit anything. On two sensors, a floor 10 dB down rules it out.
    if count >= sensors - 1 and (sensors > 2 or noise > power / 10):
        return True
    if count > fit.waveforms > 0 and 2 * count >= sensors + fit.waveforms:  # Wax and Ziskind 1989
        return True
    if not fit.has_field:
        return False
    levels = np.linalg.eigvalsh(fit.field)
    # Where the grid is narrow, a field may well be a source outside it.
    most = STRONG if fit.observation.layout.is_narrowed else _DOMINANT
    return bool(levels.mean() - levels[0] > max(most * power, noise / 2))


def _leftover(fit: Hypothesis) -> np.ndarray:
    """Return the covariance ``(M, M)`` outside the sources' span, less the model's."""
    scene, scales = fit.observation.scene, np.sqrt(fit.floors)
    noise = fit.outcome.diffuse + scene.noise * np.outer(scales, scales)
    outside = noise @ fit.outcome.projector
    return outside @ (scene.covariance - noise) @ outside.conj().T
