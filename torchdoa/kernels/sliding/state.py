"""What the search reads and where it works.

There are M sensors, Q waves, C columns of data, up to K atoms, P = K axes coordinates and N beams.
Atoms and columns of data are stored as rows, so that inner loops run along the sensors. Shapes in
square brackets are those of packed complex rows.
"""

from typing import NamedTuple

import numpy as np

from torchdoa.kernels.linear.products import aligned_zeros
from torchdoa.kernels.sliding.constants import SWAPS
from torchdoa.kernels.sliding.count import STAGE, Rules
from torchdoa.kernels.sliding.rows import packed_zeros


class Geometry(NamedTuple):
    """The response a = mixing @ (gains exp(2 pi j phase)), and the region of the search."""

    # (4, Q), padded: the turns of phase per unit of u_x, u_y, u_z and of the azimuth in radians
    rates: np.ndarray
    offsets: np.ndarray  # (3, Q), padded: wavelengths from the centroid, for spherical waves
    radius: float  # wavelengths, the length of which a point holds the parallax
    gains: np.ndarray  # [1, Q]
    mixing: np.ndarray  # [Q, M], transposed, or with no rows
    unmixing: np.ndarray  # [M, Q], its adjoint
    sensors: int
    axes: np.ndarray  # which of a point's three coordinates are searched
    bounds: np.ndarray  # (2, 3): the lowest and the highest point
    sharpness: float  # the mean square rate, per radian, at which the response turns
    spread: np.ndarray  # (3, 3): the response turns through sqrt(v^T spread v) as u moves by v
    ends_meet: bool  # whether to try an atom at one end of a line at the other


class Beamformer(NamedTuple):
    """The map from a row x to its N beams a_n^H x, in single precision.

    The sensors go to the cells of an image with F rows. An FFT down its columns, a twiddle factor
    on each cell and a product with a matrix give N / F beams for each row. On a lattice that is a
    fast Fourier transform. Any other array has F = 1, and all its responses in the matrix.
    """

    cells: np.ndarray  # (M, 2): the row and the column of each sensor
    weights: np.ndarray  # (M,), complex
    roots: np.ndarray  # (F / 2, 2): the parts of exp(-2 pi j n / F)
    twiddles: np.ndarray  # [F, W], with the rows in the FFT's bit-reversed order
    matrix: np.ndarray  # [W, N / F]
    visible: np.ndarray  # (1, N): 1 for a beam in the region, else 0
    starts: np.ndarray  # (N, 3): the point of each beam


class Problem(NamedTuple):
    geometry: Geometry
    beamformer: Beamformer
    rules: Rules
    snapshots: int  # or 0 if unknown
    terms: int  # of the series in the variances
    tol: float


class Fit(NamedTuple):
    """One least-squares fit. ``evaluate`` fills it from the points."""

    points: np.ndarray  # (K, 3)
    far: np.ndarray  # (K,): whose parallax is held at 0
    known: np.ndarray  # (K, 3): the points that the frames and the waves belong to
    frames: np.ndarray  # (K, 3, 3): u, and the unit vectors along the azimuth and the elevation
    waves: np.ndarray  # [K, Q]
    log_slopes: np.ndarray  # [P, Q]: the derivatives of their logarithms, per radian
    atoms: np.ndarray  # [K, M], A; the same memory as the waves if there is no mixing
    factor: np.ndarray  # (K, K): L, with A^H A = L L^H
    whitener: np.ndarray  # (K, K): L^-1, transposed
    inverse: np.ndarray  # (K, K): (A^H A)^-1, transposed
    projections: np.ndarray  # (C, K): L^-1 A^H Y, the data in an orthonormal basis of the atoms
    amplitudes: np.ndarray  # (K, C): S
    residual: np.ndarray  # [C, M]
    energies: np.ndarray  # (K,): |a_k S_k|^2
    inflation: np.ndarray  # (K,): |a_k|^2 / |its part outside the span of the others|^2


class Slopes(NamedTuple):
    """The derivatives of a fit's cost, halved, and a Newton step."""

    owner: np.ndarray  # (P,): the atom of each coordinate
    axis: np.ndarray  # (P,): and which of its three it is
    wave_slopes: np.ndarray  # [P, Q]
    atom_slopes: np.ndarray  # [P, M], D; the same memory if there is no mixing
    matched: np.ndarray  # [K, M]: R S^H, transposed, for the residual R
    matched_waves: np.ndarray  # [K, Q]; the same memory if there is no mixing
    pull: np.ndarray  # (P, C): D^H R
    overlap: np.ndarray  # (P, K): D^H A
    leak: np.ndarray  # (P, K): D^H A (A^H A)^-1
    outside: np.ndarray  # (P, P): D^H (I - A A^+) D, its lower triangle
    gradient: np.ndarray  # (P,)
    hessian: np.ndarray  # (P, P), its lower triangle
    stiffness: np.ndarray  # (K,): what the damping multiplies
    system: np.ndarray  # (P, P)
    step: np.ndarray  # (P,)


