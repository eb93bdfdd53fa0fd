"""SigMF 1.2 and its ``spatial`` extension 1.1: from recordings to the snapshots of one array.

The samples are fetched as raw interleaved data, because the sigmf package's own readers round
to single precision or keep the whole file mapped.
"""

import cmath
import hashlib
import math
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from torchdoa.io._guards import Refusal, reading
from torchdoa.io._radio.raw import frame_shape, interleaved
from torchdoa.io._radio.sigmf_files import Dataset, Fields, find_datasets
from torchdoa.io._stored import Stored, positive
from torchdoa.io._timeline import Run, align

_DATATYPE = re.compile(r"[cr](f32|f64|[iu](8|16|32))(_le|_be)?")
_MAX_CHECKSUM_BYTES = 64 << 20


def open_sigmf(paths: Sequence[Path]) -> Stored:
    """Join the recordings in ``paths``, in the order of their channels and on one clock."""
    streams = []
    for path in paths:
        with reading(path):
            datasets = find_datasets(path)
        for dataset in datasets:
            with reading(path if len(datasets) == 1 else f"{dataset.name} of {path}"):
                streams.append(_Stream(dataset))
    streams = _in_channel_order(streams)
    rates = {positive(stream.fields.get("core:sample_rate")) for stream in streams} - {None}
    if len(rates) > 1:
        raise Refusal("its sample rate differs between the streams; name those of one array")
    if len({stream.restarts for stream in streams}) > 1:
        raise Refusal("core:global_index runs backwards, so the streams cannot be aligned")
    rate = next(iter(rates), None)
    stored, _ = align([stream.runs for stream in streams], sum(s.channels for s in streams))
    _warn_of_unequal_starts(streams, rate)
    return replace(
        stored,
        sample_rate=rate,
        frequency=_frequency(streams),
        positions=_positions(streams),
        heading=_heading(streams),
    )


class _Stream:
    """One dataset, as runs of phase-aligned samples. Calibration segments are left out."""

    def __init__(self, dataset: Dataset) -> None:
        from sigmf.sigmffile import dtype_info

        self.dataset, self.fields = dataset, dataset.metadata["global"]
        _check_extensions(self.fields)
        _check_extensions(dataset.collection)
        datatype = self.fields.get("core:datatype")
        if not _DATATYPE.fullmatch(str(datatype)):
            raise Refusal(f"core:datatype is {datatype!r}, not a SigMF type such as cf32_le")
        info = dtype_info(datatype)
        self.component, self.parts = info["component_dtype"], 2 if info["is_complex"] else 1
        self.zero = 2 ** (8 * self.component.itemsize - 1) if info["is_unsigned"] else 0
        self.channels = _count(self.fields, "core:num_channels", least=1)
        self.index = _count(self.fields, "spatial:channel_index")
        self.runs: list[Run] = []
        self.captures: list[Fields] = []
        # The ticks at which the receiver's sample counter went back.
        self.restarts: tuple[int, ...] = ()
        self._add_runs()
        checksum = self.fields.get("core:sha512")
        verified = checksum and dataset.content.size <= _MAX_CHECKSUM_BYTES
        if verified and hashlib.sha512(dataset.content.load().data).hexdigest() != checksum.lower():
            raise Refusal("its data is truncated or corrupt: it does not match core:sha512")
        if not self.runs:
            raise Refusal("it holds no samples, other than in calibration segments")

    def _add_runs(self) -> None:
        frame = self.channels * self.parts * self.component.itemsize
        offset = _count(self.fields, "core:offset")
        byte, end, wound_back = 0, -sys.maxsize, 0
        for capture, start, length in self._segments(offset):
            byte += _count(capture, "core:header_bytes")
            if "core:global_index" in capture:
                tick = capture["core:global_index"] + wound_back
                if tick < end:
                    self.restarts += (end,)
                    wound_back, tick = wound_back + end - tick, end
            else:
                tick = max(offset + start, end)
            if length and "spatial:calibration" not in capture:
                self.runs.append(Run(tick, length, partial(self._fetch, byte, self._turn(capture))))
                self.captures.append(capture)
            byte, end = byte + length * frame, tick + length

    def _segments(self, offset: int) -> Iterator[tuple[Fields, int, int]]:
        """Yield each capture, with its first sample in the dataset and its length."""
        listed: list[Fields] = self.dataset.metadata.get("captures") or [{}]
        captures = sorted(listed, key=_sample_start)
        size = self.dataset.content.size - _count(self.fields, "core:trailing_bytes")
        size -= sum(_count(capture, "core:header_bytes") for capture in captures)
        total, *_ = frame_shape(max(size, 0), self.component, self.channels, self.parts)
        starts = [_sample_start(capture) for capture in captures]
        # The standard calls sample_start absolute in one place and relative to the file in
        # another. Only a relative one can lie before core:offset.
        starts = [start - offset for start in starts] if starts[0] >= offset else starts
        if starts[-1] > total:
            warnings.warn(
                f"{self.dataset.name} describes a segment at sample {starts[-1]:,}, but its data "
                f"ends at {total:,}: it may be truncated",
                stacklevel=2,
            )
        for capture in captures:
            if "core:global_index" in capture:
                capture["core:global_index"] = _count(capture, "core:global_index")
        if starts[0]:  # Samples before the first segment are taken to lead up to it.
            lead = {
                key: value for key, value in captures[0].items() if key != "spatial:calibration"
            }
            if "core:global_index" in lead:
                lead["core:global_index"] -= starts[0]
            captures[:1] = lead, captures[0] | {"core:header_bytes": 0}
            starts.insert(0, 0)
        for capture, (start, stop) in zip(captures, pairwise([*starts, total]), strict=True):
            yield capture, start, max(min(stop, total) - start, 0)

    def _turn(self, capture: Fields) -> complex:
        """Return the factor that undoes a segment's phase offset."""
        degrees = capture.get("spatial:phase_offset", self.fields.get("spatial:phase_offset", 0))
        if not isinstance(degrees, int | float) or not math.isfinite(degrees):
            raise Refusal(f"spatial:phase_offset is {degrees!r}, not a number of degrees")
        if degrees and self.parts == 1:
            raise Refusal("it has a spatial:phase_offset, which real samples cannot be turned by")
        return cmath.exp(-1j * math.radians(degrees))

    def _fetch(self, byte: int, turn: complex, start: int, stop: int) -> np.ndarray:
        codes = self.dataset.content.array(byte, (stop, self.channels, self.parts), self.component)
        samples = interleaved(codes, self.zero).fetch(0, start, stop)
        return samples if turn == 1 else samples * turn

    def geometry(self) -> np.ndarray | None:
        """Return the positions of the channels, if all are known and they never change."""
        key = "spatial:element_geometry"
        listed = [capture[key] for capture in self.captures if key in capture]
        if any(other != listed[0] for other in listed):
            return None
        elements = listed[0] if listed else self.dataset.collection.get(key, [])
        if not listed or len(elements) != self.channels:
            elements = elements[self.index : self.index + self.channels]
        try:
            points = [item["point"] if isinstance(item, dict) else item for item in elements]
            positions = np.array(points, float).reshape(self.channels, 3)
        except (KeyError, TypeError, ValueError):  # A point may be marked as unknown.
            return None
        return positions if np.isfinite(positions).all() else None


