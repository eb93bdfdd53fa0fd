"""The quick test of whether plane waves in white noise explain a batch, and do so beyond doubt.

It reads the statistics that the search leaves, and so costs next to nothing.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import betainccinv, chdtri, fdtri

from torchdoa.robust._findings import Findings

if TYPE_CHECKING:
    from torchdoa.kernels.robust.review import Review

# The chance that each test sends an ideal scene on to the slow fit, which loses only time.
_CHANCE = 3e-4
# A sensor is left out only if its residual is also this many times the others'.
_OUTLIER = 10.0


def energy(values: np.ndarray) -> np.ndarray:
    """Return the sum of squared magnitudes along the last axis."""
    values = np.ascontiguousarray(values)
    return real_inner(values, values)


def real_inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the real part of the inner product along the last axis of contiguous arrays."""
    return np.einsum("...n,...n->...", first.view(float), second.view(float))


def review(findings: Findings, snapshots: int | None) -> "Review":
    """Test ``findings`` that are still those of the search."""
    sources, found, length = findings.sources, findings.diagnostics, snapshots or 0
    limits = _limits(found.sensor_residuals.shape[1], length, sources.powers.shape[1])
    return _kernel()(sources.count, sources.residual, found, length, limits)


@cache
def _kernel() -> Callable[..., "Review"]:
    """Load it. Its types are always the same, and take longer to look up than the test takes."""
    from torchdoa.kernels.robust.review import Review, residual_review

    entry = None

    def call(count: np.ndarray, *statistics: Any) -> Review:
        nonlocal entry
        verdict = Review(np.empty(len(count), bool), np.empty(len(count), bool))
        entry = entry or residual_review.entry_point(count, *statistics, verdict)
        (entry or residual_review)(count, *statistics, verdict)
        return verdict

    return call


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


def is_correlated(head: np.ndarray) -> bool:
    """Whether snapshots ``(M, n)`` resemble the next, as with an offset or a filter."""
    length = head.shape[1]
    if length < 16:
        return False
    flat = head.astype(complex, order="C").ravel()
    # The bound is that of one channel, as a strong source makes them all alike.
    bound = math.sqrt(-math.log(_CHANCE) / length)
    return abs(np.vdot(flat[:-1], flat[1:])) > bound * np.vdot(flat, flat).real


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
