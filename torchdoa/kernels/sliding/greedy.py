"""The greedy path of SlidingL0. Its torch path explains each rule, and owns the constants."""

import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.linear.products import multiply
from torchdoa.kernels.runtime import kernel, routine
from torchdoa.kernels.sliding.plane_waves import (
    Fit,
    Geometry,
    Slopes,
    differentiate,
    evaluate,
    inner,
    move,
    newton_step,
    variances,
)


class Batch(NamedTuple):
    y: np.ndarray  # (B, C, M)
    lam: np.ndarray  # (B,), negative for none
    hints: np.ndarray  # (B, 2): a lower bound on the snapshots, and the least depth
    seeds: np.ndarray  # (B, K)
    points: np.ndarray  # (B, K, 2), a result like those that follow
    records: np.ndarray  # (B, 4): cost, weakest, strongest, apparent snapshots
    chosen: np.ndarray  # (B,)
    rows: np.ndarray  # (B, K, C)
    variances: np.ndarray  # (B, K, axes)
    noise_gains: np.ndarray  # (B, K)
    iterations: np.ndarray  # (B,)
    converged: np.ndarray  # (B,)


class Settings(NamedTuple):
    excess: np.ndarray
    caution: np.ndarray
    factors: np.ndarray
    snapshots: int
    terms: int
    floor: float
    rounding: float
    wanted: int
    tol: float
    newton_steps: int
    merged: float
    swaps: int
    novel: float
    split: float
    better: float
    patience: int
    hopeful: float
    cancelling: float
    least_gain: float
    most_gain: float


class Work(NamedTuple):
    fit: Fit
    trial: Fit
    slopes: Slopes
    origin: np.ndarray  # (K, 2), where a slide starts
    points: np.ndarray  # (K + 1, K, 2), the best fit of each size
    records: np.ndarray  # (K + 1, 4)
    probes: np.ndarray  # (C + K, 2 M): the residual, then an orthonormal basis of the atoms
    scan: np.ndarray  # (C + K, 2 N)
    sums: np.ndarray  # (2, N)


