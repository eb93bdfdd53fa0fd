"""The greedy path: the best fit found with 0, 1, 2, ... atoms.

The torch path defines it. This one also skips the slides that would lead back to a known fit.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.interpreter import Interpretable
from torchdoa.kernels.runtime import kernel, routine
from torchdoa.kernels.sliding.constants import (
    AZIMUTH,
    BETTER,
    MIN_ORTHOGONAL_SHARE,
    MIN_PEAK_TO_AVERAGE,
    PARALLAX,
    SPLIT,
    SWAPS,
)
from torchdoa.kernels.sliding.count import Priors, decide, peak_to_average
from torchdoa.kernels.sliding.describe import Diagnostics, apparent_snapshots, describe
from torchdoa.kernels.sliding.fit import evaluate, sphericity
from torchdoa.kernels.sliding.reference import reference
from torchdoa.kernels.sliding.rows import correlate, inner, put, squared_norm
from torchdoa.kernels.sliding.scan import form_beams, least_useful, survey
from torchdoa.kernels.sliding.slide import copy_points, largest, move, refine
from torchdoa.kernels.sliding.sources import Sources
from torchdoa.kernels.sliding.state import Geometry, Problem, Work

# What one atom leaves of an unresolved pair lies within this many radians of response of it.
_PAIR_REACH = 5.0
# An atom that takes this share of a residual resembles it, and no split would take more.
_RESEMBLES = 0.8
# A slide from within this many radians of response of a minimum ends there.
_BASIN = 0.1


class Batch(NamedTuple):
    y: np.ndarray  # (B, M, C)
    priors: Priors
    seeds: np.ndarray  # (B, S, 3): points to add before any others, or NaN; S may be 0
    # (B, K): which sources are plane waves. Given these, the results are only slid again.
    far: np.ndarray
    results: Sources
    diagnostics: Diagnostics


@Interpretable
@kernel
def sliding_l0(start: int, stop: int, problem: Problem, work: Work, batch: Batch) -> None:
    s, w, given = reference(problem), reference(work), reference(batch)
    for sample in range(start, stop):
        _solve(s, w, given, sample)


@routine
def _solve(s: Problem, w: Work, batch: Batch, sample: int) -> None:
    g, fit, y, packed, results = s.geometry, w.fit, batch.y[sample], w.y, batch.results
    energy = 0.0
    for m in range(g.sensors):
        energy += inner(y, m, y, m, len(packed)).real
    energy = energy if energy > 0 else 1.0
    scale = 1 / math.sqrt(energy)
    for m in range(g.sensors):
        for c in range(len(packed)):
            put(packed, c, m, y[m, c] * scale)
    correlate(w.gram, packed, len(packed), packed, len(packed), np.bool_(True))
    for k in range(len(fit.far)):
        fit.far[k] = k < batch.far.shape[1] and batch.far[sample, k]
    if batch.far.shape[1]:
        count = results.count[sample]
        copy_points(fit.points, results.points[sample], count)
        for k in range(count):
            fit.points[k, PARALLAX] *= 0.0 if fit.far[k] else math.degrees(g.radius)
        cost = refine(g, w, count, s.rules.snapshots, s.tol, math.inf)
    else:
        count = _follow_path(s, w, batch, sample)
        copy_points(fit.points, w.points[count], count)
        cost = evaluate(g, w, count, 0.0)
    describe(s, w, count, cost, energy, results, batch.diagnostics, sample)


@routine
def _follow_path(s: Problem, w: Work, batch: Batch, sample: int) -> int:
    """Add atoms until the rules see no more to gain. Return how many are sources."""
    g, b, points, count = s.geometry, s.beamformer, w.fit.points, np.intp(0)
    w.stages[0].cost = squared_norm(w.y, len(w.y))
    form_beams(b, w.scan, w.y, len(w.y), count)
    survey(b, w, count, 1.0)
    for k in range(len(points)):
        copy_points(points, w.points[k], k)
        seeded = k < batch.seeds.shape[1]
        if seeded:
            copy_points(points[k:], batch.seeds[sample][k:], np.intp(1))
            seeded = evaluate(g, w, k + 1, 0.0) < math.inf
        if not (seeded and w.fit.inflation[k] < 1 / MIN_ORTHOGONAL_SHARE):
            copy_points(points[k:], b.starts[w.scan.proposed[SWAPS] :], np.intp(1))
        _improve(s, w, k + 1)
        _revisit(s, w, k + 1)
        count, ends = decide(s.rules, w.stages, k + 1, batch.priors, sample)
        batch.results.iterations[sample] = k + 1
        if ends and s.tol > 0:
            batch.results.converged[sample] = True
            break
    if count < batch.results.iterations[sample]:
        after = w.stages[count + 1]
        batch.diagnostics.too_weak[sample] = after.significance > 1 and after.strength < 1
    return int(count)


@routine
def _improve(s: Problem, w: Work, size: int) -> None:
    """Slide a fit that has just gained an atom, try a split and swaps, and record the best."""
    g, b, fit, scan = s.geometry, s.beamformer, w.fit, w.scan
    cost = refine(g, w, size, s.rules.snapshots, s.tol, math.inf)
    # Two close sources in phase leave a residual that no single further atom resembles.
    peak = peak_to_average(w.stages[size - 1].cost, cost, g.sensors - size + 1)
    unexplained = size > 1 and cost > (1 - _RESEMBLES) * w.stages[size - 1].cost
    if unexplained and peak >= MIN_PEAK_TO_AVERAGE and _has_neighbour(g, w, size - 1):
        copy_points(w.points[size], fit.points, size)
        _split(g, w, size - 1)
        cost = _keep_if_better(s, w, size, cost)
    for k in range(size if g.ends_meet else 0):
        copy_points(w.points[size], fit.points, size)
        if _cross_ends(g, fit.points, k):
            cost = _keep_if_better(s, w, size, cost)
    survey(b, w, size, cost)
    for rank in range(min(size, SWAPS) if size > 1 else 0):
        if scan.costs[rank] < BETTER * cost:
            _drop(fit.points, size, scan.dropped[rank])
            copy_points(fit.points[size - 1 :], b.starts[scan.proposed[rank] :], np.intp(1))
            cost = refine(g, w, size, s.rules.snapshots, s.tol, math.inf)
            survey(b, w, size, cost)
    _record(g, w, size, cost)
    w.stages[size].next_gain = cost - scan.costs[SWAPS]


@routine
def _keep_if_better(s: Problem, w: Work, size: int, cost: float) -> float:
    """Slide the fit. Go back to the path's points of this size unless it beats their ``cost``."""
    reached = refine(s.geometry, w, size, s.rules.snapshots, s.tol, BETTER * cost)
    if reached < BETTER * cost:
        return reached
    copy_points(w.fit.points, w.points[size], size)
    return evaluate(s.geometry, w, size, 0.0)


