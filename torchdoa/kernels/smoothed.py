"""The iterations of JLZA, in double precision."""

import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.linear.cholesky import factorise, substitute
from torchdoa.kernels.linear.products import multiply
from torchdoa.kernels.runtime import kernel, routine


class Rule(NamedTuple):
    limit: int
    tol: float
    rho: float
    eta: float
    gamma: float
    backtracks: int
    loosest: float


@kernel
def smoothed_l0(
    start: int,
    stop: int,
    operator: np.ndarray,
    adjoint: np.ndarray,
    state: tuple[np.ndarray, ...],
    progress: tuple[np.ndarray, np.ndarray],
    schedule: np.ndarray,
    rule: Rule,
) -> None:
    """Update ``state`` in place: X ``(B, C P, N)``, Y ``(B, C, D)``, lam and width ``(B,)``.

    ``schedule`` is ``(layers, 3)``: the factors on the step, on lam and on the width.
    """
    xs, ys, lams, widths = state
    (span, rows), columns, atoms = operator.shape, ys.shape[1], xs.shape[2]
    parts = xs.shape[1] // columns
    stride = span // parts
    x, move = np.zeros((columns, span)), np.zeros((columns, span))
    y, dual = np.zeros((columns, rows)), np.zeros((columns, rows))
    fit, fit_move = np.zeros((columns, rows)), np.zeros((columns, rows))
    weighted, system, freedom = np.zeros((rows, span)), np.zeros((rows, rows)), np.zeros(span)
    # |x_n + t move_n|^2 is a quadratic in t, which makes the line search cheap.
    quadratic = np.zeros((3, stride))
    for sample in range(start, stop):
        first_width = widths[sample]
        for column in range(columns):
            for row in range(ys.shape[2]):
                y[column, row] = ys[sample, column, row]
            for part in range(parts):
                for atom in range(atoms):
                    x[column, part * stride + atom] = xs[sample, column * parts + part, atom]
        for k in range(rule.limit):
            layer = schedule[min(k, len(schedule) - 1)]
            lam, width = lams[sample] * layer[1], widths[sample] * layer[2]
            _row_products(quadratic[0], x, x)
            for at in range(span):
                exponent = quadratic[0, at % stride] / (2 * width * width)
                freedom[at] = min(width * width / lam * math.exp(exponent), rule.loosest)
            for row in range(rows):
                for at in range(span):
                    weighted[row, at] = adjoint[row, at] * freedom[at]
            multiply(system, weighted, operator, span, rows)
            for row in range(rows):
                system[row, row] += 1
            factorise(system, rows)
            for column in range(columns):
                for row in range(rows):
                    dual[column, row] = y[column, row]
                substitute(system, dual[column], rows)
            multiply(move, dual, weighted, rows, span)
            for column in range(columns):
                for at in range(span):
                    move[column, at] = layer[0] * (move[column, at] - x[column, at])

            _row_products(quadratic[1], x, move)
            _row_products(quadratic[2], move, move)
            multiply(fit, x, operator, span, rows)
            multiply(fit_move, move, operator, span, rows)
            current = _objective(y, fit, fit_move, quadratic, 0.0, lam, width)
            share = 0.0
            for attempt in range(rule.backtracks):
                trial = rule.gamma**attempt
                if _objective(y, fit, fit_move, quadratic, trial, lam, width) <= current:
                    share = trial
                    break
            for column in range(columns):
                for at in range(span):
                    x[column, at] += share * move[column, at]
            arrived = share * math.sqrt(quadratic[2].sum()) < rule.eta * width
            if arrived and widths[sample] > 1e-12 * first_width:
                widths[sample] *= rule.rho
            progress[0][sample] += 1
            if widths[sample] <= rule.tol * first_width:
                progress[1][sample] = True
                break
        for column in range(columns):
            for part in range(parts):
                for atom in range(atoms):
                    xs[sample, column * parts + part, atom] = x[column, part * stride + atom]


@routine
def _row_products(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for atom in range(len(out)):
        out[atom] = 0.0
    for column in range(left.shape[0]):
        for offset in range(0, left.shape[1], len(out)):
            for atom in range(len(out)):
                out[atom] += left[column, offset + atom] * right[column, offset + atom]


@routine
def _objective(
    y: np.ndarray,
    fit: np.ndarray,
    fit_move: np.ndarray,
    quadratic: np.ndarray,
    t: float,
    lam: float,
    width: float,
) -> float:
    """Return the smoothed objective at X + t move."""
    value = 0.0
    for column in range(y.shape[0]):
        for row in range(y.shape[1]):
            value += (y[column, row] - fit[column, row] - t * fit_move[column, row]) ** 2 / 2
    for atom in range(quadratic.shape[1]):
        squares = quadratic[0, atom] + t * (2 * quadratic[1, atom] + t * quadratic[2, atom])
        value -= lam * math.expm1(-squares / (2 * width * width))
    return value
