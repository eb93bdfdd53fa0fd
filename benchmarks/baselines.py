"""The subspace methods against the stochastic bound, with the count given."""

import numpy as np

import torchdoa as td
from benchmarks.common import print_table
from torchdoa.metrics import resolution_rate, rmse, stochastic_crb

TRIALS = 500
METHODS = td.MUSIC, td.MinNorm, td.WSF, td.SlidingL0
SCENES = {
    "Line, -20 and 25 degrees": (td.ULA(8), [-20.3, 25.4], 0.0),
    "Line, 0 and 4 degrees": (td.ULA(8), [0.3, 4.3], 0.0),
    "Line, 10 and 20 degrees, coherent": (td.ULA(8), [10.3, 20.3], 1.0),
    "Circle, 40 and 170 degrees": (td.UCA(8), [40.3, 170.4], 0.0),
}


def row(name: str) -> list[str]:
    array, angles, correlation = SCENES[name]
    scene = {"snapshots": 100, "snr_db": 10, "correlation": correlation}
    data = td.simulate(
        array, np.array(angles), batch=TRIALS, seed=0, fluctuating=True, **scene
    ).data
    bound, cells = stochastic_crb(array, angles, **scene).mean().sqrt(), [name]
    for method in METHODS:
        found = method(array)(data, 2).angles
        resolved = resolution_rate(found, angles, tolerance=2)
        cells.append(f"{100 * resolved:.0f} %, {rmse(found, angles) / bound:.3g}")
    return cells


def report() -> None:
    print_table(["Scene", *(method.__name__ for method in METHODS)], map(row, SCENES))
