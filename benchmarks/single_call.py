"""One call of 16 FISTA layers on one sample, against the same layers on complex tensors."""

import torch

import torchdoa as td
from benchmarks.common import Row, best_time
from benchmarks.training_step import GRID, LAYERS, RATIO, PlainFISTA

CALLS = 100


class Mine(td.FISTA):
    """A user's class that changes nothing."""


@torch.no_grad()
def run() -> list[Row]:
    array = td.ULA(8)
    data = td.simulate(array, [-20.3, 10.4], snapshots=8, snr_db=15, seed=0).data
    dictionary = td.SteeringDictionary(array, GRID)
    settings = {"iterations": LAYERS, "tol": 0, "lam_ratio": RATIO, "learnable": True}
    net, mine = td.FISTA(dictionary, **settings), Mine(dictionary, **settings)
    plain = PlainFISTA(array.sensors)
    ours, estimates = best_time(lambda: [net(data, 2) for _ in range(CALLS)])
    theirs, norms = best_time(lambda: [plain(data[None]) for _ in range(CALLS)])
    found = estimates[0].angles, td.from_spectrum(norms[0][0], dictionary, 2, sparse=True).angles
    accuracy = "angles " + "; ".join(f"{first:.2f}, {second:.2f}" for first, second in found)
    work = "a single call of 16 FISTA layers, with angles and powers"
    peer = "a plain complex-tensor torch unrolling, without either"
    subclass, same = best_time(lambda: [mine(data, 2) for _ in range(CALLS)])
    apart = f"angles differ by {(same[0].angles - estimates[0].angles).abs().max():g}"
    return [
        Row(work, peer, ours / CALLS, theirs / CALLS, 1, accuracy),
        Row("the same call of a subclass", "its base", subclass / CALLS, ours / CALLS, None, apart),
    ]
