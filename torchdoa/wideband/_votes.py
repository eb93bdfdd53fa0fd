"""From the wave in each cell to the sources."""

import math

import torch
from torch import Tensor

from torchdoa.wideband._cells import Beams, Cells
from torchdoa.wideband._space import Sources, Space, is_clear_cut
from torchdoa.wideband._spectra import BIN_OVERLAP

_MOST_RISE = 30
_SEEDS = 192  # peaks are sought from this many votes, so one with 1 % of the weight is found
_CANDIDATES = 16
# Above the floor, a source has this share of the highest peak's votes, this share of all votes, and
# this many standard deviations. Most echoes have less, and most talkers more.
_SHARE_OF_HIGHEST = 0.06
_SHARE_OF_ALL = 0.02
_LEAST_DEVIATIONS = 3.0
# Early echoes move the votes of all bins alike, which their scatter does not show. This factor on
# the standard errors was fitted on simulated rooms.
_ECHO_WIDENING = 1.8
_PURE_WAVE = 0.93  # of a cell's energy, more than a wave explains of noise by chance
_ALIAS_BEAMS = 0.7  # a wave that fits a cell from this many beamwidths away is a grating lobe


def count_votes(
    cells: Cells, beams: Beams, vectors: Tensor, space: Space, num_sources: int | None
) -> tuple[Sources, float]:
    """Return the peaks among the cells' waves ``(F, C, 3)``, and how distinct the highest is.

    That is its height in standard deviations, or 0 unless its cells are nearly pure plane waves.

    Each peak in turn takes away all the cells that it explains about as well as their own waves
    do. So a source takes its grating lobes with it, and the skirts of its peak.
    """
    explained = beams.explained(vectors)
    apertures = (beams.spectra.frequencies * 2 * space.delays.norm(dim=1).max()).float()[:, None]
    # Past half a wavelength, a larger aperture makes echoes as much sharper as sources.
    weights = (
        cells.rise.clamp(max=_MOST_RISE) ** 0.75 / (1.02 - explained) * apertures.clamp(max=0.5)
    )
    if space.azimuth_only:
        weights = weights * vectors[..., :2].norm(dim=2)  # the zenith has no azimuth
    weights = weights.where(explained > 0, 0).flatten()
    votes = vectors.flatten(0, 1)
    places = space.places(votes)

    centres = _peaks(votes, weights, space, max(_CANDIDATES, 2 * (num_sources or 0)))
    near = _bumps(space.places(centres), places)
    whole = _with_elevations(near * weights, votes, space) if space.azimuth_only else centres
    unexplained = 1 - beams.explained_by_each(whole)
    fits = (unexplained <= 1.5 * (1 - explained[..., None]) + 0.03).flatten(0, 1).T
    distances = torch.cdist(whole, votes) * apertures.expand_as(explained).flatten()
    aliases = fits & (distances > _ALIAS_BEAMS)
    support = near.maximum(aliases.float())
    taken = fits | (near > math.exp(-2))
    everywhere = space.scan.float()
    background = _bumps(space.places(everywhere[:: 1 + len(everywhere) // 64]), places)

    left, shares, heights, spreads = weights, [], [], []
    waiting, order = torch.ones(len(centres)), []
    for _ in centres:
        best = int(((support @ left + 1e-30) * waiting).argmax())
        shares.append(near[best] * left)
        heights.append(shares[-1].sum() - (background @ left).median())
        spreads.append(shares[-1].norm())
        order.append(best)
        waiting[best], left = 0, left * ~taken[best]
    ranked, height = torch.tensor(order), torch.stack(heights)
    least = max(_SHARE_OF_HIGHEST * float(height.max()), _SHARE_OF_ALL * float(weights.sum()))
    margins = (height / (_LEAST_DEVIATIONS * torch.stack(spreads)).clamp(min=least)).nan_to_num()
    counted = (margins >= 1).cumprod(0).bool()
    allowed = space.is_searched(centres[ranked].double()) & (torch.stack(spreads) > 0)
    chosen = (allowed & counted if num_sources is None else allowed).nonzero()[:num_sources, 0]

    sources = ranked[chosen]
    ghosts = aliases[sources].any(0) & (near[sources] < math.exp(-2)).all(0)
    spectrum = _tally(space.places(space.grid.float()), places, weights * ~ghosts)
    members = torch.stack(shares)[chosen].view(len(chosen), *explained.shape)
    energies = (support[sources].view_as(members) * cells.energy).sum(2)
    found = centres[sources]
    deviations = _deviations(found, members, vectors, space)
    whole = whole[sources].double()
    # Between two sensors, any phase is that of some wave.
    is_pure = (~beams.spectra.dead).sum() > 2 and shares[
        0
    ] @ explained.flatten() > _PURE_WAVE * shares[0].sum()
    peaks = Sources(
        _raised(found.double(), whole) if space.azimuth_only else whole,
        deviations * (whole[:, None, :2].norm(dim=2, keepdim=True) if space.azimuth_only else 1),
        (energies / energies.sum(0)).nan_to_num(),
        members.sum(2).double(),
        spectrum,
        is_clear_cut(margins * allowed, chosen),
    )
    return peaks, float(heights[0] / spreads[0]) if is_pure else 0.0


def _peaks(votes: Tensor, weights: Tensor, space: Space, most: int) -> Tensor:
    """Return the highest peaks ``(K, 3)`` of the smoothed votes, by mean shift."""
    seen, places, total = space.visible(votes), space.places(votes), weights.double().cumsum(0)
    marks = (torch.arange(_SEEDS + most) + 0.5) / (_SEEDS + most) * total[-1]
    seeds = torch.searchsorted(total, marks).clamp(max=len(votes) - 1).unique()
    heights = _tally(places[seeds], places, weights)
    seeds = seeds[heights.argsort(descending=True)]
    beaten = (torch.cdist(places[seeds], places[seeds]) < 1.5).tril(-1).any(1)
    centres = seen[seeds[~beaten][:most]]
    for _ in range(4):
        pull = _bumps(space.places(centres), places) * weights
        centres = pull @ seen / pull.sum(1, keepdim=True).clamp(min=1e-30)
    return space.visible(centres) if space.azimuth_only else space.settle(centres)


def _with_elevations(members: Tensor, votes: Tensor, space: Space) -> Tensor:
    """Return the commonest wave among the heaviest votes ``(K, votes)`` for each azimuth."""
    heaviest = members.topk(min(64, members.shape[1]))
    vectors = votes[heaviest.indices]
    scaled = vectors / (1.7 * space.blur)
    pull = _bumps(scaled, scaled) * heaviest.values[:, None]
    pull = pull[torch.arange(len(pull)), pull.sum(2).argmax(1), None]
    return space.settle((pull @ vectors)[:, 0] / pull.sum(2).clamp(min=1e-30))


def _raised(level: Tensor, whole: Tensor) -> Tensor:
    """Return the azimuths of ``level`` at the elevations of ``whole``."""
    return level * whole[:, :2].norm(dim=1, keepdim=True) + whole * whole.new_tensor([0, 0, 1])


def _deviations(centres: Tensor, members: Tensor, vectors: Tensor, space: Space) -> Tensor:
    """Return ``(K, 3, 3)`` from how far the bins disagree, since a bin's cells share echoes."""
    offsets = space.visible(vectors) - centres[:, None, None]
    squared = (space.places(vectors) - space.places(centres)[:, None, None]).square().sum(3)
    # A peak of scattered votes is flatter than a bump, so the same pull moves it further.
    dimensions = 1 if space.azimuth_only else 2
    stiffness = (members * (1 - squared / dimensions)).sum((1, 2))
    stiffness = stiffness.maximum(0.1 * members.sum((1, 2)))[:, None, None]
    by_cell = members[..., None] * offsets / stiffness[..., None]
    by_bin, by_cell = by_cell.sum(2).double(), by_cell.flatten(1, 2).double()
    # The sum over few bins is too small, as in a tone, where the cells' own scatter takes over.
    variances, axes = torch.linalg.eigh(BIN_OVERLAP * by_bin.mT @ by_bin + by_cell.mT @ by_cell)
    return _ECHO_WIDENING * (axes * variances.clamp(min=0).sqrt()[:, None]).mT


def _tally(points: Tensor, places: Tensor, weights: Tensor) -> Tensor:
    parts = points.split(max(1, 2**18 // len(places)))
    return torch.cat([_bumps(part, places) @ weights for part in parts])


def _bumps(points: Tensor, places: Tensor) -> Tensor:
    # The floor keeps exp clear of denormal numbers, which are slow.
    return torch.cdist(points, places).square_().mul_(-0.5).clamp_(min=-30).exp_()
