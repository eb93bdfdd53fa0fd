"""From the expected number of sources at each point of the mesh to K candidates."""

import math

import torch
from torch import Tensor, nn

from torchdoa.arrays import short_way
from torchdoa.solvers.sbl_net._blocks import Linear
from torchdoa.solvers.sbl_net._state import (
    CANDIDATE,
    LEAST_POWER,
    POINT,
    Candidates,
    Evidence,
    Spectrum,
)

# Candidates start a little off their sources, and leave about this share of the data unexplained.
# The mesh can fit cleaner data than that, and with its noise their first step would overshoot.
_FIRST_NOISE = 1e-3


class Proposal(nn.Module):
    """Each candidate takes up to one source's worth of the intensity, from its highest point out.

    So a single hump that holds two sources gives two candidates.
    """

    def __init__(self) -> None:
        super().__init__()
        self.describe = Linear(POINT + 5, CANDIDATE)

    def forward(self, spectrum: Spectrum, evidence: Evidence) -> Candidates:
        mesh, intensity = evidence.mesh, spectrum.intensity.T
        points, taken = _shares(intensity, mesh.neighbours, evidence.room)

        def around(values: Tensor) -> Tensor:
            return values.gather(1, points.flatten(1)).view(points.shape)

        mass = taken.sum(2) + 1e-12
        weights = taken / mass[..., None]
        places = mesh.places.double()[points]
        offsets = short_way(places - places[:, :, :1])
        places = places[:, :, 0] + (offsets * weights[..., None]).sum(2)
        bounds = mesh.bounds.double()[points[..., 0]].unbind(2)

        powers = spectrum.powers.exp()
        own = around((powers * (1 - spectrum.diffuse)).T / intensity)
        power = ((own * taken).sum(2) + 1e-12).log().clamp(min=LEAST_POWER)
        diffuse = powers * spectrum.diffuse
        level = diffuse.sum(0)

        hidden = spectrum.hidden.permute(2, 1, 0).gather(
            1, points.flatten(1)[..., None].expand(-1, -1, POINT)
        )
        hidden = (hidden.view(*points.shape, POINT) * weights[..., None]).sum(2)
        features = [
            mass,
            mass.log() / 4,
            around(intensity).sum(2),
            weights[..., 0],
            weights.square().sum(2),
        ]
        return Candidates(
            places.clamp(*bounds),
            bounds,
            power,
            spectrum.noise.clamp(min=math.log(_FIRST_NOISE / evidence.scanner.sensors)),
            evidence.scanner.summed(diffuse / level),
            level.log()[:, None],
            self.describe(torch.cat([hidden, torch.stack(features, 2)], 2)),
            spectrum.scene,
            torch.ones_like(power),
            spectrum,
            overflowed=torch.zeros_like(evidence.told, dtype=torch.bool),
        )


def _shares(intensity: Tensor, neighbours: Tensor, room: int) -> tuple[Tensor, Tensor]:
    """Return the points ``(B, K, J)`` of each candidate, and how much it takes from each."""
    rest, points, taken = intensity, [], []
    for _ in range(room):
        around = neighbours[rest.argmax(1)]
        there = rest.gather(1, around)
        # A little is left, so that no candidate is made of nothing.
        share = 0.999 * there.minimum((1 - there.cumsum(1) + there).clamp(min=0))
        rest = rest.scatter(1, around, there - share)
        points.append(around)
        taken.append(share)
    return torch.stack(points, 1), torch.stack(taken, 1)
