"""Timing, reporting, and the scene that several benchmarks share."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch

import torchdoa as td

Result = TypeVar("Result")

SOUBIES = td.SteeringDictionary(td.ULA(8), range(-90, 90))


class Row(NamedTuple):
    """One comparison. Times are seconds per problem."""

    work: str
    peer: str
    ours: float
    theirs: float
    target: float | None  # the least theirs / ours that we aim for
    accuracy: str  # what each side reached, ours first


def best_time(work: Callable[[], Result], repeats: int = 3) -> tuple[float, Result]:
    """Return the shortest of several runs in seconds, after one that warms caches, and a result.

    Short work is repeated for two seconds, so that a passing load on the machine spoils no ratio.
    """
    result, times = work(), []
    while len(times) < repeats or sum(times) < 2:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def duration(seconds: float) -> str:
    units = [(1.0, "s"), (1e-3, "ms")]
    scale, unit = next((pair for pair in units if seconds >= pair[0]), (1e-6, "us"))
    return f"{seconds / scale:.3g} {unit}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print Markdown, each row as soon as it is measured."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


def soubies_scene(batch: int) -> torch.Tensor:
    """Return noise draws ``(batch, 8, 50)`` of the coherent pair of Soubies et al., at 10 dB."""
    settings = {"snapshots": 50, "snr_db": 10, "correlation": 0.99, "fixed_signals": True}
    return td.simulate(SOUBIES.array, np.array([10.0, 20]), batch=batch, seed=0, **settings).data


def unit_atoms(dictionary: td.SteeringDictionary) -> np.ndarray:
    return dictionary.array.steering(dictionary.grid).numpy() / math.sqrt(dictionary.sensors)


def reduced(data: torch.Tensor) -> np.ndarray:
    """Return ``(B, M, M)`` data with the same Y Y^H."""
    return np.ascontiguousarray(torch.linalg.cholesky(data @ data.mH).numpy())