def workspace(g: Geometry, columns: int, sensors: int, depth: int) -> Work:
    """Allocate what one thread needs."""
    count, waves = depth * g.axes, len(g.rates)

    def numbers(*shapes: tuple[int, int]) -> list[np.ndarray]:
        return [np.zeros(shape, np.complex128) for shape in shapes]

    def fit() -> Fit:
        square = depth, depth
        parts = numbers((depth, waves), (depth, sensors), square, square, (depth, columns))
        parts[1] = parts[1] if len(g.mixing) else parts[0]
        residual = np.zeros((columns, sensors), np.complex128)
        return Fit._make([np.zeros((depth, 2)), *parts, residual, *np.zeros((2, depth))])

    parts = numbers(
        (count, sensors), (count, columns), (count, depth), (count, depth), (1, sensors)
    )
    reals = [np.zeros(count), *np.zeros((2, count, count)), np.zeros(count)]
    rows, span = g.adjoint.shape
    return Work(
        fit(),
        fit(),
        Slopes._make([np.zeros((count, waves)), *parts, *reals]),
        np.zeros((depth, 2)),
        np.zeros((depth + 1, depth, 2)),
        np.zeros((depth + 1, 4)),
        np.zeros((columns + depth, rows)),
        np.zeros((columns + depth, span)),
        np.zeros((2, span // 2)),
    )


@kernel
def sliding_l0(start: int, stop: int, w: Work, batch: Batch, g: Geometry, s: Settings) -> None:
    for sample in range(start, stop):
        y, chosen = batch.y[sample], np.intp(0)
        rank, least = batch.hints[sample, 0], batch.hints[sample, 1]
        w.records[0, 0] = evaluate(g, y, w.fit, np.intp(0), 0.0, s.merged)
        for k in range(batch.seeds.shape[1]):
            _extend(g, s, y, w, k, batch.seeds[sample, k])
            chosen = _select(s, w.records, batch.lam[sample], rank, y.shape[1], k + 1)
            batch.iterations[sample] = k + 1
            if s.tol > 0 and _finished(s, w.records, chosen, least, y.shape[1], k + 1):
                batch.converged[sample] = True
                break
        batch.chosen[sample] = chosen
        _copy(batch.points[sample], w.points[chosen], chosen)
        for field in range(4):
            batch.records[sample, field] = w.records[chosen, field]
        _copy(w.fit.points, w.points[chosen], chosen)
        cost = evaluate(g, y, w.fit, chosen, 0.0, s.merged)
        variances(g, w.fit, chosen, w.slopes, cost, s.terms, batch.variances[sample])
        for k in range(chosen):
            batch.noise_gains[sample, k] = w.fit.inverse[k, k].real
            for c in range(len(y)):
                batch.rows[sample, k, c] = w.fit.rows[k, c]


@routine
def _extend(g: Geometry, s: Settings, y: np.ndarray, w: Work, k: int, seed: int) -> None:
    """Go from k atoms to k + 1: add or split one, slide all, swap, and revisit the smaller fits."""
    depth = k + 1
    _copy(w.trial.points, w.points[k], k)
    _add_best(g, s, y, w, k, seed)
    cost = _refine(g, s, y, w, depth)
    if k > 0 and _prominence(w.records[k, 0], cost, y.shape[1] - k) >= s.hopeful:
        _record(w, depth, cost)
        _split_best(g, s, y, w, k)
        if not _refine(g, s, y, w, depth) < s.better * cost:
            _copy(w.fit.points, w.points[depth], depth)
        cost = evaluate(g, y, w.fit, depth, 0.0, s.merged)
    for rank in range(min(depth, s.swaps) if k > 0 else 0):
        _drop(w, depth, rank)
        if _add_best(g, s, y, w, k, np.intp(-1)) < s.better * cost:
            cost = _refine(g, s, y, w, depth)
    _record(w, depth, cost)
    for size in range(k, 0, -1):
        _drop(w, size + 1, np.intp(0))
        cost = _refine(g, s, y, w, size)
        if not cost < s.better * w.records[size, 0]:
            break
        _record(w, size, cost)


@routine
def _refine(g: Geometry, s: Settings, y: np.ndarray, w: Work, size: int) -> float:
    """Slide the atoms of ``w.trial`` to a minimum, which ends up in ``w.fit``. Return its cost."""
    _copy(w.origin, w.trial.points, size)
    cost = _slide(g, s, y, w, size, 0.0)
    if not (_strongest(w.fit, size) > s.cancelling and cost < math.inf):
        return cost
    ridge, sensors = 0.0, y.shape[1]
    for k in range(size):
        ridge += inner(w.fit.atoms, k, w.fit.atoms, k, sensors).real / size
    _slide(g, s, y, w, size, ridge * cost / ((sensors - size) * s.snapshots))
    _copy(w.origin, w.fit.points, size)
    cost = _slide(g, s, y, w, size, 0.0)
    if _strongest(w.fit, size) <= s.cancelling:
        return cost
    _copy(w.fit.points, w.origin, size)
    return evaluate(g, y, w.fit, size, 0.0, s.merged)


@routine
def _strongest(fit: Fit, size: int) -> float:
    strongest = 0.0
    for k in range(size):
        strongest = max(strongest, fit.energies[k])
    return strongest


@routine
def _slide(g: Geometry, s: Settings, y: np.ndarray, w: Work, size: int, ridge: float) -> float:
    """Take damped Newton steps from ``w.origin``. Leave the plain fit there in ``w.fit``."""
    fit, points, damping = w.trial, w.fit.points, 1e-3
    _copy(points, w.origin, size)
    _copy(fit.points, points, size)
    cost, better = evaluate(g, y, fit, size, ridge, s.merged), True
    for _ in range(s.newton_steps if cost < math.inf else 0):
        if better:
            differentiate(g, fit, size, w.slopes)
            for k in range(size):
                w.fit.energies[k] = fit.energies[k]
        promised, better = newton_step(g, w.fit, size, w.slopes, cost, damping), False
        settled = 0 <= promised <= s.tol * cost + 1e-18
        if promised >= 0:
            move(g, points, w.slopes.step, size, fit.points)
            reached = evaluate(g, y, fit, size, ridge, s.merged)
            if reached <= cost:
                cost, better = reached, True
                _copy(points, fit.points, size)
                for k in range(size):
                    settled |= fit.crowding[k] > s.merged
        damping = damping / 10 if better else max(10 * damping, 1e-6)
        if settled:
            break
    return evaluate(g, y, w.fit, size, 0.0, s.merged)


@routine
def _add_best(g: Geometry, s: Settings, y: np.ndarray, w: Work, size: int, seed: int) -> float:
    """Append to ``w.trial`` the grid atom that leaves the least residual. Return that cost."""
    fit, probes, (columns, sensors), stride = w.trial, w.probes, y.shape, w.sums.shape[1]
    cost = evaluate(g, y, fit, size, 0.0, s.merged)
    for m in range(sensors):
        for c in range(columns):
            probes[c, m], probes[c, sensors + m] = fit.residual[c, m].real, fit.residual[c, m].imag
        for k in range(size):
            entry = fit.atoms[k, m]
            for j in range(k):
                earlier = complex(probes[columns + j, m], probes[columns + j, sensors + m])
                entry -= fit.factor[k, j].conjugate() * earlier
            entry *= 1 / fit.factor[k, k].real
            probes[columns + k, m], probes[columns + k, sensors + m] = entry.real, entry.imag
    multiply(w.scan, probes[: columns + size], g.adjoint, probes.shape[1], 2 * stride)
    for n in range(stride):
        w.sums[0, n] = w.sums[1, n] = 0.0
    for row in range(columns + size):
        sums, real, imag = w.sums[0 if row < columns else 1], w.scan[row], w.scan[row, stride:]
        for n in range(stride):
            sums[n] += real[n] ** 2 + imag[n] ** 2
    best, gain = 0, -1.0
    for n in range(len(g.starts)):
        outside = 1 - w.sums[1, n]
        if outside > s.novel and w.sums[0, n] > gain * outside:
            best, gain = n, w.sums[0, n] / outside
    if seed >= 0 and 1 - w.sums[1, seed] > s.novel:
        best = seed
    fit.points[size, 0], fit.points[size, 1] = g.starts[best, 0], g.starts[best, 1]
    return cost - gain


@routine
def _split_best(g: Geometry, s: Settings, y: np.ndarray, w: Work, size: int) -> None:
    """Set ``w.trial`` to the fit of this size, with the atom split for which that fits best."""
    best, step = math.inf, w.slopes.step
    _copy(w.origin, w.points[size], size)
    for k in range(size):
        for p in range(len(step)):
            step[p] = 0.0
        step[k * g.axes] = s.split / math.sqrt(g.sharpness)
        step[size * g.axes] = -step[k * g.axes]
        w.origin[size, 0], w.origin[size, 1] = w.origin[k, 0], w.origin[k, 1]
        move(g, w.origin, step, size + 1, w.fit.points)
        cost = evaluate(g, y, w.fit, size + 1, 0.0, s.merged)
        if k == 0 or cost < best:
            best = cost
            _copy(w.trial.points, w.fit.points, size + 1)


@routine
def _drop(w: Work, size: int, rank: int) -> None:
    """Copy ``w.fit`` to ``w.trial`` without the atom that has ``rank`` less useful ones."""
    energies, crowding, dropped = w.fit.energies, w.fit.crowding, size - 1
    for k in range(size):
        below = 0
        for j in range(size):
            theirs, ours = energies[j] / crowding[j], energies[k] / crowding[k]
            below += j != k and (theirs < ours or (theirs == ours and j < k))
        dropped = k if below == rank else dropped
    for k in range(size - 1):
        for axis in range(2):
            w.trial.points[k, axis] = w.fit.points[k + (k >= dropped), axis]


@routine
def _record(w: Work, size: int, cost: float) -> None:
    _copy(w.points[size], w.fit.points, size)
    weakest, strongest = math.inf, _strongest(w.fit, size)
    for k in range(size):
        weakest = min(weakest, w.fit.energies[k])
    (columns, sensors), snapshots = w.fit.residual.shape, 1.0
    left = sensors - size
    if left >= 2:
        squares = 0.0
        for c in range(columns):
            for d in range(columns):
                entry = inner(w.fit.residual, c, w.fit.residual, d, sensors)
                squares += entry.real**2 + entry.imag**2
        unevenness = squares * left**2 / cost**2 - left
        snapshots = (left**2 - 1) / (unevenness if unevenness > 1e-9 else 1e-9)
    w.records[size, 0], w.records[size, 1] = cost, weakest
    w.records[size, 2], w.records[size, 3] = strongest, snapshots


@routine
def _select(
    s: Settings, records: np.ndarray, lam: float, rank: float, sensors: int, depth: int
) -> int:
    count = 0
    for k in range(1, depth + 1):
        cost, weakest, strongest = records[k, 0], records[k, 1], records[k, 2]
        gain = records[k - 1, 0] - cost
        if not gain > s.rounding or 0 < s.wanted < k:
            continue
        excess = gain / records[k - 1, 0] - 1 / (sensors - k + 1)
        apparent = max(records[k, 3] * s.caution[k], rank) if rank >= sensors else rank
        rung = min(2 * math.log2(apparent), s.excess.shape[2] - 1)
        late = int(count < k - 1)
        significance = excess / s.excess[late, k, int(rung + 1e-9)]
        if lam >= 0:
            significance = (records[count, 0] - cost) / (2 * lam * (k - count))
        passed, floor = significance > s.factors[0, k], s.floor * s.factors[1, k]
        if s.wanted:
            passed |= gain > floor * (records[0, 0] - records[1, 0])
            passed |= weakest > math.sqrt(s.floor) * s.factors[1, k] * strongest
        else:
            stands_out = gain / (gain + cost / math.sqrt(records[k, 3])) > s.excess[2 + late, k, 0]
            passed &= strongest < s.cancelling or stands_out
            if lam < 0:
                needed = min(s.least_gain * strongest / weakest, s.most_gain) * s.floor * strongest
                passed &= weakest > floor * strongest and (gain > needed or stands_out)
        count = k if passed else count
    return count


@routine
def _finished(
    s: Settings, records: np.ndarray, count: int, least: float, sensors: int, depth: int
) -> bool:
    if not s.rounding < records[depth, 0] < math.inf:
        return True
    if s.wanted:
        return depth > s.wanted
    taken = _prominence(records[depth - 1, 0], records[depth, 0], sensors - depth + 1)
    patient = taken >= s.hopeful and (depth - count < s.patience or taken >= math.log(sensors))
    return count < depth and depth >= least and not patient


@routine
def _prominence(before: float, after: float, dimensions: int) -> float:
    return (1 - after / before) * dimensions


@routine
def _copy(out: np.ndarray, points: np.ndarray, size: int) -> None:
    for k in range(size):
        out[k, 0], out[k, 1] = points[k, 0], points[k, 1]
