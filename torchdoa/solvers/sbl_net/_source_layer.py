"""One Newton step of SBL's likelihood in the places and powers of the candidates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdoa.dictionaries import squared_magnitude
from torchdoa.solvers.sbl_net._blocks import Linear, compressed, perceptron, quiet
from torchdoa.solvers.sbl_net._noise import (
    CONTROLS,
    STATISTICS,
    misfit,
    stepped_noise,
    trace_of_product,
)
from torchdoa.solvers.sbl_net._state import (
    CANDIDATE,
    LEAST_POWER,
    MOST_POWER,
    SCENE,
    SIZES,
    Candidates,
    Evidence,
    Misfit,
)

_FEATURES, _PAIR_FEATURES, _MESSAGE, _HIDDEN = 16, 4, 16, 96
# In radians of phase: the longest step, and the width of the prior that damps it before training.
_LONGEST_STEP, _PRIOR = 0.4, 0.3


class Newton(NamedTuple):
    """The damped steps of all candidates together, and what they show."""

    move: Tensor  # (B, K, axes), in radians of phase
    variances: Tensor  # (B, K, axes)
    growth: Tensor  # (B, K), the factor on each power, less 1
    features: Tensor  # (B, K, 13)
    pairs: Tensor  # (B, K, K, 2)


class SourceLayer(nn.Module):
    """Moves the candidates off the mesh, with a learned damping, stride and shift of power.

    Candidates exchange messages, by how alike their responses and their signals are. That tells a
    second source from a second copy of the first, and from the ghost of a miscalibrated one.
    """

    def __init__(self) -> None:
        super().__init__()
        self.damping = quiet(CANDIDATE, 2)
        self.embed = Linear(_FEATURES, CANDIDATE)
        self.scene = perceptron(
            SCENE + SIZES + STATISTICS + CANDIDATE + 4, 80, SCENE + CONTROLS + 2
        )
        self.pair = Linear(_PAIR_FEATURES, _MESSAGE)
        self.send = Linear(CANDIDATE, _MESSAGE, bias=False)
        self.tell = Linear(SCENE, _HIDDEN, bias=False)
        self.first = Linear(CANDIDATE + _MESSAGE, _HIDDEN)
        self.second = quiet(_HIDDEN, CANDIDATE + 3)

    def forward(self, state: Candidates, evidence: Evidence) -> Candidates:
        mesh, room, real = evidence.mesh, state.powers.shape[1], state.powers.dtype
        vectors, norms, rates = _responses(state.places, evidence)
        atoms, powers = vectors[..., :room], (state.powers.exp() * state.kept).double()
        background = state.background * state.level.double().exp()[..., None]
        fit = misfit((atoms * powers[:, None]) @ atoms.mH + background, state.noise, evidence)
        newton = _newton(vectors, powers, fit, self.damping(state.hidden).double(), evidence)

        above = state.powers - fit.level
        lead = state.powers - (state.powers + 30 * (state.kept - 1)).amax(1, keepdim=True)
        own = torch.stack([above / 4, lead / 4, state.kept], 2)
        hidden = state.hidden + self.embed(torch.cat([newton.features, own], 2))

        seen, expected = (trace_of_product(background, q) for q in (fit.seen, fit.inverse))
        ratio = (seen / expected).to(real).clamp(min=1e-12).log()[:, None]
        diffuse = [
            ratio,
            compressed(ratio * evidence.snapshots.sqrt()) / 2,
            (state.level - fit.level) / 5,
        ]
        diffuse += [(expected.to(real)[:, None] + 1e-4).log() / 3]
        pooled = (hidden * state.kept[..., None]).amax(1)
        whole = self.scene(
            torch.cat([state.scene, evidence.sizes, fit.statistics, pooled, *diffuse], 1)
        )
        change, controls, level_step, level_shift = whole.split([SCENE, CONTROLS, 1, 1], 1)
        scene = state.scene + change

        inputs = torch.cat([hidden, self._messages(state, hidden, atoms, newton.pairs)], 2)
        inner = nn.functional.silu(self.first(inputs) + self.tell(scene)[:, None])
        change, stride, step, shift = self.second(inner).split([CANDIDATE, 1, 1, 1], 2)
        move = _LONGEST_STEP * (newton.move * (1 + stride.tanh()) / _LONGEST_STEP).tanh()
        turns = nn.functional.pad(mesh.degrees(move, rates), (0, state.places.shape[2] - mesh.axes))
        # The fall is bounded where the step would pass zero.
        growth = (1 + newton.growth.to(real)).clamp(min=0.05).log()
        change_of_power = (1 + step[..., 0].tanh()) * growth + 4 * (shift[..., 0] / 2).tanh()
        level = state.level + (1.5 + level_step.tanh()) * ratio + 4 * (level_shift / 2).tanh()
        return state._replace(
            places=(state.places + turns).clamp(*state.bounds),
            powers=(state.powers + change_of_power).clamp(LEAST_POWER, MOST_POWER),
            noise=stepped_noise(state.noise, fit, controls),
            level=level.clamp(LEAST_POWER, MOST_POWER),
            hidden=hidden + change,
            scene=scene,
            fit=fit,
            variances=newton.variances,
            rates=rates,
            fitted=powers * (1 + newton.growth).clamp(min=0.1) / norms,
        )

    def _messages(self, state: Candidates, hidden: Tensor, atoms: Tensor, pairs: Tensor) -> Tensor:
        alike = squared_magnitude(atoms.mH @ atoms).to(hidden.dtype)
        louder = (state.powers[:, None] - state.powers[..., None]) / 4
        features = torch.stack([-(1.002 - alike).log() / 2, louder], 3)
        messages = self.pair(torch.cat([features, pairs], 3)) + self.send(hidden)[:, None]
        others = state.kept[:, None] * (
            1 - torch.eye(alike.shape[1], dtype=alike.dtype, device=alike.device)
        )
        return (nn.functional.silu(messages) * others[..., None]).sum(2) / 2


def _responses(places: Tensor, evidence: Evidence) -> tuple[Tensor, Tensor, Tensor]:
    """Return unit responses beside their unit slopes, their energies, and the slopes' rates.

    Their shapes are ``(B, M, (1 + axes) K)``, ``(B, K)`` and ``(B, K, axes)``.
    """
    response, slopes = evidence.manifold.slopes(*places.unbind(2))
    norms = squared_magnitude(response).sum(1, keepdim=True) + 1e-200
    vectors, rates = [response * norms.rsqrt()], []
    for slope in slopes[: evidence.mesh.axes]:
        across = slope - vectors[0] * (vectors[0].conj() * slope).sum(1, keepdim=True)
        energy = squared_magnitude(across).sum(1, keepdim=True) + 1e-200
        vectors.append(across * energy.rsqrt())
        rates.append((energy / norms).sqrt()[:, 0] * math.degrees(1))
    return torch.cat(vectors, 2), norms[:, 0], torch.stack(rates, 2)


def _newton(
    vectors: Tensor, powers: Tensor, fit: Misfit, damping: Tensor, evidence: Evidence
) -> Newton:
    """Return the steps on -L (log det S + tr S^-1 R), for places and powers apart.

    The powers have Fisher's matrix. The places have that of Gauss and Newton for the signals as
    they were received, which stays right when they are coherent.
    """
    room, axes, real = powers.shape[1], evidence.mesh.axes, evidence.snapshots.dtype
    snapshots = evidence.snapshots.double()
    white = fit.inverse @ vectors
    heard = evidence.covariance @ white[..., :room]
    expected, seen = vectors.mH @ white, white.mH @ heard
    among, signals = expected[:, :room, :room], seen[:, :room]
    gain, beam = (q.diagonal(0, 1, 2).real.clamp(min=1e-12) for q in (among, signals))
    both = powers[..., None] * powers[:, None]

    excess = (seen[:, room:] - expected[:, room:, :room]).real.unflatten(1, (axes, room))
    pull = (2 * snapshots[..., None] * powers[:, None] * excess.diagonal(0, 2, 3)).flatten(1)
    curvature = (expected[:, room:, room:] * (signals.mT * both).repeat(1, axes, axes)).real
    prior = (3 * damping[..., 0].clamp(-4, 4)).exp().repeat(1, axes) / _PRIOR**2
    alone = 2 * snapshots * curvature.diagonal(0, 1, 2) + prior
    spread = torch.linalg.inv_ex(2 * snapshots[..., None] * curvature + prior.diag_embed()).inverse
    move, variances, alone = (
        t.unflatten(1, (axes, room)).mT
        for t in ((spread * pull[:, None]).sum(2), spread.diagonal(0, 1, 2).clamp(min=1e-20), alone)
    )

    coupling = squared_magnitude(among)
    prior = (3 * damping[..., 1].clamp(-4, 4)).exp() / 4
    spread = torch.linalg.inv_ex(
        snapshots[..., None] * coupling * both + prior.diag_embed()
    ).inverse
    growth = (spread * (snapshots * powers * (beam - gain))[:, None]).sum(2)

    # How much more than its own signal the data holds of what is coherent with it.
    coherent = (heard.conj() * (fit.inverse @ heard)).real.sum(1) * gain / beam.square()
    share, steps = powers * gain, move.square().sum(2)
    positive = [
        beam / gain,
        share + 1e-6,
        1 - share + 1e-7,
        coherent,
        variances.mean(2),
        alone.mean(2),
    ]
    positive += [spread.diagonal(0, 1, 2), steps + 1e-6, 1 + steps / variances.mean(2), gain]
    logs = torch.stack(positive, 2).to(real).clamp(min=1e-12).log().unbind(2)
    ratio, log_share, free, coherent, variance, precision, doubt, step, stride, log_gain = logs
    root = evidence.snapshots.sqrt()
    features = [ratio, compressed(ratio * root) / 2, log_share / 4 + 0.5, free / 4 + 0.5, coherent]
    features += [
        (coherent.abs() * evidence.snapshots).log1p() / 2 - 1,
        variance / 4 + 1.5,
        (variance + precision) / 2,
    ]
    features += [
        doubt / 3 + 0.5,
        step / 4 + 2,
        stride / 2,
        (log_gain + fit.level) / 3,
        compressed(growth.to(real)),
    ]
    pairs = (
        coupling / (gain[..., None] * gain[:, None]),
        squared_magnitude(signals) / (beam[..., None] * beam[:, None]),
    )
    apart = (1.002 - torch.stack(pairs, 3).to(real)).clamp(min=1e-3)
    return Newton(move, variances, growth, torch.stack(features, 2), apart.log() / -2)
