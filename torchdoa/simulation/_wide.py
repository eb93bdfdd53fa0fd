"""Scenes of every ordinary kind: few or many sources, loud or faint, on any receiver."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchdoa.arrays import Array, Places
from torchdoa.simulation._mixed_faults import MixedReceiver

# In radians of root-mean-square phase, where a beam is 1.8 wide: the least distance between
# sources, and the farthest of a close pair.
_LEAST_APART, _CLOSE = 0.22, 1.5
# A source this many decibels under what can be detected is left out. No label could be learned.
_HOPELESS_DB = 5
_TRIES = 12


class Sky(NamedTuple):
    """Where sources can be."""

    box: np.ndarray  # (2, 1 or 2), the least and the most azimuth and elevation
    embedded: Callable[[np.ndarray], np.ndarray]  # places to points that lie apart by their phase


class WideScenes(NamedTuple):
    data: Tensor  # (B, M, L)
    places: Tensor  # (B, K, 1 or 2), with NaN after the sources of a scene
    powers: Tensor  # (B, K)
    only_noise: Tensor  # (B,), whether nothing else could pass for one more source


def wide_scenes(
    rng: Generator,
    array: Array,
    sky: Sky,
    size: int,
    snapshots: int,
    *,
    most: int,
    dynamic_range_db: float,
    rough: float,
) -> WideScenes:
    """Return scenes of up to ``most`` sources, of which the strongest has a power near 1."""
    usual = min(most, usual_sources(array.sensors, snapshots))
    is_crowd = rng.random(size) < (0.6 if most > usual else 0)
    many, few = rng.integers(usual, most + 1, size), rng.integers(1, usual + 1, size)
    counts = np.where(is_crowd, many, few) * (rng.random(size) > np.where(is_crowd, 0, 0.12))
    apart = np.where(is_crowd, rng.uniform(0.5, 2, size), _LEAST_APART)
    places, present = _places(rng, sky, counts, apart, paired=~is_crowd & (rng.random(size) < 0.35))

    kind = rng.random(size)
    is_clean, is_faint = kind < 0.06, (kind > 0.82) & ~is_crowd
    span = dynamic_range_db * rng.random((size, 1)) ** np.where(is_crowd, 3, 1.4)[:, None]
    span[is_faint] /= 4
    decibels = -span * rng.random(present.shape) * (np.arange(present.shape[1]) > 0)
    independent = is_crowd & ((counts > array.sensors // 2) | (rng.random(size) < 0.6))
    amplitudes = 10 ** (decibels[..., None] / 20)
    waves = _waveforms(rng, present.shape, snapshots, independent) * amplitudes

    # At about this SNR, one source is detected as often as not.
    threshold = 10 - 10 * math.log10(array.sensors * math.sqrt(snapshots))
    least = np.select([is_clean, is_crowd], [30, threshold + 8], threshold - 2)
    snr_db = rng.uniform(least, np.select([is_clean, is_faint], [70, threshold + 10], 32))
    powers = np.mean(abs(waves) ** 2, axis=2)
    present &= 10 * np.log10(powers + 1e-30) + snr_db[:, None] > threshold - _HOPELESS_DB

    noise = _gaussian(rng, size, array.sensors, snapshots) * 10 ** (-snr_db / 20)[:, None, None]
    receiver = MixedReceiver(array, torch.from_numpy(noise.astype(np.complex64)), rough, rng)
    data = _received(rng, receiver, places, waves * present[..., None], alone=counts == 1)
    only_noise = receiver.sound | (
        ~present.any(1) & ~receiver.defective & data.any(2).all(1).numpy()
    )
    order = np.argsort(~present, axis=1, kind="stable")
    labels = np.where(present[..., None], np.dstack([places, powers]), np.nan)
    ordered = torch.from_numpy(np.take_along_axis(labels, order[..., None], 1))
    return WideScenes(
        data, ordered[..., :-1], ordered[..., -1].float(), torch.from_numpy(only_noise)
    )


def usual_sources(sensors: int, snapshots: int) -> int:
    """Return the most sources of a scene that is not crowded."""
    return min(4, max(1, (sensors - 1) // 3 if snapshots == 1 else sensors // 2))


def _received(
    rng: Generator,
    receiver: MixedReceiver,
    places: np.ndarray,
    waves: np.ndarray,
    alone: np.ndarray,
) -> Tensor:
    """Record the waves. Some are near, some keep their phases alone, and some miss a channel."""
    array, size = receiver.array, len(places)
    azimuths, *elevations = torch.from_numpy(places).unbind(2)
    curvatures = None
    if rng.random() < 0.1 and not array.manifold().is_measured:
        # Up to a radian of phase at the edge of the array, where Fraunhofer's limit has 0.4.
        edge = rng.random(places.shape[:2])
        edge *= (receiver.uncalibrated & (rng.random(size) < 0.5))[:, None]
        strongest = min(4 / math.pi / array.aperture, 0.3) / array.aperture
        curvatures = torch.from_numpy(edge * strongest)
    sources = Places(azimuths, next(iter(elevations), None), curvatures)
    data, _ = receiver.record(sources, torch.from_numpy(waves.astype(np.complex64)))
    limited = torch.from_numpy(receiver.uncalibrated & alone & (rng.random(size) < 0.1))
    data[limited] = data[limited].sgn()
    silent = ~receiver.sound & (rng.random(size) < 0.02) & (array.sensors > 3)
    data[torch.from_numpy(silent), int(rng.integers(array.sensors))] = 0
    return data


def _places(
    rng: Generator, sky: Sky, counts: np.ndarray, apart: np.ndarray, paired: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return places ``(B, K, axes)``, and which have a source. One that finds no room has none."""
    size, width, (low, high) = len(counts), max(counts.max(), 1), sky.box
    shares = rng.random((size, width, _TRIES, len(low)))
    # Most scenes keep away from the edges of the view, where no array is at its best.
    inner = (rng.random((size, 1, 1, 1)) < 0.75) & (high - low < 360)
    tries = low + (high - low) * np.where(inner, 0.15 + 0.7 * shares, shares)
    if width > 1:
        first, heading = tries[:, 0, :1], rng.normal(size=tries[:, 1].shape)
        rates = np.linalg.norm(sky.embedded(first + 1e-3 * heading) - sky.embedded(first), axis=2)
        distances = rng.uniform(_LEAST_APART, _CLOSE, (size, 1))
        near = first + heading * (1e-3 * distances / rates.clip(1e-9))[..., None]
        inside = (((near > low) & (near < high)) | (high - low >= 360)).all(2, keepdims=True)
        tries[:, 1] = np.where(paired[:, None, None] & inside, near, tries[:, 1])
    spots, rows = sky.embedded(tries), np.arange(size)
    present, chosen = np.arange(width) < counts[:, None], np.zeros((size, width), int)
    for k in range(1, width):
        earlier = spots[rows[:, None], np.arange(k), chosen[:, :k]]
        distances = np.linalg.norm(spots[:, k, :, None] - earlier[:, None], axis=3)
        free = ((distances >= apart[:, None, None]) | ~present[:, None, :k]).all(2)
        chosen[:, k] = free.argmax(1)
        present[:, k] &= free.any(1)
    return tries[rows[:, None], np.arange(width), chosen], present


