"""The error bars of the chosen hypothesis, and the reasons to doubt it."""

import itertools
import math

import numpy as np
from scipy.special import stdtrit

from torchdoa.kernels.robust.fit import (
    AMPLITUDES,
    CROSSTALK,
    FIELD,
    FREEDOM,
    PATTERNS,
    PHASES,
    TOLL,
)
from torchdoa.kernels.robust.model import CURVATURE, SHRINKAGE
from torchdoa.solvers.robust_ml._doubts import Doubt
from torchdoa.solvers.robust_ml._hypothesis import Hypothesis

# Errors of phase, in radians rms, beyond which an array is not the one described; and the error
# at one sensor beyond which a fault in the wiring is looked for.
_MISMATCH, _SUSPECT = math.radians(28), math.radians(25)
# What is unexplained may reach this share of the strongest source, as distortion does.
_UNEXPLAINED = 0.25
_WRONG_SCALE = 0.04  # of the wavelength


def polish(fit: Hypothesis) -> None:
    """Refit for the error bars, in place.

    The selection discounts all the snapshots where the model is not exact, and drops errors that
    are merely likely. Here what is unexplained becomes noise of a known shape, and those errors
    return. Their size is known from few numbers, so it is widened to Student's quantile.
    """
    observation, outcome = fit.observation, fit.outcome
    scene, snapshots = observation.scene, outcome.snapshots
    if fit.is_inexact and observation.snapshots:
        deviations, snapshots = np.sqrt(fit.floors), observation.snapshots
        trust = (1 - outcome.snapshots / snapshots) * (1 - len(deviations) / snapshots)
        shape = scene.noise + trust * leftover(fit) / np.outer(deviations, deviations)
        scene = scene._replace(noise=shape)
    if fit.is_inexact or fit.scales.any():
        kinds = [AMPLITUDES, PHASES, PATTERNS][: 2 + (fit.count > 1)]
        kinds = [PHASES] if observation.is_faint else kinds
        fit.scales[kinds] = np.maximum(fit.scales[kinds], 1e-3 * (fit.scales[kinds] == 0))
        fit.families[TOLL] = -np.inf
        fit.families[TOLL, kinds] = 1.0
        fit.refit(scene, snapshots, -math.inf)
    if fit.scales[[PHASES, PATTERNS]].any():
        learned, freedom = fit.scales.copy(), np.maximum(fit.families[FREEDOM], 1.5)
        fit.scales[[PHASES, PATTERNS]] *= (stdtrit(freedom[[PHASES, PATTERNS]], 0.975) / 1.96) ** 2
        fit.refit(scene, snapshots, -math.inf, steps=0)
        fit.scales[:] = learned


def standard_errors(fit: Hypothesis) -> np.ndarray:
    """Return those of the directions ``(K, 4)``.

    A source that moves, or comes from one direction at a time, is seen at the mean of its
    directions weighted by its power. That wanders four times as much as a Gaussian field's.
    """
    errors = fit.deviations[:, :4]
    wander = fit.spreads * math.sqrt(1.5 / (fit.observation.snapshots or fit.outcome.snapshots))
    errors[:, :2] = np.hypot(errors[:, :2], wander[:, None])
    return errors


def leftover(fit: Hypothesis) -> np.ndarray:
    """Return the covariance ``(M, M)`` outside the sources' span, less the model's."""
    scene, scales = fit.observation.scene, np.sqrt(fit.floors)
    noise = fit.outcome.diffuse + scene.noise * np.outer(scales, scales)
    outside = noise @ fit.outcome.projector
    return outside @ (scene.covariance - noise) @ outside.conj().T


