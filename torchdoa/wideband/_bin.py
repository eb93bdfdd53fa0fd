"""One frequency bin: which of its cells vote, for what, and how strongly."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, Manifold
from torchdoa.dictionaries import squared_magnitude
from torchdoa.estimates import Estimate, Estimator

_CELL_FRAMES = 4  # the snapshots of one narrowband problem
_VOTING_SHARE = 0.25
_MOST_RISE = 30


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


class Bin(nn.Module):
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

    def forward(self, frames: Tensor) -> tuple[Estimate, Tensor]:
        """Return the estimates and weights ``(B, cells)`` of the votes in ``(B, M, frames)``."""
        manifold = self.array.manifold()
        cells, rise = _clearest_cells(manifold.mix(frames))
        found = self.solver(cells, 1)
        steering = manifold.response(found.angles, found.elevations)
        beam = squared_magnitude(steering.mH @ cells).sum((2, 3))
        explained = beam / (_energy(steering) * _energy(cells))
        return found, (rise.clamp(max=_MOST_RISE).sqrt() / (1.02 - explained)).nan_to_num()


def beamwidth(array: Array) -> float:
    return math.degrees(1 / array.aperture)


def _models(
    array: Array, needs_elevation: bool, most_points: int
) -> Iterator[tuple[Array, dict[str, Any]]]:
    """Yield arrays with the arguments of their dictionaries, the best first."""
    whitened, (low, high) = _Whitened(array), array.field_of_view
    if needs_elevation:
        yield whitened, {"elevations": "auto"}
        return
    # A source above the array has shorter delays than any in its plane, and would be misplaced.
    count = math.ceil(90 / min(10, beamwidth(array) / 3))
    # Only a level array cannot tell up from down.
    lowest = 0 if array.coordinates[:, 2].std() < 0.01 * array.aperture else -count
    if high - low == 360 and 8 * count * (count + 1 - lowest) <= most_points:
        azimuths = [step * 45 / count for step in range(8 * count)]
        heights = [step * 90 / count for step in range(lowest, count + 1)]
        yield whitened, {"grid": azimuths, "elevations": heights}
    yield whitened, {}
    yield array, {}


def _clearest_cells(frames: Tensor) -> tuple[Tensor, Tensor]:
    """Return the cells that vote, ``(B, cells, M, 4)``, and the factors by which they rose."""
    cells = frames.unfold(2, min(_CELL_FRAMES, frames.shape[2]), _CELL_FRAMES // 2).transpose(1, 2)
    energy = _energy(cells)
    # Dividing first keeps fourth powers of the samples within range.
    purity = _energy(cells.mH @ cells / energy[..., None, None])
    # Sound that has just begun has had no time to be reflected. Neighbouring cells overlap by half.
    earlier = (torch.arange(energy.shape[1], device=energy.device) - 2).clamp(min=0)
    rise = (energy / energy[:, earlier]).clamp(max=1e4)
    clarity = (rise.sqrt() / (1.01 - purity)).nan_to_num()
    chosen = clarity.topk(math.ceil(_VOTING_SHARE * clarity.shape[1])).indices
    return cells.take_along_dim(chosen[..., None, None], dim=1), rise.gather(1, chosen)


def _energy(matrices: Tensor) -> Tensor:
    return squared_magnitude(matrices).sum((-2, -1))
