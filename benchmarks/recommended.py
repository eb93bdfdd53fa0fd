"""``td.estimate``, not told the count, against doa_py's MUSIC, which is. And the use of threads."""

from collections.abc import Iterator

import numpy as np
import torch

import torchdoa as td
from benchmarks.common import SOUBIES, Row, best_time, soubies_scene
from benchmarks.music import ANGLES, peer_angles
from torchdoa.metrics import rmse

BATCH, CALLS = 1000, 100


def run() -> Iterator[Row]:
    array = td.ULA(8)
    scene = td.simulate(array, np.array(ANGLES), snapshots=50, snr_db=10, batch=BATCH, seed=0)
    data = scene.data.numpy()
    theirs, angles = best_time(lambda: peer_angles(data))
    ours, estimate = best_time(lambda: td.estimate(data, array), repeats=5)
    single, _ = best_time(lambda: [td.estimate(one, array) for one in data[:CALLS]], repeats=5)
    accuracy = f"RMSE {rmse(estimate.angles, ANGLES):.2f}; {rmse(angles, ANGLES):.2f} degrees"
    peer = "doa_py MUSIC"
    yield Row("td.estimate, a batch of 1,000", peer, ours / BATCH, theirs / BATCH, 0.5, accuracy)
    yield Row("td.estimate, a single call", peer, single / CALLS, theirs / BATCH, 0.1, accuracy)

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
