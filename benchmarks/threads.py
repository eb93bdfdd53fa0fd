"""What a second thread gains on a batch."""

from collections.abc import Iterator

import torch

import torchdoa as td
from benchmarks.common import SOUBIES, Row, best_time, soubies_scene


def run() -> Iterator[Row]:
    array = td.ULA(8)
    pairs = soubies_scene(4000).to(torch.complex64)
    solvers = td.FISTA(SOUBIES, lam=4.0), td.GroupMCP(SOUBIES, lam=115.0), td.SlidingL0(array)
    for solver in solvers:
        one, alone = best_time(lambda solver=solver: solver(pairs), repeats=7)
        torch.set_num_threads(2)
        two, shared = best_time(lambda solver=solver: solver(pairs), repeats=7)
        torch.set_num_threads(1)
        change = (alone.angles - shared.angles).nan_to_num().abs().max()
        work, same = f"{type(solver).__name__}, two threads", f"angles differ by {change:.1g}"
        yield Row(work, "one thread", two / len(pairs), one / len(pairs), 1.7, same)
