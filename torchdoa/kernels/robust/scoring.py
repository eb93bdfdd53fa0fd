"""The gradient and Fisher information of the likelihood, with P and E integrated out.

With P free, a change of the model shows in two blocks of the covariance: between the sources'
beams and the noise subspace, and within the noise subspace. E moves only the first, by a
Kronecker product, so it costs K inverses of order M instead of one of order 2 M K.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.robust.algebra import adjoint, eigen, inner, inverse, product, transposed
from torchdoa.kernels.robust.model import PER_SOURCE, Point, Scene, emission
from torchdoa.kernels.runtime import allocating

_STEP = 1e-7  # of the differences in a source's parameters


class Slopes(NamedTuple):
    """How the model changes with each of n parameters."""

    columns: np.ndarray  # (n, M): the change of the column of B that ``owners`` names, if any
    owners: np.ndarray  # (n,): that source, or -1
    sensors: np.ndarray  # (n,): the sensor m of a change e_m v^H + v e_m^H of Q, or -1
    vectors: np.ndarray  # (n, M): that v
    factors: np.ndarray  # (n,): the relative change of that sensor's gain
    slots: np.ndarray  # (n,): the place in ``matrices`` of any other change of Q, or -1
    matrices: np.ndarray


@allocating
def slopes(
    scene: Scene, point: Point, values: np.ndarray, spread: np.ndarray, free: np.ndarray
) -> Slopes:
    """Differentiate the model in the parameters whose indices are ``free``."""
    size, sensors, gains = len(free), len(point.gains), point.gains
    first = 1 + 3 * sensors + len(scene.fields)
    owners, rows, slots = np.full(size, -1), np.full(size, -1), np.full(size, -1)
    used = 0
    for i in range(size):
        if free[i] >= first:
            owners[i] = (free[i] - first) // PER_SOURCE
        if 0 < free[i] <= 3 * sensors:
            rows[i] = (free[i] - 1) % sensors
        elif owners[i] < 0 or spread[owners[i]] > 0:
            slots[i], used = used, used + 1
    columns, vectors = (
        np.zeros((size, sensors), np.complex128),
        np.zeros((size, sensors), np.complex128),
    )
    factors = np.zeros(size, np.complex128)
    matrices = np.zeros((used, sensors, sensors), np.complex128)
    for i in range(size):
        j, m, k, matrix = free[i], rows[i], owners[i], matrices[max(slots[i], 0)]
        if j == 0:
            for m in range(sensors):
                for n in range(sensors):
                    matrix[m, n] = point.receiver[m, n]
        elif j <= sensors:
            for n in range(sensors):
                vectors[i, n] = point.receiver[n, m] * 0.5
        elif j <= 3 * sensors:
            factors[i] = 1.0 + 0j if j <= 2 * sensors else 1j
            for n in range(sensors):
                vectors[i, n] = np.conj(factors[i]) * point.diffuse[n, m]
        elif j < first:
            for m in range(sensors):
                for n in range(sensors):
                    matrix[m, n] = (
                        scene.fields[j - 1 - 3 * sensors, m, n] * gains[m] * np.conj(gains[n])
                    )
        else:
            source = values[first + PER_SOURCE * k : first + PER_SOURCE * (k + 1)].copy()
            if spread[k] > 0:
                emission(scene, source, gains, spread[k] / _STEP, matrix)
                for m in range(sensors):
                    for n in range(sensors):
                        matrix[m, n] = -matrix[m, n]
            source[(j - first) % PER_SOURCE] += _STEP
            moved = emission(scene, source, gains, spread[k] / _STEP, matrix)
            for n in range(sensors):
                columns[i, n] = (moved[n] - point.columns[n, k]) * (1 / _STEP)
    return Slopes(columns, owners, rows, vectors, factors, slots, matrices)


@allocating
def noise_projector(point: Point) -> np.ndarray:
    """Return Q^-1 - Z Z^H, the precision of what lies outside the sources' span."""
    projector = product(point.beams, adjoint(point.beams))
    for m in range(len(projector)):
        for n in range(len(projector)):
            projector[m, n] = point.precision[m, n] - projector[m, n]
    return projector


@allocating
def noise_block(
    scene: Scene, point: Point, change: Slopes, projector: np.ndarray, snapshots: float
) -> np.ndarray:
    """Return the information ``(n + 1, n + 1)`` in the noise subspace, with the score last."""
    size, sensors = change.vectors.shape
    residual = product(projector, product(scene.covariance, projector))
    for m in range(sensors):
        for n in range(sensors):
            residual[m, n] -= projector[m, n]
            for k in range(len(point.levels)):
                shortfall = min(point.levels[k] - 1, 0.0)
                residual[m, n] += point.beams[m, k] * np.conj(point.beams[n, k]) * shortfall
    result = np.zeros((size + 1, size + 1))
    _add_dense(result, change, projector, residual, snapshots)
    # Without a diffuse field, the gains change nothing here.
    active, used = np.empty(size, np.int64), 0
    for i in range(size):
        if change.sensors[i] >= 0 and inner(change.vectors[i : i + 1], change.vectors[i : i + 1]):
            active[used], used = i, used + 1
    vectors = np.empty((used, sensors), np.complex128)
    for i in range(used):
        for n in range(sensors):
            vectors[i, n] = change.vectors[active[i], n]
    images = product(vectors, transposed(projector))
    overlaps = product(images, adjoint(vectors))
    for i in range(used):
        m = change.sensors[active[i]]
        for j in range(i + 1):
            n = change.sensors[active[j]]
            both = images[i, n] * images[j, m] + overlaps[i, j] * projector[m, n]
            result[active[i], active[j]] = result[active[j], active[i]] = 2 * snapshots * both.real
    return result