def _count(fields: Fields, key: str, *, least: int = 0) -> int:
    value = fields.get(key, least)
    if not isinstance(value, int | float) or not float(value).is_integer() or value < least:
        raise Refusal(f"{key} is {value!r}, not a whole number of at least {least}")
    return int(value)


def _sample_start(capture: Fields) -> int:
    return _count(capture, "core:sample_start")


def _check_extensions(fields: Fields) -> None:
    for extension in fields.get("core:extensions") or ():
        if not isinstance(extension, dict) or extension.get("optional", True):
            continue
        name, version = extension.get("name"), str(extension.get("version", "1"))
        if name != "spatial" or version.lstrip("v").partition(".")[0] not in ("0", "1"):
            raise Refusal(
                f"it requires the SigMF extension {name!r} {version}, which is not implemented; "
                'if that does not change what the samples mean, mark it "optional": true'
            )


def _in_channel_order(streams: list[_Stream]) -> list[_Stream]:
    indexed = ["spatial:channel_index" in stream.fields for stream in streams]
    ordered = sorted(streams, key=lambda stream: stream.index)
    if all(indexed) and all(a.index + a.channels <= b.index for a, b in pairwise(ordered)):
        found, fields = sum(stream.channels for stream in streams), streams[0].fields
        if streams[0].dataset.collection and found < _count(fields, "spatial:num_elements"):
            warnings.warn(
                f"the collection holds {found} of its {fields['spatial:num_elements']} elements: "
                "the array must have only those",
                stacklevel=2,
            )
        return ordered
    if any(indexed):
        warnings.warn(
            "spatial:channel_index is missing from a stream, or gives two streams the same "
            "channel: reading them in the order listed",
            stacklevel=2,
        )
    first = 0
    for stream in streams:
        stream.index, first = first, first + stream.channels
    return streams


def _frequency(streams: list[_Stream]) -> float | None:
    tunings = [
        frozenset(filter(None, (positive(item.get("core:frequency")) for item in stream.captures)))
        for stream in streams
    ]
    if len(set(filter(None, tunings))) > 1:
        raise Refusal("its frequency differs between the streams; name those of one array")
    frequencies = set().union(*tunings)
    if len(frequencies) > 1:
        warnings.warn("the SigMF captures differ in frequency, so none is used", stacklevel=2)
    return frequencies.pop() if len(frequencies) == 1 else None


def _warn_of_unequal_starts(streams: list[_Stream], rate: float | None) -> None:
    """Time stamps often come from a host's clock, so they are too rough to align by."""
    if not rate or len({stream.runs[0].tick for stream in streams}) > 1:
        return
    firsts = [stream.captures[0] for stream in streams]
    try:
        times = [datetime.fromisoformat(capture["core:datetime"]) for capture in firsts]
        apart = (max(times) - min(times)).total_seconds()
    except (KeyError, TypeError, ValueError):
        return
    if apart * rate >= 1 and not all("core:global_index" in capture for capture in firsts):
        warnings.warn(
            f"the streams' core:datetime differ by {apart:g} s, but their samples are taken as "
            "simultaneous: if they are not, give each its core:global_index",
            stacklevel=2,
        )


def _positions(streams: list[_Stream]) -> np.ndarray | None:
    parts: list[np.ndarray] = []
    for stream in streams:
        positions = stream.geometry()
        if positions is None:
            return None
        parts.extend(positions)
    return np.array(parts)


def _heading(streams: list[_Stream]) -> float | None:
    """Return the bearing of the boresight, which is +x, if the array stays level and still."""
    headings = set()
    for capture in (capture for stream in streams for capture in stream.captures):
        bearing = capture.get("spatial:aperture_bearing") or {}
        if bearing.get("elevation") or capture.get("spatial:aperture_rotation"):
            return None
        headings.add(bearing.get("azimuth", capture.get("spatial:aperture_azimuth")))
    known = [float(heading) for heading in headings if isinstance(heading, int | float)]
    return known[0] if len(known) == 1 else None
