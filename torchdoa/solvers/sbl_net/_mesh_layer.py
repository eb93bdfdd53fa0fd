"""One step of SBL on the mesh, steered by a small network."""

import torch
from torch import nn

from torchdoa.solvers.sbl_net._blocks import Linear, compressed, perceptron, quiet
from torchdoa.solvers.sbl_net._noise import CONTROLS, STATISTICS, misfit, stepped_noise
from torchdoa.solvers.sbl_net._state import (
    LEAST_POWER,
    MOST_POWER,
    POINT,
    SCENE,
    SIZES,
    Evidence,
    Spectrum,
)

_FEATURES, _HIDDEN = 6, 40
# Neighbours share this many of the features and of the hidden channels.
_SHARED = 3, 4


class MeshLayer(nn.Module):
    """log power += step log(a^H S^-1 R S^-1 a / a^H S^-1 a) + shift, at each point.

    The step and the shift come from numbers that mean the same on every array.
    """

    def __init__(self) -> None:
        super().__init__()
        self.scene = perceptron(SCENE + SIZES + STATISTICS + 2 * POINT + 2, 64, SCENE + CONTROLS)
        self.tell = Linear(SCENE, _HIDDEN, bias=False)
        self.first = Linear(POINT + _FEATURES + 2 * sum(_SHARED), _HIDDEN)
        self.second = quiet(_HIDDEN, POINT + 4)

    def forward(self, state: Spectrum, evidence: Evidence) -> Spectrum:
        scanner, real = evidence.scanner, state.powers.dtype
        fit = misfit(scanner.summed(state.powers.exp()), state.noise, evidence)
        seen, expected = (
            scanner.forms(q).to(real).clamp(min=1e-12).log() for q in (fit.seen, fit.inverse)
        )
        ratio, share, level = seen - expected, state.powers + expected, fit.level.T
        significance = compressed(ratio * evidence.snapshots.T.sqrt()) / 2
        # A share near 1 is a point whose power no neighbour could take over.
        features = torch.stack(
            [
                significance,
                share.exp() * 3,
                (state.powers - level) / 4,
                ratio,
                share / 4 + 1,
                (expected + level) / 3,
            ]
        )

        pooled = [state.hidden.amax(1).T, state.hidden.mean(1).T, significance.amax(0)[:, None]]
        pooled += [state.intensity.sum(0)[:, None].log1p()]
        whole = self.scene(torch.cat([state.scene, evidence.sizes, fit.statistics, *pooled], 1))
        scene = state.scene + whole[:, :SCENE]

        shared = torch.cat([features[: _SHARED[0]], state.hidden[: _SHARED[1]]])
        near, far = evidence.mesh.averaged(shared)
        inputs = torch.cat([state.hidden, features, 3 * (near - shared), far - shared])
        inner = self.first.across_points(inputs) + self.tell(scene).T.contiguous()[:, None]
        change, controls = self.second.across_points(nn.functional.silu(inner)).split([POINT, 4])
        step, shift, odds, diffuse = controls.unbind()
        powers = state.powers + (1.5 + step.tanh()) * ratio + 4 * (shift / 2).tanh()
        return state._replace(
            powers=powers.clamp(LEAST_POWER, MOST_POWER),
            noise=stepped_noise(state.noise, fit, whole[:, SCENE:]),
            hidden=state.hidden + change,
            scene=scene,
            intensity=2 * (share + 4 * odds - 1).clamp(min=-20).sigmoid(),
            diffuse=(4 * diffuse - 3).clamp(-20, 10).sigmoid(),
            fit=fit,
        )
