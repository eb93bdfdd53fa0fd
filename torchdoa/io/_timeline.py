"""Streams that start, stop and drop samples at their own times, joined on one sample clock."""

import warnings
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from torchdoa.io._guards import Refusal
from torchdoa.io._stored import Stored

_Interval = tuple[int, int]


class Run(NamedTuple):
    """Consecutive samples. ``fetch(start, stop)`` counts from the first, and gives rows."""

    tick: int
    length: int
    fetch: Callable[[int, int], np.ndarray]


def align(streams: Sequence[Sequence[Run]], channels: int) -> tuple[Stored, int]:
    """Return the (snapshots, channels) that every stream holds, and the tick of the first.

    The runs of a stream ascend, and do not overlap.
    """
    shared = reduce(_intersection, map(_covered, streams))
    if not shared:
        raise Refusal("its channels have no instant in common; check that they are one recording")
    *firsts, total = accumulate((stop - start for start, stop in shared), initial=0)
    longest = max(sum(run.length for run in runs) for runs in streams)
    if longest > total:
        warnings.warn(
            f"the channels start, stop or lose samples at different times: reading the {total:,} "
            f"snapshots that all of them hold, of up to {longest:,}",
            stacklevel=2,
        )

    def fetch(axis: int, start: int, stop: int) -> np.ndarray:
        if axis:
            return fetch(0, 0, total)[:, start:stop]
        parts = []
        while start < stop:
            place = bisect_right(firsts, start) - 1
            tick = shared[place][0] + start - firsts[place]
            count = min(stop - start, shared[place][1] - tick)
            parts.append(_joined([_samples(runs, tick, tick + count) for runs in streams], 1))
            start += count
        return _joined(parts, 0)

    lost = (after[0] - before[1] for before, after in pairwise(shared))
    gaps = tuple(zip(firsts[1:], lost, strict=True))
    return Stored((total, channels), fetch, sensor_axis=1, gaps=gaps), shared[0][0]


def _covered(runs: Sequence[Run]) -> list[_Interval]:
    intervals: list[_Interval] = []
    for run in runs:
        continues = intervals and intervals[-1][1] == run.tick
        intervals.append((intervals.pop()[0] if continues else run.tick, run.tick + run.length))
    return intervals


def _intersection(first: list[_Interval], second: list[_Interval]) -> list[_Interval]:
    shared, one, two = [], 0, 0
    while one < len(first) and two < len(second):
        start, stop = max(first[one][0], second[two][0]), min(first[one][1], second[two][1])
        if start < stop:
            shared.append((start, stop))
        if first[one][1] == stop:
            one += 1
        else:
            two += 1
    return shared


def _samples(runs: Sequence[Run], start: int, stop: int) -> np.ndarray:
    """Return the samples between two ticks, all of which the stream holds."""
    parts, place = [], bisect_right(runs, start, key=lambda run: run.tick) - 1
    while start < stop:
        run = runs[place]
        end = min(stop, run.tick + run.length)
        parts.append(run.fetch(start - run.tick, end - run.tick))
        start, place = end, place + 1
    return _joined(parts, 0)


def _joined(parts: list[np.ndarray], axis: int) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