def _waveforms(
    rng: Generator, shape: tuple[int, ...], snapshots: int, independent: np.ndarray
) -> np.ndarray:
    """Return signals ``(B, K, L)``: noise, bands, tones and bursts, coherent or not."""
    size, kind = shape[0], rng.random(shape[0])
    shared = np.select([independent | (kind < 0.6), kind < 0.85], [0, rng.random(size)], 1)
    waves = np.sqrt(1 - shared)[:, None, None] * _gaussian(rng, *shape, snapshots)
    waves += np.sqrt(shared)[:, None, None] * _gaussian(rng, size, 1, snapshots)
    kind, times = rng.random(size), np.arange(snapshots)
    level = kind < (0.8 if snapshots < 4 else 0.15)
    waves[level] /= abs(waves[level])
    tones = kind > 0.92
    # Half of the scenes of tones have a steady one, which is also what an offset looks like.
    steady = (rng.random(shape) < 0.6) & ((kind > 0.96) & ~independent)[:, None]
    frequencies = rng.uniform(-0.5, 0.5, shape) * rng.random((size, 1)) * ~steady
    waves[tones] = np.exp(1j * math.tau * frequencies[tones, :, None] * times)
    if snapshots >= 16:
        bursts = (kind > 0.88) & ~tones
        duty, start = rng.uniform(0.1, 0.7, (*shape, 1))[bursts], rng.random((*shape, 1))[bursts]
        waves[bursts] *= ((times / snapshots + start) % 1 < duty) / np.sqrt(duty)
        bands = (kind > 0.8) & (kind < 0.88)
        width, edge = rng.uniform(0.15, 0.9, (*shape, 1))[bands], rng.random((*shape, 1))[bands]
        passed = ((times / snapshots + edge) % 1 < width) / np.sqrt(width)
        waves[bands] = np.fft.ifft(np.fft.fft(waves[bands]) * passed)
    return waves * np.exp(1j * math.tau * rng.random((*shape, 1)))


def _gaussian(rng: Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * math.sqrt(0.5)
