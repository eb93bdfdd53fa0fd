"""Timing and reporting."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

Result = TypeVar("Result")


class Row(NamedTuple):
    """One comparison. Times are seconds per problem."""

    work: str
    peer: str
    ours: float
    theirs: float
    target: float | None  # the least theirs / ours that we aim for
    accuracy: str  # what each side reached, ours first


def best_time(work: Callable[[], Result], repeats: int = 3) -> tuple[float, Result]:
    """Return the shortest of several runs in seconds, after one that warms caches, and a result."""
    result, best = work(), math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def duration(seconds: float) -> str:
    units = [(1.0, "s"), (1e-3, "ms")]
    scale, unit = next((pair for pair in units if seconds >= pair[0]), (1e-6, "us"))
    return f"{seconds / scale:.3g} {unit}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print Markdown, each row as soon as it is measured."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
