"""The time of ``td.estimate`` on faulty receivers, against batched MUSIC in NumPy."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import torchdoa as td
from benchmarks import rough
from benchmarks.common import best_time, duration, print_table
from benchmarks.sizes import music

# Sensors, and scenes in a batch.
SIZES = {8: 100, 32: 16}


def rows() -> Iterator[list[str]]:
    for sensors, batch in SIZES.items():
        array, times, ratios = td.ULA(sensors), {}, {}
        steering = array.steering(td.SteeringDictionary(array).grid).numpy()
        for name, kind in list(rough.TO_SOLVE.items())[1:]:
            data = rough.draw(kind, (array, [-12.3, 21.7], 200), batch).numpy()
            times[name] = best_time(partial(td.estimate, data, array))[0] / batch
            ratios[name] = times[name] * batch / best_time(partial(music, data, steering, 2))[0]
        ranked = sorted(ratios, key=ratios.__getitem__)
        ends = (f"{ratios[name]:.0f} ({name.lower()})" for name in (ranked[0], ranked[-1]))
        middle = duration(np.median([*times.values()])), f"{np.median([*ratios.values()]):.0f}"
        yield [str(sensors), *middle, *ends]


def report() -> None:
    header = ["Sensors", "Each scene, median fault", "Over MUSIC's time", "At best", "At worst"]
    with warnings.catch_warnings(action="ignore"):
        print_table(header, rows())
