"""What is known of a batch, in NumPy, as the stages add to it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchdoa.solvers import Sources

if TYPE_CHECKING:
    from torchdoa.kernels.sliding.describe import Diagnostics

_PER_SOURCE = "points", "errors", "powers", "amplitudes"
_ROUNDING = 1e-12  # exact data is given this much noise, over its strongest source


class Refit(NamedTuple):
    """What the fit with faults made of one sample, in the data's units."""

    covariance: np.ndarray | None  # (M, M), if conditioning has changed it
    snapshots: float  # how many are independent
    # Unless the plane waves of the search were kept:
    noise: np.ndarray | None = None  # (M, M), with zeros for the sensors left out
    directions: np.ndarray | None = None  # (K, 4), with the coordinates that are not reported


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
    refits: dict[int, Refit] = field(default_factory=dict)  # by the sample's row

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

    def whiteners(self, rows: np.ndarray, idle: np.ndarray | None) -> np.ndarray:
        """Return T ``(B, M, M)`` with T noise T^H = I, or its diagonal if that is all there is.

        ``idle`` is the shape of the noise, if that was given. Sensors left out get zeros.
        """
        kept, levels = ~self.left_out[rows], self.sensor_noise[rows]
        powers = np.where(self.used[rows], self.sources.powers[rows], 0)
        floor = _ROUNDING * powers.max(1, initial=0, keepdims=True) + 1e-300
        fitted = [getattr(self.refits.get(row), "noise", None) for row in rows.tolist()]
        if idle is None and all(noise is None for noise in fitted):
            return kept / np.sqrt(levels + floor)
        identity = np.eye(kept.shape[1])
        shape = identity if idle is None else idle
        scales = np.sqrt(levels / shape.diagonal().real) * kept
        noises = (shape * scales[:, None] * scales[..., None]).astype(complex)
        for n, noise in enumerate(fitted):
            noises[n] = noises[n] if noise is None else noise
        noises += identity * (floor + ~kept * levels.max(1, keepdims=True))[:, None]
        return np.linalg.inv(np.linalg.cholesky(noises)) * kept[:, None]

    def add_doubts(self, rows: np.ndarray, doubts: np.ndarray) -> None:
        """Add those of the audit, unless a known cause explains them."""
        self.doubts[rows] = np.where(self.doubts[rows], self.doubts[rows], doubts)

    def allow_for_leakage(self, rows: np.ndarray | int, snapshots: int) -> None:
        """Widen the search's errors by how far its residual follows the sources' waveforms.

        That part comes from errors of the array, and does not average out as noise does.
        """
        waveforms = np.clip(self.sources.count[rows], 1, snapshots)
        leakage = np.maximum(self.diagnostics.shared[rows] * snapshots / waveforms, 1)
        self.sources.errors[rows] = (self.sources.errors[rows].T * np.sqrt(leakage)).T.clip(max=180)

    def put(self, row: int, **given: np.ndarray) -> None:
        """Replace the sources of one sample. Fields that are not given become zero."""
        count = self.sources.count[row] = len(given["points"])
        if count > self.spreads.shape[1]:
            self.make_room(count)
        for name in (*_PER_SOURCE, "spreads"):
            values = self.spreads if name == "spreads" else getattr(self.sources, name)
            values[row, :count], values[row, count:] = given.get(name, 0), 0

    def make_room(self, width: int) -> None:
        def widened(values: np.ndarray) -> np.ndarray:
            padding = np.zeros((len(values), width - values.shape[1], *values.shape[2:]))
            return np.concatenate([values, padding], axis=1)

        fields = {name: widened(getattr(self.sources, name)) for name in _PER_SOURCE}
        self.sources, self.spreads = self.sources._replace(**fields), widened(self.spreads)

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
