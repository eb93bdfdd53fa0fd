"""Recordings: find the sensor axis of a stored array, then read it whole or in blocks."""

import itertools
import math
import numbers
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from torchdoa.io._formats import open_files
from torchdoa.io._guards import (
    MAX_CHANNELS,
    MAX_LOADED_BYTES,
    MAX_READ_BYTES,
    PathLike,
    Refusal,
    check_size,
    reading,
)
from torchdoa.io._iq import SUGGESTION, ends_in_pairs, is_real, join_channels, join_last_axis
from torchdoa.io._seismic.channels import as_one_array
from torchdoa.io._stored import Stored, as_samples

_CHUNK_VALUES = 1 << 20
# Fewer snapshots than this would cut a large batch into reads of a few bytes.
_LEAST_CHUNK = 256
_VALUE_BYTES = np.dtype(np.complex128).itemsize


class Recording:
    """Samples in a file, fetched on request. :func:`read` returns one.

    Attributes:
        sensors: M, after any choice of channels.
        snapshots: L.
        batch_shape: the axes before (M, L); empty for a single capture.
        sample_rate: in hertz, or ``None`` if the file does not say.
        frequency: the centre frequency in hertz, or ``None``.
        positions: ``(M, 2)`` or ``(M, 3)`` in metres, from SigMF, SAC or ``stations``.
        heading: the bearing of the array's x axis in degrees clockwise from north, or ``None``.
        names: the identifier of each seismic channel, or ``None``.
        inverted: the sensors, from 0, whose samples are negated to undo a reversed polarity.
        start_time: when the first snapshot of seismic data was taken, or ``None``.
        gaps: pairs of a snapshot and the number of samples that are missing just before it.
    """

    def __init__(self, name: str, stored: Stored, axis: int, channels: list[int] | None) -> None:
        others = [index for index in range(len(stored.shape)) if index != axis]
        self._name, self._stored, self._channels = name, stored, channels
        self._sensor_axis, self._snapshot_axis = axis, others[-1] if others else None
        self.sensors: int = len(channels) if channels else stored.shape[axis]
        self.snapshots: int = stored.shape[others[-1]] if others else 1
        self.batch_shape: tuple[int, ...] = tuple(stored.shape[index] for index in others[:-1])
        self.sample_rate: float | None = stored.sample_rate
        self.frequency: float | None = stored.frequency
        kept = channels or range(self.sensors)
        self.positions = None if stored.positions is None else stored.positions[list(kept)]
        self.heading: float | None = stored.heading
        self.names = None if stored.names is None else tuple(stored.names[at] for at in kept)
        self.inverted: tuple[int, ...] = stored.inverted
        self.start_time: datetime | None = stored.start_time
        self.gaps: tuple[tuple[int, int], ...] = stored.gaps
        self._values_per_snapshot = stored.size // self.snapshots

    def __repr__(self) -> str:
        shape = (*self.batch_shape, self.sensors, self.snapshots)
        return (
            f"Recording({self._name!r}, shape={shape}, "
            f"sample_rate={self.sample_rate}, frequency={self.frequency})"
        )

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return the snapshots ``start:stop``, counted as in a slice, as ``(..., M, L)``.

        The values have the file's precision and the machine's byte order. Real samples stay
        real, and integers become single precision.
        """
        start, stop, _ = slice(start, stop).indices(self.snapshots)
        if stop <= start:
            return self.read(0, 1)[..., :0]
        with reading(self._name):
            size = self._values_per_snapshot * (stop - start) * _VALUE_BYTES
            check_size(size, MAX_READ_BYTES, "the request", "read it in smaller blocks (--block)")
            if self._snapshot_axis is None:
                values = self._stored.load()[:, None]
            else:
                values = self._stored.fetch(self._snapshot_axis, start, stop)
                values = np.moveaxis(values, (self._sensor_axis, self._snapshot_axis), (-2, -1))
            return as_samples(values[..., self._channels, :] if self._channels else values)

    def blocks(self, size: int) -> Iterator[np.ndarray]:
        """Yield consecutive ``(..., M, size)`` blocks in constant memory; the last may be short."""
        size = _whole(size, "the block size", least=1)
        step = max(self._chunk // size, 1) * size
        chunks = (self.read(start, start + step) for start in range(0, self.snapshots, step))
        # A copy, so that a block which is kept does not keep its whole chunk.
        return (
            chunk if step == size else chunk[..., start : start + size].copy()
            for chunk in chunks
            for start in range(0, chunk.shape[-1], size)
        )

    def covariance(self) -> np.ndarray:
        """Return R = Y Y^H / L as ``(..., M, M)``, summed over chunks in double precision."""
        with reading(self._name):
            size = math.prod(self.batch_shape) * self.sensors**2 * _VALUE_BYTES
            check_size(size, MAX_READ_BYTES, "its covariance", "split the batch")
        total = np.zeros(())
        for block in self.blocks(self._chunk):
            double = block.astype(np.result_type(block, np.float64), copy=False)
            with np.errstate(invalid="ignore", over="ignore"):
                total = total + double @ double.conj().swapaxes(-1, -2)
            if not np.isfinite(total).all():
                raise ValueError(
                    f"{self._name} holds NaN, infinite or huge samples: remove them, "
                    "or check --format if the file is raw"
                )
        return (total + total.conj().swapaxes(-1, -2)) / (2 * self.snapshots)

    @property
    def _chunk(self) -> int:
        return max(_CHUNK_VALUES // self._values_per_snapshot, _LEAST_CHUNK)


def read(
    path: PathLike | Sequence[PathLike],
    *,
    sensors: int | None = None,
    variable: str | None = None,
    sensor_axis: int | None = None,
    format: str | None = None,
    channels: Sequence[int] | None = None,
    iq: bool = False,
    stations: PathLike | None = None,
) -> Recording:
    """Open a recording in NumPy, MAT, HDF5, SigMF, raw IQ, WAV, FLAC, SAC, miniSEED or CSV format.

    Args:
        path: one file, or a sequence of files with one channel each. SigMF, SAC and miniSEED
            files may hold several, and are aligned in time.
        sensors: the array's sensor count M. It tells which of the last two axes is the sensor
            axis, and how many channels a raw file interleaves.
        variable: the array to read from a .npz, MAT, HDF5 or Octave file that holds several, or
            the seismic channel code, such as ``"BHZ"``.
        sensor_axis: the sensor axis, as the file's writer counts axes, from 0. The last of the
            other axes is time, and the rest are a batch. Formats that fix their layout ignore it.
        format: overrides the extension. A raw format may carry the file's channel count, as in
            ``"cf32:5"``.
        channels: the channels to keep, counted from 0, in the order of the array's sensors.
        iq: real values are pairs of I and Q: a last axis of 2, or else two channels per sensor.
        stations: StationXML or FDSN station text for seismic data. It gives ``positions``, and
            channels that it shows to be reversed are negated.

    Raises:
        ValueError: one line with the cause, if a file is missing, damaged, oversized or ambiguous.
    """
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(item) for item in path]
    sensors = None if sensors is None else _whole(sensors, "sensors", least=1)
    selection = _selection(channels)
    if selection and sensors not in (None, len(selection)):
        raise ValueError(f"--channels keeps {len(selection)}, but the array has {sensors} sensors")
    if not 0 < len(paths) <= MAX_CHANNELS:
        raise ValueError(f"a recording takes 1 to {MAX_CHANNELS} files, not {len(paths)}")

    name = str(paths[0]) if len(paths) == 1 else f"{paths[0]} to {paths[-1]}"
    with reading(name):
        expected = None if selection else sensors
        stored = open_files(
            paths, format, variable, channels=expected, sensor_axis=sensor_axis, iq=iq
        )
        if len(paths) > 1 and stored.positions is None and stored.names is None:
            _warn_if_in_text_order(paths)
        if iq and is_real(stored):
            stored = _joined(stored, sensor_axis, sensors, selection)
        if stored.names is not None:
            _check_channels(len(stored.names), None, selection)
            stored = as_one_array(stored, selection, None if stations is None else Path(stations))
            selection = None
        elif stations is not None:
            raise Refusal(
                "it has no seismic channel codes to find in the stations; leave those out"
            )
        try:
            axis = _sensor_axis(stored, sensor_axis, sensors, selection)
            _check_channels(stored.shape[axis], sensors, selection)
        except Refusal as refusal:
            if (ends_in_pairs(stored) or 2 * (sensors or 0) in stored.shape) and is_real(stored):
                raise Refusal(f"{refusal}; {SUGGESTION}") from None
            raise
        may_be_pairs = ends_in_pairs(stored) and (len(stored.shape), axis) != (2, 1)
        if may_be_pairs and sensor_axis is None and is_real(stored):
            warnings.warn(
                f"{name} is read as real, with a last axis of 2: {SUGGESTION}", stacklevel=2
            )
    return Recording(name, stored, axis, selection)


def read_covariance(
    path: PathLike,
    *,
    variable: str | None = None,
    channels: Sequence[int] | None = None,
    format: str | None = None,
    iq: bool = False,
) -> np.ndarray:
    """Return the ``(..., M, M)`` matrices of a NumPy, MAT, HDF5 or CSV file.

    Entry (i, j) is the one that the file's writer calls (i, j). ``channels`` keeps those rows
    and columns. The other arguments are as in :func:`read`.
    """
    selection = _selection(channels)
    with reading(path):
        stored = open_files([Path(path)], format, variable)
        has_pairs = ends_in_pairs(stored) and len(stored.shape) > 2 and is_real(stored)
        if iq and is_real(stored):
            stored = (
                join_last_axis(stored)
                if has_pairs
                else join_channels(stored, len(stored.shape) - 1)
            )
        shape = stored.shape
        if len(shape) < 2 or shape[-1] != shape[-2]:
            remedy = (
                SUGGESTION if has_pairs and not iq else "leave out --covariance if it holds samples"
            )
            raise Refusal(f"its shape is {shape}, but a covariance is (..., M, M); {remedy}")
        _check_channels(shape[-1], None, selection)
        check_size(stored.size * _VALUE_BYTES, MAX_LOADED_BYTES, "its data", "split the batch")
        matrix = stored.load()
        return as_samples(matrix[..., selection, :][..., selection] if selection else matrix)


def _warn_if_in_text_order(paths: Sequence[Path]) -> None:
    def numbering(name: str) -> list[int]:
        return [int(digits) for digits in re.findall(r"\d+", name)]

    names = [path.name for path in paths]
    alike = len({re.sub(r"\d+", "#", name) for name in names}) == 1
    # Shells differ in whether ch10 comes before ch1, but all put it before ch2.
    shorter = any(len(one) > len(two) for one, two in itertools.pairwise(names))
    if (
        alike
        and shorter
        and names not in [sorted(names, key=numbering, reverse=r) for r in (False, True)]
    ):
        warnings.warn(
            f"the files are channels in the order given ({', '.join(names[:4])}, ...), which is "
            "not that of their numbers: list them in the order of the sensors, as ch{0..11} does",
            stacklevel=3,
        )


def _whole(value: object, name: str, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def _selection(channels: Sequence[int] | None) -> list[int] | None:
    if channels is None:
        return None
    if not hasattr(channels, "__len__") or not 0 < len(channels) <= MAX_CHANNELS:
        raise ValueError(f"--channels must list 1 to {MAX_CHANNELS} channels, counted from 0")
    selection = [_whole(channel, "each of --channels", least=0) for channel in channels]
    if len(set(selection)) < len(selection):
        raise ValueError("--channels names a channel twice: list each one once")
    return selection


def _joined(
    stored: Stored, given: int | None, sensors: int | None, selection: list[int] | None
) -> Stored:
    """Join I and Q: along a last axis of 2, or else along the channels."""
    if ends_in_pairs(stored):
        return join_last_axis(stored)
    if sensors and not selection and 2 * sensors not in stored.shape:
        raise Refusal(
            f"its shape is {stored.shape}, but --iq needs a last axis of 2, "
            f"or {2 * sensors} channels for {sensors} sensors: I0, Q0, I1, Q1, ..."
        )
    halves = selection and [2 * channel + part for channel in selection for part in (0, 1)]
    return join_channels(stored, _sensor_axis(stored, given, sensors and 2 * sensors, halves))


def _sensor_axis(
    stored: Stored, given: int | None, sensors: int | None, selection: list[int] | None
) -> int:
    """Return the ``given`` axis, or the only one of the last two that can hold the sensors."""
    if stored.sensor_axis is not None:
        return stored.sensor_axis
    shape, count = stored.shape, len(stored.shape)
    if given is not None:
        if given not in range(-count, count):
            raise Refusal(f"its shape is {shape}, so --sensor-axis must be 0 to {count - 1}")
        return int(given) % count
    last_two = range(count)[-2:]
    if sensors and not selection:
        fitting = [axis for axis in last_two if shape[axis] == sensors]
    else:
        least = max(selection) + 1 if selection else 2
        fitting = [axis for axis in last_two if least <= shape[axis] <= MAX_CHANNELS]
        if selection and len(fitting) == 1 and 0 < min(selection) < least - 1 == min(shape[-2:]):
            # Channels counted from 1 must not turn the snapshots into sensors.
            raise Refusal(
                f"its shape is {shape}, which suggests channels 0 to {min(shape[-2:]) - 1}, but "
                f"--channels names {least - 1}; count from 0, or give --sensor-axis {fitting[0]}"
            )
        if selection:
            fitting = [axis for axis in fitting if shape[axis] == len(selection)] or fitting
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        remedy = f"give --sensor-axis {count - 2} (rows) or --sensor-axis {count - 1} (columns)"
        if shape[-1] == shape[-2]:
            remedy += ", or --covariance if it is a covariance matrix"
        raise Refusal(f"its shape is {shape}, so either axis may be the sensors; {remedy}")
    if selection or not sensors:
        return min(last_two, key=lambda axis: (shape[axis] == 1, shape[axis]))
    if sensors in shape:
        raise Refusal(f"its shape is {shape}; give --sensor-axis {shape.index(sensors)}")
    raise Refusal(
        f"its shape is {shape}, but the array has {sensors} sensors; "
        "check the array, or choose some of the file's channels with --channels"
    )


def _check_channels(found: int, sensors: int | None, selection: list[int] | None) -> None:
    if found > MAX_CHANNELS:
        raise Refusal(f"it has {found:,} channels, past the limit of {MAX_CHANNELS:,}")
    if selection and max(selection) >= found:
        raise Refusal(f"it has channels 0 to {found - 1}, but --channels names {max(selection)}")
    if not selection and sensors not in (None, found):
        remedy = "choose some with --channels" if found > (sensors or 0) else "name every file"
        raise Refusal(
            f"it has {found} channel{'s' * (found > 1)}, but the array has {sensors} sensors; "
            f"check the array, or {remedy}"
        )
