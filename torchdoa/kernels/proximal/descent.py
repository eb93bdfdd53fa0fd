"""The proximal-gradient loop, on a working set that leaves its iterates unchanged.

A zero row stays zero while |a_n^H R| is under its threshold, and that correlation moves no faster
than the residual R does. So one full gradient shows which rows can be skipped, and for how far R
may drift before they have to be checked again.

X is ``(C, P N)``: C columns, each with P = 1 or 2 real parts of N atoms side by side.
"""

import math
from typing import NamedTuple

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
from torchdoa.kernels.runtime import routine

# A working set is chosen to last about this many iterations, and reviewed after twice as many.
_HORIZON = 24


class Rows(NamedTuple):
    """A set of atoms, with their rows of X and their thresholds."""

    operator: np.ndarray  # (P N, D)
    adjoint: np.ndarray  # (D, P N)
    x: np.ndarray  # (C, P N)
    previous: np.ndarray  # (C, P N)
    shrinkage: np.ndarray  # (2, N): thresholds and gains


class Workspace(NamedTuple):
    every: Rows
    working: Rows
    chosen: np.ndarray  # (N,), the atoms of the working set
    gradient: np.ndarray  # (C, P N)
    y: np.ndarray  # (C, D), like the four that follow
    residual: np.ndarray
    last_residual: np.ndarray
    probe: np.ndarray  # the residual at the extrapolated point
    anchor: np.ndarray  # the probe for which the working set was chosen
    norms: np.ndarray  # (1, N)
    momentum: np.ndarray  # Nesterov's t, and the weight of the next extrapolation
    longest: float  # the largest column norm


class Rule(NamedTuple):
    """How to step, and when to stop."""

    step: float
    momentum: float  # a factor on Nesterov's weights; 0 for none
    restart: bool
    tol: float  # 0 never stops
    on_fit: bool  # test the relative change of |R|^2 instead of that of X


def workspace(
    operator: np.ndarray, adjoint: np.ndarray, parts: int, columns: int, longest: float
) -> Workspace:
    """Allocate what one thread needs."""
    width, rows = operator.shape
    atoms = width // parts

    def zeros(*shape: int) -> np.ndarray:
        return aligned_zeros(shape, operator.dtype)

    x, residuals, shrinkage = zeros(5, columns, width), zeros(5, columns, rows), zeros(2, 2, atoms)
    return Workspace(
        Rows(operator, adjoint, x[0], x[1], shrinkage[0]),
        Rows(zeros(width, rows), zeros(rows, width), x[2], x[3], shrinkage[1]),
        np.zeros(atoms, np.int64),
        x[4],
        y=residuals[0],
        residual=residuals[1],
        last_residual=residuals[2],
        probe=residuals[3],
        anchor=residuals[4],
        norms=zeros(1, atoms),
        momentum=np.zeros(2),
        longest=longest,
    )


@routine
def begin(w: Workspace, y: np.ndarray, x: np.ndarray) -> None:
    """Load one sample: ``y`` is ``(C, D)`` and ``x`` is ``(C P, N)``, without padding."""
    stride = w.norms.shape[1]
    parts = w.every.x.shape[1] // stride
    for column in range(y.shape[0]):
        for row in range(y.shape[1]):
            w.y[column, row] = y[column, row]
        for part in range(parts):
            for atom in range(x.shape[1]):
                w.every.x[column, part * stride + atom] = x[column * parts + part, atom]
    recompute_residual(w)
    forget_momentum(w)


@routine
def finish(w: Workspace, x: np.ndarray) -> None:
    """Write the solution to ``x`` ``(C P, N)``."""
    stride = w.norms.shape[1]
    parts = w.every.x.shape[1] // stride
    for column in range(w.y.shape[0]):
        for part in range(parts):
            for atom in range(x.shape[1]):
                x[column * parts + part, atom] = w.every.x[column, part * stride + atom]


@routine
def recompute_residual(w: Workspace) -> None:
    _update_residual(w, w.every, w.every.x.shape[1])


