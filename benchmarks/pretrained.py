"""``td.pretrained`` beside ``td.estimate``, on scenes that are not drawn by its training's code."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

import torchdoa as td
from benchmarks import accuracy, rough
from benchmarks.common import print_table

Estimator = Callable[[torch.Tensor], td.Estimate]

# In radians of root-mean-square phase across the sensors, where a beam is 1.8 wide.
TOLERANCE = 0.25
ARRAYS = [
    *(td.ULA(6), td.ULA(16), td.CoprimeArray(2, 3)),
    *(
        td.UCA(7),
        td.URA(2, 4, 0.45),
        td.Array(np.random.default_rng(0).uniform(-0.9, 0.9, (10, 2))),
    ),
]
RADAR = td.Array(0.5 * np.c_[np.zeros(12), np.r_[:8, 2:6], np.repeat([0, 1], [8, 4])])
ERRORS = td.Faults(gain=0.08, phase=6, noise_floor_db=3, distortion=0.05, probability=0.7)
CHOICES = (0.003, 0.01, 0.03, 0.1)


class Kind(NamedTuple):
    """Distances are in phase, and levels in decibels above the limit of detection."""

    counts: tuple[int, ...] = (1, 2, 3)
    apart: tuple[float, float] = (0.3, np.inf)
    levels: tuple[float, float] = (0, 35)
    span_db: float = 20
    faults: td.Faults | None = None
    arrays: tuple[td.Array, ...] = tuple(ARRAYS)
    elevations: tuple[float, float] | None = None


KINDS = {
    "Apart and clear": Kind(apart=(1.8, np.inf), levels=(18, 30), span_db=6),
    "Any distance and level": Kind(),
    "The same, uncalibrated": Kind(faults=ERRORS),
    "A pair within half a beam": Kind(counts=(2,), apart=(0.3, 0.8), span_db=6),
    "Faint": Kind(levels=(0, 8), span_db=3),
    "Noise alone": Kind(counts=(0,)),
    "Elevation, 8 + 4 radar": Kind(arrays=(RADAR,), elevations=(-25, 25), span_db=10),
    "Elevation, 4 x 4": Kind(arrays=(td.URA(4, 4),), elevations=(15, 75), span_db=10),
}


def phases(array: td.Array, angles: np.ndarray, elevations: np.ndarray | None) -> np.ndarray:
    """Return points ``(..., M)`` whose distances are differences of root-mean-square phase."""
    az, el = np.radians(angles), np.radians(0 * angles if elevations is None else elevations)
    vectors = np.stack([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)], -1)
    places = array.coordinates.numpy()
    return vectors @ (places - places.mean(0)).T * 2 * np.pi / np.sqrt(array.sensors)


def draw(
    rng: np.random.Generator, array: td.Array, kind: Kind, count: int, snapshots: int, trials: int
) -> tuple[torch.Tensor, np.ndarray]:
    """Return data and its sources' phases. A third of the scenes are coherent."""
    sector = (0, 360) if np.ptp(array.field_of_view) == 360 else (-60, 60)
    angles = rng.uniform(*sector, (200 * trials, count))
    heights = None if kind.elevations is None else rng.uniform(*kind.elevations, angles.shape)
    spots = phases(array, angles, heights)
    first, second = np.triu_indices(count, 1)
    gaps = np.linalg.norm(spots[:, first] - spots[:, second], axis=2)
    kept = np.flatnonzero(((gaps > kind.apart[0]) & (gaps < kind.apart[1])).all(1))[:trials]
    limit = 10 - 10 * np.log10(array.sensors * np.sqrt(snapshots))
    parts = []
    for index, rows in enumerate(np.array_split(kept, 3)):
        decibels = kind.span_db * rng.random((len(rows), 1)) * rng.random((len(rows), count))
        scene = td.simulate(
            array,
            angles[rows],
            elevations=None if heights is None else heights[rows],
            powers=10 ** (-decibels * (np.arange(count) > 0) / 10),
            snapshots=snapshots,
            snr_db=limit + rng.uniform(*kind.levels, len(rows)),
            correlation=float(index == 0),
            faults=kind.faults,
            seed=int(rng.integers(2**31)),
        )
        parts.append(scene.data)
    return torch.cat(parts), spots[kept]


