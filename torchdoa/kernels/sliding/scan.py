"""Where a further atom would remove the most of a fit's residual.

A unit atom a removes |a^H R|^2 / (1 - |a^H Q|^2), for the residual R and an orthonormal basis Q of
the fit's atoms. Only the data and Q go through the beamformer. The beams of R, and those of a fit
that lacks one of its atoms, are combinations of theirs.
"""

import math
from typing import Any

import numpy as np

from torchdoa.kernels.linear.lanes import load, maximum, minimum, store, zero
from torchdoa.kernels.runtime import routine
from torchdoa.kernels.sliding.constants import MIN_ORTHOGONAL_SHARE, SWAPS
from torchdoa.kernels.sliding.rows import DOUBLES, SINGLES, combine, put, store_pair
from torchdoa.kernels.sliding.state import Beamformer, Fit, Scan, Work

# In single precision, the beams of a smaller residual than this drown in those of the data.
_LEAST_DIFFERENCE = 1e-8


@routine
def form_beams(b: Beamformer, scan: Scan, rows: np.ndarray, count: int, first: int) -> None:
    """Put the beams of ``rows[:count]`` into ``scan.beams``, from row ``first`` on."""
    image, cells, weights, height = scan.image, b.cells, b.weights, len(b.twiddles)
    group = len(image) // height
    for start in range(0, count, group):
        size = min(group, count - start)
        if height > 1:
            for row in range(height):
                for column in range(0, image.shape[1], SINGLES):
                    store(image, row, column, zero(image))
        for n in range(size):
            for m in range(len(cells)):
                real = m + (m & -DOUBLES)
                value = complex(rows[start + n, real], rows[start + n, real + DOUBLES])
                put(image, n + cells[m, 0], cells[m, 1], value * weights[m])
        if height > 1:
            _transform(image, b.roots, b.twiddles)
        out = scan.tiles[(first + start) * height :]
        combine(out, size * height, image, b.matrix, len(b.matrix), image[:0])


@routine
def _transform(image: np.ndarray, roots: np.ndarray, twiddles: np.ndarray) -> None:
    """Take a radix-2 FFT down each column, into bit-reversed order, and apply the twiddles."""
    height = len(image)
    for real in range(0, image.shape[1], 2 * SINGLES):
        imag, half, stride = real + SINGLES, height // 2, 1
        while half:
            for n in range(half):
                cosine, sine = roots[n * stride, 0], roots[n * stride, 1]
                for block in range(stride):
                    i = n + 2 * half * block
                    a, b = load(image, i, real), load(image, i, imag)
                    c, d = load(image, i + half, real), load(image, i + half, imag)
                    store_pair(image, i, real, a + c, b + d)
                    a, b = a - c, b - d
                    store_pair(image, i + half, real, a * cosine - b * sine, a * sine + b * cosine)
            half, stride = half // 2, stride * 2
        for i in range(height):
            a, b = load(image, i, real), load(image, i, imag)
            c, d = load(twiddles, i, real), load(twiddles, i, imag)
            store_pair(image, i, real, a * c - b * d, a * d + b * c)


@routine
def survey(b: Beamformer, w: Work, size: int, cost: float) -> None:
    """Propose an atom to add to the fit, and one in place of each of its least useful."""
    fit, scan, columns = w.fit, w.scan, len(w.y)
    beams, weights, sums, visible = scan.beams, scan.weights, scan.sums, b.visible
    residual, swap, basis = beams[columns:], beams[2 * columns :], beams[2 * columns + 2 :]
    for k in range(size):
        for j in range(size):
            put(w.weights, k, j, fit.whitener[j, k].conjugate())
        for c in range(columns):
            put(weights, c, k, -fit.projections[c, k])
    combine(scan.basis, size, w.weights, fit.atoms, size, w.weights[:0])
    form_beams(b, scan, scan.basis, size, 2 * columns + 2)
    if cost > _LEAST_DIFFERENCE:
        combine(residual, columns, weights, basis, size, beams)
    else:
        form_beams(b, scan, fit.residual, columns, columns)

    for n in range(0, sums.shape[1], SINGLES):
        power, outside = _power(residual, columns, n), 1.0 - _power(basis, size, n)
        store(sums, 0, n, power)
        store(sums, 1, n, outside)
        store(sums, 2, n, _gain(power, outside, load(visible, 0, n)))
    best = scan.proposed[SWAPS] = _best_beam(sums)
    scan.costs[SWAPS] = cost - sums[2, best]

    for rank in range(min(size, SWAPS) if size > 1 else 0):
        # Dropping an atom returns one direction to the residual: its part outside the others.
        dropped, first = least_useful(fit, size, rank), np.intp(0)
        scale, lost = 1 / math.sqrt(fit.inverse[dropped, dropped].real), 0.0
        for k in range(size):
            put(weights, first, k, fit.whitener[dropped, k] * scale)
        combine(swap, first + 1, weights, basis, size, beams[:0])
        for c in range(columns):
            amplitude = fit.amplitudes[dropped, c] * scale
            lost += amplitude.real**2 + amplitude.imag**2
            put(weights, first, c, amplitude.conjugate())
        combine(swap[1:], first + 1, weights, residual, columns, beams[:0])
        for n in range(0, sums.shape[1], SINGLES):
            x, y = load(swap, 0, 2 * n), load(swap, 0, 2 * n + SINGLES)
            crossed = x * load(swap, 1, 2 * n) + y * load(swap, 1, 2 * n + SINGLES)
            returned = x * x + y * y
            power = load(sums, 0, n) + crossed * 2.0 + returned * lost
            store(sums, 2, n, _gain(power, load(sums, 1, n) + returned, load(visible, 0, n)))
        best = _best_beam(sums)
        scan.dropped[rank], scan.proposed[rank] = dropped, best
        scan.costs[rank] = cost + lost - sums[2, best]


@routine
def _power(beams: np.ndarray, count: int, n: int) -> Any:
    power = zero(beams)
    for row in range(count):
        x, y = load(beams, row, 2 * n), load(beams, row, 2 * n + SINGLES)
        power += x * x + y * y
    return power


@routine
def _gain(power: Any, outside: Any, visible: Any) -> Any:
    """Return power / outside, or a negative number for a beam that may not be chosen."""
    allowed = minimum(outside - MIN_ORTHOGONAL_SHARE, visible - 0.5) * 1e20
    return minimum(power / maximum(outside, MIN_ORTHOGONAL_SHARE), allowed)


@routine
def _best_beam(sums: np.ndarray) -> int:
    """Return where the last row is largest: first its lane, then its place in that lane."""
    peaks = load(sums, 2, 0)
    for n in range(SINGLES, sums.shape[1], SINGLES):
        peaks = maximum(load(sums, 2, n), peaks)
    kept, lane = load(sums, 2, 0), 0
    store(sums, 2, 0, peaks)
    for n in range(SINGLES):
        lane = n if sums[2, n] > sums[2, lane] else lane
    peak = sums[2, lane]
    store(sums, 2, 0, kept)
    for n in range(lane, sums.shape[1], SINGLES):
        if sums[2, n] == peak:
            return n
    return lane


@routine
def least_useful(fit: Fit, size: int, rank: int) -> int:
    """Return the atom whose loss would raise the cost least (rank 0), next to least, and so on."""
    energies, inflation = fit.energies, fit.inflation
    for k in range(size):
        below, ours = 0, energies[k] / inflation[k]
        for j in range(size):
            theirs = energies[j] / inflation[j]
            below += j != k and (theirs < ours or (theirs == ours and j < k))
        if below == rank:
            return k
    return size - 1
