"""Arrays at random, of the kinds that people build."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from torchdoa.arrays import Array, MeasuredArray

# Gives the positions in wavelengths, (M, 2) or (M, 3), of about so many sensors.
Layout = Callable[[Generator, int], np.ndarray]


def random_array(rng: Generator, sensors: int, *, elevation: bool) -> Array:
    """Return an array of about so many sensors. With ``elevation``, it can tell that too."""
    shares = _WITH_ELEVATION if elevation else _IN_AZIMUTH
    layout = list(shares)[rng.choice(len(shares), p=list(shares.values()))]
    positions = layout(rng, sensors)
    if not elevation and len(positions) <= 16 and rng.random() < _DIRECTIONAL:
        return _directional(rng, Array(positions))
    return Array(positions)


def _spacing(rng: Generator) -> float:
    return 0.5 if rng.random() < 0.6 else rng.uniform(0.25, 0.58)


def _on_a_line(places: np.ndarray) -> np.ndarray:
    return np.c_[np.zeros(len(places)), places]


def _uniform_line(rng: Generator, sensors: int) -> np.ndarray:
    return _on_a_line(_spacing(rng) * np.arange(sensors))


def _irregular_line(rng: Generator, sensors: int) -> np.ndarray:
    return _on_a_line(rng.uniform(0.25, rng.uniform(0.6, 1.4), sensors).cumsum())


def _sparse_line(rng: Generator, sensors: int) -> np.ndarray:
    """A nested or a coprime line, or a thinned one."""
    sensors, kind = min(sensors, 16), rng.random()
    inner = max(sensors // 2, 2)
    if kind < 0.45:
        places = np.r_[:inner, (inner + 1) * np.arange(1, sensors - inner + 1) - 1]
    elif kind < 0.6 and sensors >= 6:
        short = (sensors + 1) // 3
        places = np.union1d((short + 1) * np.arange(2 * short), short * np.arange(short + 1))
    else:
        length = round(sensors * rng.uniform(1.2, 1.2 + sensors / 5))
        places = np.r_[0, 1, 2 + rng.permutation(length - 2)[: sensors - 2]]
    return _on_a_line(0.5 * np.sort(places))


def _ring(rng: Generator, sensors: int) -> np.ndarray:
    centre = int(sensors > 5 and rng.random() < 0.15)
    turns = math.tau * (np.arange(sensors - centre) / (sensors - centre) + rng.random())
    radius = rng.uniform(0.25, 0.55) / (2 * math.sin(math.pi / len(turns)))
    return np.r_[radius * np.c_[np.cos(turns), np.sin(turns)], np.zeros((centre, 2))]


def _rectangle(rng: Generator, sensors: int) -> np.ndarray:
    rows = max(2, round(math.sqrt(sensors) * rng.choice([1, 1, 0.7])))
    places = np.mgrid[:rows, : max(2, round(sensors / rows))].reshape(2, -1).T
    return places * min(_spacing(rng), rng.choice([0.5, 0.45]))


def _arms(rng: Generator, sensors: int) -> np.ndarray:
    """An L, a T or a cross."""
    first = np.arange(sensors // 2 + 1)
    second = np.arange(sensors - len(first) + 1)
    first, second = (arm - rng.choice([0, 0, len(arm) // 2]) for arm in (first, second))
    places = np.r_[_on_a_line(first), _on_a_line(second[second != 0])[:, ::-1]]
    return places * rng.uniform(0.35, 0.5)


def _scatter(rng: Generator, sensors: int, axes: int = 2) -> np.ndarray:
    return rng.uniform(-1, 1, (sensors, axes)) * rng.uniform(0.22, 0.42) * sensors ** (1 / axes)


def _volume(rng: Generator, sensors: int) -> np.ndarray:
    return _scatter(rng, max(sensors, 5), axes=3)


def _upright(rng: Generator, sensors: int) -> np.ndarray:
    """A panel that faces along x: a rectangle, or the long and the short row of a radar."""
    if sensors < 6 or rng.random() < 0.4:
        return np.pad(_rectangle(rng, sensors)[:, ::-1], ((0, 0), (1, 0)))
    short = int(rng.integers(2, sensors // 2 + 1))
    long = sensors - short
    along = np.r_[:long, rng.integers(long - short + 1) + np.arange(short)]
    heights = np.repeat([0, rng.choice([0.5, rng.uniform(0.4, 0.8)])], [long, short])
    return np.c_[np.zeros(sensors), 0.5 * along, heights]


def _directional(rng: Generator, array: Array) -> Array:
    """Return the array as measured with elements that each have a pattern of their own."""
    low, high = array.field_of_view
    angles = np.linspace(low, high, 72, endpoint=high - low < 360)
    x, y, _ = (array.coordinates - array.coordinates.mean(0)).numpy().T
    facing = np.arctan2(y, x)[:, None] * (high - low == 360)
    turns = np.radians(angles) - facing
    ripple = rng.normal(0, rng.uniform(0, 0.2), (array.sensors, 3, 2)) @ [1, 1j]
    harmonics = np.stack([np.ones_like(angles), np.cos(turns[0]), np.sin(turns[0])])
    patterns = np.exp(rng.uniform(0, 0.8) * (np.cos(turns) - 1) + ripple @ harmonics)
    return MeasuredArray(angles, array.steering(angles).numpy() * patterns)


_DIRECTIONAL = 0.03
_IN_AZIMUTH: dict[Layout, float] = {
    _uniform_line: 0.32,
    _irregular_line: 0.07,
    _sparse_line: 0.17,
    _ring: 0.17,
    _rectangle: 0.1,
    _arms: 0.08,
    _scatter: 0.09,
}
_WITH_ELEVATION: dict[Layout, float] = {
    _rectangle: 0.25,
    _upright: 0.35,
    _ring: 0.15,
    _arms: 0.07,
    _scatter: 0.1,
    _volume: 0.08,
}
