"""Wideband's accuracy in simulated rooms beside three baselines, and on noise, in ten minutes."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import torchdoa as td
from benchmarks import wideband as rooms
from benchmarks.common import print_table
from benchmarks.wideband import BAND, RATE, SPEED, TOLERANCE, Take

# No setting of the estimator was chosen on the rooms with these seeds.
FIRST_SEED, ROOMS_PER_ARRAY = 50_000, 30
WHOLE_BAND = (100.0, 7900.0)
BASELINES = {
    "NormMUSIC": partial(rooms.peer, "NormMUSIC"),
    "SRP-PHAT": partial(rooms.peer, "SRP"),
    "`CSSM`": partial(rooms.ours, kind=td.wideband.CSSM),
}
# Four infrasound sensors, in metres.
STATION = np.array([[-67.0, -45], [-32, 78], [88, -22], [11, -11]])


def draw(sound: rooms.Sound) -> list[Take]:
    return [
        rooms.simulate_room(positions, 1 + room % 3, FIRST_SEED + 100 * place + room, sound=sound)
        for place, positions in enumerate(rooms.ARRAYS.values())
        for room in range(ROOMS_PER_ARRAY)
    ]


def with_noisy_microphone(take: Take, seed: int) -> Take:
    """Add noise to one microphone, 14 dB above the sound."""
    samples, rng = take.samples.copy(), np.random.default_rng(seed)
    samples[rng.integers(len(samples))] += 5 * samples.std() * rng.normal(size=samples.shape[1])
    return take._replace(samples=samples)


def found_share(angles: list[np.ndarray], takes: list[Take]) -> str:
    errors = rooms.errors(angles, takes)
    return f"{(errors <= TOLERANCE).mean():.1%}, {np.median(errors):.1f}°"


def scene_rows(name: str, takes: list[Take], band: tuple[float, float]) -> tuple[list, list]:
    """Return a row for when the count is given, and one for when it is not."""
    told, right, reliable, covered = [], [], [], []
    for take in takes:
        locator = td.Wideband(td.Array(take.positions), RATE, band, speed=SPEED)
        told.append(locator(take.samples, len(take.angles)).angles.numpy())
        found = locator(take.samples)
        errors = rooms.errors([found.angles.numpy()], [take])
        right.append([found.count == len(take.angles), errors.max() <= TOLERANCE])
        reliable.append(bool(found.reliable))
        offsets = abs((found.angles.numpy()[:, None] - take.angles + 180) % 360 - 180)
        covered += list(offsets.min(1) <= 1.96 * found.standard_errors.numpy())
    counted, whole = np.array(right)[:, 0], np.all(right, axis=1)
    others = [
        found_share([method(take) for take in takes], takes) if band == BAND else ""
        for method in BASELINES.values()
    ]
    shares = np.mean(counted), np.mean(reliable), whole[reliable].mean(), np.mean(covered)
    return [name, found_share(told, takes), *others], [name, *(f"{s:.0%}" for s in shares)]


def scenes() -> Iterator[tuple[str, list[Take], tuple[float, float]]]:
    if recorded := list(rooms.recorded_takes()):
        yield "Six real recordings", recorded, BAND
        yield "The same, 100 to 7,900 Hz", recorded, WHOLE_BAND
    talkers = draw(rooms.speech)
    yield "Speech", talkers, BAND
    yield "The same, 100 to 7,900 Hz", talkers, WHOLE_BAND
    noisy = [with_noisy_microphone(take, seed) for seed, take in enumerate(talkers)]
    yield "The same, one microphone with noise 14 dB above the sound", noisy, BAND
    yield "Bright speech, 100 to 7,900 Hz", draw(rooms.bright_speech), WHOLE_BAND
    yield "Steady white noises", draw(rooms.hiss), BAND


def false_alarms(blocks: int = 1000) -> Iterator[list[str]]:
    rng = np.random.default_rng(FIRST_SEED)
    locator = td.Wideband(td.Array(STATION), 100, (1, 5), speed=(250, 700))
    white = rng.normal(size=(blocks, len(STATION), 1000))
    gusts = np.exp(1.5 * rng.normal(size=(blocks, 1, 10))).repeat(100, axis=2)
    kinds = {"White": white, "Red": white.cumsum(2), "In gusts at all sensors": white * gusts}
    for name, noise in kinds.items():
        yield [name, f"{int((locator(noise).count > 0).sum())} of {blocks}"]


def report() -> None:
    told, counted = zip(*(scene_rows(*scene) for scene in scenes()), strict=True)
    print_table(["Count given", "`Wideband`", *BASELINES], told)
    verdicts = "Count right", "`reliable`", "Of those, all right", "Within 1.96 standard errors"
    print_table(["Count not given", *verdicts], counted)
    print_table(["Independent noise", "10 s blocks with a source"], false_alarms())
