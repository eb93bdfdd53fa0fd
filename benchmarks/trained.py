"""Every trained network on every scene, beside the estimators that need no training.

Each network is trained into outputs/trained/, unless its finished run is already there.
"""

import math
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

import torchdoa as td
from benchmarks.common import duration, print_table
from examples import own_network  # noqa: F401  (td.load needs its class)
from torchdoa.evaluation import Batch, SourceScenes, bound_rows, build, measure

ROOT = Path(__file__).resolve().parents[1]
RUNS = ROOT / "outputs" / "trained"
TRIALS = 4096
# The runs test themselves on seed 0, and their settings were chosen with that in view.
SEED = 1


def scenes(**changes: object) -> SourceScenes:
    return SourceScenes(array=td.ULA(8), grid=[-90, 90, 1], fluctuating=True, **changes)


DEFAULT, CORRELATED, ROUGH, UNCOUNTED = "Default", "Correlated", "Rough array", "No count"
SCENES = {
    DEFAULT: scenes(),
    "20 dB": scenes(snr_db=20),
    "-5 dB": scenes(snr_db=-5),
    "Close": scenes(separation=[3, 5]),
    "100 snapshots": scenes(snapshots=100),
    "Unequal": scenes(power_db=[-20, 0], snr_db=[30, 40]),
    CORRELATED: scenes(correlation=0.9),
    ROUGH: scenes(faults={"gain": 0.1, "phase": 10, "noise_correlation": 0.9}),
    UNCOUNTED: scenes(sources=[1, 3], known_count=False),
}


class Run(NamedTuple):
    arguments: str  # of train.py
    within: tuple[str, ...]  # the scenes that lie within its training ranges


NETWORKS = {
    "unrolled_sbl": Run("experiment=unrolled_sbl", (DEFAULT, "20 dB")),
    "unrolled_fista": Run("experiment=unrolled_fista", (DEFAULT, "20 dB")),
    "rough_array": Run("experiment=rough_array", (ROUGH,)),
    "unknown_count": Run("experiment=unknown_count", (DEFAULT, "20 dB", UNCOUNTED)),
    "unrolled_lista": Run("experiment=unrolled_lista", (DEFAULT, "20 dB")),
    "own_network": Run(
        "+solver._target_=examples.own_network.LearnedCovariance loss=angles "
        "optimizer.learning_rate=0.001 data.fluctuating=true data.correlation=0.9",
        (CORRELATED,),
    ),
}
UNTRAINED = {"td.estimate": "estimate", "SlidingL0": "SlidingL0", "RootMUSIC": "RootMUSIC"}


def trained(name: str) -> nn.Module:
    """Return one of the networks. An interrupted training goes on."""
    folder = RUNS / name
    if not (folder / "solver.pt").exists():
        words = [*NETWORKS[name].arguments.split(), f"hydra.run.dir='{folder}'"]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
        command = [sys.executable, "train.py", *words]
        subprocess.run(command, cwd=ROOT, env=one_thread, stdout=sys.stderr, check=True)
    return td.load(folder / "solver.pt")


def cell(estimator: nn.Module, scene: SourceScenes, batch: Batch) -> str:
    """Return the share resolved and the RMSE, or without a count the share that is all right."""
    metrics = ["resolved", "rmse"] if scene.known_count else ["correct"]
    share, *error = (row.value for row in measure("", estimator, scene, batch, metrics))
    return ", ".join([f"{100 * share:.1f} %", *map(degrees, error)])


def degrees(error: float) -> str:
    return f"{error:.{max(1, 1 - math.floor(math.log10(error)))}f}°"


@torch.no_grad()
def seconds_per_problem(estimator: nn.Module, batch: Batch) -> float:
    part, times = batch.take(slice(256)), []
    for _ in range(5):
        start = time.process_time()
        SCENES[DEFAULT].solve(estimator, part)
        times.append(time.process_time() - start)
    return min(times) / len(part.data)


def rows(estimators: dict[str, nn.Module]) -> Iterator[list[str]]:
    batches = {title: scene.held_out("test", TRIALS, SEED) for title, scene in SCENES.items()}
    for name, estimator in estimators.items():
        cells = {title: cell(estimator, SCENES[title], batches[title]) for title in SCENES}
        own = NETWORKS[name].within if name in NETWORKS else ()
        yield [
            f"`{name}`",
            *(f"**{text}**" if title in own else text for title, text in cells.items()),
            f"{sum(values.numel() for values in estimator.parameters()):,}",
            duration(seconds_per_problem(estimator, batches[DEFAULT])),
        ]
    bounds = (bound_rows(batch, ["rmse"]) for batch in batches.values())
    errors = [degrees(found[0].value) if found else "" for found in bounds]
    yield ["Cramér-Rao bound", *errors[:-1], "", "", ""]


def report() -> None:
    estimators = {name: trained(name) for name in NETWORKS}
    estimators |= {name: build(kind, SCENES[DEFAULT]) for name, kind in UNTRAINED.items()}
    print_table(["Estimator", *SCENES, "Parameters", "Time"], rows(estimators))
