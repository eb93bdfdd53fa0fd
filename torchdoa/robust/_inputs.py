"""What a call is given, in the form that the stages read."""

import copy
import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchdoa.checks import as_tensor, complex_dtype
from torchdoa.dictionaries import Covariance, Data, Samples, check_data
from torchdoa.robust._snapshots import HEAD, Moments, Summary, moments


class Terms(NamedTuple):
    """What the caller asked for."""

    wanted: int | None
    false_alarm: float
    floor: float  # the least power of a source, over the strongest
    noise: np.ndarray | None = None  # (M, M), with a mean diagonal of 1
    whitener: np.ndarray | None = None  # its inverse square root


class Batch(NamedTuple):
    """The data, as the stages read it."""

    factor: np.ndarray  # (B, M, C), with F F^H = Y Y^H
    snapshots: int | None
    head: np.ndarray | None  # (B, M, n), the first snapshots, unless there is only a covariance
    moments: Callable[[int], Moments] | None  # those of one sample

    @property
    def nominal_snapshots(self) -> int:
        return self.snapshots or max(100, 4 * self.factor.shape[1])


def batch_of(samples: Samples, summary: Summary | None, start: int) -> Batch:
    """Return the data in NumPy. ``start`` is the place of its first sample in the ``summary``."""
    factor = samples.host_factor
    if summary is not None:
        rows = slice(start, start + len(samples))
        return Batch(
            factor, samples.snapshots, summary.head[rows], summary.moments[rows].__getitem__
        )
    if samples.is_covariance or samples.snapshots == 1:
        return Batch(factor, samples.snapshots, None, None)
    values = samples.host_values
    return Batch(factor, samples.snapshots, values[..., :HEAD], lambda row: moments(values[row]))


def pooled(data: Data) -> Data:
    """Return a batch as one capture, with all its snapshots."""
    if not isinstance(data, Covariance):
        values = as_tensor(data, "data")
        if values.ndim < 3:
            return data
        joined = values.movedim(-2, 0).flatten(1)
        return joined.to(complex_dtype(data)) if values.is_complex() else joined
    size = math.prod(data.matrix.shape[:-2])
    if not size:
        raise ValueError("the batch is empty, so there is nothing to pool")
    whole = copy.copy(data)
    whole.matrix = data.matrix.reshape(size, *data.matrix.shape[-2:]).mean(0)
    whole.snapshots = data.snapshots and data.snapshots * size
    if isinstance(whole, Summary):
        whole.head, whole.moments = whole.head[:1], [functools.reduce(operator.or_, whole.moments)]
    return whole


def noise_shape(noise: Data, sensors: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance of an idle capture with a mean diagonal of 1, and its whitener."""
    if not isinstance(noise, Covariance):
        values = as_tensor(noise, "noise")
        # No capture is Hermitian by chance.
        if values.shape == (sensors, sensors) and values.allclose(values.mH, rtol=1e-3):
            noise = Covariance(noise)
    try:
        samples, _ = check_data(pooled(noise), sensors)
        matrix = samples.gram[0].numpy(force=True).copy()
    except ValueError as error:
        raise ValueError(f"the noise cannot be used: {error}") from None
    silent = np.flatnonzero(matrix.diagonal().real <= 0)
    if len(silent) == sensors:
        raise ValueError("the noise is all zeros: give a capture of the idle receiver")
    if samples.snapshots is not None and samples.snapshots < 2 * sensors:
        raise ValueError(
            f"the noise has {samples.snapshots} snapshots, too few to show its covariance on "
            f"{sensors} sensors: give at least {2 * sensors}, and better many more"
        )
    matrix[silent, silent] = matrix.trace() / sensors
    levels, vectors = np.linalg.eigh(matrix * (sensors / matrix.trace().real))
    if levels[0] < -1e-3 * levels[-1]:
        raise ValueError(
            "the noise covariance has negative eigenvalues: form it as Y @ Y.conj().T / L"
        )
    levels = np.maximum(levels, 1e-8)
    return (vectors * levels) @ vectors.conj().T, (vectors / np.sqrt(levels)) @ vectors.conj().T
