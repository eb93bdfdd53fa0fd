"""Fisher scoring on the posterior, while the widths of the priors are learned from the data.

Nuisance parameters come in families that share a prior variance. Each variance moves to where
the evidence is stationary (MacKay 1992), and a family that does not earn its penalty is dropped.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.interpreter import Interpretable
from torchdoa.kernels.robust.algebra import adjoint, inner, inverse, product, whitener
from torchdoa.kernels.robust.model import LOG_POWER, PER_SOURCE, Point, Scene, evaluate
from torchdoa.kernels.robust.scoring import (
    cross_block,
    noise_block,
    noise_projector,
    probable_errors,
    slopes,
)
from torchdoa.kernels.runtime import allocating, kernel

# The rows of the table of parameters. A parameter with no variance is held where it is. One that
# is not anchored has its prior's mean wherever it is, which charges the evidence but never pulls.
VALUE, MEAN, VARIANCE, ANCHORED, FAMILY, REACH, LEAST, MOST = range(8)
# The families. The variance of a parameter in one is a factor on the family's.
FLOORS, AMPLITUDES, PHASES, FIELD, CROSSTALK, PATTERNS = range(6)
# The rows of the table of families.
SCALE, PENALTY, FREEDOM = range(3)
# The rows of the table of sources: 1 if it is spread, and the variance of its column of E
# if that is not the family's. Such a column is no plane wave, and is not drawn towards one.
SPREAD, UNSTRUCTURED = range(2)

_TOLERANCE = 0.15  # a step that promises less log-likelihood than this is the last
_PATIENCE = 8  # steps after which the priors are judged, even far from a maximum


class Outcome(NamedTuple):
    evidence: float  # the log of the marginal likelihood, given P
    misfit: float
    snapshots: float  # how many the residual is worth
    steps: int
    free: np.ndarray  # (n,): the parameters that were fitted
    posterior: np.ndarray  # (n, n): their covariance
    columns: np.ndarray  # (M, K): G A
    beams: np.ndarray
    levels: np.ndarray
    unmixing: np.ndarray
    projector: np.ndarray
    diffuse: np.ndarray


@Interpretable
@kernel
def fit_rough_array(
    scene: Scene,
    table: np.ndarray,
    families: np.ndarray,
    sources: np.ndarray,
    errors: np.ndarray,
    snapshots: float,
    most: float,
    logdet: float,
    penalty: float,
    steps: int,
) -> Outcome:
    """Improve ``table``, ``families``, ``sources`` and E = ``errors`` in place.

    If ``logdet``, that of the sample covariance, is finite, the covariance is taken as Wishart
    with an unknown number of snapshots up to ``most``: fewer where the model is not exact, if
    that gains more than ``penalty``.
    """
    (sensors, count), spread = errors.shape, sources[SPREAD]
    values, scales = table[VALUE], families[SCALE]
    point, settled, taken = evaluate(scene, values, errors, spread), False, 0
    while True:
        # Scoring is slow to correct a noise level that is far off, but it has a closed form.
        ratio = inner(point.precision, scene.covariance)
        for k in range(count):
            ratio -= point.levels[k]
        ratio /= sensors - count
        if taken <= _PATIENCE and steps and abs(math.log(ratio)) > 0.3:
            moved = values.copy()
            moved[0] = max(values[0] + math.log(ratio), table[LEAST, 0])
            for j in range(1 + 3 * sensors, 1 + 3 * sensors + len(scene.fields)):
                moved[j] *= ratio
            trial = evaluate(scene, moved, errors, spread)
            if trial.misfit < point.misfit:
                point, settled = trial, False
                for j in range(len(values)):
                    values[j] = moved[j]
        free, precisions = _free(table, scales)
        size, projector = len(free), noise_projector(point)
        variances, offsets = sources[UNSTRUCTURED].copy(), errors.copy()
        for k in range(count):
            variances[k] = variances[k] or scales[PATTERNS]
            for m in range(sensors if sources[UNSTRUCTURED, k] else 0):
                offsets[m, k] = 0
        change = slopes(scene, point, values, spread, free)
        information = noise_block(scene, point, change, projector, snapshots)
        cross = cross_block(
            scene, point, change, projector, snapshots, offsets, variances, information
        )
        hessian, score, occam = np.empty((size, size)), np.empty(size), cross.occam
        for i in range(size):
            for j in range(size):
                hessian[i, j] = information[i, j]
            hessian[i, i] = hessian[i, i] * (1 + 1e-12) + precisions[i]
            offset = table[ANCHORED, free[i]] * (values[free[i]] - table[MEAN, free[i]])
            score[i] = information[size, i] - precisions[i] * offset
            occam -= math.log(precisions[i]) / 2
        posterior, logarithm = inverse(hessian)
        step, decrement, length = np.zeros(size), 0.0, 1.0
        for i in range(size):
            for j in range(size):
                step[i] += posterior[i, j] * score[j]
            decrement += step[i] * score[i] / 2
            length = min(length, table[REACH, free[i]] / abs(step[i]))
        cost = snapshots * point.misfit + _penalty(
            table, values, free, precisions, errors, sources, scales[PATTERNS]
        )
        if settled or taken >= steps or not logarithm + cost < math.inf:
            break

        # P absorbs a common amplitude. Left free, it would drift so as to make E look small.
        common = 0.0
        for i in range(size):
            common += step[i] / sensors if table[FAMILY, free[i]] == AMPLITUDES else 0.0
        for i in range(size):
            step[i] -= common if table[FAMILY, free[i]] == AMPLITUDES else 0.0
        level = values[0]
        target, before, taken = probable_errors(cross, step), cost, taken + 1
        for _ in range(6):
            moved, changed = values.copy(), errors.copy()
            for i in range(size):
                j = free[i]
                moved[j] = min(max(values[j] + length * step[i], table[LEAST, j]), table[MOST, j])
            for m in range(sensors):
                for k in range(count):
                    changed[m, k] += length * (target[m, k] - offsets[m, k])
            trial = evaluate(scene, moved, changed, spread)
            after = snapshots * trial.misfit + _penalty(
                table, moved, free, precisions, changed, sources, scales[PATTERNS]
            )
            if after < cost:
                point, cost = trial, after
                for j in range(len(values)):
                    values[j] = moved[j]
                for m in range(sensors):
                    for k in range(count):
                        errors[m, k] = changed[m, k]
                break
            length *= 0.3
        # The priors are judged only near a maximum, or where none is within reach.
        near = decrement + before - cost < 6 + size / 2 or taken > _PATIENCE
        near = near and (abs(values[0] - level) < 0.3 or taken > _PATIENCE)
        settled = near and before - cost < _TOLERANCE * (1 + size / 4)
        drift = _learn(table, families, free, precisions, hessian, posterior, near)
        if scales[PATTERNS] > 0:
            arguments = point, projector, snapshots, cross.occam, cross.freedom, near
            drift = max(drift, _learn_patterns(families, sources, errors, *arguments))
        dropped = drift == math.inf
        if near and logdet > -math.inf:
            fitted = count**2 + cross.freedom + size
            for i in range(size):
                fitted -= posterior[i, i] * precisions[i]
            worth = _worth(point.misfit - logdet - sensors, fitted, sensors, most)
            surplus = most / worth - 1
            if (sensors**2 - fitted) * (surplus - math.log1p(surplus)) / 2 < penalty:
                worth = most
            drift, snapshots = max(drift, abs(math.log(worth / snapshots)) * sensors), worth
        for k in range(count):
            if spread[k] > 0:  # A spread's power is drawn towards its source's.
                power, j = 1e-12, len(values) - PER_SOURCE * (count - k) + LOG_POWER
                for i in range(count):
                    power += abs(point.unmixing[k, i]) ** 2 * max(point.levels[i] - 1, 0.0)
                shift = min(max(math.log(power) - table[MEAN, j], -0.3), 0.3)
                table[MEAN, j], drift = table[MEAN, j] + shift, max(drift, 5 * abs(shift))
        if dropped:
            previous, point = point, evaluate(scene, values, errors, spread)
            if not point.misfit < math.inf:
                # What is left of the fields is no covariance, so they start again from white noise.
                for j in range(1 + 3 * sensors, 1 + 3 * sensors + len(scene.fields)):
                    values[j] = 0
                values[0] -= math.log((previous.precision[0, 0] * previous.receiver[0, 0]).real)
                point = evaluate(scene, values, errors, spread)
        settled = settled and drift < 1.4

    evidence = -cost - occam - logarithm / 2
    if logdet > -math.inf:
        evidence += snapshots * (logdet + sensors * math.log(snapshots))
        for m in range(sensors):
            evidence -= math.lgamma(snapshots - m)
    return Outcome(
        evidence, point.misfit, snapshots, taken, free, posterior, point.columns, point.beams,
        point.levels, point.unmixing, projector, point.diffuse,
    )  # fmt: skip


@allocating
def _free(table: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the parameters to fit, and the precisions of their priors."""
    free, precisions, size = np.full(table.shape[1], -1), np.empty(table.shape[1]), 0
    for j in range(table.shape[1]):
        family = int(table[FAMILY, j])
        variance = table[VARIANCE, j] * (scales[family] if family >= 0 else 1.0)
        if variance > 0:
            free[size], precisions[size], size = j, 1 / variance, size + 1
    return free[:size], precisions[:size]