def judged(array: td.Array, found: td.Estimate, spots: np.ndarray) -> Iterator[tuple[bool, bool]]:
    """Yield whether each scene has its count and angles right, and whether it has too many."""
    heights = None if found.elevations is None else found.elevations.numpy()
    for mine, true, count in zip(
        phases(array, found.angles.numpy(), heights), spots, found.count.tolist(), strict=True
    ):
        gaps = np.linalg.norm(mine[:count, None] - true, axis=2)
        yield (
            count == len(true) and (gaps[linear_sum_assignment(gaps)] < TOLERANCE).all(),
            count > len(true),
        )


def shares(build: Callable[..., Estimator], kind: Kind, scenes: int, seed: int) -> np.ndarray:
    """Return the shares right and with too many sources, of about so many scenes."""
    rng, results, lengths = np.random.default_rng(seed), [], (1, 5, 30, 300)
    trials = scenes // (len(kind.arrays) * len(lengths) * len(kind.counts))
    for array in kind.arrays:
        estimator = build(array, elevations="auto" if kind.elevations else None)
        for snapshots in lengths:
            for count in kind.counts:
                data, spots = draw(rng, array, kind, count, snapshots, trials)
                results += judged(array, estimator(data), spots)
    return np.mean(results, 0)


def searched(array: td.Array, **options: Any) -> Estimator:
    return partial(td.estimate, array=array, **options)


def _matched_false_alarm() -> float:
    """Return the setting at which ``td.estimate`` adds false sources as often, on other scenes."""
    kinds = [kind for kind in KINDS.values() if kind.elevations is None]

    def rate(build: Callable[..., Estimator]) -> float:
        return float(np.mean([shares(build, kind, 720, seed=1)[1] for kind in kinds]))

    rates = [rate(partial(searched, false_alarm=choice)) for choice in CHOICES]
    return float(f"{np.exp(np.interp(rate(td.pretrained), rates, np.log(CHOICES))):.2g}")


def _comparison() -> None:
    false_alarm = _matched_false_alarm()
    builders = td.pretrained, partial(searched, false_alarm=false_alarm), searched
    header = ["Scenes", "`td.pretrained`", f"`td.estimate` at {false_alarm:g}", "At its default"]
    rows = (
        [name, *("{:.3f} ({:.3f})".format(*shares(one, kind, 2160, seed=0)) for one in builders)]
        for name, kind in KINDS.items()
    )
    print_table(header, rows)


def _against_the_bound() -> Iterator[list[str]]:
    for array, angles, correlation, snapshots, snr_db in accuracy.SCENES:
        noise = {"snapshots": snapshots, "snr_db": snr_db}
        drawn = td.simulate(array, angles, correlation=correlation, batch=1000, seed=0, **noise)
        found = td.pretrained(array)(drawn.data)
        right, circular = found.count == len(angles), isinstance(array, td.UCA)
        errors = td.metrics.matched_errors(found.angles, drawn.angles, circular=circular)[right]
        bound = td.metrics.deterministic_crb(array, angles, signals=drawn.signals, **noise)
        covered = errors.abs() < 1.96 * found.standard_errors[right, : len(angles)]
        values = (
            right.double().mean(),
            (errors.square().mean() / bound.mean()).sqrt(),
            covered.double().mean(),
        )
        yield [f"{array.sensors} sensors; {angles}; {snr_db} dB", *(f"{v:.3f}" for v in values)]


def _on_rough_receivers() -> Iterator[list[str]]:
    for name, kind in (rough.TO_SOLVE | rough.TO_FLAG).items():
        scores = [
            rough.score(td.pretrained(setup[0])(rough.draw(kind, setup, 50)), setup[1])
            for setup in rough.SETUPS
        ]
        right, reliable, _ = map(np.concatenate, zip(*scores, strict=True))
        yield [name, f"{(right & reliable).mean():.2f}", f"{(~right & reliable).mean():.2f}"]


def report() -> None:
    with warnings.catch_warnings(action="ignore"):
        _comparison()
        print_table(
            ["Scene", "Count right", "RMSE over the bound", "Coverage"], _against_the_bound()
        )
        print_table(["Fault", "Right and reliable", "Silently wrong"], _on_rough_receivers())
