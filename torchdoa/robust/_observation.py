"""A covariance to be explained, and the starting values and priors of what may explain it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchdoa.kernels.robust.fit import (
    AMPLITUDES,
    ANCHORED,
    CROSSTALK,
    FAMILY,
    FIELD,
    FLOORS,
    LEAST,
    MEAN,
    MOST,
    PHASES,
    REACH,
    VALUE,
    VARIANCE,
)
from torchdoa.kernels.robust.model import (
    CURVATURE,
    LOG_POWER,
    LOG_TAILS,
    PER_SOURCE,
    SHRINKAGE,
    Scene,
)
from torchdoa.robust._layout import Layout

ANGLE_PRIOR = 0.5  # radians. It damps steps where the data say little, and never pulls.
_INEXACT_PENALTY = 4.0  # minus the log of the prior odds that no model on offer is exact
# Above this share of noise, amplitudes and spreads would only mimic the patches of a diffuse field.
_FAINT = 0.9
_WIDEST = math.radians(20)  # of a spread. Anything wider is a diffuse field.


@dataclass(frozen=True, eq=False)
class Observation:
    """A covariance with a mean diagonal of 1, and the terms on which it is to be explained."""

    layout: Layout
    covariance: np.ndarray
    snapshots: float | None  # the independent ones, if known
    false_alarm: float
    noise: np.ndarray | None = None  # the shape of the receiver's noise, with a mean diagonal of 1
    head: np.ndarray | None = None  # (M, n), some of the snapshots on the same scale, if at hand

    @cached_property
    def scene(self) -> Scene:
        layout = self.layout
        noise = np.eye(layout.sensors, dtype=complex) if self.noise is None else self.noise
        fields = layout.fields[0]
        return Scene(self.covariance, layout.rates, layout.mixing, fields, noise, layout.axes)

    @property
    def most(self) -> float:
        return self.snapshots or 1e8

    @property
    def inexact_penalty(self) -> float:
        if self.layout.sensors == 2:  # One source fits their one correlation exactly.
            return 1e9
        return _INEXACT_PENALTY if self.snapshots else 0.0

    @cached_property
    def logdet(self) -> float:
        """That of the covariance, or minus infinity if too few snapshots leave it singular."""
        if self.most < self.layout.sensors + 1:
            return -math.inf
        return float(np.linalg.slogdet(self.covariance)[1])

    @cached_property
    def floors(self) -> np.ndarray:
        """What the other sensors cannot predict of each ``(M,)``, which is nearly its noise."""
        noise, few = self.scene.noise, self.most <= 2 * self.layout.sensors
        loading = 0.0
        if few:  # They leave directions empty by chance, which the weaker eigenvalues fill.
            rank = min(int(self.most), len(noise))
            levels = np.linalg.eigvalsh(self.covariance)[::-1]
            loading = levels[rank // 2 : rank].mean() * rank / len(noise)
        precision = np.linalg.inv(self.covariance + loading * noise)
        usual = 1 if self.noise is None else np.linalg.inv(noise).diagonal().real
        return np.abs(usual / precision.diagonal().real)

    @cached_property
    def usual_floor(self) -> float:
        return float(np.sort(self.floors)[len(self.floors) // 2])

    @property
    def is_faint(self) -> bool:
        return self.usual_floor > _FAINT

    @cached_property
    def table(self) -> np.ndarray:
        """The parameters of the array and the noise at their starting values."""
        sensors, (fields, diffuse) = self.layout.sensors, self.layout.fields
        sizes = 1, sensors, sensors, sensors, diffuse, len(fields) - diffuse
        table = np.zeros((8, sum(sizes)))
        table[FAMILY] = np.repeat([-1, FLOORS, AMPLITUDES, PHASES, FIELD, CROSSTALK], sizes)
        table[REACH] = np.repeat([1.5, 1.5, 0.7, 0.7, np.inf, np.inf], sizes)
        table[VARIANCE, 1:], table[ANCHORED, 1:] = 1, 1
        table[LEAST], table[MOST] = -np.inf, np.inf
        table[VARIANCE, 0] = 9
        floors = np.log(self.floors)
        table[VALUE, 0] = floors.mean()
        table[VALUE, 1 : 1 + sensors] = floors - floors.mean()
        table[LEAST, 0] = min(floors.min() - 8, -20)
        return table

    @cached_property
    def source_table(self) -> np.ndarray:
        """The parameters ``(8, PER_SOURCE)`` of a far point source."""
        layout, table = self.layout, np.zeros((8, PER_SOURCE))
        table[FAMILY], table[LEAST], table[MOST] = -1, -np.inf, np.inf
        table[VARIANCE, : layout.axes] = ANGLE_PRIOR**2
        table[LEAST, : layout.axes], table[MOST, : layout.axes] = layout.bounds[:, : layout.axes]
        nearest = 1 / max(layout.radius, 0.1)
        table[REACH] = *3 * [0.7 / layout.sharpness], nearest / layout.sharpness, 1.5, 1.5, 1.5
        table[LEAST, SHRINKAGE:LOG_TAILS] = -1, 0, -25
        table[MOST, SHRINKAGE:LOG_TAILS] = 0.9, 0.8 * nearest, 2 * math.log(_WIDEST)
        # Between a source that moves evenly (0.4) and a Gaussian spread (1).
        table[ANCHORED, LOG_TAILS : LOG_POWER + 1], table[MEAN, LOG_TAILS] = 1, math.log(0.65)
        return table

    def point_sources(self, directions: np.ndarray, free_axis: int | None = None) -> np.ndarray:
        """Return the tables ``(8, K, PER_SOURCE)`` of sources, with one more coordinate free."""
        tables = np.repeat(self.source_table[:, None], len(directions), axis=1)
        tables[VALUE, :, :4] = directions
        for axis in {free_axis, CURVATURE if self.layout.ranged else None} - {None}:
            tables[VARIANCE, :, axis] = (
                0.15 / self.layout.radius if axis == CURVATURE else 0.2
            ) ** 2
        return tables
