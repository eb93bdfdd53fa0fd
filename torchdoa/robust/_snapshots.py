"""What a capture shows beyond its covariance: an offset, impulses, and filtering.

A capture is read in segments of a fixed length, so one that arrives in pieces of any size gives
what it gives in memory.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammainccinv

from torchdoa.checks import Values, as_tensor, complex_dtype
from torchdoa.dictionaries import Covariance

SEGMENT = 4096
HEAD = 256  # the snapshots on which the quick test for correlation in time is made
_SIGNIFICANT = 4.0  # standard deviations, of the tests for impulses and for filtering
_STRONG = (
    3.0  # an eigenvalue this far above the weaker half is a signal's, which may come in bursts
)
_CHANNELS = 8  # the quietest directions, whose spectra show the filter
_USUAL = 1.5  # a snapshot's noise is scaled down to this multiple of the median's energy


class Moments(NamedTuple):
    """Weighted sums over the snapshots of one capture."""

    weight: float = 0.0
    first: np.ndarray | float = 0.0  # (M,)
    second: np.ndarray | float = 0.0  # (M, M)
    independent: float = 0.0  # how many independent snapshots they are worth
    impulsive: bool = False

    def __or__(self, other: "Moments") -> "Moments":
        return Moments(*(a + b for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type]


def moments(capture: np.ndarray) -> Moments:
    """Return those of a whole capture ``(M, L)``."""
    total, start, length = Moments(), 0, capture.shape[1]
    while start < length:
        # The last segment takes the remainder with it.
        stop = start + SEGMENT if length - start >= 2 * SEGMENT else length
        total, start = total | _of_segment(capture[:, start:stop]), stop
    return total


def _of_segment(segment: np.ndarray) -> Moments:
    # A snapshot of zeros is a gap in the recording.
    segment = np.ascontiguousarray(
        segment if segment[0].all() else segment[:, segment.any(0)], complex
    )
    sensors, length = segment.shape
    first, second = segment.sum(1), segment @ segment.conj().T
    plain = Moments(length, first, second, length)
    if length < max(2 * sensors, 16):
        return plain
    levels, white = _whitened(segment, plain)
    if len(levels) < 2:
        return plain
    energies = white.real**2 + white.imag**2
    dimensions, distances = len(levels), energies.sum(0)
    # Mardia's kurtosis. Filtering makes it wander more, which at worst costs a needless weighting.
    expected = dimensions * (dimensions + 1) * length / (length + 1)
    if distances @ distances / length < expected + _SIGNIFICANT * math.sqrt(4 * expected / length):
        return plain._replace(independent=length / _oversampling(white))

    weights, weighted = np.ones(length), plain
    for _ in range(5):
        quiet = levels < _STRONG * levels[: (len(levels) + 1) // 2].mean()
        quiet[:2] = True
        noise = energies[quiet].sum(0)
        limit = _USUAL * np.sort(noise)[length // 2]
        # One huge impulse makes a strong direction all by itself, which a signal's burst does not.
        most = max(4 * sensors, weighted.weight / 5)
        leverage = energies.sum(0) * weights
        weights = np.minimum(
            limit / np.maximum(noise, limit),
            np.where(leverage > most, weights * sensors / np.maximum(leverage, most), np.inf),
        )
        scaled = segment * weights
        weighted = Moments(weights.sum(), scaled.sum(1), scaled @ segment.conj().T, 0, True)
        levels, white = _whitened(segment, weighted)
        if len(levels) < 2:
            return plain
        energies = white.real**2 + white.imag**2
    # Snapshots with more noise than others count for less. Two halves tell that from chance.
    one, other = (energies[half : 2 + len(levels) // 2 : 2].sum(0) * weights for half in (0, 1))
    worth = min(one.sum() * other.sum() / max(one @ other, 1e-300), length)
    return weighted._replace(independent=worth / _oversampling(white * np.sqrt(weights)))


def _whitened(segment: np.ndarray, sums: Moments) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues above rounding, ascending, and the centred snapshots along each."""
    mean, square = np.asarray(sums.first) / sums.weight, np.asarray(sums.second) / sums.weight
    levels, vectors = np.linalg.eigh(square - np.outer(mean, mean.conj()))
    kept = levels > 1e-12 * square.trace().real
    rows = (vectors[:, kept] / np.sqrt(levels[kept])).conj().T
    white = rows @ segment
    white -= (rows @ mean)[:, None]
    return levels[kept], white


