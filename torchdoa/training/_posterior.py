"""The loss of an ``SBLNet``: proper scores of all that it claims about the sources."""

import math

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn import functional as F

from torchdoa.arrays import short_way
from torchdoa.dictionaries import Data
from torchdoa.solvers import NEAR, Candidates, Evidence, Mesh, SBLNet, Spectrum, Trust

_WEIGHTS = {
    "intensity": 0.5,
    "early_intensity": 0.1,
    "scores": 0.5,
    "approach": 0.4,
    "count": 1.0,
    "bars": 0.05,
    "error": 0.6,
    "standard_errors": 1.0,
    "presence": 0.2,
    "soundness": 0.2,
}
# All in radians of phase. A source's unit of intensity is shared this widely, along one angle and
# along two. A candidate is paired with a source up to the reach, and counts as on its way within
# the scale. An error under the least is as good as none.
_BLUR, _REACH, _SCALE, _LEAST_ERROR = (0.11, 0.17), 0.7, 0.1, 3e-4
# The chances at which the bars of the count are fitted, and that of an error within 1.96 bars.
_FALSE_ALARMS, _COVERAGE = (0.2, 0.05, 0.01, 0.003), 0.925


def posterior_terms(
    network: SBLNet, data: Data, places: Tensor, told: Tensor, only_noise: Tensor | bool = True
) -> dict[str, Tensor]:
    """Return each weighted term ``(B,)``.

    Args:
        places: ``(B, K, 1 or 2)`` the true azimuths and any elevations, padded with NaN.
        told: ``(B,)`` the count where the network is given it, and else 0.
        only_noise: ``(B,)`` the scenes in which only noise can add a source. They set the bars.
    """
    evidence, path, trust = network.unrolled(data, told)
    spectra = [state for state in path if isinstance(state, Spectrum)]
    candidates = [state for state in path if isinstance(state, Candidates)]
    open_ones = candidates[: network.counted_after - network.on_mesh + 1]
    truth, counted = _Truth(evidence.mesh, places), open_ones[-1]
    sources, paired = truth.pairing(counted.places, counted.scores.clamp(-6, 6))
    terms = {
        "intensity": truth.poisson(spectra[-1].intensity),
        "early_intensity": truth.poisson(spectra[len(spectra) // 2].intensity),
        **_before_the_count(open_ones, truth, sources, paired),
        "count": _of_the_count(counted, truth.counts, paired),
        "bars": _of_the_bars(network, counted, evidence, truth.counts) * only_noise,
        **_of_the_answer(candidates[-1], trust, truth),
    }
    return {name: _WEIGHTS[name] * term for name, term in terms.items()}


class _Truth:
    """The sources of a batch, as the mesh and the candidates are held against them."""

    def __init__(self, mesh: Mesh, places: Tensor) -> None:
        self.mesh, self.present = mesh, places[..., 0].isfinite()
        self.counts, self.places = self.present.sum(1), places.nan_to_num().double()
        self.spots = mesh.embedded(self.places)
        gaps = torch.cdist(self.spots, mesh.embedded(mesh.places)[None]).float()
        shares = (-0.5 * (gaps / _BLUR[mesh.axes - 1]).square()).softmax(2)
        self.intensity = (shares * self.present[..., None]).sum(1).T

    def poisson(self, intensity: Tensor) -> Tensor:
        """Return the negative log-likelihood of a Poisson process of intensity ``(N, B)``."""
        return (intensity - self.intensity * (intensity + 1e-7).log()).sum(0)

    @torch.no_grad()
    def pairing(self, places: Tensor, odds: Tensor) -> tuple[Tensor, Tensor]:
        """Return the likeliest source ``(B, K)`` of each candidate, and which have one at all.

        With the log odds in the likelihood, the stronger of two copies wins and the other fades.
        """
        gaps = torch.cdist(self.mesh.embedded(places), self.spots)
        gains = (odds[..., None] + 12 - 3 * (gaps / _SCALE).square().log1p()).clamp(min=1e-3)
        gains = gains * (gaps < _REACH) * self.present[:, None]
        sources, paired = np.zeros(odds.shape, np.int64), np.zeros(odds.shape, bool)
        for sample, gain in enumerate(gains.cpu().numpy()):
            rows, columns = linear_sum_assignment(gain, maximize=True)
            sources[sample, rows], paired[sample, rows] = columns, gain[rows, columns] > 0
        return torch.from_numpy(sources).to(odds.device), torch.from_numpy(paired).to(odds.device)

    def squared_gaps(self, places: Tensor, sources: Tensor) -> Tensor:
        spots = self.spots.take_along_dim(sources[..., None], 1)
        return (self.mesh.embedded(places) - spots).square().sum(2).float()


def _before_the_count(
    states: list[Candidates], truth: _Truth, sources: Tensor, paired: Tensor
) -> dict[str, Tensor]:
    gaps = torch.stack([truth.squared_gaps(state.places, sources) for state in states])
    return {
        "scores": _cross_entropy(states[-1].scores, paired).sum(1),
        "approach": ((gaps / _SCALE**2).log1p().mean(0) * paired).sum(1),
    }


def _of_the_count(state: Candidates, counts: Tensor, paired: Tensor) -> Tensor:
    """Score the odds that a rank has found a source, against those that it is one too many.

    A source that is there but was not found is neither. Counting it would reward guesses.
    """
    is_there = torch.arange(paired.shape[1], device=counts.device) < counts[:, None]
    is_found = paired.gather(1, state.scores.argsort(1, descending=True))
    return (_cross_entropy(state.odds, is_there) * (is_found | ~is_there)).sum(1)


def _of_the_bars(network: SBLNet, state: Candidates, evidence: Evidence, counts: Tensor) -> Tensor:
    """Score the bars as quantiles of the odds of one source too many."""
    spare = state.odds.detach().gather(1, counts.clamp(max=evidence.room - 1)[:, None])
    chances = spare.new_tensor(_FALSE_ALARMS)
    first, later = network.count.bars(evidence, chances).unbind(1)
    excess = spare - torch.where(counts[:, None] > 0, later, first)
    return (_pinball(excess, 1 - chances) / chances.sqrt()).mean(1) * (evidence.told == 0)


def _of_the_answer(state: Candidates, trust: Trust, truth: _Truth) -> dict[str, Tensor]:
    kept, errors = state.kept > 0, trust.errors.float()
    sources, paired = truth.pairing(state.places, 20 * (state.kept - 1))
    paired, gaps = paired & kept, truth.squared_gaps(state.places, sources)
    turns = short_way(state.places.detach() - truth.places.take_along_dim(sources[..., None], 1))
    excess = (turns[..., : truth.mesh.axes].float().abs() + 1e-6).log() - (1.96 * errors).log()
    # Each error counts against its own bar, so a clean scene asks for all the precision it has.
    variance = (errors * state.rates * math.radians(1)).detach().square().sum(2).float()
    variance = variance.clamp(_LEAST_ERROR**2, _SCALE**2)
    placed = (paired & (gaps < (2 * NEAR) ** 2)) == kept
    is_sound = placed.all(1) & (kept.any(1) | (truth.counts == 0))
    return {
        "error": ((gaps / (4 * variance)).log1p() * paired).sum(1),
        "standard_errors": (_pinball(excess, _COVERAGE).mean(2) * paired).sum(1),
        "presence": (_cross_entropy(trust.presence, paired & (gaps < NEAR**2)) * kept).sum(1),
        "soundness": _cross_entropy(trust.soundness, is_sound),
    }


def _cross_entropy(odds: Tensor, happened: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(odds, happened.to(odds.dtype), reduction="none")


def _pinball(excess: Tensor, share: Tensor | float) -> Tensor:
    """Return the loss that is least where this share of the values lies under the prediction."""
    return torch.maximum(share * excess, (share - 1) * excess)
