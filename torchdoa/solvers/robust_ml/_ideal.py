"""The quick test of whether plane waves in white noise explain a batch, and do so beyond doubt.

It costs a few products with the data's factor, and nothing of order M^3 for few snapshots.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import betainccinv, chdtri, fdtri

from torchdoa.solvers.robust_ml._layout import Layout

# The chance that each test sends an ideal scene on to the slow fit, which loses only time.
_CHANCE = 3e-4
# A source whose response has less than this share outside the others' may be half of a spread one.
_APART = 0.3
# A diffuse field seldom raises one beam this far above its mean.
_LOUD = 5.0
_DISAGREEMENT = 4.0  # between two estimates of an unknown number of snapshots
# A sensor is left out only if its residual is also this many times the others'.
_OUTLIER = 10.0
_ROUNDING = 1e-12  # a residual below this share of the energy says nothing about the noise


class Residual(NamedTuple):
    """The least-squares fit of plane waves to a batch. Sources past a sample's count are zero."""

    used: np.ndarray  # (B, K)
    atoms: np.ndarray  # (B, K, M)
    crowding: np.ndarray  # (B, K, K), the inverse of their Gram matrix
    amplitudes: np.ndarray  # (B, K, C)
    values: np.ndarray  # (B, M, C)
    energies: np.ndarray  # (B, M), of ``values``

    @classmethod
    def of(
        cls, layout: Layout, factor: np.ndarray, count: np.ndarray, directions: np.ndarray
    ) -> "Residual":
        """Fit ``factor`` ``(B, M, C)`` with the first ``count`` of ``directions`` ``(B, K, 4)``."""
        used = np.arange(directions.shape[1]) < count[:, None]
        atoms = layout.responses(directions) * used[..., None]
        conjugates, columns = atoms.conj(), atoms.swapaxes(1, 2)
        gram = conjugates @ columns
        diagonal = np.einsum("bkk->bk", gram)
        diagonal += 1e-14 * diagonal + ~used
        crowding = np.linalg.inv(gram)
        amplitudes = crowding @ (conjugates @ factor)
        values = factor - columns @ amplitudes
        return cls(used, atoms, crowding, amplitudes, values, energy(values))


class Review(NamedTuple):
    """Each field is ``(B,)``."""

    fits: np.ndarray  # what is left is white noise, independent of the sources
    clear: np.ndarray  # no fault that the residual would hide could have made any of the sources
    leakage: np.ndarray  # the residual's correlation with the sources, over that of noise
    unevenness: np.ndarray  # the norm of the part of the residual's covariance that is not white


def energy(values: np.ndarray) -> np.ndarray:
    """Return the sum of squared magnitudes along the last axis."""
    values = np.ascontiguousarray(values)
    return real_inner(values, values)


