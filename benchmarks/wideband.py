"""The speed of Wideband on six real recordings, and the rooms that other benchmarks share."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyroomacoustics as pra
import scipy.ndimage
import scipy.signal

import torchdoa as td
from benchmarks.common import Row, best_time

RATE, SPEED, BAND, TOLERANCE = 16_000, 343.0, (1000.0, 3700.0), 7.0
RECORDINGS = Path(__file__).resolve().parents[2] / "shared" / "recordings" / "microphones"


def circle(count: int, radius: float) -> np.ndarray:
    turns = 2 * np.pi * np.arange(count) / count
    return radius * np.stack([np.cos(turns), np.sin(turns), np.zeros(count)], axis=1)


ARRAYS = {
    "4 on a 6 cm circle": circle(4, 0.032),
    "6 on a 9 cm circle": circle(6, 0.046),
    "8 on a 20 cm circle": circle(8, 0.1),
    "6 on a 20 cm line": np.outer(np.arange(6) - 2.5, [0, 0.04, 0]),
    "a 7 cm tetrahedron": 0.025 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]),
}


Sound = Callable[[int, np.random.Generator], np.ndarray]


class Take(NamedTuple):
    samples: np.ndarray  # (M, T)
    positions: np.ndarray  # (M, 3), metres
    angles: np.ndarray  # (K,), degrees


def speech(length: int, rng: np.random.Generator) -> np.ndarray:
    """Return syllables of a gliding pulse train or of hiss, through formants, with pauses."""
    signal, start, pitch = np.zeros(length + RATE), rng.integers(RATE // 4), rng.uniform(90, 230)
    while start < length:
        size = int(RATE * rng.uniform(0.08, 0.3))
        cycles = np.cumsum(np.linspace(*pitch * rng.uniform(0.85, 1.2, 2), size) / RATE)
        sound = np.diff(cycles // 1, prepend=0) * (rng.random() < 0.8)
        sound = sound + 0.01 * rng.normal(size=size)
        for centre in rng.uniform([300, 900, 2200, 3200], [800, 2100, 3000, 4000]):
            pole = np.exp((-np.pi * 120 + 2j * np.pi * centre) / RATE)
            sound = scipy.signal.lfilter([1], [1, -2 * pole.real, abs(pole) ** 2], sound)
        level = 10 ** rng.uniform(-0.5, 0) / sound.std()
        signal[start : start + size] = level * sound * scipy.signal.windows.tukey(size, 0.4)
        start += size + int(RATE * rng.exponential(0.06))
    return signal[:length] / signal[:length].std()


def bright_speech(length: int, rng: np.random.Generator) -> np.ndarray:
    """Return speech whose mean spectrum falls by only 6 dB an octave, so it fills the band."""
    spectrum = np.fft.rfft(speech(length, rng))
    envelope = scipy.ndimage.uniform_filter1d(abs(spectrum) ** 2, 300 * length // RATE)
    tilt = 1 + (np.fft.rfftfreq(length, 1 / RATE) / 500) ** 2
    signal = np.fft.irfft(spectrum / np.sqrt(envelope.clip(1e-12) * tilt), length)
    return signal / signal.std()


def hiss(length: int, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(size=length)


def simulate_room(
    positions: np.ndarray,
    sources: int,
    seed: int,
    *,
    sound: Sound = speech,
    seconds: float = 4.0,
) -> Take:
    """Draw a room with a reverberation time of 0.2 to 0.7 s and an SNR of 5 to 30 dB.

    The sources are 0.7 to 2 m away, up to 50 degrees above the array and at least 30 apart.
    """
    rng, length = np.random.default_rng(seed), int(seconds * RATE)
    size = rng.uniform([5.5, 5.5, 2.8], [8, 7, 3.5])
    absorption, order = pra.inverse_sabine(rng.uniform(0.2, 0.7), size)
    room = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=min(order, 30))
    centre = np.array([*(size[:2] / 2 + rng.uniform(-0.5, 0.5, 2)), rng.uniform(0.7, 1.1)])
    room.add_microphone_array((centre + positions).T)
    is_line = not positions[:, 0].any()
    low, span = (-60, 120) if is_line else (rng.uniform(0, 360), 330)
    offsets = np.sort(rng.uniform(0, span - 30 * (sources - 1), sources)) + 30 * np.arange(sources)
    angles = low + offsets
    for azimuth in np.radians(angles):
        # A line measures the angle from its axis, which is the azimuth only in its own plane.
        elevation = 0 if is_line else np.radians(rng.uniform(0, 50))
        flat = np.cos(elevation)
        direction = np.array([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)])
        room.add_source(centre + rng.uniform(0.7, 2) * direction, signal=sound(length, rng))
    room.simulate()
    samples = room.mic_array.signals[:, :length]
    noise = samples.std() * 10 ** (-rng.uniform(5, 30) / 20) * rng.normal(size=samples.shape)
    return Take((samples + noise).astype(np.float32), positions, angles)


def recorded_takes() -> Iterator[Take]:
    for path in sorted(RECORDINGS.glob("*.wav")):
        count = ["one", "two", "three"].index(path.stem.partition("_")[0]) + 1
        positions = td.io.read_positions(RECORDINGS / "positions.csv")
        yield Take(td.io.read(path).read(), positions, np.array([180.0, 225, 270][:count]))


def ours(take: Take, kind: type = td.Wideband) -> np.ndarray:
    locator = kind(td.Array(take.positions), RATE, BAND, speed=SPEED)
    return locator(take.samples, len(take.angles)).angles.numpy()


def peer(name: str, take: Take) -> np.ndarray:
    degrees = np.arange(360) if take.positions[:, 0].any() else np.arange(-90, 91)
    locator = pra.doa.algorithms[name](
        take.positions.T, RATE, 512, c=SPEED, num_src=len(take.angles), azimuth=np.radians(degrees)
    )
    frames = pra.transform.stft.analysis(take.samples.T, 512, 256, win=pra.hann(512))
    locator.locate_sources(frames.transpose(2, 1, 0), freq_range=list(BAND))
    return np.degrees(locator.azimuth_recon)


def errors(found: list[np.ndarray], takes: list[Take]) -> np.ndarray:
    """Return the error of each source in degrees, and 180 where it is missed."""
    return np.concatenate(
        [
            td.metrics.matched_errors(angles, take.angles, circular=True).abs().nan_to_num(180)
            for angles, take in zip(found, takes, strict=True)
        ]
    )


def _timed(method: Callable[[Take], np.ndarray], takes: list[Take]) -> tuple[float, str]:
    """Return the seconds per take, building the estimator included, and a summary of the errors."""
    seconds, found = best_time(lambda: [method(take) for take in takes])
    missed_by = errors(found, takes)
    return seconds / len(takes), (
        f"{(missed_by <= TOLERANCE).sum()} of {len(missed_by)} within {TOLERANCE:g} degrees, "
        f"worst {missed_by.max():.1f}"
    )


def run() -> Iterator[Row]:
    if takes := list(recorded_takes()):
        seconds, accuracy = _timed(ours, takes)
        for label, name, target in [("NormMUSIC", "NormMUSIC", 0.334), ("SRP-PHAT", "SRP", None)]:
            theirs, reached = _timed(partial(peer, name), takes)
            work = "`Wideband`, 5.7 s of 4 microphones"
            yield Row(
                work, f"pyroomacoustics' {label}", seconds, theirs, target, f"{accuracy}; {reached}"
            )