@allocating
def _add_dense(
    result: np.ndarray,
    change: Slopes,
    projector: np.ndarray,
    residual: np.ndarray,
    snapshots: float,
) -> None:
    """Fill in the scores, and the information of each change X of Q that is a whole matrix.

    With the projector N that is tr(N X N Y), for which one product for each X is enough.
    """
    (size, sensors), used = change.vectors.shape, len(change.matrices)
    halves = product(change.matrices.reshape(used * sensors, sensors), projector)
    images = product(change.vectors, transposed(projector))
    for i in range(size + 1):
        slot = change.slots[i] if i < size else 0
        if slot < 0:
            continue
        seen = adjoint(halves[slot * sensors : (slot + 1) * sensors]) if i < size else residual
        vectors = images if i < size else change.vectors
        others = halves if i < size else change.matrices.reshape(used * sensors, sensors)
        for j in range(size):
            total, m, other = 0.0, change.sensors[j], change.slots[j]
            if m >= 0:
                for n in range(sensors):
                    total += 2 * (seen[m, n] * vectors[j, n]).real
            elif other >= 0 and j <= i:
                total = inner(seen, others[other * sensors : (other + 1) * sensors])
            else:
                continue
            result[i, j] = result[j, i] = snapshots * total


class Cross(NamedTuple):
    """The block between beams and noise subspace, in K columns whose errors are independent."""

    weighted: np.ndarray  # (K, n + 1, M): each parameter's change, then the data, times precision
    loadings: np.ndarray  # (K, K): what takes weighted residuals to the most probable E
    occam: float  # the log of the factor by which E has widened the distribution
    freedom: float  # how many real numbers of E the data determine


@allocating
def cross_block(
    scene: Scene,
    point: Point,
    change: Slopes,
    projector: np.ndarray,
    snapshots: float,
    errors: np.ndarray,
    variances: np.ndarray,
    information: np.ndarray,
) -> Cross:
    """Add this block to ``information``, for columns of E with prior ``variances`` ``(K,)``.

    ``errors`` is how far E now lies from its prior mean.
    """
    (size, sensors), count = change.vectors.shape, len(variances)
    gain, scaled, beams = point.unmixing.copy(), point.unmixing.copy(), point.beams.copy()
    for k in range(count):
        level = max(point.levels[k], 1.0)
        for i in range(count):
            gain[i, k] *= (level - 1) / math.sqrt(level)
            scaled[i, k] = gain[i, k] * variances[i]
        for m in range(sensors):
            beams[m, k] *= 1 / math.sqrt(level)
    widths, rotation = eigen(product(adjoint(gain), scaled))
    gain, beams = product(gain, rotation), product(beams, rotation)

    changes = np.zeros((count, size + 1, sensors), np.complex128)
    signals, offsets = product(point.columns, gain), product(errors, gain)
    overlaps = product(adjoint(transposed(change.vectors)), beams)
    for i in range(size + 1):
        if i == size or change.slots[i] >= 0:
            matrix = scene.covariance if i == size else change.matrices[change.slots[i]]
            image = product(matrix, beams)
            for k in range(count):
                for n in range(sensors):
                    changes[k, i, n] = image[n, k] + (offsets[n, k] if i == size else 0j)
        for k in range(count if i < size else 0):
            m, owner = change.sensors[i], change.owners[i]
            if m >= 0:
                for n in range(sensors):
                    changes[k, i, n] = change.vectors[i, n] * beams[m, k]
                changes[k, i, m] += overlaps[i, k] + change.factors[i] * signals[m, k]
            elif owner >= 0:
                for n in range(sensors):
                    changes[k, i, n] += change.columns[i, n] * gain[owner, k]

    weighted, occam, freedom = changes.copy(), 0.0, 0.0
    for k in range(count):
        precision, width = projector, max(widths[k], 0.0) * snapshots
        if width > 0:
            widened = projector.copy()
            for m in range(sensors):
                for n in range(sensors):
                    widened[m, n] = projector[m, n] * width + (m == n)
            narrowing, logarithm = inverse(widened)
            precision, occam = product(narrowing, projector), occam + logarithm
            for m in range(sensors):
                freedom += 2 * (1 - narrowing[m, m].real)
        images = product(changes[k], transposed(precision))
        # Only the real part is needed, which takes half the work.
        real = product(images.view(np.float64), transposed(changes[k].view(np.float64)))
        for i in range(size + 1):
            for n in range(sensors):
                weighted[k, i, n] = images[i, n] * snapshots
            for j in range(size + 1):
                information[i, j] += 2 * snapshots * real[i, j]
    return Cross(weighted, adjoint(product(scaled, rotation)), occam, freedom)


@allocating
def probable_errors(cross: Cross, step: np.ndarray) -> np.ndarray:
    """Return the most probable E ``(M, K)`` after ``step``, less its prior mean."""
    count, _, sensors = cross.weighted.shape
    residual = np.empty((sensors, count), np.complex128)
    for k in range(count):
        for m in range(sensors):
            residual[m, k] = cross.weighted[k, len(step), m]
            for i in range(len(step)):
                residual[m, k] -= cross.weighted[k, i, m] * step[i]
    return product(residual, cross.loadings)
