"""Sliding Frank-Wolfe, in double precision.

It minimises J = tr(Y^H (I + A T A^H)^-1 Y) / 2 + lam^2 sum_k t_k / 2 over weights t and angles.
Unknowns are kept in pairs: entry 2 k is the weight of atom k, and entry 2 k + 1 its angle.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.frank_wolfe.atom_search import Scanner, bounds, dot, energy, select, unit_atom
from torchdoa.kernels.linear.cholesky import factorise, substitute
from torchdoa.kernels.runtime import kernel, routine


class Batch(NamedTuple):
    y: np.ndarray  # (B, C, M)
    lam: np.ndarray  # (B,)
    weights: np.ndarray  # (B, K), the start and the result, with 0 in empty slots
    angles: np.ndarray  # (B, K), likewise
    iterations: np.ndarray  # (B,), a result
    converged: np.ndarray  # (B,), a result
    limit: int
    tol: float


class Rules(NamedTuple):
    entry_level: float  # the |a^H R| / lam that admits an atom
    newton_limit: int
    precision: float  # changes of J below this share of it are rounding error
    alike: float  # atoms that correlate this well are offered a merger


class Problem(NamedTuple):
    y: np.ndarray  # (C, M)
    lam: float
    shrinkage: float


class Workspace(NamedTuple):
    unknowns: np.ndarray  # (2 K,), like the four that follow
    trial: np.ndarray
    gradient: np.ndarray
    scales: np.ndarray
    step: np.ndarray
    held: np.ndarray  # (2 K,), the unknowns that stay on a bound
    hessian: np.ndarray  # (2 K, 2 K), its lower triangle
    system: np.ndarray  # (2 K, 2 K)
    atoms: np.ndarray  # (K, 3, M): a and its two derivatives
    white: np.ndarray  # (C + 3 K, M): Y and the atoms, times a root of (I + A T A^H)^-1
    pulls: np.ndarray  # (3 K, C): a^H R, and the same for the derivatives
    residual: np.ndarray  # (C, M)
    axis: np.ndarray  # (M,)


def workspace(slots: int, sensors: int, columns: int) -> Workspace:
    """Allocate what one thread needs."""
    size = 2 * slots
    shapes = (slots, 3, sensors), (columns + 3 * slots, sensors), (3 * slots, columns)
    vectors = (np.zeros(shape, complex) for shape in (*shapes, (columns, sensors), (sensors,)))
    real = *np.zeros((5, size)), np.zeros(size, bool), *np.zeros((2, size, size))
    return Workspace._make((*real, *vectors))


@kernel
def sliding_frank_wolfe(
    start: int,
    stop: int,
    scan: Scanner,
    w: Workspace,
    batch: Batch,
    schedule: np.ndarray,
    rules: Rules,
) -> None:
    """Solve samples ``start`` to ``stop`` in place. ``schedule`` holds threshold and shrinkage."""
    slots = batch.weights.shape[1]
    for sample in range(start, stop):
        for k in range(slots):
            w.unknowns[2 * k] = batch.weights[sample, k]
            w.unknowns[2 * k + 1] = batch.angles[sample, k]
        count, candidate, peak, level = _compact(w, slots), 0.0, 0.0, 0.0
        if count == 0:
            problem = Problem(batch.y[sample], batch.lam[sample], 1.0)
            candidate, peak = _best_atom(scan, w, problem, count)
        for iteration in range(batch.limit):
            layer = min(iteration, len(schedule) - 1)
            lam = batch.lam[sample] * schedule[layer, 0]
            problem = Problem(batch.y[sample], lam, schedule[layer, 1])
            # The most that an atom already in can reach. Admitting less would split it.
            before, level = level, lam * math.sqrt(max(problem.shrinkage, 1.0))
            if peak > max(before, level) * rules.entry_level and count < slots:
                _add_atom(scan, w, problem, count, candidate, peak)
                count = _compact(w, count + 1)
            # Refit, then slide, and slide again after each merger.
            for stage in range(count + 2):
                at_rest = _minimise(scan, w, problem, count, stage > 0, rules)
                count = _compact(w, count)
                if stage > 0 and not _merge(scan, w, problem, count, rules):
                    break
                count = _compact(w, count)
            candidate, peak = _best_atom(scan, w, problem, count)
            batch.iterations[sample] += 1
            if batch.tol > 0 and at_rest and peak <= level * (1 + batch.tol):
                batch.converged[sample] = True
                break
        for k in range(slots):
            batch.weights[sample, k] = w.unknowns[2 * k] if k < count else 0.0
            batch.angles[sample, k] = w.unknowns[2 * k + 1] if k < count else scan.points[0]


@routine
def _compact(w: Workspace, count: int) -> int:
    """Drop the atoms without weight, and return how many are left."""
    kept = 0
    for k in range(count):
        if w.unknowns[2 * k] > 0:
            w.unknowns[2 * kept] = w.unknowns[2 * k]
            w.unknowns[2 * kept + 1] = w.unknowns[2 * k + 1]
            kept += 1
    return kept


@routine
def _fit(scan: Scanner, w: Workspace, problem: Problem, unknowns: np.ndarray, count: int) -> float:
    """Set the atoms, their whitened forms and their pulls. Return J."""
    columns, sensors = problem.y.shape
    for column in range(columns):
        for m in range(sensors):
            w.white[column, m] = problem.y[column, m]
    for k in range(count):
        unit_atom(scan, unknowns[2 * k + 1], w.atoms[k])
        for order in range(3):
            for m in range(sensors):
                w.white[columns + 3 * k + order, m] = w.atoms[k, order, m]
    cost = 0.0
    # Each atom shortens every vector along one axis, which is stable at any weight.
    for k in range(count):
        t = unknowns[2 * k]
        cost += problem.lam**2 * t * (problem.shrinkage + (1 - problem.shrinkage) / (1 + t))
        for m in range(sensors):
            w.axis[m] = w.white[columns + 3 * k, m]
        stretch = math.sqrt(1 + t * dot(w.axis, w.axis).real)
        for row in range(columns + 3 * count):
            along = dot(w.axis, w.white[row]) * (t / (stretch * (1 + stretch)))
            for m in range(sensors):
                w.white[row, m] -= along * w.axis[m]
    for column in range(columns):
        cost += dot(w.white[column], w.white[column]).real
        for row in range(3 * count):
            w.pulls[row, column] = dot(w.white[columns + row], w.white[column])
    return cost / 2


@routine
def _best_atom(scan: Scanner, w: Workspace, problem: Problem, count: int) -> tuple[float, float]:
    """Set the residual, and return the angle that correlates best with it, and how well."""
    _fit(scan, w, problem, w.unknowns, count)
    for column in range(len(w.residual)):
        for m in range(w.residual.shape[1]):
            left = problem.y[column, m]
            for k in range(count):
                left -= w.atoms[k, 0, m] * w.pulls[3 * k, column] * w.unknowns[2 * k]
            w.residual[column, m] = left
    return select(scan, w.residual)


@routine
def _add_atom(
    scan: Scanner, w: Workspace, problem: Problem, count: int, angle: float, peak: float
) -> None:
    """Take the Frank-Wolfe step, with its exact line search, from the last residual."""
    radius = energy(problem.y) / (2 * problem.lam)
    gain, length = -problem.lam * radius, 0.0
    for k in range(count):
        size = w.unknowns[2 * k] * math.sqrt(dot(w.pulls[3 * k], w.pulls[3 * k]).real)
        gain += problem.lam * size
    unit_atom(scan, angle, scan.atom)
    for column in range(len(w.residual)):
        amplitude = dot(scan.atom[0], w.residual[column]) * (radius / peak)
        for m in range(len(w.axis)):
            w.axis[m] = scan.atom[0, m] * amplitude - problem.y[column, m] + w.residual[column, m]
        gain += dot(w.residual[column], w.axis).real
        length += dot(w.axis, w.axis).real
    gamma = min(max(gain / length, 0.0), 1.0)
    for k in range(count):
        w.unknowns[2 * k] *= 1 - gamma
    w.unknowns[2 * count], w.unknowns[2 * count + 1] = gamma * radius / problem.lam, angle


@routine
def _minimise(
    scan: Scanner, w: Workspace, problem: Problem, count: int, slide: bool, rules: Rules
) -> bool:
    """Take damped Newton steps on the weights, and with ``slide`` the angles. Say if they end."""
    size, damping, moved = 2 * count, 1e-3, True
    for i in range(1, size, 2):
        low, high = _box(scan, w, i, slide)
        # At the endfire of a line every slope is zero, so an atom must start a little inside.
        inset = min(high - low, scan.step) / 2
        w.unknowns[i] = max(min(w.unknowns[i], high - inset), low + inset)
    cost = _fit(scan, w, problem, w.unknowns, count)
    for _ in range(rules.newton_limit):
        if moved:
            _expand(w, problem, count)
        for i in range(size):
            low, high = _box(scan, w, i, slide)
            x, slope = w.unknowns[i], w.gradient[i]
            w.held[i] = (x <= low and slope >= 0) or (x >= high and slope <= 0)
            w.step[i] = 0.0 if w.held[i] else slope
            for j in range(i + 1):
                w.system[i, j] = 0.0 if w.held[i] or w.held[j] else w.hessian[i, j]
            w.system[i, i] += 1.0 if w.held[i] else damping * w.scales[i]
        if not factorise(w.system, size):
            damping, moved = damping * 10, False
            continue
        substitute(w.system, w.step, size)
        promised = 0.0
        for i in range(size):
            low, high = _box(scan, w, i, slide)
            w.trial[i] = min(max(w.unknowns[i] - w.step[i], low), high)
            promised += w.gradient[i] * w.step[i]
        reached = _fit(scan, w, problem, w.trial, count)
        moved = reached <= cost * (1 + rules.precision)
        if moved:
            for i in range(size):
                w.unknowns[i] = w.trial[i]
        if promised <= rules.precision * cost:
            return True
        cost, damping = (reached, max(damping / 10, 1e-12)) if moved else (cost, damping * 10)
    return False


@routine
def _box(scan: Scanner, w: Workspace, i: int, slide: bool) -> tuple[float, float]:
    """Return the bounds on unknown ``i``."""
    if i % 2 == 0:
        return 0.0, math.inf
    if slide and w.unknowns[i - 1] > 0:
        return bounds(scan, w.unknowns[i])
    return w.unknowns[i], w.unknowns[i]


@routine
def _expand(w: Workspace, problem: Problem, count: int) -> None:
    """Set the gradient, the Hessian and the scales of J, from the last fit."""
    columns, hessian = len(problem.y), w.hessian
    for k in range(count):
        t, i = w.unknowns[2 * k], 2 * k
        a, d = w.white[columns + 3 * k], w.white[columns + 3 * k + 1]
        value, first = w.pulls[3 * k], w.pulls[3 * k + 1]
        for n in range(k + 1):
            other_t, j = w.unknowns[2 * n], 2 * n
            other_a, other_d = w.white[columns + 3 * n], w.white[columns + 3 * n + 1]
            aa, ad, da, dd = dot(a, other_a), dot(a, other_d), dot(d, other_a), dot(d, other_d)
            vv, vf = dot(value, w.pulls[3 * n]), dot(value, w.pulls[3 * n + 1])
            fv, ff = dot(first, w.pulls[3 * n]), dot(first, w.pulls[3 * n + 1])
            hessian[i, j] = (aa * vv).real
            hessian[i, j + 1] = (ad * vv + aa * vf).real * other_t
            hessian[i + 1, j] = (da * vv + aa * fv).real * t
            hessian[i + 1, j + 1] = (dd * vv + da * vf + ad * fv + aa * ff).real * t * other_t
        bend = problem.lam**2 * (1 - problem.shrinkage) / (1 + t) ** 2
        slope = dot(value, first).real
        w.gradient[i] = (problem.lam**2 * problem.shrinkage + bend - dot(value, value).real) / 2
        w.gradient[i + 1] = -t * slope
        hessian[i + 1, i] -= slope
        turning = t * (dot(first, first) + dot(value, w.pulls[3 * k + 2])).real
        for at, own in ((i, bend / (1 + t)), (i + 1, turning)):
            w.scales[at] = hessian[at, at] + abs(own) + 1e-100
            hessian[at, at] -= own


@routine
def _merge(scan: Scanner, w: Workspace, problem: Problem, count: int, rules: Rules) -> bool:
    """Join the two most alike atoms at their centroid unless J would rise, and say if so."""
    cost = _fit(scan, w, problem, w.unknowns, count)
    kept, lost, likeness = -1, -1, rules.alike
    for k in range(count):
        for n in range(k):
            match = abs(dot(w.atoms[k, 0], w.atoms[n, 0]))
            if match > likeness:
                likeness = match
                kept, lost = (k, n) if w.unknowns[2 * k] > w.unknowns[2 * n] else (n, k)
    if kept < 0:
        return False
    for i in range(2 * count):
        w.trial[i] = w.unknowns[i]
    total, centre = w.trial[2 * kept] + w.trial[2 * lost], w.trial[2 * kept + 1]
    gap = (w.trial[2 * lost + 1] - centre + math.pi) % (2 * math.pi) - math.pi
    shift = gap * w.trial[2 * lost] / total if abs(gap) < math.pi / 2 else 0.0
    low, high = bounds(scan, centre)
    w.trial[2 * kept], w.trial[2 * lost] = total, 0.0
    w.trial[2 * kept + 1] = min(max(centre + shift, low), high)
    if _fit(scan, w, problem, w.trial, count) > cost * (1 + rules.precision):
        return False
    for i in range(2 * count):
        w.unknowns[i] = w.trial[i]
    return True
