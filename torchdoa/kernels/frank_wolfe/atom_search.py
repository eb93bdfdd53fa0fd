"""The screened search for the atom that correlates best with a residual.

Angles are in radians, and a residual is ``(C, M)``.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from torchdoa.kernels.runtime import routine


class Scanner(NamedTuple):
    """A continuous dictionary, a scan over it, and one thread's scratch space."""

    rates: np.ndarray  # (Q, 4)
    mixing: np.ndarray  # (M, Q), or empty for none
    sectors: np.ndarray  # (S, 2)
    points: np.ndarray  # (P,)
    atoms: np.ndarray  # (P, M)
    means: np.ndarray  # (regions, M)
    radii: np.ndarray  # (regions,)
    step: float
    margin: float
    newton_steps: int
    heights: np.ndarray  # (P,)
    ceilings: np.ndarray  # (regions,)
    atom: np.ndarray  # (3, M)


def scanner(tables: tuple[Any, ...]) -> Scanner:
    """Add scratch space to the leading fields of a scanner."""
    (points, sensors), regions = tables[4].shape, len(tables[5])
    scratch = np.zeros(points), np.zeros(regions), np.zeros((3, sensors), complex)
    return Scanner._make((*tables, *scratch))


# Strict arithmetic keeps this loop scalar. Vectorised at each use, it doubles the time to compile.
@numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, fastmath=False)
def dot(left: np.ndarray, right: np.ndarray) -> complex:
    """Return left^H right."""
    total = 0j
    for i in range(len(left)):
        total += left[i].conjugate() * right[i]
    return total


@routine
def energy(rows: np.ndarray) -> float:
    total = 0.0
    for row in range(len(rows)):
        total += dot(rows[row], rows[row]).real
    return total


@routine
def correlation(atom: np.ndarray, residual: np.ndarray) -> float:
    """Return |a^H R|."""
    total = 0.0
    for column in range(len(residual)):
        pull = dot(atom, residual[column])
        total += pull.real * pull.real + pull.imag * pull.imag
    return math.sqrt(total)


@routine
def bounds(scan: Scanner, angle: float) -> tuple[float, float]:
    """Return the ends of the sector that an angle lies in."""
    sector = len(scan.sectors) - 1
    while sector > 0 and angle < scan.sectors[sector, 0]:
        sector -= 1
    return scan.sectors[sector, 0], scan.sectors[sector, 1]


@routine
def unit_atom(scan: Scanner, angle: float, out: np.ndarray) -> None:
    """Set the rows of ``out`` ``(3, M)`` to a / |a| and its first two derivatives."""
    cos, sin, sensors = math.cos(angle), math.sin(angle), out.shape[1]
    for m in range(sensors):
        out[0, m] = out[1, m] = out[2, m] = 0j
    for q in range(len(scan.rates)):
        along = scan.rates[q, 0] * cos + scan.rates[q, 1] * sin
        speed = scan.rates[q, 1] * cos - scan.rates[q, 0] * sin + scan.rates[q, 3]
        phase = along + scan.rates[q, 3] * angle
        wave = complex(math.cos(phase), math.sin(phase))
        first, second = wave * complex(0.0, speed), wave * complex(-speed * speed, -along)
        if len(scan.mixing) == 0:
            out[0, q], out[1, q], out[2, q] = wave, first, second
        for m in range(len(scan.mixing)):
            out[0, m] += scan.mixing[m, q] * wave
            out[1, m] += scan.mixing[m, q] * first
            out[2, m] += scan.mixing[m, q] * second
    size = dot(out[0], out[0]).real
    inverse = 1 / size if size > 0 else 1.0
    growth, scale = dot(out[0], out[1]).real * inverse, math.sqrt(inverse)
    bend = (dot(out[1], out[1]).real + dot(out[0], out[2]).real) * inverse
    for m in range(sensors):
        a, first, second = out[0, m] * scale, out[1, m] * scale, out[2, m] * scale
        out[0, m], out[1, m] = a, first - growth * a
        out[2, m] = second - 2 * growth * first + (3 * growth * growth - bend) * a


@routine
def select(scan: Scanner, residual: np.ndarray) -> tuple[float, float]:
    """Return the angle that maximises |a^H R|, and that maximum.

    A region's mean atom m gives two bounds: some atom in it reaches |m^H R|, and none exceeds
    |m^H R| + radius |R|. Regions that cannot come within the margin of the best are skipped.
    """
    size, best = math.sqrt(energy(residual)), 0.0
    margin, span = scan.margin * size, len(scan.points) // len(scan.means)
    for region in range(len(scan.means)):
        floor = correlation(scan.means[region], residual)
        best, scan.ceilings[region] = max(best, floor), floor + scan.radii[region] * size
    for point in range(len(scan.points)):
        scan.heights[point] = -math.inf
        if scan.ceilings[point // span] >= best - margin:
            scan.heights[point] = correlation(scan.atoms[point], residual)
            best = max(best, scan.heights[point])
    chosen, peak = scan.points[0], 0.0
    for point in range(len(scan.points)):
        if scan.heights[point] > best - margin:
            angle, height = _climb(scan, residual, scan.points[point])
            if height > peak:
                chosen, peak = angle, height
    return chosen, peak


@routine
def _climb(scan: Scanner, residual: np.ndarray, angle: float) -> tuple[float, float]:
    """Take Newton steps on |a^H R|^2 near ``angle``. Also return |a^H R|."""
    low, high = bounds(scan, angle)
    low, high = max(low, angle - scan.step / 2), min(high, angle + scan.step / 2)
    unit_atom(scan, angle, scan.atom)
    for _ in range(scan.newton_steps):
        slope = bend = 0.0
        for column in range(len(residual)):
            value = dot(scan.atom[0], residual[column]).conjugate()
            first = dot(scan.atom[1], residual[column])
            second = dot(scan.atom[2], residual[column])
            slope += (value * first).real
            bend += (first.conjugate() * first + value * second).real
        move = -slope / bend if bend < 0 else math.copysign(scan.step, slope)
        moved = min(max(angle + move, low), high)
        if moved == angle:
            break
        angle = moved
        unit_atom(scan, angle, scan.atom)
    return angle, correlation(scan.atom[0], residual)
