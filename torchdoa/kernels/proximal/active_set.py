"""The l2,1 problem by Newton's method on a growing support.

Since |x| is the least (|x|^2 / g + g) / 2, the row norms g >= 0 of the optimum minimise the smooth,
convex function tr(Y^H K^-1 Y) + sum g, with K = lam I + A diag(g) A^H. Nearly parallel atoms, which
make gradient steps crawl, do not slow Newton's method down.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.interpreter import Interpretable, interpret_as
from torchdoa.kernels.linear.cholesky import factorise, substitute
from torchdoa.kernels.linear.products import multiply
from torchdoa.kernels.runtime import kernel, routine

# A step costs the cube of the support. Past this size, gradient steps take over.
MOST_ATOMS = 48


class Work(NamedTuple):
    """Shapes are for a support of S atoms."""

    atoms: np.ndarray  # (N, D)
    adjoint: np.ndarray  # (2 D, 2 N), real and padded
    support: np.ndarray  # (S,)
    norms: np.ndarray  # (S,), g
    trial: np.ndarray  # (S,)
    step: np.ndarray  # (S,)
    hessian: np.ndarray  # (S, S)
    gram: np.ndarray  # (S, S), complex like the rest but the last two
    factor: np.ndarray  # (S, S), of lam I + sqrt(g) gram sqrt(g)
    coupling: np.ndarray  # (S, S), scratch with the diagonal of lam A^H K^-1 A
    matched: np.ndarray  # (C, S), A^H Y
    x: np.ndarray  # (C, S)
    pull: np.ndarray  # (C, S), A^H (Y - A X)
    residual: np.ndarray  # (C, 2 D)
    scan: np.ndarray  # (C, 2 N)


def workspace(atoms: np.ndarray, adjoint: np.ndarray, columns: int) -> Work:
    """Allocate what one thread needs."""
    size = MOST_ATOMS
    reals = np.zeros(size, np.int64), *np.zeros((3, size)), np.zeros((size, size))
    squares, rows = np.zeros((3, size, size), complex), np.zeros((3, columns, size), complex)
    products = (np.zeros((columns, length)) for length in adjoint.shape)
    return Work._make([atoms, adjoint, *reals, *squares, *rows, *products])


@Interpretable
@kernel
def active_set(
    start: int, stop: int, w: Work, targets: np.ndarray, lams: np.ndarray, out: np.ndarray
) -> None:
    """Solve for unit-norm ``targets`` ``(B, C, D)`` into the zeros of ``out`` ``(B, C, N)``."""
    for sample in range(start, stop):
        y, lam, size = targets[sample], lams[sample], np.intp(0)
        for _ in range(4 * MOST_ATOMS if lam > 0 else 0):
            atom = _worst_violator(w, y, lam, size)
            if atom < 0 or size == MOST_ATOMS:
                break
            _admit(w, y, lam, size, atom)
            size = _minimise(w, lam, size + 1)
        for c in range(len(y)):
            for k in range(size):
                out[sample, c, w.support[k]] = w.x[c, k]


@routine
def _worst_violator(w: Work, y: np.ndarray, lam: float, size: int) -> int:
    """Return the unused atom whose |a^H R| is furthest above lam, or -1 at the optimum."""
    (columns, rows), stride = y.shape, w.scan.shape[1] // 2
    for c in range(columns):
        for d in range(rows):
            entry = y[c, d]
            for k in range(size):
                entry -= w.atoms[w.support[k], d] * w.x[c, k]
            w.residual[c, d], w.residual[c, rows + d] = entry.real, entry.imag
    multiply(w.scan, w.residual, w.adjoint, w.residual.shape[1], 2 * stride)
    atom, highest = -1, lam * lam * (1 + 1e-8)
    for n in range(len(w.atoms)):
        energy = 0.0
        for c in range(columns):
            energy += w.scan[c, n] ** 2 + w.scan[c, stride + n] ** 2
        for k in range(size if energy > highest else 0):
            energy *= w.support[k] != n
        if energy > highest:
            atom, highest = n, energy
    return atom


@routine
def _admit(w: Work, y: np.ndarray, lam: float, slot: int, atom: int) -> None:
    """Add an atom, at its best norm with the others held."""
    w.support[slot], w.norms[slot] = atom, 0.0
    for k in range(slot + 1):
        w.gram[slot, k] = _inner(w.atoms[atom], w.atoms[w.support[k]])
        w.gram[k, slot] = w.gram[slot, k].conjugate()
    for c in range(len(y)):
        w.matched[c, slot] = _inner(w.atoms[atom], y[c])
    _evaluate(w, w.norms, lam, slot + 1)
    _differentiate(w, lam, slot + 1)
    excess = lam * (math.sqrt(1 + 2 * w.step[slot] / lam) - 1)
    w.norms[slot] = max(excess, 0.0) / max(w.coupling[slot, slot].real, 1e-12)


@routine
def _minimise(w: Work, lam: float, size: int) -> int:
    """Take Newton steps, dropping each atom whose norm reaches 0. Return how many are left."""
    value = _evaluate(w, w.norms, lam, size)
    for _ in range(50):
        _differentiate(w, lam, size)
        worst = 0.0
        for k in range(size):
            worst = max(worst, abs(w.step[k]))
        if worst < 1e-9 * lam or not factorise(w.hessian, size):
            break
        substitute(w.hessian, w.step, size)
        share, leaving, reached = 1.0, -1, math.inf
        for k in range(size):
            if w.norms[k] + share * w.step[k] < 0:
                share, leaving = -w.norms[k] / w.step[k], k
        while reached > value + 1e-15 and (share > 1e-6 or leaving >= 0):
            for k in range(size):
                w.trial[k] = max(w.norms[k] + share * w.step[k], 0.0) * (k != leaving)
            reached = _evaluate(w, w.trial, lam, size)
            if reached > value + 1e-15:
                share, leaving = share / 2, -1
        if not reached <= value + 1e-15:
            break
        for k in range(size):
            w.norms[k] = w.trial[k]
        value = reached
        if leaving >= 0:
            size -= 1
            _move(w, size, leaving)
            value = _evaluate(w, w.norms, lam, size)
    _evaluate(w, w.norms, lam, size)
    return size


@routine
def _evaluate(w: Work, norms: np.ndarray, lam: float, size: int) -> float:
    """Set ``w.factor`` and ``w.x`` for these norms. Return the objective, less |Y|^2 / 2."""
    value = 0.0
    for k in range(size):
        value += lam * norms[k] / 2
        for j in range(k + 1):
            w.factor[k, j] = math.sqrt(norms[k] * norms[j]) * w.gram[k, j] + lam * (j == k)
    definite = factorise(w.factor, size)
    for c in range(len(w.x)):
        _weighted_solve(w, norms, w.matched[c], w.x[c], size)
        value -= _inner(w.matched[c, :size], w.x[c, :size]).real / 2
    return value if definite else math.inf


@routine
def _differentiate(w: Work, lam: float, size: int) -> None:
    """After ``_evaluate``, set ``w.step`` to minus the gradient in g, and the Hessian."""
    for k in range(size):
        for c in range(len(w.x)):
            w.pull[c, k] = w.matched[c, k] - _inner(w.gram[:size, k], w.x[c, :size])
        solved = w.coupling[k]
        _weighted_solve(w, w.norms, w.gram[:, k], solved, size)
        for j in range(k + 1):
            coupling = w.gram[j, k] - _inner(w.gram[:size, j], solved[:size])
            overlap = _inner(w.pull[:, j], w.pull[:, k])
            w.hessian[k, j] = (coupling * overlap).real / lam**2
        w.hessian[k, k] *= 1 + 1e-10
        solved[k], w.step[k] = coupling, (overlap.real / lam - lam) / 2


@routine
def _weighted_solve(
    w: Work, norms: np.ndarray, given: np.ndarray, out: np.ndarray, size: int
) -> None:
    """Set out = (gram + lam / g)^-1 given, in a form that allows g = 0."""
    for k in range(size):
        out[k] = math.sqrt(norms[k]) * given[k]
    substitute(w.factor, out, size)
    for k in range(size):
        out[k] *= math.sqrt(norms[k])


@routine
def _move(w: Work, source: int, target: int) -> None:
    w.support[target], w.norms[target] = w.support[source], w.norms[source]
    for c in range(len(w.x)):
        w.matched[c, target] = w.matched[c, source]
    for k in range(source + 1):
        w.gram[target, k] = w.gram[source, k]
    for k in range(source + 1):
        w.gram[k, target] = w.gram[k, source]


@routine
def _inner(left: np.ndarray, right: np.ndarray) -> complex:
    result = 0j
    for i in range(len(left)):
        result += left[i].conjugate() * right[i]
    return result


interpret_as(_inner, np.vdot)
