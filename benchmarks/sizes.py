"""``td.estimate`` from one radar snapshot to large arrays, against what a user writes in NumPy.

It runs with its defaults and counts the sources. The peers are told the count.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

import torchdoa as td
from benchmarks.common import duration, print_table
from benchmarks.music import peer_angles

SNR_DB = 15


class Case(NamedTuple):
    work: str
    array: td.Array
    snapshots: int
    sources: int
    batch: int
    peer: str
    target: float | None  # the most that our time over the peer's should be
    planar: bool = False
    beamwidths: float = 2.0  # the least distance between sources; under 1, the exact one
    one_by_one: bool = False


SCATTERED = td.Array(np.random.default_rng(0).uniform(0, 4, (48, 2)))
PAIR = "pair half a beamwidth apart"
CASES = [
    Case("line of 12, one snapshot, 2 sources", td.ULA(12), 1, 2, 500, "NOMP", 0.2),
    Case(f"the same, a {PAIR}", td.ULA(12), 1, 2, 500, "NOMP", None, beamwidths=0.5),
    Case("line of 86, one snapshot, 3 sources", td.ULA(86), 1, 3, 300, "NOMP", 0.33),
    Case("line of 256, one snapshot, 8 sources", td.ULA(256), 1, 8, 50, "NOMP", 0.33),
    Case("line of 1,024, one snapshot, 8 sources", td.ULA(1024), 1, 8, 20, "NOMP", 0.67),
    Case("line of 4,096, one snapshot, 8 sources", td.ULA(4096), 1, 8, 6, "NOMP", None),
    Case("16 x 16, one snapshot, 3 sources", td.URA(16, 16), 1, 3, 100, "beam scan", 5, True),
    Case("line of 64, 200 snapshots, 4 sources", td.ULA(64), 200, 4, 40, "MUSIC", 3),
    Case("line of 256, 500 snapshots, 8 sources", td.ULA(256), 500, 8, 4, "MUSIC", 2),
    Case("8 x 8, 100 snapshots, 3 sources", td.URA(8, 8), 100, 3, 40, "MUSIC", 5, True),
    Case("48 scattered, 200 snapshots, 3 sources", SCATTERED, 200, 3, 40, "MUSIC", 5, True),
    Case("line of 8, 50 snapshots, 2 sources", td.ULA(8), 50, 2, 500, "doa_py MUSIC", 0.5),
    Case("the same, a single call", td.ULA(8), 50, 2, 200, "doa_py MUSIC", 2, one_by_one=True),
]


def nomp(y: np.ndarray, count: int, rounds: int = 3) -> np.ndarray:
    """Newtonised OMP (Mamandipoor et al. 2016) on a half-wavelength line. Returns degrees."""
    size = len(y)
    places = np.arange(size) - (size - 1) / 2
    squares, rest = places**2, y.copy()
    steps, amplitudes = np.zeros(count), np.zeros(count, complex)
    for newest in range(count):
        steps[newest] = np.abs(np.fft.fft(rest, 4 * size)).argmax() * np.pi / (2 * size)
        for k in [newest, *list(range(newest + 1)) * rounds]:
            wave = np.exp(1j * steps[k] * places)
            rest = rest + amplitudes[k] * wave
            terms = wave.conj() * rest
            beam, first, second = terms.sum(), -1j * (places @ terms), -(squares @ terms)
            bend = (beam.conjugate() * second).real + abs(first) ** 2
            if bend < 0:
                steps[k] -= (beam.conjugate() * first).real / bend
            wave = np.exp(1j * steps[k] * places)
            amplitudes[k] = np.vdot(wave, rest) / size
            rest = rest - amplitudes[k] * wave
    return np.degrees(np.arcsin((steps / np.pi + 1) % 2 - 1))


def music(data: np.ndarray, steering: np.ndarray, count: int) -> np.ndarray:
    """Return each grid point's energy ``(B, N)`` in the signal subspace."""
    vectors = np.linalg.eigh(data @ data.conj().swapaxes(1, 2))[1]
    return (np.abs(vectors[..., -count:].conj().swapaxes(1, 2) @ steering) ** 2).sum(1)


