"""A narrowband solver of the user's choice, for the cells of one frequency bin."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, Manifold, unit_vectors
from torchdoa.estimates import Estimator


class _Whitened(Array):
    """An array behind the filter that whitens equal parts of diffuse echo and sensor noise.

    Echo is coherent between close sensors, and would otherwise pull sources towards broadside.
    """

    mixing: Tensor

    def __init__(self, array: Array) -> None:
        super().__init__(array.positions, array.wavelength)
        coherence = torch.sinc(2 * torch.cdist(self.coordinates, self.coordinates))
        values, vectors = torch.linalg.eigh(coherence)
        self.register_buffer("mixing", vectors * (values + 1).rsqrt() @ vectors.T)

    def manifold(self) -> Manifold:
        return Manifold(super().manifold().rates, self.mixing.to(torch.complex128))


class BinSolver(nn.Module):
    """The narrowband solver for ``array`` at one wavelength.

    Args:
        needs_elevation: whether the caller wants it, or only the azimuth.
        most_points: the largest grid to spend on an elevation that is not wanted.
    """

    def __init__(
        self,
        array: Array,
        solver: type[Estimator],
        settings: dict[str, Any],
        *,
        needs_elevation: bool,
        most_points: int,
    ) -> None:
        super().__init__()
        dictionary: Any = solver.dictionary_types[0]
        *preferred, plain = _models(array, needs_elevation, most_points)
        with warnings.catch_warnings():
            # Grating lobes move with the frequency, so their votes scatter.
            warnings.filterwarnings("ignore", "the array is ambiguous")
            for self.array, search in preferred:
                # Some solvers search one dimension only, or need an ideal line.
                with contextlib.suppress(ValueError):
                    self.solver = solver(dictionary(self.array, **search), **settings)
                    return
            self.array, search = plain
            self.solver = solver(dictionary(self.array, **search), **settings)

    def forward(self, cells: Tensor) -> Tensor:
        """Return the direction ``(C, 3)`` of each cell ``(C, M, L)``: zero where none is found."""
        cells = cells.to(self.array.positions.device, torch.complex128)
        found = self.solver(self.array.manifold().mix(cells), 1)
        return unit_vectors(found.angles, found.elevations)[:, 0].nan_to_num().float().cpu()


def _models(
    array: Array, needs_elevation: bool, most_points: int
) -> Iterator[tuple[Array, dict[str, Any]]]:
    """Yield arrays with the arguments of their dictionaries, the best first."""
    whitened, (low, high) = _Whitened(array), array.field_of_view
    if needs_elevation:
        yield whitened, {"elevations": "auto"}
        return
    # A source above the array has shorter delays than any in its plane, and would be misplaced.
    count = math.ceil(90 / min(10, math.degrees(1 / array.aperture) / 3))
    # Only a level array cannot tell up from down.
    lowest = 0 if array.coordinates[:, 2].std() < 0.01 * array.aperture else -count
    if high - low == 360 and 8 * count * (count + 1 - lowest) <= most_points:
        azimuths = [step * 45 / count for step in range(8 * count)]
        heights = [step * 90 / count for step in range(lowest, count + 1)]
        yield whitened, {"grid": azimuths, "elevations": heights}
    yield whitened, {}
    yield array, {}
