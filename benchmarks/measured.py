"""MeasuredArray against a lookup of the best-matching row, on random calibration tables."""

import warnings
from collections.abc import Callable

import numpy as np

import torchdoa as td
from benchmarks.common import print_table

TABLES, SOURCES, GROSS = 40, 160, 60


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def antenna(rng: np.random.Generator) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """Draw a line, a circle or a bank of beams with ripple, and the half width that it covers."""
    sensors, kind = int(rng.choice([4, 6, 8, 12])), rng.choice(["line", "circle", "beams"])
    array = td.UCA(sensors, 0.08 * sensors) if kind == "circle" else td.ULA(sensors)
    array = td.simulation.perturb(
        array, gain=0.3, phase=90, coupling=0.15, seed=int(rng.integers(2**32))
    )
    mixing = gaussian(rng, sensors, sensors) if kind == "beams" else np.eye(sensors)
    harmonics, ripple = np.arange(-12, 13), rng.uniform(0, 0.08) * gaussian(rng, sensors, 25)

    def response(angles: np.ndarray) -> np.ndarray:
        pattern = 1 + ripple @ np.exp(1j * np.outer(harmonics, np.radians(angles)))
        return mixing @ array.steering(angles).numpy() * pattern

    return response, 120 if kind == "circle" else 60


def errors(step: int, seed: int) -> np.ndarray:
    """Return those of the fit and of the lookup, for sources up to 4 degrees past the table."""
    rng = np.random.default_rng(seed)
    response, edge = antenna(rng)
    angles, true = np.arange(-edge, edge + 1.0, step), rng.uniform(-edge - 4, edge + 4, SOURCES)
    table, data = response(angles), response(true)
    table += rng.uniform(0.01, 0.15) * table.std() * gaussian(rng, *table.shape)
    table *= np.exp(2j * np.pi * rng.random(len(angles)))
    data += 0.03 * data.std() * gaussian(rng, *data.shape)
    fitted = td.MUSIC(td.MeasuredArray(angles, table))(data.T[..., None], 1).angles[:, 0].numpy()
    looked_up = angles[abs((table / np.linalg.norm(table, axis=0)).conj().T @ data).argmax(0)]
    return abs((np.stack([fitted, looked_up]) - true + 180) % 360 - 180)


def row(step: int) -> list[str]:
    both = np.concatenate([errors(step, seed) for seed in range(TABLES)], axis=1)
    medians = [f"{median:.2f}" for median in np.median(both, axis=1)]
    return [str(step), *medians, *(f"{100 * share:.2f} %" for share in (both >= GROSS).mean(1))]


def report() -> None:
    header = "Step", "Median error, fit", "Lookup", f"{GROSS} degrees or more, fit", "Lookup"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the array is ambiguous")
        print_table(header, map(row, [5, 10, 20, 30]))
