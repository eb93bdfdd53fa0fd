"""The cheapest way for the kernel to scan a grid: an FFT on a lattice, or else a matrix."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa.arrays import Manifold, unit_vectors
from torchdoa.kernels.sliding.constants import AZIMUTH, ELEVATION, PARALLAX
from torchdoa.kernels.sliding.rows import SINGLES, pack, packed_zeros
from torchdoa.kernels.sliding.state import Beamformer
from torchdoa.solvers.sliding_l0._region import Region, uncoupled

# A matrix with at most this many entries is scanned as it is, in about the time of a Newton step.
_SMALL = 2**15
# A larger one leaves out points, as long as the response turns through at most these radians from
# one to the next: a third of a beamwidth in one angle, and in two what a default grid may have.
_SPACINGS = 0.55, 0.8
# Along each axis, an FFT has at least so many beams to a beamwidth, and so many in all.
_OVERSAMPLING, _LEAST_BEAMS = 4, 32
# For a scan, a sensor is on a lattice if its phase is never more than these radians off.
_OFF_LATTICE = 0.1
# Responses are computed this many at a time.
_BLOCK = 2**18


class Lattice(NamedTuple):
    indices: np.ndarray  # (M, D) integers from 0, along one or two axes
    steps: np.ndarray  # (D, 3): the radians of phase, per unit of u, from one index to the next


def beamformer(manifold: Manifold, region: Region) -> Beamformer:
    plain = uncoupled(manifold)
    sensors = len(manifold.rates if manifold.mixing is None else manifold.mixing)
    if sensors * len(region.starts) <= _SMALL:
        return _by_matrix(manifold, region, region.starts, sensors)
    starts = _thinned(region, sensors * len(region.starts) / _SMALL)
    if plain is not None and PARALLAX not in region.axes:
        ideal, gains = plain
        # The height of a sensor does not matter to a search in the horizontal plane.
        rates = ideal.rates[:, :3].numpy() * [1, 1, ELEVATION in region.axes]
        lattice = find_lattice(rates)
        if lattice is not None and math.prod(_fft_shape(lattice)) < sensors * len(starts):
            return _by_fft(lattice, gains.numpy(), region.starts)
    return _by_matrix(manifold, region, starts, sensors)


def find_lattice(rates: np.ndarray) -> Lattice | None:
    """Return the line or plane of points that holds ``rates`` ``(M, 3)``, with or without gaps."""
    # The shortest steps between a few dozen sensors and all others nearly always generate it.
    some = rates[:: max(1, len(rates) // 32)]
    steps: list[np.ndarray] = []
    apart = (some[:, None] - rates).reshape(-1, 3)
    lengths, outside = np.linalg.norm(apart, axis=1), apart
    while (leaves := np.linalg.norm(outside, axis=1) > _OFF_LATTICE).any():
        if len(steps) == 2:
            return None
        steps.append(apart[np.where(leaves, lengths, math.inf).argmin()])
        outside = apart - apart @ np.linalg.pinv(steps) @ steps
    if not steps:
        return None
    indices = ((rates - rates[0]) @ np.linalg.pinv(steps)).round()
    indices -= indices.min(0)
    design = np.column_stack([indices, np.ones(len(rates))])
    fitted = np.linalg.lstsq(design, rates, rcond=None)[0]
    is_off = np.linalg.norm(design @ fitted - rates, axis=1).max() > _OFF_LATTICE
    if is_off or len(np.unique(indices, axis=0)) < len(rates):
        return None
    # The FFT runs along the longer axis.
    order = np.argsort(-indices.max(0))
    return Lattice(indices[:, order].astype(np.intp), fitted[order])


def _thinned(region: Region, factor: float) -> Tensor:
    """Return up to ``factor`` times fewer starts, leaving out those that neighbours cover."""
    starts, turns = region.starts.numpy(), region.turns.numpy()
    order = np.lexsort(starts.T)
    spacing = min(factor ** (1 / len(turns)) * turns.mean(), _SPACINGS[len(turns) - 1])
    kept = _spaced(turns[0, order], spacing)
    kept |= np.diff(starts[order, ELEVATION:], axis=0, prepend=math.nan).any(1)
    if len(turns) > 1:
        heights, row = np.unique(starts[:, ELEVATION], return_inverse=True)
        upward = np.zeros(len(heights))
        np.maximum.at(upward, row, turns[1])
        kept &= _spaced(upward, spacing)[row[order]]
    return region.starts[order[kept]]


def _spaced(turns: np.ndarray, spacing: float) -> np.ndarray:
    """Return which points to keep, given the turn to the next of each, which is 0 at an end."""
    kept, since, previous = np.zeros(len(turns), bool), 0.0, 0.0
    for n, turn in enumerate(turns.tolist()):
        kept[n] = keep = since + turn > spacing or (turn == 0) != (previous == 0) or n == 0
        since, previous = turn if keep else since + turn, turn
    return kept


def _by_matrix(manifold: Manifold, region: Region, starts: Tensor, sensors: int) -> Beamformer:
    matrix = packed_zeros(sensors, len(starts), np.float32)
    width = max(1, _BLOCK // (sensors * SINGLES)) * SINGLES
    for first in range(0, len(starts), width):
        atoms = region.response(manifold, starts[first : first + width])
        block = pack(torch.nn.functional.normalize(atoms, dim=0).numpy().conj(), np.float32)
        matrix[:, 2 * first : 2 * first + block.shape[1]] = block
    beams = np.arange(matrix.shape[1] // 2)
    return Beamformer(
        cells=np.column_stack([np.zeros(sensors, np.intp), np.arange(sensors)]),
        weights=np.ones(sensors, complex),
        roots=np.zeros((0, 2), np.float32),
        twiddles=packed_zeros(1, 0, np.float32),
        matrix=matrix,
        visible=(beams < len(starts)).astype(np.float32)[None],
        starts=starts.numpy()[beams.clip(max=len(starts) - 1)],
    )


def _fft_shape(lattice: Lattice) -> tuple[int, int, int]:
    """Return the rows and the columns of the image, and the beams of each row."""
    extents = [int(highest) + 1 for highest in lattice.indices.max(0)]
    beams = [max(_OVERSAMPLING * extent, _LEAST_BEAMS) for extent in extents]
    length = 1 << (beams[0] - 1).bit_length()
    if len(extents) == 1:
        return length // SINGLES, SINGLES, SINGLES
    return length, extents[1], math.ceil(beams[1] / SINGLES) * SINGLES


def _by_fft(lattice: Lattice, gains: np.ndarray, starts: Tensor) -> Beamformer:
    """Form beams at evenly spaced phase steps, and start each at the grid point nearest to it."""
    from scipy.spatial import KDTree

    indices, (height, width, across) = lattice.indices, _fft_shape(lattice)
    reversed_bits = np.zeros(1, np.intp)
    while len(reversed_bits) < height:
        reversed_bits = np.concatenate([2 * reversed_bits, 2 * reversed_bits + 1])
    row, column = np.meshgrid(reversed_bits, np.arange(across), indexing="ij")
    if indices.shape[1] == 1:
        # One Cooley-Tukey step folds the line into an image.
        sizes, bins = np.array([height * across]), (row + height * column).reshape(-1, 1)
        cells = np.column_stack(np.divmod(indices[:, 0], width))
        twiddles = _roots(np.outer(reversed_bits, np.arange(width)) / sizes)
    else:
        sizes, bins = np.array([height, across]), np.column_stack([row.ravel(), column.ravel()])
        cells, twiddles = indices, np.ones((height, width))

    # Half a bin keeps every beam off the endfire of a half-wavelength line, where two ends meet.
    vectors = unit_vectors(starts[:, AZIMUTH], starts[:, ELEVATION]).numpy()
    places = (vectors @ lattice.steps.T / math.tau * sizes - 0.5) % sizes % sizes
    distances, nearest = KDTree(places, boxsize=sizes).query(bins, distance_upper_bound=1.0)
    visible, roots = np.isfinite(distances), _roots(np.arange(height // 2) / height)
    return Beamformer(
        cells=np.ascontiguousarray(cells),
        weights=gains.conj() / np.linalg.norm(gains) * _roots(indices @ (0.5 / sizes)),
        roots=np.column_stack([roots.real, roots.imag]).astype(np.float32),
        twiddles=pack(twiddles, np.float32),
        matrix=pack(_roots(np.outer(np.arange(width), np.arange(across)) / across), np.float32),
        visible=visible.astype(np.float32)[None],
        starts=starts.numpy()[np.where(visible, nearest, 0)],
    )


def _roots(turns: np.ndarray) -> np.ndarray:
    return np.exp(-1j * math.tau * turns)