@allocating
def _penalty(
    table: np.ndarray,
    values: np.ndarray,
    free: np.ndarray,
    precisions: np.ndarray,
    errors: np.ndarray,
    sources: np.ndarray,
    variance: float,
) -> float:
    """Return minus the log of the prior density, but for its normalisation."""
    total = 0.0
    for i in range(len(free)):
        j = free[i]
        total += table[ANCHORED, j] * precisions[i] * (values[j] - table[MEAN, j]) ** 2 / 2
    for k in range(errors.shape[1] if variance > 0 else 0):
        for m in range(0 if sources[UNSTRUCTURED, k] else len(errors)):
            total += (errors[m, k].real ** 2 + errors[m, k].imag ** 2) / variance
    return total


@allocating
def _learn(
    table: np.ndarray,
    families: np.ndarray,
    free: np.ndarray,
    precisions: np.ndarray,
    hessian: np.ndarray,
    posterior: np.ndarray,
    near: bool,
) -> float:
    """Update the families' variances. Return the largest change, infinite if one was dropped.

    The evidence that a family adds is the ratio of its prior and posterior densities at zero
    (Savage and Dickey). Two families may each be spare only because of the other, so one goes at
    a time, beside those that would add nothing even with all else held fixed.
    """
    values, size = table[VALUE], len(free)
    drift, worst, least, dropped = 0.0, -1, 0.0, 0
    for family in range(PATTERNS):
        start, stop = size, 0
        for i in range(size):
            if table[FAMILY, free[i]] == family:
                start, stop = min(start, i), i + 1
        if stop == 0:
            continue
        block = np.empty((stop - start, stop - start))
        energy = freedom = alone = gain = 0.0
        for i in range(start, stop):
            energy += values[free[i]] ** 2 * precisions[i]
            freedom += 1 - posterior[i, i] * precisions[i]
            gain += math.log(precisions[i]) / 2
            for j in range(start, stop):
                block[i - start, j - start] = posterior[i, j]
                alone += values[free[i]] * hessian[i, j] * values[free[j]] / 2
        white, logarithm = whitener(block)
        for i in range(stop - start):
            score = 0.0
            for j in range(i + 1):
                score += white[i, j] * values[free[start + j]]
            gain += score**2 / 2
        gain += logarithm / 2 - families[PENALTY, family]
        families[FREEDOM, family] = freedom
        ratio = min(max(energy / max(freedom, 1e-9), 0.01 if near else 0.5), 100.0)
        families[SCALE, family] *= ratio
        drift = max(drift, abs(math.log(ratio)) * math.sqrt(max(freedom, 0.0)))
        if near and alone - freedom / 2 < families[PENALTY, family]:
            dropped |= 1 << family
        elif near and gain < least and ratio > 0.3:
            worst, least = family, gain
    if worst >= 0 and not dropped:
        dropped = 1 << worst
    for j in free:
        family = int(table[FAMILY, j])
        if family >= 0 and dropped >> family & 1:
            values[j], families[SCALE, family], drift = 0.0, 0.0, math.inf
    return drift