@routine
def forget_momentum(w: Workspace) -> None:
    copy(w.every.previous, w.every.x)
    w.momentum[0], w.momentum[1] = 1.0, 0.0


@routine
def row_norms(w: Workspace, x: np.ndarray) -> None:
    """Set ``w.norms`` to the norm of each atom's row of ``x``."""
    stride = w.norms.shape[1]
    for j in range(0, stride, VECTOR_BYTES // x.itemsize):
        squares = zero(x)
        for column in range(x.shape[0]):
            for at in range(j, x.shape[1], stride):
                squares += load(x, column, at) * load(x, column, at)
        store(w.norms, 0, j, sqrt(squares))


@routine
def descend(w: Workspace, rule: Rule, limit: int) -> tuple[int, bool]:
    """Take up to ``limit`` steps on ``w.every``. Return how many, and if X settled."""
    stride = w.norms.shape[1]
    done, settled = 0, False
    while done < limit and not settled:
        count, slack = _choose(w, rule.step) if limit - done > 2 else (stride, 0.0)
        width = _whole_vectors(w, count)
        # Gathering most of the dictionary costs more than it saves.
        gathered = 3 * width <= 2 * stride
        if gathered:
            _gather(w, count, width)
            # A review costs a full gradient, so a small working set goes longer without one.
            rows, budget = w.working, max(2 * _HORIZON, 8 * stride // max(width, 1))
        else:
            rows, budget, width, slack = w.every, _HORIZON // 2, stride, math.inf
        for _ in range(min(budget, limit - done)):
            if extrapolate(w) > slack * slack:
                break
            settled = _step(w, rows, width, rule)
            done += 1
            if settled:
                break
        if gathered:
            _scatter(w, count, width)
    return done, settled


@routine
def _whole_vectors(w: Workspace, count: int) -> int:
    lanes = VECTOR_BYTES // w.y.itemsize
    return (count + lanes - 1) // lanes * lanes


@routine
def extrapolate(w: Workspace) -> float:
    """Set the probe, by linearity from two residuals. Return its squared distance to the anchor."""
    squares = zero(w.y)
    for column in range(w.y.shape[0]):
        for j in range(0, w.y.shape[1], VECTOR_BYTES // w.y.itemsize):
            residual = load(w.residual, column, j)
            probe = residual + (residual - load(w.last_residual, column, j)) * w.momentum[1]
            store(w.probe, column, j, probe)
            drift = probe - load(w.anchor, column, j)
            squares += drift * drift
    return total(squares)


@routine
def _step(w: Workspace, rows: Rows, width: int, rule: Rule) -> bool:
    """One extrapolation, gradient step and threshold on the first ``width`` atoms of ``rows``."""
    x, previous, gradient, weight = rows.x, rows.previous, w.gradient, w.momentum[1]
    span = width * (x.shape[1] // w.norms.shape[1])
    multiply(gradient, w.probe, rows.adjoint, w.probe.shape[1], span)
    change = size = uphill = zero(x)
    for j in range(0, width, VECTOR_BYTES // x.itemsize):
        squares = zero(x)
        for column in range(x.shape[0]):
            for at in range(j, span, width):
                old = load(x, column, at)
                ahead = old + (old - load(previous, column, at)) * weight
                moved = ahead + load(gradient, column, at) * rule.step
                store(previous, column, at, ahead)
                store(gradient, column, at, moved)
                squares += moved * moved
        norms = sqrt(squares)
        excess = (norms - load(rows.shrinkage, 0, j)) * load(rows.shrinkage, 1, j)
        factor = minimum(maximum(excess / norms, 0.0), 1.0)
        size += squares * factor * factor
        for column in range(x.shape[0]):
            for at in range(j, span, width):
                old, new = load(x, column, at), load(gradient, column, at) * factor
                change += (new - old) * (new - old)
                uphill += (load(previous, column, at) - new) * (new - old)
                store(previous, column, at, old)
                store(x, column, at, new)
    before, after = _update_residual(w, rows, span)

    t = 1.0 if rule.restart and total(uphill) > 0 else w.momentum[0]
    w.momentum[0] = (1 + math.sqrt(1 + 4 * t * t)) / 2
    w.momentum[1] = rule.momentum * (t - 1) / w.momentum[0]
    if rule.on_fit:
        return rule.tol > 0 and abs(after - before) <= rule.tol * after
    return rule.tol > 0 and total(change) <= rule.tol * rule.tol * total(size)


@routine
def _update_residual(w: Workspace, rows: Rows, span: int) -> tuple[float, float]:
    """Set R = Y - A X, keeping the last one. Return |R|^2 before and after."""
    multiply(w.probe, rows.x, rows.operator, span, w.y.shape[1])
    before = after = zero(w.y)
    for column in range(w.y.shape[0]):
        for j in range(0, w.y.shape[1], VECTOR_BYTES // w.y.itemsize):
            old, new = load(w.residual, column, j), load(w.y, column, j) - load(w.probe, column, j)
            store(w.last_residual, column, j, old)
            store(w.residual, column, j, new)
            before += old * old
            after += new * new
    return total(before), total(after)


@routine
def _choose(w: Workspace, step: float) -> tuple[int, float]:
    """Fill ``w.chosen``. Return its length, and how far the probe may drift while it holds."""
    every, margins = w.every, w.norms
    stride = margins.shape[1]
    extrapolate(w)
    copy(w.anchor, w.probe)
    multiply(w.gradient, w.probe, every.adjoint, w.probe.shape[1], every.x.shape[1])
    for j in range(0, stride, VECTOR_BYTES // margins.itemsize):
        pull = held = zero(margins)
        for column in range(every.x.shape[0]):
            for at in range(j, every.x.shape[1], stride):
                x, previous = load(every.x, column, at), load(every.previous, column, at)
                held += x * x + previous * previous
                pull += load(w.gradient, column, at) * load(w.gradient, column, at)
        margin = (load(every.shrinkage, 0, j) / step - sqrt(pull)) / w.longest
        # 0 / 0 is NaN, which leaves the margin of a zero row. Any other row gets -1.
        store(margins, 0, j, minimum((0.0 - held) / held, margin))
    reach = _HORIZON * math.sqrt(squared_distance(w.residual, w.last_residual))
    count, slack = 0, math.inf
    for atom in range(stride):
        if margins[0, atom] <= reach:
            w.chosen[count] = atom
            count += 1
        else:
            slack = min(slack, margins[0, atom])
    return count, slack


@routine
def _gather(w: Workspace, count: int, width: int) -> None:
    every, working, stride = w.every, w.working, w.norms.shape[1]
    for part in range(every.x.shape[1] // stride):
        for slot in range(width):
            # Slots that only fill up a vector hold a column of zeros.
            atom, kept = (w.chosen[slot], 1) if slot < count else (0, 0)
            source, target = part * stride + atom, part * width + slot
            for row in range(w.y.shape[1]):
                entry = every.operator[source, row] if kept else 0
                working.operator[target, row] = working.adjoint[row, target] = entry
            for column in range(w.y.shape[0]):
                working.x[column, target] = every.x[column, source] if kept else 0
                working.previous[column, target] = every.previous[column, source] if kept else 0
            working.shrinkage[0, slot] = every.shrinkage[0, atom]
            working.shrinkage[1, slot] = every.shrinkage[1, atom]


@routine
def _scatter(w: Workspace, count: int, width: int) -> None:
    every, working, stride = w.every, w.working, w.norms.shape[1]
    for column in range(w.y.shape[0]):
        for part in range(every.x.shape[1] // stride):
            for slot in range(count):
                source, target = part * width + slot, part * stride + w.chosen[slot]
                every.x[column, target] = working.x[column, source]
                every.previous[column, target] = working.previous[column, source]
