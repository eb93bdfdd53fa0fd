"""What the dictionaries built on an array share."""

import copy
import warnings
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, Subarray, unit_vectors
from torchdoa.checks import Values
from torchdoa.dictionaries._grid import Elevations, search_grid
from torchdoa.dictionaries._samples import Data, Samples
from torchdoa.dictionaries.dictionary import Dictionary

Parent = TypeVar("Parent", bound=nn.Module)


class SpatialDictionary(Dictionary):
    """A dictionary with one column for each direction of a grid."""

    def __init__(
        self, array: Array, grid: Values | None, elevations: Elevations, rows: int
    ) -> None:
        super().__init__(search_grid(array, grid, elevations), array.sensors, rows)
        self.array = array
        self._warn_if_ambiguous()

    @property
    def elevations(self) -> Tensor | None:
        """The elevation of each column, ``(N,)``, in a two-dimensional search."""
        return self.points.elevations

    def columns(self) -> Tensor:
        return self.columns_for(self.grid, self.elevations)

    def columns_at(self, index: Tensor, angles: Tensor, elevations: Tensor | None) -> Tensor:
        return self.columns_for(angles, elevations)

    def columns_for(self, angles: Tensor, elevations: Tensor | None) -> Tensor:
        elevations = None if elevations is None else elevations.double()
        return self.array.manifold().response(angles.double(), elevations)

    def check(self, data: Data) -> tuple[Samples, torch.Size]:
        samples, shape = super().check(data)
        if not samples.values.is_complex():
            warnings.warn(
                "the snapshots are real-valued, so each source also appears at its mirror image: "
                "pass complex (IQ or analytic) samples",
                stacklevel=5,
            )
        return samples, shape

    def of_sensors(self, kept: list[int]) -> "SpatialDictionary":
        """Return the dictionary of some of the sensors, on the same grid."""
        twin = with_module(self, "array", Subarray(self.array, kept))
        twin.sensors = len(kept)
        vars(twin).pop("max_sources", None)
        return twin

    def _describe(self, index: Tensor) -> str:
        height = "" if self.elevations is None else f", elevation {self.elevations[index]:g}"
        return f"azimuth {self.grid[index]:g}{height}"

    @torch.no_grad()
    def _warn_if_ambiguous(self) -> None:
        """Warn if a probe direction matches a distant one, with a worse match in between."""
        vectors = unit_vectors(self.grid, self.elevations)
        steering = SpatialDictionary.columns_for(self, self.grid, self.elevations)
        steering = nn.functional.normalize(steering, dim=0)
        probes = torch.linspace(0, len(vectors) - 1, 23, device=vectors.device).long()
        match = (steering[:, probes].mH @ steering).abs()
        distance = (vectors[probes] @ vectors.T).clamp(-1, 1).acos().rad2deg()
        here, there = self.points.edges
        best_neighbour = torch.zeros_like(match).scatter_reduce(
            1, here.expand(len(probes), -1), match[:, there], "amax"
        )
        # A lobe cut off by the edge of the grid is no second direction.
        inside = (self.points.lines[:, 0] != self.points.twins).all(0)
        inside &= (self.points.lines[:, 1] != self.points.twins).all(0)
        alias = (match > 0.998) & (match >= best_neighbour) & (distance > 15) & inside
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
