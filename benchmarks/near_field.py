"""How close angles and ranges come to the Cramer-Rao bound, with ``ranges="auto"``."""

import math
from typing import NamedTuple

import numpy as np
import torch

import torchdoa as td
from benchmarks.common import print_table

SETTINGS = {"snapshots": 20, "snr_db": 10}


class Scene(NamedTuple):
    array: td.Array
    near: int  # how many of the two sources are near
    planar: bool = False


SCENES = {
    "Line of 64, two near": Scene(td.ULA(64), near=2),
    "Line of 64, one near and one far": Scene(td.ULA(64), near=1),
    "Line of 64, two far": Scene(td.ULA(64), near=0),
    "8 x 8 with elevation, two near": Scene(td.URA(8, 8), near=2, planar=True),
}


def score(scene: Scene, trials: int, seed: int) -> dict[str, float]:
    """Near sources lie between a tenth and a half of the Fraunhofer distance.

    Errors are in deviations of the bound, which for two far sources is that of plane waves.
    """
    rng, (array, near, planar) = np.random.default_rng(seed), scene
    sectors = ([10, 190], [170, 350]) if planar else ([-60, 3], [-3, 60])
    truth = {"angles": rng.uniform(*sectors, (trials, 2))}
    if planar:
        truth["elevations"] = rng.uniform(20, 70, (trials, 2))
    distances = rng.uniform(0.1, 0.5, (trials, 2)) * 2 * array.aperture**2
    distances[:, near:] = math.inf
    if near:
        truth["ranges"] = distances
    drawn = td.simulate(array, **truth, seed=seed, **SETTINGS)
    found = td.estimate(drawn.data, array, elevations="auto" if planar else None, ranges="auto")
    bound = td.metrics.deterministic_crb(array, **truth, signals=drawn.signals, **SETTINGS)

    right = found.count == 2
    bars = {"angles": "standard_errors", "elevations": "elevation_errors", "ranges": "range_errors"}
    deviations, covered = {"ranges": torch.zeros(0)}, []
    for (name, values), variances in zip(truth.items(), bound.split(2, dim=1), strict=True):
        errors = getattr(found, name)[:, :2] - torch.from_numpy(values)
        counted = right[:, None] & errors.isfinite()
        deviations[name] = (errors / variances.sqrt())[counted]
        covered.append((errors.abs() < 1.96 * getattr(found, bars[name])[:, :2])[counted])
    ranges = deviations.pop("ranges")
    kinds = found.ranges[:, :2].isinf() == torch.from_numpy(distances).isinf()
    return {
        "count": float(right.double().mean()),
        "kind": float(kinds[right].double().mean()),
        "angles": float(torch.cat(list(deviations.values())).square().mean().sqrt()),
        "ranges": float(ranges.square().mean().sqrt()),
        "coverage": float(torch.cat(covered).double().mean()),
    }


def report() -> None:
    def row(name: str) -> list[str]:
        figures = score(SCENES[name], trials=1000, seed=0).values()
        return [name, *("" if math.isnan(value) else f"{value:.3f}" for value in figures)]

    header = "Scene", "Count right", "Near or far right", "Angles / bound", "Ranges / bound"
    print_table([*header, "95 % coverage"], map(row, SCENES))
