"""The time-frequency cells that one source dominates, and the wave in each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdoa.dictionaries import squared_magnitude
from torchdoa.wideband._space import Space, waves
from torchdoa.wideband._spectra import Spectra, whitener

_CELL_FRAMES = 4
_VOTING_SHARE = 0.2
# The noise and echo in a clear cell lie about this factor under the bin's mean power.
_CLEAR_CELL_GAIN = 4
_SCAN_ENTRIES = 2**17  # cells times waves at once, which stay in the cache


class Cells(NamedTuple):
    """C cells in each bin of the band."""

    values: Tensor  # (F, C, M, 4), each of any scale
    rise: Tensor  # (F, C), the energy over that of the cell before
    energy: Tensor  # (F, C)

    def select(self, *index: Tensor | slice) -> "Cells":
        return Cells(*(part[index] for part in self))


def clearest_cells(frames: Tensor, unit: float, spectra: Spectra) -> Cells:
    """Return the cells of ``(F, M, frames)`` that are nearest to rank one and rise the most."""
    size, hop = _CELL_FRAMES, _CELL_FRAMES // 2
    frames = nn.functional.pad(frames, (0, max(0, size - frames.shape[2])))
    whitened = torch.zeros_like(frames)
    mixing = _whitening(spectra) * (spectra.scales * unit)[:, None].float()
    whitened[spectra.kept] = mixing @ frames[spectra.kept]
    powers = squared_magnitude(whitened).sum(1)
    energy = powers.unfold(1, size, hop).sum(2)
    # The squared norm of each cell's Gram matrix, summed along its diagonals.
    purity = powers.square().unfold(1, size, hop).sum(2)
    for lag in range(1, size):
        products = squared_magnitude((whitened[..., lag:] * whitened[..., :-lag].conj()).sum(1))
        purity += 2 * products.unfold(1, size - lag, hop).sum(2)
    # Sound that has just begun has had no time to be reflected. Neighbouring cells overlap by half.
    rise = (energy / energy[:, (torch.arange(energy.shape[1]) - 2).clamp(min=0)]).clamp(max=1e4)
    clarity = (rise.sqrt() / (1.01 - purity / energy.square())).nan_to_num()
    chosen = clarity.topk(math.ceil(_VOTING_SHARE * clarity.shape[1]), sorted=False).indices
    values = frames.mT.unfold(1, size, hop)[torch.arange(len(frames))[:, None], chosen]
    energy = squared_magnitude(values).sum((2, 3)).double() * unit**2
    return Cells(values, rise.gather(1, chosen).nan_to_num(), energy)


class Beams:
    """Steers at the whitened cells ``(F, C, M, 4)`` of the bins that ``spectra`` kept.

    Attributes:
        purity: ``(F, C)`` the share of each cell's energy in its principal vector.
    """

    def __init__(self, cells: Tensor, spectra: Spectra) -> None:
        self.spectra, self._mixing = spectra, _whitening(spectra).mT
        gains = (spectra.scales / spectra.scales.amax(1, keepdim=True)).float()
        self.cells = _unit_length((cells.mT * gains[:, None, None]).flatten(2)).view_as(cells.mT)
        whitened = (self.cells.flatten(1, 2) @ self._mixing).view_as(self.cells)
        whitened = _unit_length(whitened.flatten(2)).view_as(whitened)
        # A clear cell is close to rank one, so two power iterations find its principal vector.
        principal = whitened[:, :, -1] + 1e-3 * whitened[:, :, 0]
        for _ in range(2):
            weights = (whitened.conj() * principal[:, :, None]).sum(3, keepdim=True)
            principal = _unit_length((whitened * weights).sum(2))
        self.purity = squared_magnitude((whitened.conj() * principal[:, :, None]).sum(3)).sum(2)
        self._principal = principal * self.purity.sqrt()[..., None]

    def explained(self, vectors: Tensor) -> Tensor:
        """Return the share ``(F, C)`` of each cell's energy in its own wave ``(F, C, 3)``."""
        return squared_magnitude((self._steering(vectors).conj() * self._principal).sum(2))

    def explained_by_each(self, vectors: Tensor) -> Tensor:
        """Return the share ``(F, C, K)`` of each cell's energy in each of the waves ``(K, 3)``."""
        return squared_magnitude(self._principal @ self._steering(vectors).mH)

    def best_waves(self, space: Space) -> Tensor:
        """Return the wave ``(F, C, 3)`` that explains most of each cell: a scan, and one step."""
        scan = space.scan.float()
        bins, cells, sensors = self._principal.shape
        # Real products with both of these give the real and imaginary parts of each beam.
        rows = torch.view_as_real(torch.stack([self._principal, 1j * self._principal], 2))
        rows = rows.view(bins, 2 * cells, 2 * sensors)
        size = max(1, _SCAN_ENTRIES // len(scan))
        index = torch.empty(bins, cells, dtype=torch.long)
        for group in torch.arange(bins).split(max(1, size // max(cells, sensors))):
            steering = _unit_length(waves(self.spectra.rates[group], scan) @ self._mixing[group])
            columns = torch.view_as_real(steering).flatten(2).mT
            for first in range(0, cells, size):
                parts = (rows[group, 2 * first : 2 * (first + size)] @ columns).square_()
                # NumPy's argmax is several times faster than torch's.
                best = (parts[:, ::2] + parts[:, 1::2]).numpy().argmax(2)
                index[group, first : first + size] = torch.from_numpy(best)
        return self._stepped(scan[index], space)

    def mended(self, vectors: Tensor) -> Tensor:
        """Return cells ``(F, C, M, 4)`` in which a noisy sensor leans towards the cell's wave."""
        trust = (1 / (1 + self.spectra.excess.float()))[:, None, None]
        steering = waves(self.spectra.rates, vectors)[:, :, None]
        amplitude = (trust * steering.conj() * self.cells).sum(3, True) / trust.sum(3, True)
        return (trust * self.cells + (1 - trust) * amplitude * steering).mT

    def _steering(self, vectors: Tensor) -> Tensor:
        return _unit_length(waves(self.spectra.rates, vectors) @ self._mixing)

    def _stepped(self, vectors: Tensor, space: Space) -> Tensor:
        """Take a Gauss-Newton step. Phases are linear in the vectors, so one is enough."""
        plain, tangents = waves(self.spectra.rates, vectors), space.tangents(vectors)
        shape = *tangents.shape[:3], -1
        slopes = (tangents.flatten(1, 2) @ self.spectra.rates.float().mT).view(shape)
        changes = ((1j * plain[:, :, None] * slopes).flatten(1, 2) @ self._mixing).view(shape)
        steering = plain @ self._mixing
        dual = steering.conj() / squared_magnitude(steering).sum(2, keepdim=True)
        changes = changes - steering[:, :, None] * (dual[:, :, None] * changes).sum(3, keepdim=True)
        target = self._principal / (dual * self._principal).sum(2, keepdim=True)
        gradient = (changes.conj() * target[:, :, None]).sum(3).real
        parts = torch.view_as_real(changes).flatten(3)
        curvature = (parts[:, :, None] * parts[:, :, :, None]).sum(4)
        curvature.diagonal(0, 2, 3).mul_(1.001).add_(1e-12)
        step = torch.linalg.solve(curvature, gradient).nan_to_num().clamp(-space.step, space.step)
        return space.settle(vectors + (step[..., None] * tangents).sum(2))


def _whitening(spectra: Spectra) -> Tensor:
    """Return the filters ``(F, M, M)`` that whiten equal parts of diffuse echo and sensor noise.

    Echo is coherent between close sensors, and would otherwise pull sources towards broadside.
    """
    noise = torch.diag_embed(1 + _CLEAR_CELL_GAIN * spectra.excess)
    return whitener(spectra.diffuse + noise).to(torch.complex64)


def _unit_length(vectors: Tensor) -> Tensor:
    parts = torch.view_as_real(vectors.contiguous()).flatten(-2)
    scaled = parts * parts.square().sum(-1, keepdim=True).clamp(min=1e-36).rsqrt()
    return torch.view_as_complex(scaled.unflatten(-1, (-1, 2)))
