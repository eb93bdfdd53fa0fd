"""What is known of a batch, in NumPy, as the stages add to it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchdoa.solvers import Sources

if TYPE_CHECKING:
    from torchdoa.kernels.sliding.describe import Diagnostics

_PER_SOURCE = "points", "errors", "powers", "amplitudes"


@dataclass(eq=False)
class Findings:
    """The sources, and all that is known of the receiver and of how far to trust them."""

    sources: Sources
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
        gains = np.empty((size, sensors), complex)
        gains.fill(1)  # np.ones takes as long as all the other fields together.
        return cls(
            sources,
            spreads=np.zeros(powers.shape),
            sensor_gains=gains,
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
        return np.arange(self.sources.points.shape[1]) < self.sources.count[:, None]

    @property
    def directions(self) -> np.ndarray:
        """The points as a ``Layout`` takes them, ``(B, K, 4)``."""
        return as_directions(np.where(self.used[..., None], self.sources.points, 0))

    def put(self, row: int, **given: np.ndarray) -> None:
        """Replace the sources of one sample. Fields that are not given become zero."""
        count = self.sources.count[row] = len(given["points"])

        def replaced(values: np.ndarray, name: str) -> np.ndarray:
            if count > values.shape[1]:
                padding = np.zeros((len(values), count - values.shape[1], *values.shape[2:]))
                values = np.concatenate([values, padding], axis=1)
            values[row] = 0
            values[row, :count] = given.get(name, 0)
            return values

        fields = {name: replaced(getattr(self.sources, name), name) for name in _PER_SOURCE}
        self.sources, self.spreads = (
            self.sources._replace(**fields),
            replaced(self.spreads, "spreads"),
        )

    def put_from(self, row: int, other: Sources) -> None:
        """Replace them, and what they leave, with those of a search of that sample alone."""
        self.put(row, **{name: getattr(other, name)[0, : other.count[0]] for name in _PER_SOURCE})
        self.sources.noise_power[row] = other.noise_power[0]
        self.sources.residual[row] = other.residual[0]


_TO_DIRECTIONS = np.array([[np.pi / 180, 0, 0, 0], [0, np.pi / 180, 0, 0], [0, 0, 0, 1]])


def as_directions(points: np.ndarray) -> np.ndarray:
    """Return ``points`` ``(..., 3)`` as a ``Layout`` takes them, ``(..., 4)``."""
    return points @ _TO_DIRECTIONS


def as_points(directions: np.ndarray, axes: int, ranged: bool) -> np.ndarray:
    """Return the coordinates ``(K, 3)`` of ``directions`` ``(K, 4)`` that the search has."""
    return directions[:, [0, 1, 3]] * [180 / np.pi, 180 / np.pi * (axes == 2), ranged]
