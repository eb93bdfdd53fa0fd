"""SAC, miniSEED and StationXML, through ObsPy."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from torchdoa.io._guards import (
    MAX_LOADED_BYTES,
    MAX_METADATA_BYTES,
    Refusal,
    check_size,
    file_size,
    reading,
)
from torchdoa.io._seismic.geographic import local_positions, seismic_library
from torchdoa.io._stored import Stored
from torchdoa.io._timeline import Run, align

SEISMIC_FORMATS = ("sac", "mseed")
# A timing error of this share of a sample is under 2 degrees of phase at the Nyquist frequency.
_ON_TIME = 0.01
_LANCZOS_SAMPLES = 20


def open_seismic(files: Sequence[tuple[Path, str]], code: str | None) -> Stored:
    """Join the traces of (path, format) pairs: one channel for each identifier, as they come.

    ``code`` keeps the traces whose channel code or identifier matches it, as in ``"?HZ"``.
    """
    channels: dict[tuple[str, object], list[Any]] = {}
    loaded = 0
    for path, format in files:
        with reading(path):
            loaded += file_size(path)
            check_size(loaded, MAX_LOADED_BYTES // 4, "the data", "name fewer files at a time")
            # ObsPy would take a name for a pattern or an address, and a guessed format may be
            # a pickle.
            with path.open("rb") as file:
                traces = seismic_library("obspy").read(
                    file, format.upper(), check_compression=False
                )
        for trace in traces:
            if trace.stats.npts and trace.stats.sampling_rate and trace.data.dtype.kind in "iuf":
                sensor = _coordinates(trace) if trace.stats.station else path
                channels.setdefault((trace.id, sensor), []).append(trace)
    chosen = _chosen(list(channels.values()), code)

    rate = chosen[0][0].stats.sampling_rate
    origin = max(min(trace.stats.starttime for trace in traces) for traces in chosen)
    stored, first = align([_runs(traces, origin, rate) for traces in chosen], len(chosen))
    places = [_coordinates(traces[0]) for traces in chosen]
    return replace(
        stored,
        sample_rate=float(rate),
        start_time=(origin + first / rate).datetime.replace(tzinfo=UTC),
        names=tuple(traces[0].id for traces in chosen),
        positions=_positions(places) if all(places) else None,
        heading=90.0,
    )


def _chosen(channels: list[list[Any]], code: str | None) -> list[list[Any]]:
    def codes() -> str:
        return ", ".join(sorted({traces[0].stats.channel for traces in channels}))

    if code is not None:
        matching = [
            traces
            for traces in channels
            if any(fnmatchcase(name, code) for name in (traces[0].stats.channel, traces[0].id))
        ]
        if not matching:
            raise Refusal(f"it has no channel {code!r}; give --variable one of {codes()}")
        channels = matching
    if not channels:
        raise Refusal("it holds no samples")
    remedy = f"choose a channel code with --variable ({codes()})"
    rates = [trace.stats.sampling_rate for traces in channels for trace in traces]
    if not math.isclose(min(rates), max(rates), rel_tol=1e-4):
        raise Refusal(
            f"its traces have {min(rates):g} to {max(rates):g} samples a second; {remedy}"
        )
    names = {traces[0].id for traces in channels}
    if any(name[-1] in "NE12" and f"{name[:-1]}Z" in names for name in names):
        raise Refusal(f"it has several components of one sensor; {remedy}")
    return channels


def _runs(traces: list[Any], origin: Any, rate: float) -> list[Run]:
    """Put one channel's traces on the clock that ticks ``rate`` times a second from ``origin``."""
    runs: list[Run] = []
    for trace in sorted(traces, key=lambda trace: trace.stats.starttime):
        if not np.isfinite(trace.data).all():
            raise Refusal(f"{trace.id} holds NaN or infinite samples; cut them out")
        tick, values = _on_clock(trace, origin, rate)
        end = runs[-1].tick + runs[-1].length if runs else tick
        if tick > end:
            warnings.warn(
                f"{trace.id} has a gap of {(tick - end) / rate:g} s at {origin + end / rate}, "
                "which is left out of every channel",
                stacklevel=2,
            )
        elif tick < end:
            warnings.warn(
                f"{trace.id} has an overlap at {origin + tick / rate}: keeping the earlier trace",
                stacklevel=2,
            )
            tick, values = end, values[end - tick :]
        if len(values):
            runs.append(_run(tick, values))
    return runs


