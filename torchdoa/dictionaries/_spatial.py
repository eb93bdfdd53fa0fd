"""What the dictionaries built on an array share."""

import copy
import warnings
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, Manifold, Subarray, unit_vectors
from torchdoa.checks import Values, callers_level
from torchdoa.dictionaries._grid import Elevations, Ranges, search_grid
from torchdoa.dictionaries._samples import Data, Samples
from torchdoa.dictionaries.dictionary import Dictionary

Parent = TypeVar("Parent", bound=nn.Module)

# Directions whose unit responses have this inner product respond alike.
_ALIKE = 0.998
# A large array is first screened on so many of its sensors, where such a pair still reaches this.
_SCREENED_SENSORS, _ALIKE_ON_SOME = 32, 0.95


class SpatialDictionary(Dictionary):
    """A dictionary with one column for each direction of a grid."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "columns" in vars(cls) and "columns_for" not in vars(cls):
            raise TypeError(
                f"{cls.__name__} changes columns() alone, but sources are also fitted between "
                "grid points: override columns_for instead, or subclass Dictionary"
            )

    def __init__(
        self,
        array: Array,
        grid: Values | None,
        elevations: Elevations,
        rows: int,
        ranges: Ranges = None,
    ) -> None:
        super().__init__(search_grid(array, grid, elevations, ranges), array.sensors, rows)
        self.array = array
        self._warn_if_ambiguous()

    @property
    def elevations(self) -> Tensor | None:
        """The elevation of each column, ``(N,)``, in a two-dimensional search."""
        return self.points.elevations

    @property
    def ranges(self) -> Tensor | None:
        """The range of each column, ``(N,)``, in a search of the near field."""
        return self.points.ranges

    def columns(self) -> Tensor:
        return self.columns_for(self.grid, self.elevations, self.points.inverse_ranges)

    def columns_at(self, index: Tensor, angles: Tensor, elevations: Tensor | None) -> Tensor:
        inverse = self.points.inverse_ranges
        return self.columns_for(angles, elevations, None if inverse is None else inverse[index])

    def columns_for(
        self, angles: Tensor, elevations: Tensor | None, inverse_ranges: Tensor | None = None
    ) -> Tensor:
        elevations = None if elevations is None else elevations.double()
        curvatures = None
        if inverse_ranges is not None:
            curvatures = self.array.wavelength * inverse_ranges.double()
        return self.array.manifold().response(angles.double(), elevations, curvatures)

    def check(self, data: Data) -> tuple[Samples, torch.Size]:
        samples, shape = super().check(data)
        if not samples.values.is_complex():
            warnings.warn(
                "the snapshots are real-valued, so each source also appears at its mirror image: "
                "pass complex (IQ or analytic) samples",
                stacklevel=callers_level(),
            )
        return samples, shape

    def of_sensors(self, kept: list[int]) -> "SpatialDictionary":
        """Return the dictionary of some of the sensors, on the same grid."""
        twin = with_module(self, "array", Subarray(self.array, kept))
        is_square = self._rows != self.sensors
        vars(twin).update(sensors=len(kept), _rows=len(kept) ** (1 + is_square))
        vars(twin).pop("max_sources", None)
        return twin

    def require_own_response(self, method: str) -> None:
        """Refuse a ``method`` that takes its atoms from the array, if the columns are others."""
        if self.is_custom:
            raise ValueError(
                f"{method} takes its responses from the array, and would ignore the columns of "
                f"{type(self).__name__}: describe them with a CalibratedArray or a MeasuredArray, "
                "or use a solver on the grid"
            )

    def _describe(self, index: Tensor) -> str:
        height = "" if self.elevations is None else f", elevation {self.elevations[index]:g}"
        return f"azimuth {self.grid[index]:g}{height}"

    def _matches(self, manifold: Manifold, probes: Tensor, points: Tensor) -> Tensor:
        """Return |a^H b| of the unit plane waves at two sets of grid points."""

        def waves(index: Tensor) -> Tensor:
            heights = None if self.elevations is None else self.elevations[index].double()
            response = manifold.response(self.grid[index].double(), heights)
            return nn.functional.normalize(response, dim=0)

        adjoint, groups = waves(probes).mH, points.split(max(1, 2**18 // len(manifold.rates)))
        return torch.cat([(adjoint @ waves(group)).abs() for group in groups], dim=1)

    @torch.no_grad()
    def _warn_if_ambiguous(self) -> None:
        """Warn if a probe direction matches a distant one, with a worse match in between."""
        size, lines = self.points.directions, self.points.lines
        heights = None if self.elevations is None else self.elevations[:size]
        vectors = unit_vectors(self.grid[:size], heights)
        probes = torch.linspace(0, size - 1, 23, device=vectors.device).long()
        distant = (vectors[probes] @ vectors.T).clamp(-1, 1).acos().rad2deg() > 15
        here, there = self.points.edges[:, (self.points.edges < size).all(0)]
        points, manifold = torch.arange(size, device=vectors.device), self.array.manifold()
        if self.sensors > 2 * _SCREENED_SENSORS and manifold.mixing is None:
            some = torch.randperm(self.sensors, generator=torch.Generator().manual_seed(0))
            screen = Manifold(manifold.rates[some[:_SCREENED_SENSORS]])
            suspect = ((self._matches(screen, probes, points) > _ALIKE_ON_SOME) & distant).any(0)
            points = points[suspect]
        match = torch.zeros_like(distant, dtype=torch.float64)
        match[:, points] = self._matches(manifold, probes, points)
        best_neighbour = torch.zeros_like(match).scatter_reduce(
            1, here.expand(len(probes), -1), match[:, there], "amax"
        )
        # A lobe cut off by the edge of the grid is no second direction.
        inside = (lines != self.points.twins).flatten(0, 1).all(0)[:size]
        alias = (match > _ALIKE) & (match >= best_neighbour) & distant & inside
        if alias.any():
            probe, point = alias.nonzero()[0]
            pair = [self._describe(index) for index in (probes[probe], point)]
            warnings.warn(
                f"the array is ambiguous on this grid: it responds alike at {pair[0]} and at "
                f"{pair[1]} (a grating lobe or a mirror image), so a source may be reported at "
                "either. Narrow the grid, or space the sensors at most half a wavelength apart",
                stacklevel=2,
            )


def with_module(parent: Parent, name: str, child: nn.Module) -> Parent:
    """Return a twin of ``parent`` that shares all but one of its submodules."""
    twin = copy.copy(parent)
    vars(twin)["_modules"] = {**vars(parent)["_modules"], name: child}
    return twin


def check_array(array: object) -> Array:
    if not isinstance(array, Array):
        raise ValueError(f"expected an array such as ULA(8), not {type(array).__name__}")
    return array