@routine
def _revisit(s: Problem, w: Work, depth: int) -> None:
    """Drop atoms one by one, for as long as that improves the smaller fits."""
    g, points = s.geometry, w.fit.points
    for size in range(depth - 1, 0, -1):
        _drop(points, size + 1, least_useful(w.fit, size + 1, np.intp(0)))
        moved = 0.0
        for k in range(size):
            for axis in range(3):
                moved = max(moved, abs(points[k, axis] - w.points[size, k, axis]))
        if math.radians(moved) * math.sqrt(g.sharpness) < _BASIN:
            break
        cost = refine(g, w, size, s.rules.snapshots, s.tol, BETTER * w.stages[size].cost)
        if not cost < BETTER * w.stages[size].cost:
            break
        _record(g, w, size, cost)


@routine
def _has_neighbour(g: Geometry, w: Work, k: int) -> bool:
    """Whether atom k overlaps the earlier ones, or lies within the reach of one."""
    frames = w.fit.frames
    for j in range(k):
        squared_turn = 0.0
        for m in range(3):
            for n in range(3):
                apart = (frames[k, 0, m] - frames[j, 0, m]) * (frames[k, 0, n] - frames[j, 0, n])
                squared_turn += g.spread[m, n] * apart
        if squared_turn < _PAIR_REACH**2:
            return True
    return w.fit.inflation[k] > 1 + MIN_ORTHOGONAL_SHARE


@routine
def _split(g: Geometry, w: Work, size: int) -> None:
    """Put the fit at the path's points of this size, with the atom split that fits best so."""
    best, step, axes = math.inf, w.slopes.step, len(g.axes)
    copy_points(w.origin, w.points[size], size)
    for k in range(size):
        for p in range((size + 1) * axes):
            step[p] = 0.0
        step[k * axes] = SPLIT / math.sqrt(g.sharpness)
        step[size * axes] = -step[k * axes]
        copy_points(w.origin[size:], w.origin[k:], np.intp(1))
        move(g, w, w.origin, size + 1)
        cost = evaluate(g, w, size + 1, 0.0)
        if k == 0 or cost < best:
            best = cost
            copy_points(w.accepted, w.fit.points, size + 1)
    copy_points(w.fit.points, w.accepted, size + 1)


@routine
def _cross_ends(g: Geometry, points: np.ndarray, k: int) -> bool:
    """Take atom k to the other end of the line, if it has slid to one. Return whether it had.

    The two ends respond alike, but a slide cannot pass from one to the other, and the beams of a
    lattice are too far apart to propose that.
    """
    low, high = g.bounds[0, AZIMUTH], g.bounds[1, AZIMUTH]
    # The response turns with the square of the angle from endfire.
    inset = math.degrees(math.sqrt(_BASIN / math.sqrt(g.sharpness)))
    azimuth = points[k, AZIMUTH]
    if low + inset / 2 < azimuth < high - inset / 2:
        return False
    points[k, AZIMUTH] = high - inset if azimuth < (low + high) / 2 else low + inset
    return True


@routine
def _drop(points: np.ndarray, size: int, dropped: int) -> None:
    copy_points(points[dropped:], points[dropped + 1 :], size - 1 - dropped)


@routine
def _record(g: Geometry, w: Work, size: int, cost: float) -> None:
    stage, energies = w.stages[size], w.fit.energies
    copy_points(w.points[size], w.fit.points, size)
    stage.cost, stage.weakest, stage.strongest = cost, math.inf, largest(energies, size)
    for k in range(size):
        stage.weakest = min(stage.weakest, energies[k])
    stage.snapshots = apparent_snapshots(sphericity(g, w, size, cost), g.sensors - size)
