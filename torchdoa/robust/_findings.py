"""What is known of a batch, in NumPy, as the stages add to it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchdoa.solvers import Sources

if TYPE_CHECKING:
    from torchdoa.kernels.sliding.describe import Diagnostics

_PER_SOURCE = "points", "errors", "powers", "amplitudes", "spreads"


@dataclass(eq=False)
class Findings:
    """Sources are in any order, and entries past a sample's count are filler."""

    count: np.ndarray  # (B,)
    points: np.ndarray  # (B, K, 3): degrees of azimuth and elevation, and wavelength / range
    errors: np.ndarray  # (B, K, 3)
    powers: np.ndarray  # (B, K)
    noise_power: np.ndarray  # (B,)
    amplitudes: np.ndarray  # (B, K, C), for the columns of the data's factor
    residual: np.ndarray  # (B,), the energy that the sources leave
    iterations: np.ndarray  # (B,), of the search
    converged: np.ndarray  # (B,)
    spreads: np.ndarray  # (B, K) degrees
    sensor_gains: np.ndarray  # (B, M)
    sensor_noise: np.ndarray  # (B, M)
    left_out: np.ndarray  # (B, M)
    doubts: np.ndarray  # (B,)
    beyond_dynamic_range: np.ndarray  # (B,)
    phase_variance: np.ndarray  # (B,): that of each sensor, as far as the errors include it
    diagnostics: "Diagnostics"  # of the search, whatever later stages change
    # If gradients are wanted: for each sample whose noise is not white, its whitener (M, M).
    whiteners: dict[int, np.ndarray] | None = None

    @classmethod
    def of_ideal_array(cls, sources: Sources, diagnostics: "Diagnostics") -> "Findings":
        """Start from what a search for plane waves gives."""
        size, sensors = diagnostics.sensor_residuals.shape
        powers, noise = sources.powers, sources.noise_power
        return cls(
            **sources._asdict(),
            spreads=np.zeros(powers.shape),
            sensor_gains=np.ones((size, sensors), complex),
            sensor_noise=noise.repeat(sensors).reshape(size, sensors),
            left_out=np.zeros((size, sensors), bool),
            doubts=np.zeros(size, np.int64),
            beyond_dynamic_range=np.zeros(size, bool),
            phase_variance=np.zeros(size),
            diagnostics=diagnostics,
        )

    @property
    def used(self) -> np.ndarray:
        """Which entries ``(B, K)`` are sources."""
        return np.arange(self.points.shape[1]) < self.count[:, None]

    @property
    def directions(self) -> np.ndarray:
        """The points as a ``Layout`` takes them, ``(B, K, 4)``."""
        return as_directions(np.where(self.used[..., None], self.points, 0))

    def put(self, row: int, **sources: np.ndarray) -> None:
        """Replace the sources of one sample. Fields that are not given become zero."""
        count = self.count[row] = len(sources["points"])
        for name in _PER_SOURCE:
            values = getattr(self, name)
            if count > values.shape[1]:
                padding = np.zeros((len(values), count - values.shape[1], *values.shape[2:]))
                setattr(self, name, values := np.concatenate([values, padding], axis=1))
            values[row] = 0
            values[row, :count] = sources.get(name, 0)


_TO_DIRECTIONS = np.array([[np.pi / 180, 0, 0, 0], [0, np.pi / 180, 0, 0], [0, 0, 0, 1]])


def as_directions(points: np.ndarray) -> np.ndarray:
    """Return ``points`` ``(..., 3)`` as a ``Layout`` takes them, ``(..., 4)``."""
    return points @ _TO_DIRECTIONS


def as_points(directions: np.ndarray, axes: int, ranged: bool) -> np.ndarray:
    """Return the coordinates ``(K, 3)`` of ``directions`` ``(K, 4)`` that the search has."""
    return directions[:, [0, 1, 3]] * [180 / np.pi, 180 / np.pi * (axes == 2), ranged]
