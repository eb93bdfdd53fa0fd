"""ASPG and LFBF, in double precision.

Each kernel solves samples ``start`` to ``stop`` of a ``Batch`` in place. A schedule has one row per
layer, or a single row that serves every iteration. A vector x is one row ``(1, 2 N)``: s, then p.
"""

from typing import Any, NamedTuple

import numpy as np

from torchdoa.kernels.linear.lanes import (
    VECTOR_BYTES,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    total,
    zero,
)
from torchdoa.kernels.linear.products import aligned_zeros, copy, multiply, squared_distance
from torchdoa.kernels.runtime import kernel, routine

_LANES = VECTOR_BYTES // 8
_EXACT, _L1, _L2 = range(3)


class Workspace(NamedTuple):
    """The model, padded to whole vectors with columns of zeros, and one thread's scratch rows."""

    operator: np.ndarray  # G^T, (2 N, D)
    adjoint: np.ndarray  # G, (D, 2 N)
    cones: np.ndarray  # (2, N): r and 1 / (1 + r^2)
    long: np.ndarray  # (6, 1, 2 N)
    short: np.ndarray  # (5, 1, D)


class Batch(NamedTuple):
    y: np.ndarray  # (B, D)
    lam: np.ndarray  # (B,)
    x: np.ndarray  # (B, 2, N), the start and the result
    support: np.ndarray  # (B, N), a result of LFBF
    iterations: np.ndarray  # (B,), a result
    converged: np.ndarray  # (B,), a result
    limit: int
    tol: float
    rounding: float  # a squared change this small is rounding error


class Penalty(NamedTuple):
    lam: float
    curvature: float  # lam^2 / mu
    smoothing: int


class Move(NamedTuple):
    """What a step from x, by way of the extrapolated point w, to z has done."""

    change: float  # |z - x|^2
    size: float  # |z|^2
    stride: float  # |z - w|^2
    uphill: float  # <w - z, z - x>
    above_tangent: float  # the smoothed penalty at z, less its tangent at w