def _run(tick: int, values: np.ndarray) -> Run:
    # Counts have up to 32 bits, and often a large offset, so they need double precision.
    precision = np.float32 if values.dtype.str.endswith("f4") else np.float64
    return Run(tick, len(values), lambda start, stop: values[start:stop, None].astype(precision))


def _on_clock(trace: Any, origin: Any, rate: float) -> tuple[int, np.ndarray]:
    """Return the first tick of a trace and its samples, interpolated if they lie between ticks."""
    first, last = ((time - origin) * rate for time in (trace.stats.starttime, trace.stats.endtime))
    tick = round(first)
    if max(abs(first - tick), abs(last - (tick + len(trace) - 1))) <= _ON_TIME:
        return tick, trace.data
    from obspy.signal.interpolation import lanczos_interpolation

    tick, step = math.ceil(first), rate / trace.stats.sampling_rate
    count = math.floor(first + step * (len(trace) - 1) - tick - 1e-6) + 1
    if count < 1:
        return tick, trace.data[:0]
    # The kernel sees zeros beyond the ends, which an offset would turn into steps.
    mean = trace.data.mean(dtype=float)
    centred = trace.data.astype(float) - mean
    shifted = lanczos_interpolation(centred, first, step, tick, 1.0, count, _LANCZOS_SAMPLES)
    return tick, shifted + mean


def _coordinates(trace: Any) -> tuple[float, float, float | None] | None:
    header = trace.stats.get("sac", {})
    if "stla" not in header or "stlo" not in header:
        return None
    height = float(header["stel"]) - float(header.get("stdp", 0)) if "stel" in header else None
    return float(header["stla"]), float(header["stlo"]), height


def _positions(places: Sequence[Any]) -> np.ndarray:
    latitudes, longitudes, heights = zip(*places, strict=True)
    known = None if None in heights else np.array(heights)
    return local_positions(np.array(latitudes), np.array(longitudes), known)


def station_positions(path: Path, names: Sequence[str] | None, time: datetime | None) -> np.ndarray:
    """Return the positions at ``time`` of the named channels, or else of every station."""
    check_size(file_size(path), MAX_METADATA_BYTES, "it", "leave out the responses")
    obspy = seismic_library("obspy")
    with path.open("rb") as file:
        inventory = obspy.read_inventory(file, "STATIONXML", level="channel")
    when = None if time is None else obspy.UTCDateTime(time)
    places: dict[str, set[tuple[float, float, float]]] = {}
    for network in inventory:
        for station in (station for station in network if station.is_active(when)):
            prefix = f"{network.code}.{station.code}"
            places.setdefault(prefix, set()).add(_place(station))
            for channel in station if names else ():
                if channel.is_active(when):
                    name = f"{prefix}.{channel.location_code}.{channel.code}"
                    places.setdefault(name, set()).add(_place(channel))
    found: list[tuple[float, float, float]] = []
    for name in names or places:
        options = places.get(name) or places.get(name.rsplit(".", 2)[0], set())
        if len(options) != 1:
            moment = f" at {when}" if when else ""
            raise Refusal(f"it has {len(options) or 'no'} positions for {name}{moment}, not one")
        found += options
    if not found:
        raise Refusal("it lists no station")
    return _positions(found)


def _place(node: Any) -> tuple[float, float, float]:
    # A channel's elevation is that of the sensor, so its depth is already taken off.
    return float(node.latitude), float(node.longitude), float(node.elevation)
