"""How many of the candidates are sources, and how far to trust them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdoa.solvers.sbl_net._blocks import perceptron, quiet
from torchdoa.solvers.sbl_net._state import (
    CANDIDATE,
    EIGENVALUE,
    SCENE,
    SIZES,
    Candidates,
    Evidence,
)

# At this false-alarm rate, a further source need only be more likely than not.
_EVEN_ODDS = 0.1
# Within this many radians of phase of another, a source needs log odds that are lower by this much.
# Noise can split a source in one place only, but add a distant one in any beam.
_BESIDE, _RELIEF = 0.8, 1.0


class Count(nn.Module):
    """Ranks the candidates, and keeps the first k while each is likely to be a source.

    The odds belong to the rank and not to the candidate. So a source that is certain, but could be
    in either of two lobes, is still counted once.
    """

    def __init__(self) -> None:
        super().__init__()
        self.score = quiet(CANDIDATE, 1)
        self.odds = perceptron(CANDIDATE + SCENE + 2 * EIGENVALUE + SIZES + 5, 64, 1)
        self.bar = quiet(8, 4)

    def forward(
        self, state: Candidates, evidence: Evidence, false_alarm: float | None
    ) -> Candidates:
        """None, as in training, keeps what is more likely than not by a margin."""
        room = evidence.room
        scores = self.scores(state.hidden)
        ranked, order = scores.sort(dim=1, descending=True)
        rank = torch.arange(room, dtype=scores.dtype, device=scores.device)
        hidden = state.hidden.gather(1, order[..., None].expand_as(state.hidden))
        ranks = nn.functional.pad(state.spectrum.ranks, (0, 0, 0, room + 1))
        beyond = ranked.sigmoid().sum(1, keepdim=True), state.spectrum.intensity.sum(0)[:, None]
        features = [ranked / 4, torch.cat([ranked[:, 1:], ranked[:, -1:]], 1) / 4]
        features += [(total - rank).clamp(-2, 3) for total in beyond] + [
            rank.log1p().expand_as(ranked)
        ]
        shared = torch.cat([state.scene, evidence.sizes], 1)[:, None].expand(-1, room, -1)
        inputs = [hidden, shared, ranks[:, :room], ranks[:, 1 : room + 1], torch.stack(features, 2)]
        odds = ranked + 4 * self.odds(torch.cat(inputs, 2))[..., 0]

        bars: Tensor | float = 1.0
        if false_alarm is not None:
            first, later = self.bars(evidence, scores.new_full((1,), false_alarm)).unbind(1)
            # Where noise is easy to tell, its bar would let every doubtful ghost of a source pass.
            floor = math.log(_EVEN_ODDS / false_alarm) / 2
            bars = torch.where(rank > 0, later.clamp(min=floor), first)
        spots = evidence.mesh.embedded(state.places.detach())
        spots = spots.gather(1, order[..., None].expand_as(spots))
        is_close = (spots[:, :, None] - spots[:, None]).square().sum(3) < _BESIDE**2
        is_split = (is_close & (rank < rank[:, None])).any(2)
        if false_alarm is not None:  # Heavy tails speak for one source whose angle jitters.
            is_split = is_split & (evidence.kurtosis <= 0)
        bars = bars - _RELIEF * is_split
        count = ((odds <= bars).cumsum(1) == 0).sum(1)
        count = torch.where(evidence.told > 0, evidence.told, count)
        overflowed, count = count > evidence.limit, count.clamp(max=evidence.limit)
        kept = torch.zeros_like(scores).scatter(1, order, (rank < count[:, None]).to(scores.dtype))
        return state._replace(kept=kept, scores=scores, odds=odds, overflowed=overflowed)

    def scores(self, hidden: Tensor) -> Tensor:
        return 4 * self.score(hidden)[..., 0]

    def bars(self, evidence: Evidence, false_alarms: Tensor) -> Tensor:
        """Return the log odds ``(B, 2, F)`` that noise passes with each chance ``(F,)``.

        One is for a first source, and one for a further one. Training fits them as quantiles.
        """
        snapshots, sensors, mesh = evidence.snapshots, evidence.scanner.sensors, evidence.mesh
        # With few samples in all, noise often looks like a strong source.
        few = 1 / snapshots, 5 / (sensors * snapshots), 2 * (sensors * snapshots).rsqrt()
        constants = 5 / sensors - 0.6, math.log(mesh.cells) / 2 - 1, mesh.axes - 1
        sizes = [*few, snapshots.log() / 3 - 1, (snapshots / sensors).clamp(max=2) - 1]
        sizes += [torch.full_like(snapshots, constant) for constant in constants]
        offset, slope = self.bar(torch.cat(sizes, 1)).unflatten(1, (2, 2, 1)).unbind(2)
        return (
            4 * offset - 3 + (slope - 0.3).exp() * (false_alarms.neg().log1p() - false_alarms.log())
        )


class Trust(NamedTuple):
    errors: Tensor  # (B, K, axes), standard errors in degrees
    presence: Tensor  # (B, K), the log odds of a source within NEAR of each candidate
    soundness: Tensor  # (B,), the log odds that the answer accounts for the data


class Verdict(nn.Module):
    """Reads the error bars and the probabilities from the last layer."""

    def __init__(self) -> None:
        super().__init__()
        self.source = perceptron(CANDIDATE + SCENE + SIZES, 48, 3)
        self.scene = perceptron(CANDIDATE + SCENE + SIZES, 48, 1)

    def forward(self, state: Candidates, evidence: Evidence) -> Trust:
        shared = torch.cat([state.scene, evidence.sizes], 1)
        each = shared[:, None].expand(-1, state.hidden.shape[1], -1)
        random, systematic, presence = self.source(torch.cat([state.hidden, each], 2)).split(1, 2)
        # The errors of the array do not average out over the snapshots, as those of the noise do.
        factor = (
            random.clamp(-9, 9).exp()
            + evidence.snapshots[..., None] * (4 * systematic - 4).clamp(-30, 15).exp()
        )
        errors = evidence.mesh.degrees((state.variances * factor).sqrt(), state.rates)
        pooled = (state.hidden * state.kept[..., None]).amax(1)
        soundness = self.scene(torch.cat([pooled, shared], 1))[:, 0]
        return Trust(errors, 4 * presence[..., 0] + 2, 4 * soundness + 2)
