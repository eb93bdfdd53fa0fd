"""The solvers that are built on the proximal-gradient loop.

Each kernel solves samples ``start`` to ``stop`` of a ``Batch`` in place. A schedule has one row per
layer, or a single row that serves every iteration.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.linear.products import copy, squared_distance
from torchdoa.kernels.proximal.descent import (
    Rule,
    Workspace,
    begin,
    descend,
    finish,
    forget_momentum,
    recompute_residual,
    row_norms,
)
from torchdoa.kernels.runtime import kernel, routine


class Batch(NamedTuple):
    y: np.ndarray  # (B, C, D)
    x: np.ndarray  # (B, C P, N), the start and the result
    levels: np.ndarray  # (B,), the factor on each sample's thresholds
    iterations: np.ndarray  # (B,), a result
    converged: np.ndarray  # (B,), a result
    limit: int
    tol: float


@kernel
def forward_backward(
    start: int,
    stop: int,
    w: Workspace,
    batch: Batch,
    schedule: np.ndarray,
    shrinkage: np.ndarray,
    restart: bool,
) -> None:
    """``schedule`` is ``(layers, 2)``, step and momentum; ``shrinkage`` is ``(layers, 2, N)``."""
    layers = len(schedule)
    for sample in range(start, stop):
        begin(w, batch.y[sample], batch.x[sample])
        for layer in range(layers):
            fill_shrinkage(w, math.inf, 1.0)
            for atom in range(shrinkage.shape[2]):
                w.every.shrinkage[0, atom] = batch.levels[sample] * shrinkage[layer, 0, atom]
                w.every.shrinkage[1, atom] = shrinkage[layer, 1, atom]
            rule = Rule(schedule[layer, 0], schedule[layer, 1], restart, batch.tol, False)
            done, batch.converged[sample] = descend(w, rule, batch.limit // layers)
            batch.iterations[sample] += done
            if batch.converged[sample]:
                break
        finish(w, batch.x[sample])


@kernel
def reweighted(
    start: int,
    stop: int,
    w: Workspace,
    batch: Batch,
    schedule: np.ndarray,
    column_norms: np.ndarray,
    inner_limit: int,
) -> None:
    """Reweighted l2,1 on MCP. ``schedule`` is ``(layers, 4)``: step, momentum, level, gamma."""
    last, origin = w.every.x.copy(), np.zeros_like(w.every.x)
    for sample in range(start, stop):
        begin(w, batch.y[sample], batch.x[sample])
        for outer in range(batch.limit):
            layer = schedule[min(outer, len(schedule) - 1)]
            level, gamma = batch.levels[sample] * layer[2], layer[3]
            copy(last, w.every.x)
            _reweight(w, column_norms, layer[0], level, gamma)
            _, settled = descend(
                w, Rule(layer[0], layer[1], True, batch.tol / 10, False), inner_limit
            )
            batch.iterations[sample] += 1
            size = squared_distance(w.every.x, origin)
            settled = settled and squared_distance(w.every.x, last) <= batch.tol**2 * size
            if settled and not _escape(w, column_norms, level, gamma):
                batch.converged[sample] = True
                break
        finish(w, batch.x[sample])


@kernel
def alternating(
    start: int,
    stop: int,
    w: Workspace,
    batch: Batch,
    schedule: np.ndarray,
    column_norms: np.ndarray,
    inner_limit: int,
    tols: tuple[float, float],
    decays: tuple[float, float],
) -> None:
    """ALICE-L0. ``schedule`` is ``(layers, 4)``: step, momentum, soft level, hard level."""
    origin, empty = np.zeros_like(w.y), np.zeros_like(w.every.x)
    for sample in range(start, stop):
        begin(w, batch.y[sample], batch.x[sample])
        level, soft_tol, hard_tol = batch.levels[sample], tols[0], tols[1]
        for outer in range(batch.limit):
            layer = schedule[min(outer, len(schedule) - 1)]
            step, before = layer[0], squared_distance(w.residual, origin)
            _reweight(w, column_norms, step, level * layer[2], 1.0)
            descend(w, Rule(step, layer[1], False, soft_tol, True), inner_limit)
            proposed = soft_tol > batch.tol and squared_distance(w.every.x, empty) > 0
            fill_shrinkage(w, level * layer[3] * math.sqrt(step), math.inf)
            forget_momentum(w)
            descend(w, Rule(step, 0.0, False, hard_tol, True), inner_limit)
            soft_tol, hard_tol = soft_tol * decays[0], hard_tol * decays[1]
            batch.iterations[sample] += 1
            after = squared_distance(w.residual, origin)
            undone = proposed and squared_distance(w.every.x, empty) == 0
            if batch.tol > 0 and not undone and abs(after - before) <= batch.tol * after:
                batch.converged[sample] = True
                break
        finish(w, batch.x[sample])


@routine
def fill_shrinkage(w: Workspace, threshold: float, gain: float) -> None:
    for atom in range(w.norms.shape[1]):
        w.every.shrinkage[0, atom], w.every.shrinkage[1, atom] = threshold, gain


@routine
def _reweight(
    w: Workspace, column_norms: np.ndarray, step: float, level: float, gamma: float
) -> None:
    """Start a weighted l2,1 problem on the slopes of MCP, with level = sqrt(2 lam)."""
    forget_momentum(w)
    row_norms(w, w.every.x)
    fill_shrinkage(w, math.inf, 1.0)
    for atom in range(len(column_norms)):
        concavity = column_norms[atom] ** 2 / gamma
        slope = level * math.sqrt(concavity) - concavity * w.norms[0, atom]
        w.every.shrinkage[0, atom] = step * max(slope, 0.0)


@routine
def _escape(w: Workspace, column_norms: np.ndarray, level: float, gamma: float) -> bool:
    """Move the smallest row that is short of the knee to 0 or to the knee, if there is one."""
    x, stride = w.every.x, w.norms.shape[1]
    row_norms(w, x)
    weakest, share = -1, 1.0
    for atom in range(len(column_norms)):
        reached = w.norms[0, atom] * column_norms[atom] / (level * math.sqrt(gamma))
        if 0 < reached < share:
            weakest, share = atom, reached
    if weakest < 0:
        return False
    # The pull of the data along the row: Re <a x_n, R>.
    pull = 0.0
    for column in range(x.shape[0]):
        for at in range(weakest, x.shape[1], stride):
            for row in range(w.y.shape[1]):
                pull += x[column, at] * w.every.operator[at, row] * w.residual[column, row]
    # Going from 0 to the knee changes the objective by this, in units of lam.
    change = 1 + gamma * (1 - 2 * share) - 2 * pull / (share * level * level)
    for column in range(x.shape[0]):
        for at in range(weakest, x.shape[1], stride):
            x[column, at] *= 1 / share if change < 0 else 0.0
    recompute_residual(w)
    return True