class Scan(NamedTuple):
    """The beams of a fit, and the atoms that they propose."""

    basis: np.ndarray  # [K, M], orthonormal
    image: np.ndarray  # [a multiple of F, W]
    beams: np.ndarray  # [2 C + 2 + K, N]: of the data, the residual, a swap and the basis
    tiles: np.ndarray  # the same memory, as F rows for each of those
    weights: np.ndarray  # [max(C, K), max(C, K)]
    sums: np.ndarray  # (3, N): the residual's power, the share outside the atoms' span, the gain
    dropped: np.ndarray  # (SWAPS,): the atoms, the least useful first
    proposed: np.ndarray  # (SWAPS + 1,): the best beam in place of each, then beside them all
    costs: np.ndarray  # (SWAPS + 1,): what each of those would leave


class Work(NamedTuple):
    y: np.ndarray  # [C, M], with unit norm
    gram: np.ndarray  # (C, C): Y^H Y, its lower triangle
    weights: np.ndarray  # [max(C, K), max(C, K)]
    fit: Fit
    slopes: Slopes
    scan: Scan
    accepted: np.ndarray  # (K, 3): where a slide has got to
    frame: np.ndarray  # (K, 3, 3): the frames there
    origin: np.ndarray  # (K, 3): where it started
    points: np.ndarray  # (K + 1, K, 3): the best fit of each size
    stages: np.ndarray  # (K + 1,)


def workspace(g: Geometry, beamformer: Beamformer, columns: int, depth: int) -> Work:
    """Allocate what one thread needs."""
    count, waves, most = depth * len(g.axes), g.rates.shape[1], max(columns, depth)

    def numbers(rows: int, length: int) -> np.ndarray:
        return np.zeros((rows, length), np.complex128)

    def before_and_after_mixing(rows: int) -> tuple[np.ndarray, np.ndarray]:
        before = packed_zeros(rows, waves)
        return before, packed_zeros(rows, g.sensors) if len(g.mixing) else before

    wave_rows, atoms = before_and_after_mixing(depth)
    fit = Fit(
        points=np.zeros((depth, 3)),
        far=np.zeros(depth, bool),
        known=np.full((depth, 3), np.nan),
        frames=np.zeros((depth, 3, 3)),
        waves=wave_rows,
        log_slopes=packed_zeros(count, waves),
        atoms=atoms,
        factor=numbers(depth, depth),
        whitener=numbers(depth, depth),
        inverse=numbers(depth, depth),
        projections=numbers(columns, depth),
        amplitudes=numbers(depth, columns),
        residual=packed_zeros(columns, g.sensors),
        energies=np.zeros(depth),
        inflation=np.zeros(depth),
    )
    wave_slopes, atom_slopes = before_and_after_mixing(count)
    matched_waves, matched = before_and_after_mixing(depth)
    slopes = Slopes(
        owner=np.arange(depth).repeat(len(g.axes)),
        axis=np.tile(g.axes, depth),
        wave_slopes=wave_slopes,
        atom_slopes=atom_slopes,
        matched=matched,
        matched_waves=matched_waves,
        pull=numbers(count, columns),
        overlap=numbers(count, depth),
        leak=numbers(count, depth),
        outside=numbers(count, count),
        gradient=np.zeros(count),
        hessian=np.zeros((count, count)),
        stiffness=np.zeros(depth),
        system=np.zeros((count, count)),
        step=np.zeros(count),
    )
    height, span = len(beamformer.twiddles), len(beamformer.starts)
    beams = packed_zeros(2 * columns + 2 + depth, span, np.float32)
    scan = Scan(
        basis=packed_zeros(depth, g.sensors),
        # A dense matrix is read once for all rows. An FFT takes one at a time, in the cache.
        image=packed_zeros(height if height > 1 else most, len(beamformer.matrix), np.float32),
        beams=beams,
        tiles=beams.reshape(len(beams) * height, -1),
        weights=packed_zeros(most, most, np.float32),
        sums=aligned_zeros((3, span), np.dtype(np.float32)),
        dropped=np.zeros(SWAPS, np.intp),
        proposed=np.zeros(SWAPS + 1, np.intp),
        costs=np.zeros(SWAPS + 1),
    )
    return Work(
        y=packed_zeros(columns, g.sensors),
        gram=numbers(columns, columns),
        weights=packed_zeros(most, most),
        fit=fit,
        slopes=slopes,
        scan=scan,
        accepted=np.zeros((depth, 3)),
        frame=np.zeros((depth, 3, 3)),
        origin=np.zeros((depth, 3)),
        points=np.zeros((depth + 1, depth, 3)),
        stages=np.zeros(depth + 1, STAGE),
    )
