"""Interleaved samples with no header, as software-defined radios write them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdoa.io._guards import Refusal, file_size
from torchdoa.io._stored import Stored, as_samples, on_disk

# The type of I and of Q in each format.
RAW_FORMATS = {"cf32": "<f4", "cf64": "<f8", "ci16": "<i2", "ci8": "i1", "cu8": "u1"}
# The converter of an RTL-SDR has no code for zero: it lies between 127 and 128.
CU8_ZERO = 127.5


def open_raw(path: Path, format: str, channels: int) -> Stored:
    component = np.dtype(RAW_FORMATS[format])
    shape = frame_shape(file_size(path), component, channels, parts=2)
    zero = CU8_ZERO if format == "cu8" else 0
    return interleaved(on_disk(path, 0, shape, component), zero)


def frame_shape(size: int, component: np.dtype, channels: int, parts: int) -> tuple[int, int, int]:
    """Return (snapshots, channels, parts) of ``size`` bytes."""
    frame = channels * parts * component.itemsize
    if size % frame:
        raise Refusal(
            f"its {size:,} bytes are not a whole number of {channels}-channel snapshots of "
            f"{frame} bytes: it is truncated, or has another sample format or channel count"
        )
    return size // frame, channels, parts


def interleaved(frames: Stored, zero: float) -> Stored:
    """Turn (snapshots, channels, parts) into samples, with integers scaled to [-1, 1]."""

    def fetch(axis: int, start: int, stop: int) -> np.ndarray:
        codes = frames.fetch(axis, start, stop)
        values = as_samples(codes)
        if codes.dtype.kind in "iu":
            values -= zero
            values *= 2.0 ** (1 - 8 * codes.itemsize)
        if frames.shape[2] == 2:
            values = values.view(np.result_type(values, np.complex64))
        return values[..., 0]

    return replace(frames, shape=frames.shape[:2], fetch=fetch, sensor_axis=1)