def doubts_of(fit: Hypothesis, counted: bool) -> Doubt:
    """Return the doubts about a fit. ``counted`` says that the number of sources was given."""
    layout, sensors, doubts = fit.observation.layout, len(fit.errors), Doubt(0)
    if not math.isfinite(fit.outcome.evidence):
        return Doubt.UNEXPLAINED
    scales, powers, floors = fit.scales, fit.powers, fit.floors
    strongest, axis = powers.max(initial=0), fit.departure
    main = powers > _UNEXPLAINED * strongest
    if scales[[PHASES, PATTERNS]].any():
        doubts |= _wiring(fit, main)
        if not doubts and scales[PHASES] + scales[PATTERNS] / 2 > _MISMATCH**2:
            doubts |= Doubt.ARRAY_MISMATCH
    if scales[AMPLITUDES] > 1:
        doubts |= Doubt.ARRAY_MISMATCH
    # Within the Fraunhofer distance, 2 D^2 / wavelength.
    if axis == CURVATURE and (fit.directions[main, axis] * 8 * layout.radius**2 > 1).any():
        doubts |= Doubt.NEAR_SOURCE
    if axis == SHRINKAGE and (fit.directions[main, axis] < -_WRONG_SCALE).all():
        doubts |= Doubt.WRONG_WAVELENGTH

    noise = float(np.median(floors + fit.outcome.diffuse.diagonal().real))
    if fit.is_inexact:
        excess = np.linalg.eigvalsh(leftover(fit))[-1]
        chance = noise * ((1 + math.sqrt(sensors / (fit.observation.snapshots or 1e8))) ** 2 - 1)
        if excess > max(_UNEXPLAINED * sensors * strongest, 2 * chance, noise):
            doubts |= Doubt.UNEXPLAINED if fit.count else Doubt.TOO_MANY_SOURCES
    if not counted:
        # One source more would fit anything. On two sensors, a low noise floor rules it out.
        if fit.count >= sensors - 1 and (sensors > 2 or noise > 0.1 * strongest):
            doubts |= Doubt.TOO_MANY_SOURCES
        # Beyond this count, other sources with as few waveforms give the same data.
        edge = (1 + math.sqrt(sensors / fit.outcome.snapshots)) ** 2
        waveforms = np.count_nonzero(fit.outcome.levels > edge)
        if fit.count > waveforms > 0 and 2 * fit.count >= sensors + waveforms:
            doubts |= Doubt.TOO_MANY_SOURCES
        if (
            scales[[FIELD, CROSSTALK]].any()
            and _field_power(fit) > max(1.5 * powers.sum(), 0)
            and _field_power(fit) > 0.5 * noise
        ):
            doubts |= Doubt.TOO_MANY_SOURCES
    return doubts


def _field_power(fit: Hypothesis) -> float:
    """Return the power per sensor of the part of the diffuse noise that is not white."""
    levels = np.linalg.eigvalsh(fit.field)
    return float(levels.mean() - levels[0])


def _wiring(fit: Hypothesis, main: np.ndarray) -> Doubt:
    """Return the fault, if undoing one swap or one sign removes most of a large misfit."""
    layout, sensors = fit.observation.layout, len(fit.errors)
    actual = (fit.outcome.columns + fit.errors)[:, main]
    ratios = actual / np.where(
        (nominal := layout.responses(fit.directions[main]).T) == 0, 1, nominal
    )
    if not np.abs(np.angle(ratios * ratios.sum(0).conj())).max(initial=0) > _SUSPECT:
        return Doubt(0)
    suspects = np.argsort(-np.abs(ratios - ratios.mean(0)).max(1))[:6]
    basis = np.linalg.qr(actual)[0]
    repairs = [basis]
    for m in suspects:
        repairs.append(basis * np.where(np.arange(sensors) == m, -1, 1)[:, None])
    for pair in itertools.combinations(suspects, 2):
        repairs.append(basis.copy())
        repairs[-1][list(pair)] = basis[list(pair[::-1])]
    atoms = layout.atoms / np.linalg.norm(layout.atoms, axis=1, keepdims=True)
    misfits = 1 - np.square(np.abs(atoms.conj() @ np.array(repairs))).sum(2)
    owners = np.abs(atoms.conj() @ nominal).argmax(1)
    totals = sum(misfits[:, owners == k].min(1, initial=1) for k in range(nominal.shape[1]))
    best = int(np.argmin(totals))
    # By chance, one of the repairs leaves a share s of n real numbers with probability s^(n / 2).
    freedom = nominal.shape[1] * (sensors - nominal.shape[1] - 1)
    share = max(totals[best], 0) / max(totals[0], 1e-12)  # type: ignore[index]
    if share > min(0.4, (0.02 / len(repairs)) ** (2 / max(freedom, 1))):
        return Doubt(0)
    return Doubt.FLIPPED_CHANNEL if best <= len(suspects) else Doubt.SWAPPED_CHANNELS
