"""How close ``td.estimate`` comes to the Cramer-Rao bound, on set scenes and on random ones."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import torchdoa as td
from benchmarks.common import print_table

# The array, the angles, the correlation, the snapshots and the SNR in decibels.
SCENES = [
    (td.ULA(8), [10, 20], 0.99, 50, 10),
    (td.ULA(8), [10, 20], 0.99, 50, 0),
    (td.ULA(10), [0, 5], 0.0, 10, 10),
    (td.ULA(10), [0, 5], 0.0, 1, 25),
    (td.ULA(8), [13.222, 28.6022], 0.0, 100, 0),
    (td.UCA(7), [32, 48], 0.0, 50, 0),
    (td.ULA(12), [-40.3, -5.2, 3.1, 33.3], 0.9, 20, 5),
]


def score(scene: tuple, trials: int, seed: int) -> dict[str, float]:
    """Errors and coverage are over the trials with the right count. MUSIC is given the count."""
    array, angles, correlation, snapshots, snr_db = scene
    noise = {"snapshots": snapshots, "snr_db": snr_db}
    drawn = td.simulate(array, angles, correlation=correlation, batch=trials, seed=seed, **noise)
    found, sources = td.estimate(drawn.data, array), len(angles)
    right, circular = found.count == sources, isinstance(array, td.UCA)
    errors = td.metrics.matched_errors(found.angles, drawn.angles, circular=circular)[right]
    music = td.MUSIC(array)(drawn.data, sources).angles
    bound = td.metrics.deterministic_crb(array, angles, signals=drawn.signals, **noise)
    return {
        "count": float(right.double().mean()),
        "reliable": float(found.reliable.double().mean()),
        "rmse": float(errors.square().mean().sqrt()),
        "bound": float(bound.mean().sqrt()),
        "coverage": float(
            (errors.abs() < 1.96 * found.standard_errors[right, :sources]).double().mean()
        ),
        "music": float(td.metrics.rmse(music, drawn.angles, circular=circular)),
    }


def random_trials(arrays: int, scenes: int, seed: int) -> Iterator[dict[str, Any]]:
    """Uniform and irregular lines and irregular planar arrays, with sources anywhere in view."""
    rng = np.random.default_rng(seed)
    for index in range(arrays):
        sensors, kind = int(rng.integers(4, 33)), ("uniform", "irregular", "planar")[index % 3]
        if kind == "planar":
            array = td.Array(rng.uniform(0, 0.5 * math.sqrt(sensors), (sensors, 2)))
        else:
            gaps = rng.uniform(0.3, 0.6, sensors) if kind == "irregular" else np.full(sensors, 0.5)
            array = td.Array(gaps.cumsum())
        for _ in range(scenes):
            snapshots = int(rng.choice([1, 4, 20, 200]))
            sources = int(rng.integers(1, min(5, sensors // 2) + 1))
            angles = np.sort(rng.uniform(*array.field_of_view, sources))
            settings = {"snapshots": snapshots, "snr_db": rng.uniform(5, 30)}
            drawn = td.simulate(
                array,
                angles,
                powers=10 ** rng.uniform(-1, 0, sources),
                correlation=rng.choice([0, 0.5, 1]),
                seed=int(rng.integers(2**31)),
                **settings,
            )
            found = td.estimate(drawn.data, array)
            bound = td.metrics.deterministic_crb(array, angles, signals=drawn.signals, **settings)
            errors = td.metrics.matched_errors(found.angles, angles, circular=kind == "planar")
            atoms = array.steering(angles)
            yield {
                "kind": kind,
                "sensors": sensors,
                "sources": sources,
                "snapshots": snapshots,
                "endfire": kind != "planar" and np.abs(angles).max() > 80,
                "overlap": float((atoms.mH @ atoms).abs().triu(1).max()) / sensors,
                "weakest_db": 10 * math.log10(sensors * snapshots / 10) + settings["snr_db"],
                "right": int(found.count) == sources,
                "extra": int(found.count) > sources,
                "close": bool((errors.abs() < 4 * bound.sqrt()).all()),
            }


def is_fair(trial: dict[str, Any]) -> bool:
    """No source near endfire, no two within half a beamwidth, and each 20 dB out of the noise."""
    return not trial["endfire"] and trial["overlap"] < 0.65 and trial["weakest_db"] > 20


def report() -> None:
    warnings.simplefilter("ignore", td.ModelWarning)

    def scene_row(scene: tuple) -> list[str]:
        array, angles, correlation, snapshots, snr_db = scene
        result = score(scene, trials=1000, seed=0)
        where = f"{type(array).__name__} {array.sensors}; {', '.join(map(str, angles))}"
        figures = [f"{result[name]:.3f}" for name in ("count", "reliable", "rmse", "bound")]
        ratio, coverage = f"{result['rmse'] / result['bound']:.2f}", f"{result['coverage']:.3f}"
        setting = f"{correlation:g}", str(snapshots), str(snr_db)
        return [where, *setting, *figures, ratio, coverage, f"{result['music']:.3g}"]

    header = ["Array; angles", "Correlation", "L", "SNR (dB)", "Count right", "Reliable"]
    print_table(
        [*header, "RMSE", "Bound", "Ratio", "95 % coverage", "MUSIC's RMSE"], map(scene_row, SCENES)
    )

    trials = list(random_trials(arrays=150, scenes=40, seed=0))
    groups = {
        "All": lambda t: True,
        "Fair scenes": is_fair,
        "Fair, 4 to 8 sensors": lambda t: is_fair(t) and t["sensors"] <= 8,
        "Fair, 4 or 5 sources": lambda t: is_fair(t) and t["sources"] >= 4,
        "Fair, one snapshot": lambda t: is_fair(t) and t["snapshots"] == 1,
        "Fair, irregular arrays": lambda t: is_fair(t) and t["kind"] != "uniform",
        "A source beyond 80 degrees": lambda t: t["endfire"] and is_fair({**t, "endfire": False}),
        "Overlap 0.65 to 0.95": lambda t: not t["endfire"] and 0.65 <= t["overlap"] < 0.95,
        "Overlap above 0.95": lambda t: not t["endfire"] and t["overlap"] >= 0.95,
        "Integrated SNR under 20 dB": lambda t: t["weakest_db"] <= 20,
    }

    def group_row(name: str) -> list[str]:
        chosen = list(filter(groups[name], trials))
        shares = (np.mean([t[key] for t in chosen]) for key in ("right", "extra", "close"))
        return [name, str(len(chosen)), *(f"{share:.3f}" for share in shares)]

    header = ["Scenes", "Trials", "Count right", "Too many", "All within 4 deviations"]
    print_table(header, map(group_row, groups))

    def noise_row(snapshots: int) -> list[str]:
        noise = td.simulate(td.ULA(8), [], snapshots=snapshots, snr_db=0, batch=5000, seed=0)
        silent = td.estimate(noise.data, td.ULA(8)).count == 0
        scene = td.simulate(td.ULA(8), [10, 20], snapshots=snapshots, snr_db=30, batch=300, seed=0)
        errors = torch.randn(2, 300, 8, 1, generator=torch.Generator().manual_seed(1))
        gains = torch.polar(1 + 0.03 * errors[0], math.radians(2) * errors[1])
        two = td.estimate(gains * scene.data, td.ULA(8)).count == 2
        return [str(snapshots), *(f"{share.double().mean():.3f}" for share in (silent, two))]

    header = ["L", "Noise alone gives no source", "Two stay two with 3 % and 2 degree errors"]
    print_table(header, map(noise_row, (1, 10, 1000)))
