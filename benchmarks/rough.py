"""``td.estimate`` on the faults of real receivers, beside ``SlidingL0`` and MUSIC."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch

import torchdoa as td
from benchmarks.common import print_table

# The array, its sources and the snapshots.
SETUPS = [
    (td.ULA(8), [-12.3, 21.7], 200),
    (td.ULA(4), [20.0], 1000),
    (td.UCA(5, 0.35), [70.0], 4000),
    (td.URA(3, 3, 0.4), [100.0, 220.0], 1000),
]
# The SNR in decibels, and the arguments of ``td.Faults``.
TO_SOLVE: dict[str, tuple[float, dict[str, Any]]] = {
    "No fault": (5, {}),
    "Noise floors within 6 dB": (0, {"noise_floor_db": 6}),
    "A sensor 20 dB noisier": (10, {"noisy_sensor_db": 20}),
    "A failed sensor": (10, {"failed": 1}),
    "A clipped sensor": (20, {"clipping": 0.5}),
    "Channel gains within 3 dB": (20, {"channel_gain_db": 3}),
    "Errors of 10 % and 10 degrees": (20, {"gain": 0.1, "phase": 10}),
    "Positions off by 0.02 wavelengths": (20, {"position": 0.02}),
    "Coupling of 0.1": (20, {"coupling": 0.1}),
    "Delays within 0.2 samples": (25, {"delay": 0.2}),
    "IQ imbalance of 0.2": (25, {"iq_imbalance": 0.2}),
    "A diffuse field as strong as a source": (10, {"diffuse": 1}),
    "Neighbours' noise correlated 0.7": (3, {"noise_correlation": 0.7}),
    "Impulsive noise": (10, {"impulsive": 1}),
    "A DC offset": (10, {"dc_offset": 1}),
    "Oversampled ten times": (5, {"oversampling": 10}),
    "Scattered by 2 degrees": (20, {"spread": 2}),
    "Moving by 4 degrees": (20, {"drift": 4}),
    "Errors, floors, an offset and oversampling": (
        15,
        {"gain": 0.1, "phase": 8, "noise_floor_db": 3, "dc_offset": 1, "oversampling": 4},
    ),
}
TO_FLAG: dict[str, tuple[float, dict[str, Any]]] = {
    "Two channels swapped": (20, {"swapped": 1}),
    "A channel's polarity reversed": (20, {"flipped": 1}),
}


class Score(NamedTuple):
    """Each field has a flag for each trial, or for each source of the right trials."""

    right: np.ndarray
    reliable: np.ndarray
    deviations: np.ndarray  # the errors in standard errors


def draw(kind: tuple[float, dict], setup: tuple, trials: int, seed: int = 0) -> torch.Tensor:
    (snr_db, faults), (array, angles, snapshots) = kind, setup
    scene = {"snapshots": snapshots, "snr_db": snr_db, "fluctuating": True, "seed": seed}
    return td.simulate(array, angles, faults=td.Faults(**faults), batch=trials, **scene).data


def score(found: td.Estimate, angles: list[float], widest: float = 20) -> Score:
    """A trial is right with the right count, and each angle within 2 degrees or 4 deviations."""
    count = len(angles)

    def first(values: torch.Tensor | None) -> np.ndarray:
        values = torch.zeros_like(found.angles) if values is None else values
        return np.pad(values.numpy(), ((0, 0), (0, count)), constant_values=np.nan)[:, :count]

    errors, bars = (
        np.abs((first(found.angles) - angles + 180) % 360 - 180),
        first(found.standard_errors),
    )
    right = (found.count.numpy() == count) & (errors < np.clip(4 * bars, 2, widest)).all(1)
    reliable = np.ones_like(right) if found.reliable is None else found.reliable.numpy()
    return Score(right, reliable, errors[right].ravel() / np.maximum(bars[right].ravel(), 1e-30))


def is_right(found: td.Estimate, angles: list[float]) -> np.ndarray:
    """The rule for every method: the right count, and each angle within 2 degrees."""
    return score(found, angles, widest=2).right


def _row(name: str, kind: tuple[float, dict], trials: int) -> list[str]:
    scores, right = [], []
    for setup in SETUPS:
        (array, angles, _), data = setup, draw(kind, setup, trials)
        ours, music = td.estimate(data, array), td.MUSIC(array)
        told = music(data - data.mean(2, keepdim=True), len(angles))
        others = td.estimate(data, array, robust=False), music(data), told
        right.append([is_right(estimate, angles).mean() for estimate in (ours, *others)])
        scores.append(score(ours, angles))
    covered, reliable, deviations = map(np.concatenate, zip(*scores, strict=True))
    shares = [*np.mean(right, 0), reliable.mean(), (~covered & reliable).mean()]
    coverage = f"{(deviations < 1.96).mean():.2f}" if len(deviations) else ""
    return [name, f"{kind[0]:g}", *(f"{share:.2f}" for share in shares), coverage]


def report(trials: int = 50) -> None:
    header = ["Fault", "SNR (dB)", "`td.estimate`", "`SlidingL0`", "MUSIC", "MUSIC, told"]
    header += ["Reliable", "Silently wrong", "Coverage"]
    with warnings.catch_warnings(action="ignore", category=td.ModelWarning):
        print_table(header, (_row(*item, trials) for item in (TO_SOLVE | TO_FLAG).items()))