def real_inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the real part of the inner product along the last axis of contiguous arrays."""
    return np.einsum("...n,...n->...", first.view(float), second.view(float))


def review(residual: Residual, count: np.ndarray, snapshots: int | None) -> Review:
    used, atoms, crowding, amplitudes, values, energies = residual
    sensors, columns = values.shape[1:]
    noise, left = energies.sum(1), sensors - count
    adjoint = amplitudes.conj().swapaxes(1, 2)
    signals = amplitudes @ adjoint
    diagonal = np.einsum("bkk->bk", signals)
    powers, norms = diagonal.real.copy(), energy(atoms)
    strongest = (powers * norms).max(1, initial=0)
    diagonal += 1e-12 * diagonal + (powers == 0)
    unmixing, links = np.linalg.inv(signals), values @ adjoint
    exact, noise = noise <= _ROUNDING * strongest, np.maximum(noise, 1e-300)
    shared = np.einsum("bmk,bmk->b", links @ unmixing, links.conj()).real / noise

    adjoint = values.conj().swapaxes(1, 2)
    square = adjoint @ values if columns < sensors else values @ adjoint
    square *= (1 / noise)[:, None, None]
    sphericity = left * energy(square.reshape(len(square), -1)) - 1
    most_shared, most_sphericity = _limits(sensors, snapshots or 0, used.shape[1])[:, count]
    fits = exact | ((shared < most_shared) & (sphericity < most_sphericity))
    if snapshots is None:  # Then the two statistics must at least suggest the same number.
        apparent = np.maximum((left**2 - 1) / (left * np.maximum(sphericity, 1e-300)), 1)
        fits |= shared * apparent < _DISAGREEMENT * count + 1e-9

    # The energy that only this source's response explains, and only its waveform as well.
    spread = np.einsum("bkk->bk", crowding).real
    alone, independent = powers / spread, 1 / (np.einsum("bkk->bk", unmixing).real * spread)
    length = snapshots or 1
    ratio = np.maximum(independent * (left / noise)[:, None], 1)
    # Coloured noise too faint for the test above can lend a ghost a few M of log-likelihood.
    needed = 50 + 5 * sensors
    distinct = (length * (ratio - 1 - np.log(ratio)) > needed) & (ratio > _LOUD)
    # A source that shares a waveform could be an error of the array, which puts about 1 / M of
    # its energy into any one beam, and on few sensors can be fitted whole.
    ratio = np.maximum(alone * (left / noise)[:, None], 1)
    strong = (length * (ratio - 1 - np.log(ratio)) > needed) & (
        alone * sensors > strongest[:, None]
    )
    strong &= (ratio > _LOUD) & (sensors > 2 * count + 1)[:, None]
    clear = (((distinct | strong) & (spread * norms < 1 / _APART)) | ~used).all(1)
    clear &= (sensors - count > 1 + (count > 2)) & (exact | (snapshots is not None))
    leakage = shared * length / np.clip(count, 1, length)
    return Review(fits, clear, leakage, noise * np.sqrt(np.maximum(sphericity, 0) / left))


@lru_cache(maxsize=64)
def _limits(sensors: int, snapshots: int, most: int) -> np.ndarray:
    """Return ``(2, most + 1)``: what the two statistics seldom pass, for each count.

    The share of white noise that lies along K waveforms is a Beta variable, and its sphericity
    (John 1971) is nearly chi-squared. With unknown snapshots only an exact fit passes.
    """
    if not snapshots:
        return np.zeros((2, most + 1))
    count = np.arange(most + 1)
    left = sensors - count
    along, across = left * np.maximum(count, 0.5), left * np.maximum(snapshots - count, 1e-9)
    shared = np.where(count < snapshots, betainccinv(along, across, _CHANCE), np.inf)
    sphericity = chdtri(np.maximum(left**2 - 1, 1), _CHANCE) / (left * snapshots + 1)
    return np.array([shared, sphericity])


def is_correlated(head: np.ndarray) -> np.ndarray:
    """Return where snapshots ``(B, M, n)`` resemble the next, as with an offset or a filter."""
    length = head.shape[2]
    if length < 16:
        return np.zeros(len(head), bool)
    flat = np.asarray(head, complex).reshape(len(head), -1)
    # The bound is that of one channel, as a strong source makes them all alike.
    lagged = np.abs(flat[:, None, :-1].conj() @ flat[:, 1:, None])[:, 0, 0]
    return lagged > math.sqrt(-math.log(_CHANCE) / length) * energy(flat)


def outliers(energies: np.ndarray, count: np.ndarray, snapshots: int) -> np.ndarray:
    """Return the sensors ``(B, M)`` whose residual ``energies`` stand far above the others'."""
    sensors = energies.shape[1]
    limits = _outlier_limits(sensors, snapshots, int(count.max(initial=0)))[count, None]
    return energies * (sensors - 1) > limits * (energies.sum(1, keepdims=True) - energies)


@lru_cache(maxsize=64)
def _outlier_limits(sensors: int, snapshots: int, most: int) -> np.ndarray:
    count = np.arange(most + 1)
    freedom = 2 * snapshots * (sensors - count - 1) - count
    limits = fdtri(2 * snapshots, np.maximum(freedom, 1), 1 - _CHANCE / sensors)
    return np.maximum(limits * sensors / (sensors - count), _OUTLIER)
