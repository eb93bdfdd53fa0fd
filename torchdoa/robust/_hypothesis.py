"""One explanation of a covariance: its sources and faults, fitted, and the evidence for it."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import zgetrf, zgetri

from torchdoa.kernels.robust import fit as kernel
from torchdoa.kernels.robust.fit import (
    AMPLITUDES,
    CROSSTALK,
    FIELD,
    PATTERNS,
    PENALTY,
    PHASES,
    SCALE,
    SPREAD,
    VALUE,
    VARIANCE,
)
from torchdoa.kernels.robust.model import (
    CURVATURE,
    LOG_VARIANCE,
    PER_SOURCE,
    Scene,
)
from torchdoa.robust._observation import ANGLE_PRIOR, Observation

# A penalty is minus the log of the prior odds of a part of the model. These are of the families, in
# their order.
_FAMILY_PENALTIES = 2.0, 2.0, 2.0, 2.0, 4.0, 3.0
_FREE_AXIS_PENALTY = 4.0  # that sources are near, or off the plane of the search
_SPREAD_PENALTY = 1.0
# A source with this many times the sensors' power is cancelled by another, which is rare. Above it,
# the prior odds fall with this power.
_CANCELLING, _CANCELLING_DECAY = 3.0, 5.0
# A move is tried if it promises this much log-likelihood, as a source costs more.
WORTH_TRYING = 4.0
_INDEPENDENT = 0.8  # the prior probability that a source is uncorrelated with stronger ones
_POWER_RANGE = 10.0  # a power's prior is uniform over this many natural logs
_USUAL_ERROR = 0.3  # relative errors of the response are seldom much larger
_QUIET = 0.05  # noise below this share of the power leaves the gains plain to see
# The families start with variances as large as is usual, the fields' over the noise's square.
_START_SCALES = 0.5, 0.02, 0.02, 1.0, 1.0, 0.01
# A fit starts with enough snapshots for faults to matter: these, or this many times its parent's.
_START_SNAPSHOTS, _HEADROOM = 1000.0, 8.0
_STEPS = 20
_SAME_PLACE = 0.2  # rms radians of phase, within which a fit would end where it is

_entry: Any = None


class Hypothesis:
    """Sources and faults, fitted from a start. ``score`` is the log of their posterior odds.

    Args:
        emitters: the sources' parameters ``(8, K, PER_SOURCE)``.
        shapes: ``(2, K)``, the kernel's table of sources; by default, of points.
        parent: the fit whose faults to start from.
    """

    def __init__(
        self,
        observation: Observation,
        emitters: np.ndarray,
        shapes: np.ndarray | None = None,
        parent: "Hypothesis | None" = None,
    ) -> None:
        self.observation, self.count = observation, emitters.shape[1]
        sensors, shared = observation.layout.sensors, observation.table
        self.table = np.concatenate([shared, emitters.reshape(8, -1)], axis=1)
        self.emitters = self.table[:, shared.shape[1] :].reshape(emitters.shape)
        self.shapes = np.zeros((2, self.count)) if shapes is None else np.array(shapes, order="C")
        self.errors = np.zeros((sensors, self.count), complex)
        self.families = np.zeros((3, 6))
        noise = math.exp(2 * shared[VALUE, 0])
        self.families[SCALE] = np.multiply(_START_SCALES, (1, 1, 1, noise, noise, 1))
        self.families[PENALTY] = _FAMILY_PENALTIES
        snapshots = _START_SNAPSHOTS
        if parent is not None and math.isfinite(parent.outcome.evidence):
            self.table[VALUE, : shared.shape[1]] = parent.table[VALUE, : shared.shape[1]]
            np.copyto(self.families[SCALE], parent.scales, where=parent.scales > 0)
            snapshots = _HEADROOM * parent.outcome.snapshots
        elif self.count and observation.usual_floor < _QUIET:
            # Errors would pass for noise at first, and then not seem worth their penalty.
            logs = _log_gains(observation, self.directions)
            self.table[VALUE, 1 + sensors : 1 + 3 * sensors] = logs.ravel()
            self.scales[AMPLITUDES : PHASES + 1] += np.square(logs).sum(1) / sensors
        if observation.snapshots is None:
            snapshots = max(snapshots, _HEADROOM * sensors)
        if self.count < 2:  # The gains can give one source any response.
            self.families[SCALE, PATTERNS] = 0
        if observation.is_faint:
            self.scales[[AMPLITUDES, PATTERNS]] = 0
        if sensors == 2:  # Their one correlation is a source's, if it is anything.
            self.scales[[FIELD, CROSSTALK]] = 0
        if not self.count:
            self.families[SCALE, AMPLITUDES : PHASES + 1] = 0
            self.table[VALUE, 1 + sensors : 1 + 3 * sensors] = 0
        exact = observation.logdet == -math.inf
        self.refit(
            observation.scene,
            observation.most if exact else min(snapshots, observation.most),
            observation.logdet,
        )

    def refit(self, scene: Scene, snapshots: float, logdet: float, steps: int = _STEPS) -> None:
        arrays = self.table, self.families, self.shapes, self.errors
        most, penalty = float(self.observation.most), self.observation.inexact_penalty
        terms = float(snapshots), most, logdet, penalty, steps
        self.outcome = _fit(scene, *arrays, *terms)
        for name in (
            "signals",
            "score",
            "gains",
            "noise",
            "deviations",
            "waveforms",
            "spreads",
            "powers",
        ):
            vars(self).pop(name, None)

    def __copy__(self) -> "Hypothesis":
        twin = object.__new__(Hypothesis)
        vars(twin).update(vars(self))
        twin.table, twin.families, twin.errors = (
            self.table.copy(),
            self.families.copy(),
            self.errors.copy(),
        )
        twin.emitters = twin.table[:, self.observation.table.shape[1] :].reshape(
            self.emitters.shape
        )
        return twin

    def lies_at(self, directions: np.ndarray) -> bool:
        """Whether its sources are those at ``directions`` ``(K, 4)``, in any order."""
        if len(directions) != self.count or not self.count:
            return len(directions) == self.count
        apart = (self.directions[:, None, :2] - directions[:, :2] + math.pi) % math.tau - math.pi
        is_near = np.abs(apart).max(2) * self.observation.layout.sharpness < _SAME_PLACE
        return bool(is_near.any(0).all() and is_near.any(1).all())

    @property
    def scales(self) -> np.ndarray:
        return self.families[SCALE]

    @property
    def directions(self) -> np.ndarray:
        return self.emitters[VALUE, :, :4]

    @cached_property
    def gains(self) -> np.ndarray:
        sensors = len(self.errors)
        logs = self.table[VALUE, 1 + sensors : 1 + 3 * sensors]
        return np.exp(logs[:sensors] + 1j * logs[sensors:])

    @property
    def floors(self) -> np.ndarray:
        return np.exp(self.table[VALUE, 0] + self.table[VALUE, 1 : 1 + len(self.errors)])

    @cached_property
    def noise(self) -> np.ndarray:
        """The covariance ``(M, M)`` of the receiver's noise and the diffuse field."""
        return self.receiver + self.field * np.outer(self.gains, self.gains.conj())

    @property
    def receiver(self) -> np.ndarray:
        """The covariance ``(M, M)`` of the receiver's own noise."""
        deviations = np.sqrt(self.floors)
        return self.observation.scene.noise * np.outer(deviations, deviations)

    @property
    def field(self) -> np.ndarray:
        """The covariance ``(M, M)`` of the diffuse field and the crosstalk, before the gains."""
        fields, start = self.observation.scene.fields, 1 + 3 * len(self.errors)
        return (fields.T @ self.table[VALUE, start : start + len(fields)]).T

    @property
    def is_ideal(self) -> bool:
        """Whether there is no fault in it, though its snapshots may be fewer than they seem."""
        return not (self.scales.any() or self.shapes.any() or self.free_axis)

    @cached_property
    def spreads(self) -> np.ndarray:
        """In radians, ``(K,)``."""
        return np.exp(self.emitters[VALUE, :, LOG_VARIANCE] / 2) * (self.shapes[SPREAD] > 0)

    @property
    def free_axis(self) -> int | None:
        """The coordinate that is free beyond those of the search, if any."""
        layout = self.observation.layout
        for axis in range(layout.axes, CURVATURE + (not layout.ranged)):
            if self.emitters[VARIANCE, :, axis].any():
                return axis
        return None

    @property
    def responses(self) -> np.ndarray:
        """G A + E, ``(M, K)``."""
        return self.outcome.columns + self.errors

    @cached_property
    def waveforms(self) -> int:
        """The rank of P: how many beams rise further above the noise than chance lifts any."""
        edge = (1 + math.sqrt(len(self.errors) / self.outcome.snapshots)) ** 2
        return sum(level > edge for level in self.outcome.levels.tolist())

    @property
    def has_errors(self) -> bool:
        return bool(self.scales[AMPLITUDES] or self.scales[PHASES] or self.scales[PATTERNS])

    @property
    def has_field(self) -> bool:
        return bool(self.scales[FIELD] or self.scales[CROSSTALK])

    @property
    def is_inexact(self) -> bool:
        return self.outcome.snapshots < self.observation.most

    @cached_property
    def signals(self) -> tuple[np.ndarray, np.ndarray]:
        """P, and the covariance of the noise in the waveforms' estimates: ``(K, K)`` each."""
        unmixing = self.outcome.unmixing
        adjoint = unmixing.conj().T
        return (unmixing * np.maximum(self.outcome.levels - 1, 0)) @ adjoint, unmixing @ adjoint

    @cached_property
    def powers(self) -> np.ndarray:
        return self.signals[0].diagonal().real

    @cached_property
    def deviations(self) -> np.ndarray:
        """The standard errors ``(K, PER_SOURCE)`` of the sources' parameters."""
        variances = np.zeros(self.table.shape[1])
        variances[self.outcome.free] = self.outcome.posterior.diagonal()
        return np.sqrt(variances[len(variances) - PER_SOURCE * self.count :]).reshape(
            -1, PER_SOURCE
        )

    @cached_property
    def score(self) -> float:
        observation, outcome, scales = self.observation, self.outcome, self.scales.tolist()
        if not math.isfinite(outcome.evidence):
            return -math.inf
        penalty = sum(
            penalty for penalty, scale in zip(_FAMILY_PENALTIES, scales, strict=True) if scale
        )
        penalty += (scales[AMPLITUDES] + scales[PHASES] + scales[PATTERNS]) / (2 * _USUAL_ERROR**2)
        penalty += observation.inexact_penalty * self.is_inexact
        if self.count:
            penalty += _FREE_AXIS_PENALTY * (self.free_axis is not None) + self._source_penalties()
            penalty += _signal_occam(*self.signals, outcome.snapshots)
            penalty += _CANCELLING_DECAY * math.log(max(self.powers.max() / _CANCELLING, 1))
        return outcome.evidence - penalty if math.isfinite(penalty) else -math.inf

    def _source_penalties(self) -> float:
        layout = self.observation.layout
        # Noise reaches a Bayes factor of 1 in about 3 % of trials, and rarer in proportion.
        each = math.log(0.03 / self.observation.false_alarm) + math.log(layout.view)
        each -= layout.axes * math.log(ANGLE_PRIOR * math.sqrt(2 * math.pi))
        spread, unstructured = np.count_nonzero(self.shapes, axis=1).tolist()
        return each * (self.count - unstructured) + _SPREAD_PENALTY * spread


