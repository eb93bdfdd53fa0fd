"""The gradient of ``proximal.forward_backward`` in its schedules.

Each sample's layers are replayed onto a tape that stays in the cache, and then walked backwards:

    Z = X + weight (X - X_before),    V = Z + step A^H (Y - A Z),    X+ = factor(|V|) V.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.linear.lanes import VECTOR_BYTES, load, store, total, zero
from torchdoa.kernels.linear.products import aligned_zeros, copy, multiply
from torchdoa.kernels.proximal.descent import (
    Rule,
    Workspace,
    begin,
    descend,
    extrapolate,
    row_norms,
)
from torchdoa.kernels.proximal.loops import Batch, fill_shrinkage
from torchdoa.kernels.runtime import kernel, routine


class Tape(NamedTuple):
    x: np.ndarray  # (layers, C, P N), each layer's input
    moved: np.ndarray  # (layers, C, P N), V
    residuals: np.ndarray  # (layers, C, D), Y - A Z
    weights: np.ndarray  # (layers,)
    atoms: np.ndarray  # (2, N), scratch


def tape(w: Workspace, layers: int) -> Tape:
    """Allocate what one thread needs."""
    x = aligned_zeros((2, layers, *w.gradient.shape), w.y.dtype)
    residuals = aligned_zeros((layers, *w.y.shape), w.y.dtype)
    return Tape(x[0], x[1], residuals, np.zeros(layers), np.zeros_like(w.every.shrinkage))


@kernel
def schedule_gradient(
    start: int,
    stop: int,
    w: Workspace,
    t: Tape,
    batch: Batch,
    schedule: np.ndarray,
    shrinkage: np.ndarray,
    restart: bool,
    d_x: np.ndarray,
    d_schedule: np.ndarray,
    d_shrinkage: np.ndarray,
) -> None:
    """Add to the last two, given the start and iteration counts in ``batch``, and ``d_x``."""
    for sample in range(start, stop):
        depth, level = batch.iterations[sample], batch.levels[sample]
        begin(w, batch.y[sample], batch.x[sample])
        fill_shrinkage(w, math.inf, 1.0)
        for k in range(depth):
            _set_layer(w, shrinkage[k], level)
            extrapolate(w)
            copy(t.residuals[k], w.probe)
            copy(t.x[k], w.every.x)
            t.weights[k] = w.momentum[1]
            descend(w, Rule(schedule[k, 0], schedule[k, 1], restart, 0.0, False), 1)
            copy(t.moved[k], w.gradient)

        # From here on, x and previous hold the derivatives in the two latest iterates.
        begin(w, batch.y[sample], d_x[sample])
        w.every.previous[:] = 0
        for k in range(depth - 1, -1, -1):
            _set_layer(w, shrinkage[k], level)
            _through_threshold(w, t, t.moved[k], level, d_shrinkage[k])
            d_step, d_weight = _through_step(w, t, k, schedule[k, 0])
            d_schedule[k, 0] += d_step
            if t.weights[k] != 0:
                d_schedule[k - 1, 1] += d_weight * t.weights[k] / schedule[k - 1, 1]


@routine
def _set_layer(w: Workspace, shrinkage: np.ndarray, level: float) -> None:
    for atom in range(shrinkage.shape[1]):
        w.every.shrinkage[0, atom] = level * shrinkage[0, atom]
        w.every.shrinkage[1, atom] = shrinkage[1, atom]


@routine
def _through_threshold(
    w: Workspace, t: Tape, moved: np.ndarray, level: float, d_shrinkage: np.ndarray
) -> None:
    """Turn the derivative in X+ into that in V."""
    d, stride, lanes = w.every.x, w.norms.shape[1], VECTOR_BYTES // moved.itemsize
    row_norms(w, moved)
    for j in range(0, stride, lanes):
        inner = zero(d)
        for column in range(d.shape[0]):
            for at in range(j, d.shape[1], stride):
                inner += load(d, column, at) * load(moved, column, at)
        store(t.atoms, 1, j, inner)
    for atom in range(d_shrinkage.shape[1]):
        norm, d_factor = w.norms[0, atom], t.atoms[1, atom]
        threshold, gain = w.every.shrinkage[0, atom], w.every.shrinkage[1, atom]
        factor = radial = 0.0
        if norm > threshold:
            soft = (norm - threshold) / norm
            factor = min(gain * soft, 1.0)
            if gain * soft <= 1:
                d_shrinkage[0, atom] -= d_factor * gain / norm * level
                d_shrinkage[1, atom] += d_factor * soft
                radial = (d_factor / norm) * gain * (threshold / norm) / norm
        t.atoms[0, atom], t.atoms[1, atom] = factor, radial
    for j in range(0, stride, lanes):
        factors, radials = load(t.atoms, 0, j), load(t.atoms, 1, j)
        for column in range(d.shape[0]):
            for at in range(j, d.shape[1], stride):
                d_moved = load(d, column, at) * factors + load(moved, column, at) * radials
                store(d, column, at, d_moved)


@routine
def _through_step(w: Workspace, t: Tape, k: int, step: float) -> tuple[float, float]:
    """Turn the derivative in V into those in X and X_before. Return those in step and weight."""
    d, d_before, weight = w.every.x, w.every.previous, t.weights[k]
    x, before, residual = t.x[k], t.x[max(k - 1, 0)], t.residuals[k]
    multiply(w.probe, d, w.every.operator, d.shape[1], w.probe.shape[1])
    multiply(w.gradient, w.probe, w.every.adjoint, w.probe.shape[1], d.shape[1])
    d_step = d_weight = zero(d)
    for column in range(d.shape[0]):
        for j in range(0, residual.shape[1], VECTOR_BYTES // d.itemsize):
            d_step += load(w.probe, column, j) * load(residual, column, j)
        for j in range(0, d.shape[1], VECTOR_BYTES // d.itemsize):
            d_ahead = load(d, column, j) - load(w.gradient, column, j) * step
            d_weight += d_ahead * (load(x, column, j) - load(before, column, j))
            store(d, column, j, load(d_before, column, j) + d_ahead * (1 + weight))
            store(d_before, column, j, d_ahead * -weight)
    return total(d_step), total(d_weight)
