"""The traces of SAC and miniSEED files, joined into channels on one clock."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from torchdoa.io._guards import MAX_LOADED_BYTES, Refusal, check_size, file_size, reading
from torchdoa.io._seismic import sac
from torchdoa.io._seismic.geographic import project, seismic_library
from torchdoa.io._stored import Orientation, Stored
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
            traces = [sac.read_sac(path.read_bytes())] if format == "sac" else _read_mseed(path)
        for trace in traces:
            if trace.stats.npts and trace.stats.sampling_rate and trace.data.dtype.kind in "iuf":
                sensor = _rough_place(trace) if trace.stats.station else path
                channels.setdefault((trace.id, sensor), []).append(trace)
    chosen = _chosen(list(channels.values()), code)

    rate = chosen[0][0].stats.sampling_rate
    origin = max(min(trace.stats.starttime for trace in traces) for traces in chosen)
    stored, first = align([_runs(traces, origin, rate) for traces in chosen], len(chosen))
    places = [place for traces in chosen if (place := sac.place(traces[0]))]
    return replace(
        stored,
        sample_rate=float(rate),
        start_time=(origin + first / rate).datetime.replace(tzinfo=UTC),
        names=tuple(traces[0].id for traces in chosen),
        positions=project(places) if len(places) == len(chosen) else None,
        heading=90.0,
        orientations=tuple(map(_orientation, chosen)),
    )


def _read_mseed(path: Path) -> Any:
    # ObsPy would take a name for a pattern or an address, and a guessed format may be a pickle.
    with path.open("rb") as file:
        return seismic_library("obspy").read(file, "MSEED", check_compression=False)


def _rough_place(trace: Any) -> tuple[np.float32, ...]:
    """Return what tells two sensors with one identifier apart, alike in every version of SAC."""
    return tuple(np.float32(value) for value in sac.place(trace) or () if value is not None)


def _orientation(traces: list[Any]) -> Orientation:
    stated = set(map(sac.orientation, traces)) - {Orientation()}
    if len(stated) > 1:
        raise Refusal(
            f"the files of {traces[0].id} differ in cmpaz, cmpinc or the sign of scale; "
            "name those of one component and one polarity"
        )
    return stated.pop() if stated else Orientation()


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
    return channels


def _runs(traces: list[Any], origin: Any, rate: float) -> list[Run]:
    """Put one channel's traces on the clock that ticks ``rate`` times a second from ``origin``."""
    runs: list[Run] = []
    name = traces[0].id
    if not all(np.isfinite(trace.data).all() for trace in traces):
        raise Refusal(f"{name} holds NaN or infinite samples; cut them out")
    pieces = (piece for chain in _chains(traces) for piece in _on_clock(chain, origin, rate))
    for tick, values in pieces:
        end = runs[-1].tick + runs[-1].length if runs else tick
        if tick > end:
            warnings.warn(
                f"{name} has a gap of {(tick - end) / rate:g} s at {origin + end / rate}, "
                "which is left out of every channel",
                stacklevel=2,
            )
        elif tick < end:
            warnings.warn(
                f"{name} has an overlap at {origin + tick / rate}: keeping the earlier trace",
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


def _chains(traces: list[Any]) -> list[list[Any]]:
    """Group the traces that follow one another to within half a sample, and so lose none."""
    chains: list[list[Any]] = []
    for trace in sorted(traces, key=lambda trace: trace.stats.starttime):
        step = trace.stats.starttime - chains[-1][-1].stats.endtime if chains else math.inf
        if abs(step * trace.stats.sampling_rate - 1) < 0.5:
            chains[-1].append(trace)
        else:
            chains.append([trace])
    return chains


def _on_clock(chain: list[Any], origin: Any, rate: float) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the first tick and the samples of each trace, interpolated if they lie between ticks.

    Each keeps its own time, and is interpolated with its neighbours, so that no tick is left out.
    """
    firsts = [(trace.stats.starttime - origin) * rate for trace in chain]
    steps = [rate / trace.stats.sampling_rate for trace in chain]
    lasts = [
        first + step * (len(t) - 1) for first, step, t in zip(firsts, steps, chain, strict=True)
    ]
    on_time = [
        max(abs(first - round(first)), abs(last - (round(first) + len(trace) - 1))) <= _ON_TIME
        for first, last, trace in zip(firsts, lasts, chain, strict=True)
    ]
    samples = np.concatenate([trace.data for trace in chain]) if chain[1:] else chain[0].data
    tick, offset = math.ceil(firsts[0]), 0
    for at, trace in enumerate(chain):
        if on_time[at]:
            tick, values = round(firsts[at]), trace.data
        else:
            meets = at + 1 < len(chain) and on_time[at + 1]
            end = round(firsts[at + 1]) if meets else math.floor(lasts[at] - 1e-6) + 1
            before = min(offset, _LANCZOS_SAMPLES)
            around = samples[offset - before : offset + len(trace) + _LANCZOS_SAMPLES].astype(float)
            first = firsts[at] - steps[at] * before
            values = _interpolated(around, first, steps[at], range(tick, end))
        yield tick, values
        tick, offset = tick + len(values), offset + len(trace)


def _interpolated(values: np.ndarray, first: float, step: float, ticks: range) -> np.ndarray:
    from obspy.signal.interpolation import lanczos_interpolation

    if not ticks:
        return values[:0]
    # The kernel sees zeros beyond the ends, which an offset would turn into steps. Two are
    # spelled out, as ObsPy refuses a tick that lies even a little outside the samples.
    mean = values.mean()
    padded = np.pad(values - mean, 2)
    return mean + lanczos_interpolation(
        padded, first - 2 * step, step, ticks.start, 1.0, len(ticks), _LANCZOS_SAMPLES
    )
