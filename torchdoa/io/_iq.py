"""Complex samples that a file stores as pairs of real numbers, I and then Q."""

from dataclasses import replace

import numpy as np

from torchdoa.io._guards import Refusal
from torchdoa.io._radio.raw import CU8_ZERO
from torchdoa.io._stored import Stored, as_samples

SUGGESTION = "if it holds I and Q in pairs, give --iq"


def is_real(stored: Stored) -> bool:
    return not np.iscomplexobj(stored.fetch(int(np.argmax(stored.shape)), 0, 1))


def ends_in_pairs(stored: Stored) -> bool:
    return stored.sensor_axis is None and len(stored.shape) > 1 and stored.shape[-1] == 2


def join_last_axis(stored: Stored) -> Stored:
    """Turn real ``(..., 2)`` into complex ``(...)``."""

    def fetch(axis: int, start: int, stop: int) -> np.ndarray:
        return _complex(stored.fetch(axis, start, stop), -1)[..., 0]

    return replace(stored, shape=stored.shape[:-1], fetch=fetch)


def join_channels(stored: Stored, sensor_axis: int) -> Stored:
    """Turn the real channels I0, Q0, I1, Q1, ... into half as many complex ones."""
    shape = list(stored.shape)
    if shape[sensor_axis] % 2:
        raise Refusal(f"its shape is {stored.shape}, which has no pairs of I and Q; leave out --iq")
    shape[sensor_axis] //= 2

    def fetch(axis: int, start: int, stop: int) -> np.ndarray:
        stride = 2 if axis == sensor_axis else 1
        return _complex(stored.fetch(axis, stride * start, stride * stop), sensor_axis)

    return replace(
        stored, shape=tuple(shape), fetch=fetch, sensor_axis=sensor_axis, positions=None, names=None
    )


def _complex(values: np.ndarray, axis: int) -> np.ndarray:
    pairs = as_samples(np.moveaxis(values, axis, -1))
    if values.dtype == np.uint8:
        pairs -= CU8_ZERO
    return np.moveaxis(pairs.view(np.result_type(pairs, np.complex64)), -1, axis)
