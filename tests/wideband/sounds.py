"""Sound that reaches the sensors through exact delays."""

import numpy as np

import torchdoa as td
from benchmarks import wideband as rooms

RATE, SPEED, BAND = 16_000, 343.0, (1500, 3000)
RING, LINE = rooms.ARRAYS["6 on a 9 cm circle"], rooms.ARRAYS["6 on a 20 cm line"]
STATION = np.array([[-67.0, -45, 0], [-32, 78, 0], [88, -22, 0], [11, -11, 0]])


def arrive(positions, signal, azimuth, elevation=0, *, rate=RATE, speed=SPEED):
    az, el = np.radians([azimuth, elevation])
    lead = positions @ [np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)] / speed
    turns = np.outer(lead, np.fft.rfftfreq(len(signal), 1 / rate))
    return np.fft.irfft(np.fft.rfft(signal) * np.exp(2j * np.pi * turns), len(signal))


def _each(positions, angles, elevation, length, rng):
    directions = np.transpose(np.broadcast_arrays(angles, elevation))
    return [arrive(positions, rng.normal(size=length), *direction) for direction in directions]


def hear(positions, angles, elevation=0, length=4000):
    """Return sources of unit white noise that take turns."""
    rng = np.random.default_rng(0)
    samples = np.hstack(_each(positions, angles, elevation, length, rng))
    return samples + 0.03 * rng.normal(size=samples.shape)


def together(positions, angles, elevation=0, *, length=8000, noise=0.1, seed=0):
    """Return sources of unit white noise that sound at once."""
    rng = np.random.default_rng(seed)
    samples = sum(_each(positions, angles, elevation, length, rng))
    return samples + noise * rng.normal(size=samples.shape)


def talker(positions, azimuth, elevation=0, *, seed=0):
    rng = np.random.default_rng(seed)
    samples = arrive(positions, rooms.bright_speech(24_000, rng), azimuth, elevation)
    return samples + 0.05 * rng.normal(size=samples.shape)


def build(positions, band=BAND, kind=td.Wideband, **options):
    return kind(td.Array(positions), RATE, band, **{"speed": SPEED, "frame": 128, **options})