def _fit(*arguments: Any) -> kernel.Outcome:
    """Call the kernel. Its types are always the same, and take long to look up."""
    global _entry
    _entry = _entry or kernel.fit_rough_array.entry_point(*arguments)
    return (_entry or kernel.fit_rough_array)(*arguments)


def better(first: Hypothesis, second: Hypothesis) -> Hypothesis:
    return second if second.score > first.score else first


def _log_gains(observation: Observation, directions: np.ndarray) -> np.ndarray:
    """Return the log amplitudes and phases ``(2, M)`` that best put the data in the sources' span.

    The residual is a quadratic form in the inverse gains (Friedlander and Weiss 1991).
    """
    atoms, identity = observation.layout.responses(directions), np.eye(observation.layout.sensors)
    outside = identity - atoms.T @ loaded_inverse(atoms.conj() @ atoms.T) @ atoms.conj()
    signal = observation.covariance - identity * observation.floors
    form = outside * signal.T + (0.003 + 3 * observation.usual_floor) * identity
    inverse = loaded_inverse(form).sum(1)
    logs = -np.log(inverse * np.conj(inverse.sum()))
    return np.array([(logs.real - logs.real.sum() / len(logs)).clip(-1, 1), logs.imag])


def _signal_occam(signals: np.ndarray, noise: np.ndarray, snapshots: float) -> float:
    """Return the log of the factor by which the data narrowed P's prior, which the fit left out.

    Each source has a power, and is either independent of the stronger ones, or a regression on
    them with coefficients of order 1. Each real number of P costs at least what it gains by chance.
    """
    powers, total = signals.diagonal().real.tolist(), signals + noise
    order, occam = sorted(range(len(powers)), key=lambda k: -powers[k]), 0.0
    resolution = _POWER_RANGE * math.sqrt(snapshots / (2 * math.pi))
    for n, k in enumerate(order):
        own, stronger = total[k, k].real, order[:n]
        occam += max(math.log(max(resolution * powers[k] / own, 1)), 2)
        if not n:
            continue
        if n == 1:  # The same as below, without the cost of calling LAPACK.
            j = order[0]
            strengths, first = [powers[j]], total[j, j].real
            shared, predicted = abs(signals[j, k]) ** 2 / first, abs(total[j, k]) ** 2 / first
        else:
            block, links = (
                np.ix_(stronger, stronger),
                np.array([signals[stronger, k], total[stronger, k]]).T,
            )
            strengths = np.linalg.eigvalsh(signals[block]).tolist()
            shared, predicted = (links.conj() * (loaded_inverse(total[block]) @ links)).sum(0).real
        innovation = max(own - predicted, 1e-12 * own)
        independent = math.log(_INDEPENDENT) + snapshots * math.log(max(1 - shared / own, 1e-12))
        narrowed = sum(math.log1p(snapshots * max(s, 0) / innovation) for s in strengths)
        occam += max(-np.logaddexp(independent, math.log(1 - _INDEPENDENT) - narrowed), n)
    return occam


def loaded_inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a positive semidefinite matrix that may be singular to rounding."""
    size, loaded = len(matrix), matrix.astype(complex, order="C")
    if not size:
        return loaded
    loaded.ravel()[:: size + 1] = loaded.diagonal() * (1 + 1e-13) + 1e-300
    # NumPy's checks take longer than inverting a few sources, and raise where a fit has failed.
    return zgetri(*zgetrf(loaded)[:2])[0]