def draw(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the data, and the azimuths and elevations of sources drawn anew for each sample."""
    rng, shape = np.random.default_rng(0), (case.batch, case.sources)
    elevations, gap = None, case.beamwidths * 2 / case.array.sensors
    if case.planar:
        sector = 360 / case.sources
        angles = sector * (np.arange(case.sources) + rng.uniform(0.25, 0.75, shape))
        elevations = rng.uniform(20, 65, shape)
    else:
        slack = np.sort(rng.uniform(-0.85, 0.85 - gap * (case.sources - 1), shape))
        slack = slack[:, :1] if case.beamwidths < 1 else slack
        angles = np.degrees(np.arcsin(slack + gap * np.arange(case.sources)))
    settings: dict[str, Any] = {"snapshots": case.snapshots, "snr_db": SNR_DB, "seed": 0}
    scene = td.simulate(case.array, angles, elevations=elevations, **settings)
    return scene.data.numpy(), angles, elevations


def peer(case: Case, data: np.ndarray) -> tuple[Callable[[], Any], Callable[[Any], tuple]]:
    """Return the work to time, and what turns its result into directions, which is not timed."""
    if case.peer == "NOMP":
        return lambda: np.array([nomp(y[:, 0], case.sources) for y in data]), lambda a: (a, None)
    if case.peer == "doa_py MUSIC":
        return lambda: peer_angles(data), lambda angles: (np.asarray(angles), None)
    model = td.SteeringDictionary(case.array, elevations="auto" if case.planar else None)
    steering = case.array.steering(model.grid, model.elevations).numpy()

    def peaks(spectra: np.ndarray) -> tuple:
        found = td.from_spectrum(torch.from_numpy(spectra), model, case.sources)
        return found.angles, found.elevations

    if case.peer == "MUSIC":
        return lambda: music(data, steering, case.sources), peaks
    return lambda: np.abs(data[..., 0].conj() @ steering) ** 2, peaks


def accuracy(found: tuple, truth: tuple) -> str:
    """Return the RMSE on the sphere where the count is right, and how often it is."""

    def vectors(angles: Any, elevations: Any) -> np.ndarray:
        azimuth = np.radians(np.asarray(angles, float))
        height = 0 * azimuth if elevations is None else np.radians(np.asarray(elevations, float))
        flat = np.cos(height)
        return np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(height)], axis=-1)

    errors = []
    for ours, true in zip(vectors(*found), vectors(*truth), strict=True):
        chords = np.linalg.norm(ours[np.isfinite(ours[:, 0]), None] - true, axis=2)
        if len(chords) == len(true):
            errors.append(2 * np.arcsin(chords[linear_sum_assignment(chords)] / 2))
    rmse = np.degrees(np.sqrt(np.mean(np.square(errors))))
    return f"{rmse:.2g} ({len(errors) / len(truth[0]):.0%})".replace("%", " %")


def measure(case: Case, estimate: Callable[..., td.Estimate] = td.estimate) -> list[str]:
    data, *truth = draw(case)
    elevations = "auto" if case.planar else None

    def ours() -> Any:
        if case.one_by_one:
            return [estimate(one, case.array, elevations=elevations) for one in data]
        return estimate(data, case.array, elevations=elevations)

    theirs, directions = peer(case, data)
    found, answer = estimate(data, case.array, elevations=elevations), theirs()
    # The sides take turns, so that a passing load on the machine falls on both.
    times = np.full(2, np.inf)
    for _ in range(4):
        for side, work in enumerate((ours, theirs)):
            start = time.process_time()
            work()
            times[side] = min(times[side], (time.process_time() - start) / case.batch)
    ratio = times[0] / times[1]
    target = f"{case.target:g}" + ", missed" * bool(ratio > case.target) if case.target else ""
    scores = (
        accuracy(s, tuple(truth)) for s in ((found.angles, found.elevations), directions(answer))
    )
    return [case.work, case.peer, *map(duration, times), f"{ratio:.2g}", target, *scores]


def report() -> None:
    header = "Work", "Peer", "Ours", "Peer's", "Ours / peer's", "Target"
    with warnings.catch_warnings(action="ignore", category=td.ModelWarning):
        print_table([*header, "Our RMSE (count right)", "Peer's"], map(measure, CASES))
