"""From the wave in each cell to the sources."""

import math

import torch
from torch import Tensor

from torchdoa.estimates import Doubt
from torchdoa.wideband._cells import Beams, Cells
from torchdoa.wideband._space import Sources, Space, count_doubts, in_parts
from torchdoa.wideband._spectra import BIN_OVERLAP

_MOST_RISE = 30  # a sound out of silence is no clearer than one that rises this much
_MODEL_ERROR = 0.02  # the share of a cell that a real array leaves unexplained at best
_AS_WELL = 1.5  # a wave fits a cell if it leaves at most this factor more than the best one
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
_PLANE_SHARE = 0.8  # of the purity of its cells. A wave explains less if the array is wrong.
_LOW_SHARE = 0.1  # of the strongest peak's share of votes under the aliasing frequency
_ALIAS_BEAMS = 0.7  # a wave that fits a cell from this many beamwidths away is a grating lobe
_SKIRT = math.exp(-2)  # a bump two widths from its centre


def count_votes(
    cells: Cells, beams: Beams, vectors: Tensor, space: Space, num_sources: int | None
) -> tuple[Sources, float]:
    """Return the peaks among the cells' waves ``(F, C, 3)``, and how distinct the highest is.

    That is its height in standard deviations, or 0 unless its cells are nearly pure plane waves.
    """
    explained, votes = beams.explained(vectors), vectors.flatten(0, 1)
    apertures = (beams.spectra.frequencies * 2 * space.delays.norm(dim=1).max()).float()[:, None]
    weights = _weights(cells.rise, explained, apertures, vectors, space).flatten()
    places = space.places(votes)

    centres = _peaks(votes, weights, space, max(_CANDIDATES, 2 * (num_sources or 0)))
    near = _bumps(space.places(centres), places)
    whole = _with_elevations(near * weights, votes, space) if space.azimuth_only else centres
    # A peak takes the cells that it explains about as well as their own waves do. So a source takes
    # its grating lobes with it, and the skirts of its peak.
    unexplained = 1 - beams.explained_by_each(whole)
    fits = (unexplained <= _AS_WELL * (1 + _MODEL_ERROR - explained[..., None])).flatten(0, 1).T
    distances = torch.cdist(whole, votes) * apertures.expand_as(explained).flatten()
    aliases = fits & (distances > _ALIAS_BEAMS)
    support = near.maximum(aliases.float())
    ranked, left = _take_in_turn(support, fits | (near > _SKIRT), weights)

    everywhere = space.places(space.scan[:: 1 + len(space.scan) // 64].float())
    own = near[ranked] * left
    heights = own.sum(1) - (left @ _bumps(everywhere, places).T).median(1).values
    spreads = own.norm(dim=1)
    least = max(_SHARE_OF_HIGHEST * float(heights.max()), _SHARE_OF_ALL * float(weights.sum()))
    margins = (heights / (_LEAST_DEVIATIONS * spreads).clamp(min=least)).nan_to_num()
    counted = (margins >= 1).cumprod(0).bool()
    allowed = space.is_reported(centres[ranked].double()) & (spreads > 0)
    allowed &= ~_are_aliases(own.view(-1, *explained.shape), explained, beams, space)
    chosen = (allowed & counted if num_sources is None else allowed).nonzero()[:num_sources, 0]

    sources, members = ranked[chosen], own[chosen].view(len(chosen), *explained.shape)
    ghosts = aliases[sources].any(0) & (near[sources] < _SKIRT).all(0)
    energies = (support[sources].view_as(members) * cells.energy).sum(2)
    fit, purity = (float(own[0] @ x.flatten() / own[0].sum()) for x in (explained, beams.purity))
    peaks = Sources(
        *_located(centres[sources], whole[sources].double(), members, vectors, space),
        (energies / energies.sum(0)).nan_to_num(),
        members.sum(2).double(),
        _tally(space.places(space.grid.float()), places, weights * ~ghosts),
        count_doubts(margins * allowed, chosen)
        | Doubt.ARRAY_MISMATCH * (fit < _PLANE_SHARE * purity),
    )
    # Between two sensors, any phase is that of some wave.
    is_pure = fit > _PURE_WAVE and (~beams.spectra.dead).sum() > 2
    return peaks, float(heights[0] / spreads[0]) if is_pure else 0.0


def _are_aliases(own: Tensor, explained: Tensor, beams: Beams, space: Space) -> Tensor:
    """Return which peaks, with votes ``(K, F, C)`` and strongest first, are lobes of another.

    Above its aliasing frequency an array has many lobes. Where its response is not that of a free
    field, as on the body of a device, some wrong lobe fits best over a whole range of bins.
    """
    gaps = torch.cdist(space.delays, space.delays).fill_diagonal_(math.inf).amin(1)
    is_low = beams.spectra.frequencies * gaps.median() < 0.5
    low = own[:, is_low].sum((1, 2)) / own.sum((1, 2)).clamp(min=1e-30)
    is_poor = (own * explained).sum((1, 2)) < _PURE_WAVE * (own * beams.purity).sum((1, 2))
    return is_poor & (low < _LOW_SHARE * low[0])


def _weights(
    rise: Tensor, explained: Tensor, apertures: Tensor, vectors: Tensor, space: Space
) -> Tensor:
    """Return the weight of each vote ``(F, C)``, roughly the inverse of its variance."""
    # Past half a wavelength, a larger aperture sharpens echoes as much as sources.
    weights = (
        rise.clamp(max=_MOST_RISE) ** 0.75
        / (1 + _MODEL_ERROR - explained)
        * apertures.clamp(max=0.5)
    )
    if space.azimuth_only:
        weights = weights * vectors[..., :2].norm(dim=2)  # the zenith has no azimuth
    return weights.where(explained > 0, 0)


def _take_in_turn(support: Tensor, taken: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Let the peak with the most ``support`` ``(K, votes)`` take its votes, and then the next.

    Returns:
        The peaks in that order, and the weights ``(K, votes)`` that were left at each one's turn.
    """
    order: list[int] = []
    left = [weights]
    for _ in support:
        totals = support @ left[-1]
        totals[order] = -1
        order.append(int(totals.argmax()))
        left.append(left[-1] * ~taken[order[-1]])
    return torch.tensor(order), torch.stack(left[:-1])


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


def _located(
    centres: Tensor, whole: Tensor, members: Tensor, vectors: Tensor, space: Space
) -> tuple[Tensor, Tensor]:
    """Return the sources' vectors and deviations, with the azimuths of ``centres``."""
    deviations = _deviations(centres, members, vectors, space)
    if not space.azimuth_only:
        return whole, deviations
    level = whole[:, :2].norm(dim=1, keepdim=True)
    return centres * level + whole * whole.new_tensor([0, 0, 1]), deviations * level[..., None]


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
    parts = in_parts(points, len(places))
    return torch.cat([_bumps(part, places) @ weights for part in parts])


def _bumps(points: Tensor, places: Tensor) -> Tensor:
    """Return exp(-distance^2 / 2) between all pairs, ``(..., points, places)``."""
    # One product gives p.q - |p|^2 / 2 - |q|^2 / 2.
    left, right = (x.square().sum(-1, keepdim=True) / -2 for x in (points, places))
    rows = torch.cat([points, left, torch.ones_like(left)], -1)
    columns = torch.cat([places, torch.ones_like(right), right], -1)
    # The floor keeps exp clear of denormal numbers, which are slow.
    return (rows @ columns.mT).clamp_(-30, 0).exp_()