def workspace(operator: np.ndarray, adjoint: np.ndarray, reach: np.ndarray) -> Workspace:
    width, rows = operator.shape
    cones, long, short = (
        aligned_zeros(shape, operator.dtype)
        for shape in [(2, width // 2), (6, 1, width), (5, 1, rows)]
    )
    cones[0, : len(reach)] = reach
    cones[1] = 1 / (1 + cones[0] ** 2)
    return Workspace(operator, adjoint, cones, long, short)


@kernel
def smoothed_gradient(
    start: int,
    stop: int,
    w: Workspace,
    batch: Batch,
    schedule: np.ndarray,
    lipschitz: float,
    smoothing: int,
    curvatures: np.ndarray,
) -> None:
    """ASPG. ``schedule`` is ``(layers, 3)``: factors on the step, lam and the momentum."""
    x, previous, z = w.long[0], w.long[1], w.long[2]
    misfit, last_misfit, z_misfit = w.short[0], w.short[1], w.short[2]
    ahead_misfit, y = w.short[3], w.short[4]
    for sample in range(start, stop):
        _begin(batch, sample, x, y)
        _misfit(w, misfit, x, y)
        copy(previous, x)
        copy(last_misfit, misfit)
        alpha, age, curvature = 1.0, 1.0, curvatures[sample]
        safe = 1 / (lipschitz + curvature)
        for k in range(batch.limit):
            layer = min(k, len(schedule) - 1)
            lam = batch.lam[sample] * schedule[layer, 1]
            weight = schedule[layer, 2] * age / (age + 3)
            _extrapolate(ahead_misfit, misfit, last_misfit, weight)
            penalty = Penalty(lam, curvature, smoothing)
            testing = True
            while True:
                testing = testing and alpha > safe
                factor = 1.0 if testing else schedule[layer, 0]
                step = max(alpha, safe) * factor
                move = _advance(w, z, x, previous, weight, ahead_misfit, step, penalty, testing)
                _misfit(w, z_misfit, z, y)
                excess = squared_distance(z_misfit, ahead_misfit) / 2 + move.above_tangent
                if testing and 2 * alpha * excess > move.stride:
                    alpha /= 2
                elif factor == schedule[layer, 0]:
                    break
                else:
                    testing = False
            age = 1.0 if batch.tol > 0 and move.uphill > 0 else age + 1
            previous, x, z = x, z, previous
            last_misfit, misfit, z_misfit = misfit, z_misfit, last_misfit
            if _count_step(batch, sample, move.change, move.size):
                break
        _finish(batch, sample, x)


@kernel
def forward_backward_forward(
    start: int, stop: int, w: Workspace, batch: Batch, schedule: np.ndarray
) -> None:
    """LFBF. ``schedule`` is ``(layers, 3)``: tau, sigma and a factor on lam."""
    x, v, z, gradient, z_gradient = w.long[0], w.long[1], w.long[2], w.long[3], w.long[4]
    reached, y, misfit, half = w.long[5], w.short[0], w.short[1], w.cones.shape[1]
    for sample in range(start, stop):
        _begin(batch, sample, x, y)
        for k in range(batch.limit):
            layer = min(k, len(schedule) - 1)
            tau, sigma = schedule[layer, 0], schedule[layer, 1]
            lam = batch.lam[sample] * schedule[layer, 2]
            _misfit(w, misfit, x, y)
            multiply(gradient, misfit, w.adjoint, y.shape[1], x.shape[1])
            if k == 0:
                _start_dual(w, v, gradient, lam)
            _descend(w, z, x, gradient, v, tau)
            _misfit(w, misfit, z, y)
            multiply(z_gradient, misfit, w.adjoint, y.shape[1], x.shape[1])
            change = size = zero(x)
            for j in range(0, half, _LANES):
                s = load(v, 0, j) + load(x, 0, j) * sigma
                p = load(v, 0, half + j) + load(x, 0, half + j) * sigma
                inside = _into_disc(s, p, lam)
                for at, u in ((j, s * inside), (half + j, p * inside)):
                    old, new, dual = load(x, 0, at), load(z, 0, at), load(v, 0, at)
                    correction = load(z_gradient, 0, at) - load(gradient, 0, at) + u - dual
                    following = new - correction * tau
                    change += (following - old) * (following - old)
                    size += new * new
                    store(x, 0, at, following)
                    store(v, 0, at, u + (new - old) * sigma)
                    store(reached, 0, at, dual + new * sigma)
            if _count_step(batch, sample, total(change), total(size)):
                break
        _finish(batch, sample, z)
        for n in range(batch.x.shape[2]):
            batch.support[sample, n] = reached[0, n] ** 2 + reached[0, half + n] ** 2 >= lam * lam


@routine
def _begin(batch: Batch, sample: int, x: np.ndarray, y: np.ndarray) -> None:
    half, points = x.shape[1] // 2, batch.x.shape[2]
    for part in range(2):
        for n in range(half):
            x[0, part * half + n] = batch.x[sample, part, n] if n < points else 0.0
    for row in range(batch.y.shape[1]):
        y[0, row] = batch.y[sample, row]


@routine
def _finish(batch: Batch, sample: int, x: np.ndarray) -> None:
    for part in range(2):
        for n in range(batch.x.shape[2]):
            batch.x[sample, part, n] = x[0, part * (x.shape[1] // 2) + n]


@routine
def _count_step(batch: Batch, sample: int, change: float, size: float) -> bool:
    """Count an iteration, and return whether the squared ``change`` is small enough to stop."""
    batch.iterations[sample] += 1
    allowed = batch.tol * batch.tol * size + batch.rounding
    batch.converged[sample] = batch.tol > 0 and change <= allowed
    return batch.converged[sample]


@routine
def _misfit(w: Workspace, out: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Set ``out`` to G x - y, passing over blocks of atoms that are all zero."""
    half = w.cones.shape[1]
    for row in range(0, y.shape[1], _LANES):
        store(out, 0, row, 0.0 - load(y, 0, row))
    for j in range(0, half, _LANES):
        s, p = load(x, 0, j), load(x, 0, half + j)
        if total(s * s + p * p) == 0:
            continue
        for row in range(0, y.shape[1], _LANES):
            from_s = from_p = zero(x)
            for n in range(_LANES):
                from_s += load(w.operator, j + n, row) * x[0, j + n]
                from_p += load(w.operator, half + j + n, row) * x[0, half + j + n]
            store(out, 0, row, load(out, 0, row) + (from_s + from_p))


@routine
def _extrapolate(out: np.ndarray, now: np.ndarray, before: np.ndarray, weight: float) -> None:
    for j in range(0, out.shape[1], _LANES):
        store(out, 0, j, load(now, 0, j) + (load(now, 0, j) - load(before, 0, j)) * weight)


@routine
def _into_disc(s: Any, p: Any, radius: float) -> Any:
    """Return the factor that projects pairs onto a disc."""
    return minimum(radius / sqrt(s * s + p * p), 1.0)


@routine
def _into_cone(s: Any, p: Any, reach: Any, flattening: Any) -> tuple[Any, Any]:
    edge = (s + reach * maximum(p, 0.0 - p)) * flattening
    s = maximum(maximum(s, edge), 0.0)
    return s, maximum(minimum(p, reach * s), 0.0 - reach * s)


@routine
def _descend(
    w: Workspace, z: np.ndarray, x: np.ndarray, gradient: np.ndarray, v: np.ndarray, step: float
) -> None:
    """Set z to the projection of x - step (gradient + v)."""
    half = w.cones.shape[1]
    for j in range(0, half, _LANES):
        s = load(x, 0, j) - (load(gradient, 0, j) + load(v, 0, j)) * step
        p = load(x, 0, half + j) - (load(gradient, 0, half + j) + load(v, 0, half + j)) * step
        s, p = _into_cone(s, p, load(w.cones, 0, j), load(w.cones, 1, j))
        store(z, 0, j, s)
        store(z, 0, half + j, p)


@routine
def _start_dual(w: Workspace, v: np.ndarray, gradient: np.ndarray, lam: float) -> None:
    half = w.cones.shape[1]
    for j in range(0, half, _LANES):
        s, p = 0.0 - load(gradient, 0, j), 0.0 - load(gradient, 0, half + j)
        s, p = _into_cone(s, p, load(w.cones, 0, j), load(w.cones, 1, j))
        inside = _into_disc(s, p, lam)
        store(v, 0, j, s * inside)
        store(v, 0, half + j, p * inside)


@routine
def _norms(s: Any, p: Any, penalty: Penalty) -> Any:
    """Return the sizes of pairs, as the smoothed penalty sees them."""
    return sqrt(s * s + p * p) if penalty.smoothing == _L2 else maximum(s, 0.0 - s)


@routine
def _huber(norms: Any, penalty: Penalty) -> Any:
    tip = minimum(norms, penalty.lam / max(penalty.curvature, 1e-300))
    return tip * (norms - tip * 0.5) * penalty.curvature


@routine
def _advance(
    w: Workspace,
    z: np.ndarray,
    x: np.ndarray,
    previous: np.ndarray,
    weight: float,
    misfit: np.ndarray,
    step: float,
    penalty: Penalty,
    testing: bool,
) -> Move:
    """Set z to ASPG's step from the extrapolated point, which has this ``misfit``.

    It is all one pass, so that roots and quotients are taken while the next columns of G load.
    """
    half = w.cones.shape[1]
    change = size = stride = uphill = above = zero(x)
    for j in range(0, half, _LANES):
        old_s, old_p = load(x, 0, j), load(x, 0, half + j)
        from_s = old_s + (old_s - load(previous, 0, j)) * weight
        from_p = old_p + (old_p - load(previous, 0, half + j)) * weight
        pull_s = pull_p = norms = zero(x)
        if penalty.smoothing != _EXACT:
            norms = _norms(from_s, from_p, penalty)
            slope = minimum(penalty.lam / maximum(norms, 1e-300), penalty.curvature)
            pull_s, pull_p = from_s * slope, from_p * slope * (penalty.smoothing == _L2)
        even_s = even_p = odd_s = odd_p = zero(x)
        for row in range(0, misfit.shape[1], 2):
            even_s += load(w.adjoint, row, j) * misfit[0, row]
            even_p += load(w.adjoint, row, half + j) * misfit[0, row]
            odd_s += load(w.adjoint, row + 1, j) * misfit[0, row + 1]
            odd_p += load(w.adjoint, row + 1, half + j) * misfit[0, row + 1]
        s, p = from_s - (even_s + odd_s + pull_s) * step, from_p - (even_p + odd_p + pull_p) * step
        s, p = _into_cone(s, p, load(w.cones, 0, j), load(w.cones, 1, j))
        if penalty.smoothing == _EXACT:
            kept = 1.0 - _into_disc(s, p, step * penalty.lam)
            s, p = s * kept, p * kept
        elif testing:
            above += _huber(_norms(s, p, penalty), penalty) - _huber(norms, penalty)
            above -= pull_s * (s - from_s) + pull_p * (p - from_p)
        store(z, 0, j, s)
        store(z, 0, half + j, p)
        for new, old, ahead in ((s, old_s, from_s), (p, old_p, from_p)):
            change += (new - old) * (new - old)
            size += new * new
            stride += (new - ahead) * (new - ahead)
            uphill += (ahead - new) * (new - old)
    return Move(total(change), total(size), total(stride), total(uphill), total(above))
