"""The time of ``td.pretrained`` against batched MUSIC in NumPy, and against ``td.estimate``."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import torchdoa as td
from benchmarks.common import best_time, duration, print_table
from benchmarks.sizes import music

# Sensors, scenes in the batch, and the faults.
CASES = {
    "8 sensors": (8, 1000, None),
    "8 sensors, errors of 10 % and 10 degrees": (8, 300, td.Faults(gain=0.1, phase=10)),
    "8 sensors, a single call": (8, 1, None),
    "64 sensors": (64, 72, None),
}


def rows() -> Iterator[list[str]]:
    for name, (sensors, batch, faults) in CASES.items():
        array, scene = td.ULA(sensors), {"snapshots": 200, "snr_db": 15, "seed": 0}
        data = td.simulate(array, np.array([-12.3, 21.7]), batch=batch, faults=faults, **scene).data
        network = td.pretrained(array)
        steering = array.steering(network.dictionary.grid).numpy()
        works = (
            partial(network, data),
            partial(music, data.numpy(), steering, 2),
            partial(td.estimate, data, array),
        )
        ours, peer, search = (best_time(work)[0] / batch for work in works)
        yield [name, duration(ours), f"{ours / peer:.3g}", f"{ours / search:.2g}"]


def report() -> None:
    with warnings.catch_warnings(action="ignore"):
        print_table(["Line of", "Each scene", "Over MUSIC's time", "Over `td.estimate`'s"], rows())
