"""What the fit needs to know of an array and its grid, in NumPy."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torchdoa.dictionaries import Cover, SteeringDictionary

# Neighbouring channels of a receiver share noise with one of these correlations, or a blend.
_CROSSTALK = 0.35, 0.6, 0.8
# Trial values of 1 - cos(elevation). A negative one means that the wavelength is wrong.
_SHRINKAGES = -0.45, -0.3, -0.15, 0.1, 0.2, 0.35, 0.5, 0.65
# Scans keep at most this many responses' entries.
_MOST_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class Layout:
    """A direction is (azimuth, elevation, shrinkage, curvature): radians, and 1 / wavelengths."""

    rates: np.ndarray  # (Q, 4), those of the manifold, about its centroid
    origin: np.ndarray  # (4,), what was taken from them
    mixing: np.ndarray  # (M, Q), or (0, 0) for none
    directions: np.ndarray  # (N, 4), which cover the view evenly
    view: float  # the radians, or steradians, of that view
    bounds: np.ndarray  # (2, 2): the lowest and highest direction, infinite where there is no edge
    axes: int  # 1 for the azimuth alone, 2 with the elevation
    ranged: bool = False  # whether ranges are wanted
    _derived: dict = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, dictionary: SteeringDictionary, even: Cover) -> "Layout":
        manifold, points = dictionary.array.manifold(), dictionary.points
        rates = manifold.rates.cpu().numpy(force=True)
        origin = np.r_[manifold.centroid.cpu().numpy(force=True), rates[:, 3].mean()]
        mixing = (
            np.zeros((0, 0)) if manifold.mixing is None else manifold.mixing.cpu().numpy(force=True)
        )
        azimuths = points.angles.double().cpu().numpy(force=True)
        heights = (
            0 * azimuths if points.elevations is None else points.elevations.cpu().numpy(force=True)
        )
        grid = np.radians(np.c_[azimuths, heights][: points.directions])
        bounds = np.array([grid.min(0), grid.max(0)])
        axes, ranged = 1 + (points.elevations is not None), points.range_axis is not None
        view = float(np.maximum(np.ptp(bounds, axis=0)[:axes], 0.01).prod())
        if points.start is not None:
            bounds[:, 0] = -np.inf, np.inf
        directions = np.pad(np.radians(even.places), ((0, 0), (0, 4 - even.places.shape[1])))
        mixing = np.array(mixing, complex, order="C")
        return cls(rates - origin, origin, mixing, directions, view, bounds, axes, ranged)

    @cached_property
    def sensors(self) -> int:
        return len(self.mixing) or len(self.rates)

    @property
    def searched(self) -> list[int]:
        """The coordinates of a direction that are reported."""
        return [0, 1][: self.axes] + [3] * self.ranged

    def of_sensors(self, kept: np.ndarray) -> "Layout":
        """Return the layout of the sensors in the mask ``kept``, about the same origin."""
        if kept.all():
            return self
        if (key := kept.tobytes()) not in self._derived:
            if len(self._derived) > 32:
                self._derived.clear()
            name = "mixing" if len(self.mixing) else "rates"
            self._derived[key] = replace(self, **{name: getattr(self, name)[kept]})
        return self._derived[key]

    def behind(self, matrix: np.ndarray) -> "Layout":
        """Return the layout of the channels that ``matrix`` ``(M, M)`` makes of the sensors."""
        return replace(self, mixing=matrix @ self.mixing if len(self.mixing) else matrix)

    def responses(self, directions: np.ndarray) -> np.ndarray:
        """Return ``(..., K, M)`` for ``directions`` ``(..., K, 4)``."""
        azimuth, elevation, shrinkage, curvature = (directions[..., n] for n in range(4))
        flat, where = np.cos(elevation) * (1 - shrinkage), np.empty(directions.shape)
        where[..., 0], where[..., 1] = flat * np.cos(azimuth), flat * np.sin(azimuth)
        where[..., 2], where[..., 3] = np.sin(elevation), azimuth
        phase = where @ self.rates.T
        distance = 1.0
        if curvature.any():
            bend = curvature[..., None] / (2 * math.pi)
            lead = 2 * phase - bend * np.square(self.rates[:, :3]).sum(1)
            distance = np.sqrt(np.maximum(1 - bend * lead, 1e-4))
            phase = lead / (1 + distance)
        waves = np.empty(phase.shape, complex)
        waves.real, waves.imag = np.cos(phase) / distance, np.sin(phase) / distance
        return waves @ self.mixing.T if len(self.mixing) else waves

    def phase_at_centroid(self, directions: np.ndarray) -> np.ndarray:
        """Return the factors ``(K,)`` that take ``responses`` to those of the array."""
        return replace(self, rates=self.origin[None], mixing=self.mixing[:0]).responses(
            directions * [1, 1, 0, 0]
        )[:, 0]

    def turns(self, directions: np.ndarray, axis: int = 0) -> np.ndarray:
        """Return how fast each sensor's phase turns along a coordinate, less the mean of all."""
        pair = np.array([directions, directions])
        step = 1e-4 / (1 + self.radius**2)
        pair[1, ..., axis] += step
        here, there = self.responses(pair)
        turns = np.angle(there * here.conj()) / step
        return turns - turns.sum(-1, keepdims=True) / self.sensors

    @cached_property
    def moments(self) -> np.ndarray:
        """The ``(3, 3)`` map from a change of unit vector to rms radians on each principal axis."""
        variances, axes = np.linalg.eigh(np.cov(self.rates[:, :3].T, bias=True))
        return axes * np.sqrt(np.abs(variances))

    @cached_property
    def extents(self) -> np.ndarray:
        """The rms radians of phase across the array's principal axes, ascending, ``(3,)``."""
        return np.linalg.norm(self.moments, axis=0)

    @cached_property
    def sharpness(self) -> float:
        """The rms rate, per radian, at which the response turns where it turns fastest."""
        probes = self.directions[:: max(1, len(self.directions) // 16)]
        return max(float(self.turns(probes).std(1).max()), 0.1)

    def sharpness_at(self, azimuth: float, elevation: float) -> float:
        """Return that rate, per radian of azimuth, at one direction."""
        if not self.radius or self.axes == 2:
            return self.sharpness * max(math.cos(elevation), 0.2)
        (xx, xy), (_, yy) = self._horizontal
        sine, cosine = math.sin(azimuth), math.cos(azimuth)
        return math.sqrt(abs(xx * sine**2 - 2 * xy * sine * cosine + yy * cosine**2))

    @cached_property
    def _horizontal(self) -> list[list[float]]:
        return (self.moments @ self.moments.T)[:2, :2].tolist()

    @cached_property
    def radius(self) -> float:
        """From the centroid to the farthest sensor, in wavelengths; 0 for a measured array."""
        return float(np.linalg.norm(self.rates[:, :3], axis=1).max()) / (2 * math.pi)

    @property
    def is_narrowed(self) -> bool:
        """Whether the grid leaves out a good part of the half plane that even a line sees."""
        return bool(np.ptp(self.bounds[:, 0]) < 0.9 * math.pi)

    @property
    def is_line(self) -> bool:
        return bool(self.extents[1] <= 0.02 * self.extents[2])

    @property
    def is_level(self) -> bool:
        return bool(self.rates[:, 2].std() <= 0.02 * self.extents[2])

    @cached_property
    def atoms(self) -> np.ndarray:
        """The responses ``(N, M)`` in those directions."""
        return self.responses(self.directions)

    def candidates(self, axis: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the directions and responses, at trial values of one more coordinate."""
        if axis is None and not self.ranged:
            return self.directions, self.atoms
        axis = 3 if axis is None else axis
        if axis not in self._derived:
            if axis == 3:
                # Steps of a radian of phase at the edge, or less, up to a source one aperture away.
                steps = max(4, math.ceil(math.pi * self.radius / 2))
                trials = np.linspace(0, 1 / (2 * self.radius), steps + 1)[1:]
            elif axis == 2:
                trials = np.array(_SHRINKAGES)
                trials = np.interp(np.arange(0, 7.01, min(1, 1.5 / self.radius)), range(8), trials)
            else:
                trials = np.radians(np.arange(-60, 61, 10.0))
            trials = np.r_[0, trials[:: 1 + len(trials) * self.atoms.size // _MOST_ENTRIES]]
            # A start need only lie within the main lobe.
            stride = 3 if self.axes == 1 else 1
            directions = np.repeat(self.directions[None, ::stride], len(trials), axis=0)
            directions[..., axis] += trials[:, None]
            directions = directions.reshape(-1, 4)
            self._derived[axis] = directions, self.responses(directions)
        return self._derived[axis]

    @cached_property
    def fields(self) -> tuple[np.ndarray, int]:
        """The covariances ``(J, M, M)`` that coloured noise is a sum of, and how many are fields.

        A diffuse field is a Fourier series in the azimuth whose terms are expected to halve, and
        a part that comes from the whole sphere. Crosstalk follows.
        """
        azimuths = np.linspace(0, 2 * math.pi, 32 + int(8 * self.sharpness), endpoint=False)
        ring = self.responses(np.pad(azimuths[:, None], ((0, 0), (0, 3))))
        ring /= np.sqrt(np.mean(np.abs(ring) ** 2) * len(ring))
        harmonics = range(1, min(max(4, self.sensors // 2), 8) + 1)
        densities = [np.ones_like(azimuths)]
        densities += [
            1.6 * 0.5**n * wave(n * azimuths) for n in harmonics for wave in (np.cos, np.sin)
        ]
        fields = [(ring.T * density) @ ring.conj() for density in densities]
        if self.radius:
            distances = np.linalg.norm(self.rates[:, None, :3] - self.rates[:, :3], axis=2)
            sphere = np.sinc(distances / math.pi)
            fields.append(
                self.mixing @ sphere @ self.mixing.conj().T if len(self.mixing) else sphere
            )
        # On a line, and on a small array, many of these are alike.
        flat = np.array(fields, complex).reshape(len(fields), -1).view(float)
        strengths, rotation = np.linalg.eigh(flat @ flat.T)
        distinct = (rotation.T @ flat)[strengths > 1e-5 * strengths[-1]].view(complex)
        lags = np.abs(np.subtract.outer(*2 * [np.arange(self.sensors)])).ravel()
        rows = [*distinct, *(correlation**lags for correlation in _CROSSTALK)]
        return np.array(rows).reshape(-1, self.sensors, self.sensors), len(distinct)
