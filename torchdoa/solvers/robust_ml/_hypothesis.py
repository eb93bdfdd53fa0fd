"""One explanation of a covariance: its sources and faults, fitted, and the evidence for it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchdoa.kernels.robust import fit as kernel
from torchdoa.kernels.robust.fit import (
    AMPLITUDES,
    ANCHORED,
    CROSSTALK,
    FAMILY,
    FIELD,
    FLOORS,
    LEAST,
    MEAN,
    MOST,
    PATTERNS,
    PHASES,
    REACH,
    SCALE,
    SPREAD,
    STRAY,
    TOLL,
    VALUE,
    VARIANCE,
)
from torchdoa.kernels.robust.model import (
    CURVATURE,
    LOG_POWER,
    LOG_TAILS,
    LOG_VARIANCE,
    PER_SOURCE,
    SHRINKAGE,
    Scene,
)
from torchdoa.solvers.robust_ml._layout import Layout

# A toll is minus the log of the prior odds of a part of the model. These are of the families, in
# their order.
_FAMILY_TOLLS = 2.0, 2.0, 2.0, 2.0, 4.0, 3.0
_INEXACT_TOLL = 4.0  # that no model on offer is exact
_DEPARTURE_TOLL = 3.0  # that sources are near, or off the plane of the search
_SPREAD_TOLL = 1.0
_INDEPENDENT = 0.8  # the prior probability that a source is uncorrelated with stronger ones
_POWER_RANGE = 10.0  # a power's prior is uniform over this many natural logs
_USUAL_ERROR = 0.3  # relative errors of the response are seldom much larger
_ANGLE_PRIOR = 0.5  # radians. It damps steps where the data say little, and never pulls.
_LOCATED = 0.1  # rms radians of phase: the standard error of a source at the threshold
_QUIET = 0.05  # noise below this share of the power leaves the gains plain to see
# Above this share of noise, amplitudes would only serve to mimic the taper of an extended source.
_FAINT = 0.9
_WIDEST = math.radians(20)  # of a spread. Anything wider is a diffuse field.
_STEPS = 30


@dataclass(frozen=True, eq=False)
class Observation:
    """A covariance with a mean diagonal of 1, and the terms on which it is to be explained."""

    layout: Layout
    covariance: np.ndarray
    snapshots: float | None  # the independent ones, if known
    false_alarm: float
    noise: np.ndarray | None = None  # the shape of the receiver's noise, with a mean diagonal of 1

    @cached_property
    def scene(self) -> Scene:
        layout = self.layout
        noise = np.eye(layout.sensors, dtype=complex) if self.noise is None else self.noise
        fields = layout.fields[0]
        return Scene(self.covariance, layout.rates, layout.mixing, fields, noise, layout.axes)

    @property
    def most(self) -> float:
        return self.snapshots or 1e8

    @property
    def inexact_toll(self) -> float:
        return _INEXACT_TOLL if self.snapshots else 0.0

    @cached_property
    def logdet(self) -> float:
        """That of the covariance, or minus infinity if too few snapshots leave it singular."""
        if self.most < self.layout.sensors + 1:
            return -math.inf
        return float(np.linalg.slogdet(self.covariance)[1])

    @cached_property
    def floors(self) -> np.ndarray:
        """What the other sensors cannot predict of each ``(M,)``, which is nearly its noise."""
        noise, few = self.scene.noise, self.most <= 2 * self.layout.sensors
        loading = 0.0
        if few:  # They leave directions empty by chance, which the weaker eigenvalues fill.
            rank = min(int(self.most), len(noise))
            levels = np.linalg.eigvalsh(self.covariance)[::-1]
            loading = levels[rank // 2 : rank].mean() * rank / len(noise)
        precision = np.linalg.inv(self.covariance + loading * noise)
        usual = 1 if self.noise is None else np.linalg.inv(noise).diagonal().real
        return np.abs(usual / precision.diagonal().real)

    @cached_property
    def usual_floor(self) -> float:
        return float(np.sort(self.floors)[len(self.floors) // 2])

    @property
    def is_faint(self) -> bool:
        return self.usual_floor > _FAINT

    @cached_property
    def table(self) -> np.ndarray:
        """The parameters of the array and the noise at their starting values."""
        sensors, (fields, diffuse) = self.layout.sensors, self.layout.fields
        sizes = 1, sensors, sensors, sensors, diffuse, len(fields) - diffuse
        table = np.zeros((8, sum(sizes)))
        table[FAMILY] = np.repeat([-1, FLOORS, AMPLITUDES, PHASES, FIELD, CROSSTALK], sizes)
        table[REACH] = np.repeat([1.5, 1.5, 0.7, 0.7, np.inf, np.inf], sizes)
        table[VARIANCE, 1:], table[ANCHORED, 1:] = 1, 1
        table[LEAST], table[MOST] = -np.inf, np.inf
        table[VARIANCE, 0] = 9
        floors = np.log(self.floors)
        table[VALUE, 0] = floors.mean()
        table[VALUE, 1 : 1 + sensors] = floors - floors.mean()
        table[LEAST, 0] = min(floors.min() - 8, -20)
        return table

    @cached_property
    def source_table(self) -> np.ndarray:
        """The parameters ``(8, PER_SOURCE)`` of a far point source."""
        layout, table = self.layout, np.zeros((8, PER_SOURCE))
        table[FAMILY], table[LEAST], table[MOST] = -1, -np.inf, np.inf
        table[VARIANCE, : layout.axes] = _ANGLE_PRIOR**2
        table[LEAST, : layout.axes], table[MOST, : layout.axes] = layout.bounds[:, : layout.axes]
        nearest = 1 / max(layout.radius, 0.1)
        table[REACH] = *3 * [0.7 / layout.sharpness], nearest / layout.sharpness, 1.5, 1.5, 1.5
        table[LEAST, SHRINKAGE:LOG_TAILS] = -1, 0, -25
        table[MOST, SHRINKAGE:LOG_TAILS] = 0.9, 0.8 * nearest, 2 * math.log(_WIDEST)
        # Between a source that moves evenly (0.4) and a Gaussian spread (1).
        table[ANCHORED, LOG_TAILS : LOG_POWER + 1], table[MEAN, LOG_TAILS] = 1, math.log(0.65)
        return table

    def point_sources(self, directions: np.ndarray, departure: int | None = None) -> np.ndarray:
        """Return the tables ``(8, K, PER_SOURCE)`` of sources, with one more coordinate free."""
        tables = np.repeat(self.source_table[:, None], len(directions), axis=1)
        tables[VALUE, :, :4] = directions
        for axis in {departure, CURVATURE if self.layout.ranged else None} - {None}:
            tables[VARIANCE, :, axis] = (
                0.15 / self.layout.radius if axis == CURVATURE else 0.2
            ) ** 2
        return tables


class Hypothesis:
    """Sources and faults, fitted from a start. ``score`` is the log of their posterior odds.

    Args:
        emitters: the sources' parameters ``(8, K, PER_SOURCE)``.
        traits: ``(2, K)``, the kernel's table of sources; by default, of points.
        parent: the fit whose faults to start from.
        same_faults: whether to consider only the families that the parent has.
    """

    def __init__(
        self,
        observation: Observation,
        emitters: np.ndarray,
        traits: np.ndarray | None = None,
        parent: "Hypothesis | None" = None,
        same_faults: bool = False,
    ) -> None:
        self.observation, self.count = observation, emitters.shape[1]
        sensors, shared = observation.layout.sensors, observation.table
        self.table = np.concatenate([shared, emitters.reshape(8, -1)], axis=1)
        self.emitters = self.table[:, shared.shape[1] :].reshape(emitters.shape)
        self.traits = np.zeros((2, self.count)) if traits is None else np.array(traits, order="C")
        self.errors = np.zeros((sensors, self.count), complex)
        self.families = np.zeros((3, 6))
        noise = math.exp(2 * shared[VALUE, 0])
        self.families[SCALE] = 0.5, 0.02, 0.02, noise, noise, 0.01
        self.families[TOLL] = _FAMILY_TOLLS
        snapshots = 1000.0
        if parent is not None and math.isfinite(parent.outcome.evidence):
            self.table[VALUE, : shared.shape[1]] = parent.table[VALUE, : shared.shape[1]]
            np.copyto(self.families[SCALE], parent.scales, where=same_faults or parent.scales > 0)
            snapshots = 8 * parent.outcome.snapshots
        elif self.count and observation.usual_floor < _QUIET:
            # Errors would pass for noise at first, and then not seem worth their toll.
            logs = _log_gains(observation, self.directions)
            self.table[VALUE, 1 + sensors : 1 + 3 * sensors] = logs.ravel()
            self.scales[AMPLITUDES : PHASES + 1] += np.square(logs).mean(1)
        if observation.snapshots is None:
            snapshots = max(snapshots, 8.0 * sensors)
        if self.count < 2:  # The gains can give one source any response.
            self.families[SCALE, PATTERNS] = 0
        if observation.is_faint:
            self.scales[[AMPLITUDES, PATTERNS]] = 0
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
        arrays = self.table, self.families, self.traits, self.errors
        most, toll = float(self.observation.most), self.observation.inexact_toll
        terms = float(snapshots), most, logdet, toll, steps
        self.outcome = kernel.fit_rough_array(scene, *arrays, *terms)
        for name in "signals", "score":
            vars(self).pop(name, None)

    @property
    def scales(self) -> np.ndarray:
        return self.families[SCALE]

    @property
    def directions(self) -> np.ndarray:
        return self.emitters[VALUE, :, :4]

    @property
    def gains(self) -> np.ndarray:
        sensors = len(self.errors)
        logs = self.table[VALUE, 1 + sensors : 1 + 3 * sensors]
        return np.exp(logs[:sensors] + 1j * logs[sensors:])

    @property
    def floors(self) -> np.ndarray:
        return np.exp(self.table[VALUE, 0] + self.table[VALUE, 1 : 1 + len(self.errors)])

    @property
    def noise(self) -> np.ndarray:
        """The covariance ``(M, M)`` of the receiver's noise and the diffuse field."""
        scene, gains, deviations = self.observation.scene, self.gains, np.sqrt(self.floors)
        return scene.noise * np.outer(deviations, deviations) + self.field * np.outer(
            gains, gains.conj()
        )

    @property
    def field(self) -> np.ndarray:
        """The covariance ``(M, M)`` of the diffuse field and the crosstalk, before the gains."""
        fields, start = self.observation.scene.fields, 1 + 3 * len(self.errors)
        return (fields.T @ self.table[VALUE, start : start + len(fields)]).T

    @property
    def is_ideal(self) -> bool:
        """Whether there is no fault in it, though its snapshots may be fewer than they seem."""
        return not (self.scales.any() or self.traits.any() or self.departure)

    @property
    def spreads(self) -> np.ndarray:
        """In radians, ``(K,)``."""
        return np.exp(self.emitters[VALUE, :, LOG_VARIANCE] / 2) * (self.traits[SPREAD] > 0)

    @property
    def departure(self) -> int | None:
        """The coordinate that is free beyond those of the search, if any."""
        layout = self.observation.layout
        for axis in range(layout.axes, CURVATURE + (not layout.ranged)):
            if self.emitters[VARIANCE, :, axis].any():
                return axis
        return None

    @property
    def is_inexact(self) -> bool:
        return self.outcome.snapshots < self.observation.most

    @cached_property
    def signals(self) -> tuple[np.ndarray, np.ndarray]:
        """P, and the covariance of the noise in the waveforms' estimates: ``(K, K)`` each."""
        unmixing = self.outcome.unmixing
        adjoint = unmixing.conj().T
        return (unmixing * np.maximum(self.outcome.levels - 1, 0)) @ adjoint, unmixing @ adjoint

    @property
    def powers(self) -> np.ndarray:
        return self.signals[0].diagonal().real

    @property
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
        toll = sum(toll for toll, scale in zip(_FAMILY_TOLLS, scales, strict=True) if scale)
        toll += (scales[AMPLITUDES] + scales[PHASES] + scales[PATTERNS]) / (2 * _USUAL_ERROR**2)
        toll += observation.inexact_toll * self.is_inexact
        if self.count:
            toll += _DEPARTURE_TOLL * (self.departure is not None) + self._source_tolls()
            toll += _signal_occam(*self.signals, outcome.snapshots)
        if self.count > 1:
            # A source far stronger than its own beam is cancelled by another, which is rare.
            gram = outcome.columns.conj().T @ outcome.columns
            beams = ((gram @ self.signals[0]) * gram.T).real.sum(1) / gram.diagonal().real ** 2
            toll += 5 * math.log(max((self.powers / np.maximum(beams, 1e-30)).max() / 3, 1))
        return outcome.evidence - toll if math.isfinite(toll) else -math.inf

    def _source_tolls(self) -> float:
        layout, total = self.observation.layout, 0.0
        # Noise reaches a Bayes factor of 1 in about 3 % of trials, and rarer in proportion.
        each = math.log(0.03 / self.observation.false_alarm) + layout.log_span
        each -= layout.axes * math.log(_ANGLE_PRIOR * math.sqrt(2 * math.pi))
        columns = self.directions[:, :2], self.deviations[:, 0], self.spreads, self.traits[STRAY]
        for direction, deviation, spread, stray in zip(*(c.tolist() for c in columns), strict=True):
            if stray:
                continue
            # The prior is uniform in beamwidths, of which a line has few towards its ends.
            rate = layout.sharpness_at(*direction)
            total += each - math.log(max(rate / layout.sharpness, 0.05))
            # Laplace's approximation flatters a source that could be anywhere in a beam.
            total += 2 * math.log(max(deviation * rate / _LOCATED, 1))
            total += _SPREAD_TOLL * (spread > 0)
        return total


def _log_gains(observation: Observation, directions: np.ndarray) -> np.ndarray:
    """Return the log amplitudes and phases ``(2, M)`` that best put the data in the sources' span.

    The residual is a quadratic form in the inverse gains (Friedlander and Weiss 1991).
    """
    atoms, identity = observation.layout.responses(directions), np.eye(observation.layout.sensors)
    outside = identity - atoms.T @ loaded_inverse(atoms.conj() @ atoms.T) @ atoms.conj()
    signal = observation.covariance - identity * observation.floors
    form = outside * signal.T + (0.003 + 3 * observation.usual_floor) * identity
    inverse = np.linalg.solve(form, np.ones(len(form)))
    logs = -np.log(inverse * np.conj(inverse.sum()))
    return np.array([(logs.real - logs.real.mean()).clip(-1, 1), logs.imag])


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
    return np.linalg.inv(matrix + np.diag(1e-13 * matrix.diagonal() + 1e-300))