def _oversampling(white: np.ndarray) -> float:
    """Return the factor by which correlation in time raises the variance of a covariance.

    That is the overlap of two channels' spectra, which their periodograms give without bias. The
    median over pairs passes over narrowband sources in white noise.
    """
    white = white[:_CHANNELS]
    length, lagged = white.shape[1], sum(np.vdot(row[:-1], row[1:]) for row in white)
    if abs(lagged) * math.sqrt(white.size) < _SIGNIFICANT / 2 * np.vdot(white, white).real:
        return 1.0  # A filter would make each snapshot resemble the next.
    spectra = np.square(np.abs(np.fft.fft(white)))
    spectra /= spectra.sum(1, keepdims=True)
    overlaps = np.sort((spectra @ spectra.T)[np.tri(len(spectra), k=-1, dtype=bool)])
    overlap = overlaps[len(overlaps) // 2] * length
    return overlap if overlap > 1 + _SIGNIFICANT / math.sqrt(length * len(overlaps) / 2) else 1.0


def has_mean(sums: Moments, chance: float) -> bool:
    """Whether the mean is further from zero than it is with probability ``chance``."""
    mean, square = np.asarray(sums.first) / sums.weight, np.asarray(sums.second) / sums.weight
    sensors = len(mean)
    # Measured against the uncentred covariance, this is at most 1.
    share = (
        mean.conj() @ np.linalg.solve(square + 1e-12 * square.trace() * np.eye(sensors), mean)
    ).real
    freedom = max(sums.independent - sensors / 2, 1)
    return bool(-freedom * math.log(max(1 - share, 1e-300)) > gammainccinv(sensors, chance))


class Summary(Covariance):
    """The covariance of a long capture, with what ``RobustML`` needs to know of its snapshots.

    Every estimator accepts it as a ``Covariance``.

    Args:
        pieces: successive stretches ``(..., M, n)`` of the capture, of any lengths.
    """

    def __init__(self, pieces: Iterable[Values]) -> None:
        held: list[np.ndarray] = []
        self.moments: list[Moments] = []
        gram, total, shape, dtype = np.zeros(()), 0, None, torch.complex128
        for piece in pieces:
            values, dtype = as_tensor(piece, "a piece").numpy(force=True), complex_dtype(piece)
            if values.ndim < 2 or values.shape[:-1] != (shape or values.shape[:-1]):
                raise ValueError(
                    f"pieces must have the shape (..., M, n) and differ only in n, but one has "
                    f"{values.shape}"
                )
            if not np.isfinite(values).all():
                raise ValueError("the data holds NaN or infinite samples: remove or replace them")
            shape = values.shape[:-1]
            held.append(values.reshape(math.prod(shape[:-1]), *values.shape[-2:]).astype(complex))
            gram, total = gram + held[-1] @ held[-1].conj().swapaxes(1, 2), total + values.shape[-1]
            if (waiting := sum(part.shape[2] for part in held)) >= 2 * SEGMENT:
                held, ready = [np.concatenate(held, axis=2)], (waiting // SEGMENT - 1) * SEGMENT
                self._add(held[0][..., :ready])
                held = [held[0][..., ready:].copy()]
        if shape is None or not total:
            raise ValueError("the data is empty: give at least one snapshot")
        held = [np.concatenate(held, axis=2)]
        self._add(held[0])
        super().__init__(torch.from_numpy(gram / total).reshape(*shape, -1).to(dtype), total)

    def _add(self, captures: np.ndarray) -> None:
        if not self.moments:
            self.head = captures[..., :HEAD].copy()
            self.moments = [Moments()] * len(captures)
        self.moments = [old | moments(new) for old, new in zip(self.moments, captures, strict=True)]