@allocating
def _learn_patterns(
    families: np.ndarray,
    sources: np.ndarray,
    errors: np.ndarray,
    point: Point,
    projector: np.ndarray,
    snapshots: float,
    occam: float,
    freedom: float,
    near: bool,
) -> float:
    """Update the variance of E, like ``_learn``."""
    (sensors, count), scales = errors.shape, families[SCALE]
    shifts, energy, gain = errors.copy(), 0.0, -occam
    for k in range(count):
        if sources[UNSTRUCTURED, k]:
            freedom, gain = freedom - 2 * (sensors - count), math.inf
        for m in range(sensors):
            shifts[m, k] *= sources[UNSTRUCTURED, k] == 0
            energy += shifts[m, k].real ** 2 + shifts[m, k].imag ** 2
    # What the likelihood would lose without E, were nothing else to make up for it.
    lost = product(adjoint(point.unmixing), adjoint(shifts))
    for k in range(count):
        level = max(point.levels[k], 1.0)
        for m in range(sensors):
            lost[k, m] *= (level - 1) / math.sqrt(level)
    gain += snapshots * inner(lost, product(lost, projector)) + energy / scales[PATTERNS]
    families[FREEDOM, PATTERNS] = freedom
    if near and (gain < families[PENALTY, PATTERNS] or freedom < 0.5):
        scales[PATTERNS] = 0.0
        for m in range(sensors):
            for k in range(count):
                errors[m, k] -= shifts[m, k]
        return math.inf
    if not (energy > 0 and freedom > 0):
        return 0.0
    ratio = min(max(2 * energy / freedom / scales[PATTERNS], 0.01 if near else 0.5), 100.0)
    scales[PATTERNS] *= ratio
    return abs(math.log(ratio)) * math.sqrt(freedom)


@allocating
def _worth(excess: float, fitted: float, sensors: int, most: float) -> float:
    """Return the most probable number of snapshots of a Wishart matrix, up to ``most``.

    ``excess`` is its divergence from a model that has ``fitted`` that many numbers to it.
    """
    low, high = sensors - 0.5, most
    for _ in range(12):
        snapshots = math.sqrt(low * high)
        expected = -fitted / (2 * snapshots)
        for m in range(sensors):
            expected -= math.log1p(-(m + 0.5) / snapshots)
        if expected > excess:
            low = snapshots
        else:
            high = snapshots
    return high
