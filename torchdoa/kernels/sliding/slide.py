"""Sliding all atoms together to a minimum of the cost, by damped Newton steps."""

import math

import numpy as np

from torchdoa.kernels.linear.cholesky import factorise, substitute
from torchdoa.kernels.runtime import routine
from torchdoa.kernels.sliding.constants import (
    AZIMUTH,
    CANCELLING,
    ELEVATION,
    MERGED,
    NEWTON_STEPS,
    ON_EDGE,
    PARALLAX,
)
from torchdoa.kernels.sliding.fit import differentiate, evaluate, is_held, orient
from torchdoa.kernels.sliding.rows import squared_norm
from torchdoa.kernels.sliding.state import Geometry, Work

# A slide has lost to its rival once a step with less than this damping, which is nearly Newton's
# own, promises so many times too little.
_TRUSTED_DAMPING, _SURPRISE = 0.05, 100.0


@routine
def refine(g: Geometry, w: Work, size: int, snapshots: int, tol: float, rival: float) -> float:
    """Slide the fit from its points, and return its cost. Give up if it will not beat ``rival``.

    If atoms end up cancelling each other, the slide is done again with a weak prior on the
    amplitudes. That result stands if they cancel again once the prior is lifted.
    """
    fit = w.fit
    copy_points(w.origin, fit.points, size)
    cost = _slide(g, w, size, 0.0, tol, rival)
    if not (largest(fit.energies, size) > CANCELLING and cost < rival):
        return cost
    ridge = squared_norm(fit.atoms, size) / size * cost / ((g.sensors - size) * snapshots)
    copy_points(fit.points, w.origin, size)
    _slide(g, w, size, ridge, tol, math.inf)
    copy_points(w.origin, fit.points, size)
    cost = _slide(g, w, size, 0.0, tol, math.inf)
    if largest(fit.energies, size) <= CANCELLING:
        return cost
    copy_points(fit.points, w.origin, size)
    return evaluate(g, w, size, 0.0)


@routine
def _slide(g: Geometry, w: Work, size: int, ridge: float, tol: float, rival: float) -> float:
    """Take steps until one promises less than ``tol`` of the cost."""
    fit, damping = w.fit, 1e-3
    copy_points(w.accepted, fit.points, size)
    cost, better = evaluate(g, w, size, ridge), True
    for _ in range(NEWTON_STEPS if cost < math.inf else 0):
        if better:
            differentiate(g, w, size)
            for k in range(size):
                w.slopes.stiffness[k] = g.sharpness * (fit.energies[k] + 0.01 * cost)
        promised, better = _newton_step(g, w, size, damping), False
        settled = 0 <= promised <= tol * cost + 1e-18
        if damping < _TRUSTED_DAMPING and 0 <= _SURPRISE * promised < cost - rival:
            return cost
        if promised >= 0:
            move(g, w, w.accepted, size)
            reached = evaluate(g, w, size, ridge)
            if reached <= cost:
                cost, better = reached, True
                copy_points(w.accepted, fit.points, size)
                settled |= largest(fit.inflation, size) > MERGED
        damping = damping / 10 if better else max(10 * damping, 1e-6)
        if settled:
            break
    if better:
        return cost
    copy_points(fit.points, w.accepted, size)
    return evaluate(g, w, size, ridge)


@routine
def _newton_step(g: Geometry, w: Work, size: int, damping: float) -> float:
    """Fill the step. Return the decrease that it promises, or -1 if it needs more damping."""
    s, axes = w.slopes, len(g.axes)
    count, system, step, gradient, hessian = size * axes, s.system, s.step, s.gradient, s.hessian
    for p in range(count):
        for r in range(p + 1):
            system[p, r] = hessian[p, r]
        system[p, p] += damping * s.stiffness[s.owner[p]]
        step[p] = -gradient[p]
    for p in range(count):
        axis = s.axis[p]
        edge = g.bounds[0 if gradient[p] > 0 else 1, axis]
        if abs(w.accepted[s.owner[p], axis] - edge) < ON_EDGE or is_held(w, p):
            for r in range(count):
                system[p, r] = system[r, p] = 0.0
            system[p, p], step[p] = 1.0, 0.0
    if not factorise(system, count):
        return -1.0
    substitute(system, step, count)
    promised = 0.0
    for p in range(count):
        promised -= gradient[p] * step[p]
    return max(promised, 0.0)


@routine
def move(g: Geometry, w: Work, points: np.ndarray, size: int) -> None:
    """Put the fit one step from ``points``, along the sphere and within the bounds."""
    out, frames, step, axes = w.fit.points, w.frame, w.slopes.step, g.axes
    copy_points(out, points, size)
    for k in range(size):
        first = k * len(axes)
        for n in range(len(axes)):
            out[k, axes[n]] += math.degrees(step[first + n])
        if len(axes) > 1 and axes[1] == ELEVATION:
            orient(frames, k, points)
            along, up = step[first], step[first + 1]
            x = frames[k, 0, 0] + along * frames[k, 1, 0] + up * frames[k, 2, 0]
            y = frames[k, 0, 1] + along * frames[k, 1, 1] + up * frames[k, 2, 1]
            z = frames[k, 0, 2] + up * frames[k, 2, 2]
            turn = math.degrees(math.atan2(y, x)) - points[k, AZIMUTH]
            out[k, AZIMUTH] = points[k, AZIMUTH] + turn - 360 * np.rint(turn / 360)
            out[k, ELEVATION] = math.degrees(math.atan2(z, math.sqrt(x * x + y * y)))
        for n in range(len(axes)):
            axis = axes[n]
            # At endfire or the horizon the response is stationary, so stop short of an edge.
            kept = 0.0 if axis == PARALLAX else 0.1
            low = (1 - kept) * g.bounds[0, axis] + kept * points[k, axis]
            high = (1 - kept) * g.bounds[1, axis] + kept * points[k, axis]
            out[k, axis] = min(max(out[k, axis], low), high)


@routine
def largest(values: np.ndarray, size: int) -> float:
    result = 0.0
    for k in range(size):
        result = max(result, values[k])
    return result


@routine
def copy_points(out: np.ndarray, points: np.ndarray, size: int) -> None:
    for k in range(size):
        for axis in range(3):
            out[k, axis] = points[k, axis]
