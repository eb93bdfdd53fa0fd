"""Scenes in which an answer is easily wrong, and how often ``td.estimate`` owns up to it."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

import torchdoa as td
from benchmarks.common import print_table
from benchmarks.wideband import RECORDINGS

Estimator = Callable[..., td.Estimate]


class Trap(NamedTuple):
    array: td.Array
    data: torch.Tensor
    angles: np.ndarray  # (B, K), ascending
    tolerance: float  # degrees
    told: int | None = None


def _draw(
    array: td.Array, angles: np.ndarray, rng: np.random.Generator, **scene: Any
) -> torch.Tensor:
    return td.simulate(array, angles, seed=int(rng.integers(2**31)), **scene).data


def steady_tone(
    rng: np.random.Generator, trials: int, sensors: int = 4, told: int | None = None
) -> Trap:
    array, angles = td.ULA(sensors, 0.45), rng.uniform(-40, 40, (trials, 1))
    tone = _draw(array, angles, rng, snapshots=1, snr_db=None, faults=td.Faults(gain=0.25, phase=8))
    noise = _draw(array, angles[:, :0], rng, snapshots=20, snr_db=20)
    return Trap(array, tone + noise, angles, 10, told)


def counted_tone(rng: np.random.Generator, trials: int) -> Trap:
    return steady_tone(rng, trials, 3, 1)


def sparse_line(rng: np.random.Generator, trials: int) -> Trap:
    array = td.Array([0, 0.5, 2, 3.5, 4.5])
    angles = np.sort(rng.uniform(-60, 45, (trials, 4))) + 5 * np.arange(4)
    data = _draw(array, angles, rng, snapshots=50, snr_db=20, fluctuating=True)
    return Trap(array, data, angles, 3, 4)


def rival_lobe(rng: np.random.Generator, trials: int) -> Trap:
    array = td.Array(np.add.outer([0, 4.1, 8.2], range(4)).ravel())
    angles = rng.uniform(-55, 55, (trials, 1))
    return Trap(array, _draw(array, angles, rng, snapshots=1, snr_db=5), angles, 3)


def unaligned(rng: np.random.Generator, trials: int) -> Trap:
    array, angles = td.ULA(32), rng.uniform(-40, 40, (trials, 1))
    turns = torch.from_numpy(rng.random((trials, 4, 1))).repeat_interleave(8, 1)
    data = _draw(array, angles, rng, snapshots=1, snr_db=25) * (2j * torch.pi * turns).exp()
    return Trap(array, data, angles, 2)


def overloaded(rng: np.random.Generator, trials: int) -> Trap:
    array, angles = td.ULA(6), rng.uniform(-50, 50, (trials, 1))
    data = _draw(array, angles, rng, snapshots=500, snr_db=20, fluctuating=True)
    return Trap(array, torch.view_as_complex(torch.view_as_real(data).clamp(-0.5, 0.5)), angles, 2)


TRAPS = {
    "A tone at 0 Hz on four uneven antennas": steady_tone,
    "The same on three, with the count": counted_tone,
    "Four sources on a sparse line of five, with the count": sparse_line,
    "One snapshot at 5 dB, with a rival lobe": rival_lobe,
    "One snapshot of a MIMO radar with unaligned transmitters": unaligned,
    "Every channel clips": overloaded,
}


def pretrained(data: torch.Tensor, array: td.Array, told: int | None = None) -> td.Estimate:
    return td.pretrained(array)(data, told)


def shares(trap: Trap, estimator: Estimator = td.estimate) -> tuple[float, float, float]:
    """Return how many trials are right, right and reliable, and wrong yet reliable."""
    with warnings.catch_warnings(action="ignore"):
        found = estimator(trap.data, trap.array, trap.told)
    sources, reliable = trap.angles.shape[1], np.asarray(found.reliable)
    angles = np.pad(found.angles.numpy(), ((0, 0), (0, sources)))[:, :sources]
    right = (found.count.numpy() == sources) & (abs(angles - trap.angles) < trap.tolerance).all(1)
    return right.mean(), (right & reliable).mean(), (~right & reliable).mean()


def wifi_arcs() -> np.ndarray:
    """Return the error, the standard error and the verdict of each capture's strongest source."""
    arcs, rows = np.load(RECORDINGS.with_name("wifi") / "arcs.npz"), []
    for data, positions, true in zip(
        arcs["data"], arcs["positions"], arcs["azimuths"], strict=True
    ):
        with warnings.catch_warnings(action="ignore"):
            found: Any = td.estimate(data, td.Array(positions, float(arcs["wavelength"])))
        error, bar = 180.0, 1.0  # No source is as wrong as can be.
        if found.count:
            strongest = found.powers.argmax()
            error = abs((float(found.angles[strongest]) - true + 180) % 360 - 180)
            bar = float(found.standard_errors[strongest])
        rows.append([error, bar, bool(found.reliable)])
    return np.array(rows).T


def report(trials: int = 400) -> None:
    traps = {name: draw(np.random.default_rng(0), trials) for name, draw in TRAPS.items()}
    print_table(
        ["Scene", "`td.estimate`", "`td.pretrained`"],
        (
            [
                name,
                *(
                    " / ".join(f"{s:.2f}" for s in shares(trap, e))
                    for e in (td.estimate, pretrained)
                ),
            ]
            for name, trap in traps.items()
        ),
    )
    if RECORDINGS.with_name("wifi").exists():
        errors, bars, reliable = wifi_arcs()
        ratios, near = (errors / bars)[reliable > 0], errors < 10
        cells = (
            near.sum(),
            reliable.sum(),
            reliable[~near].sum(),
            np.median(ratios),
            (ratios < 1.96).mean(),
        )
        header = [
            "Within 10 degrees",
            "Reliable",
            "Of those, not within",
            "Median error over its bar",
        ]
        print_table([*header, "Coverage"], [[f"{cell:.2g}" for cell in cells]])
