"""The start of the network: the covariance to fit, its eigenvalues, and two beamformers."""

import math

import torch
from torch import Tensor, nn

from torchdoa.arrays import Manifold
from torchdoa.dictionaries import Samples, squared_magnitude
from torchdoa.solvers.sbl_net._blocks import Linear, compressed, perceptron
from torchdoa.solvers.sbl_net._conditioning import LOAD, Moments, loaded, moments
from torchdoa.solvers.sbl_net._mesh import Mesh
from torchdoa.solvers.sbl_net._scans import Scanner
from torchdoa.solvers.sbl_net._state import (
    EIGENVALUE,
    POINT,
    SCENE,
    SIZES,
    Evidence,
    Spectrum,
)

# Training has no longer captures than this, and longer ones are taken for this long.
MOST_SNAPSHOTS = 10_000
# Under three snapshots the eigenvalues do not show the noise. It starts as this share of the data.
_FIRST_NOISE = 0.03
# Within so many standard deviations, a departure from independent Gaussian snapshots is none.
_CHANCE = 2.0


class FirstLook(nn.Module):
    """Decides whether the mean of the snapshots is an offset, and makes the first spectrum."""

    def __init__(self) -> None:
        super().__init__()
        self.offset = perceptron(SIZES + 4, 32, 1)
        self.rank = nn.Sequential(Linear(7, 32), nn.SiLU(), Linear(32, EIGENVALUE))
        self.scene = perceptron(SIZES + 2 * EIGENVALUE + 3, 64, SCENE + 3)
        self.point = Linear(4, POINT)

    def evidence(
        self,
        samples: Samples,
        manifold: Manifold,
        mesh: Mesh,
        scanner: Scanner,
        told: Tensor,
        limit: int,
        real: torch.dtype,
    ) -> Evidence:
        found = moments(samples)
        # Filtering to a share b of the band leaves b L independent snapshots, and this is near it.
        snapshots = found.snapshots * (1 - found.persistence).sqrt()
        snapshots = snapshots.clamp(1, MOST_SNAPSHOTS)
        sensors, given = scanner.sensors, (told > 0).double()
        constants = math.log(sensors) - 2, math.log(mesh.cells) - 2, mesh.axes - 1
        sizes = [snapshots.log() / 3 - 1, 1 / snapshots, (snapshots / sensors).clamp(max=2) - 1]
        sizes += [found.persistence, 2 * found.impulses, given, told.double().log1p()]
        sizes += [torch.full_like(snapshots, constant) for constant in constants]
        # Plane waves reach all the sensors alike, and offsets do not.
        uneven = (sensors * found.covariance.diagonal(0, 1, 2).real - 1).square().mean(1)
        sizes += [(uneven + 1e-4).log() / 4 + 1, *_surprises(found, snapshots).unbind(1)]
        described = torch.stack(sizes, 1).to(real)
        covariance, offset, kept = self._without_offset(found, scanner, described)
        return Evidence(
            manifold,
            mesh,
            scanner,
            covariance,
            samples.gram / (samples.weight * found.unit * kept)[:, None, None] - offset,
            offset,
            found.unit * kept,
            snapshots[:, None].to(real),
            described,
            torch.linalg.eigvalsh(covariance).flip(1).clamp(min=LOAD / sensors / 2).to(real),
            min(sensors, samples.nominal_snapshots),
            told,
            limit,
        )

    def _without_offset(
        self, found: Moments, scanner: Scanner, sizes: Tensor
    ) -> tuple[Tensor, ...]:
        """A steady source is a mean too, but one that looks like a plane wave."""
        steady = found.mean[:, :, None] * found.mean[:, None].conj()
        share = squared_magnitude(found.mean).sum(1)
        match = scanner.forms(steady).amax(0) / (share + 1e-12)
        rest = squared_magnitude(found.covariance - steady).sum((1, 2))
        uneven = scanner.sensors * rest / (1 + LOAD - share).square()
        features = torch.stack([share + 1e-4, 1 + LOAD - share, 1.001 - match, uneven + 1e-3], 1)
        odds = self.offset(torch.cat([features.log().to(sizes.dtype) / 2, sizes], 1))
        removed = (4 * odds[:, 0].double()).sigmoid()
        if not self.training:  # Training needs the slope, but a trace of an offset makes a ghost.
            removed = (1.25 * removed - 0.125).clamp(0, 1)
        removed = removed * (1 - LOAD)
        kept = 1 - removed * share
        offset = steady * (removed / kept)[:, None, None]
        return loaded(found.covariance / kept[:, None, None] - offset), offset, kept

    def forward(self, evidence: Evidence) -> Spectrum:
        values, scanner, rank = evidence.eigenvalues, evidence.scanner, evidence.rank
        sensors, real = scanner.sensors, values.dtype
        noise = torch.full_like(values[:, :1], _FIRST_NOISE / sensors)
        if rank >= 3:
            noise = values[:, (rank + 1) // 2 : rank].mean(1, keepdim=True) * (rank / sensors)
        load = noise.double().expand(-1, sensors).diag_embed()
        inverse = torch.linalg.inv_ex(evidence.covariance + load).inverse
        level = noise.log()
        beam = scanner.forms(evidence.covariance).to(real).clamp(min=1e-12).log()
        capon = -scanner.forms(inverse).to(real).clamp(min=1e-12).log()
        own = -inverse.diagonal(0, 1, 2).real.to(real).log()
        own = own - own.mean(1, keepdim=True)

        ranks = self._ranks(evidence)
        overall = [level / 4 + 1.5, own.abs().mean(1, keepdim=True), own.amax(1, keepdim=True) / 2]
        pooled = [ranks.amax(1), ranks[:, :rank].mean(1)]
        scene = self.scene(torch.cat([evidence.sizes, *pooled, *overall], 1))
        mixture, shift, apart = scene[:, SCENE:].unbind(1)
        above = capon - level.T
        features = beam / 2 + 1, above / 3, (beam - capon) / 3, (capon - capon.amax(0)) / 3
        powers = torch.lerp(beam, capon, mixture.sigmoid()) + shift - 2.5
        return Spectrum(
            level + apart.sigmoid()[:, None] * own,
            powers,
            self.point.across_points(torch.stack(features)),
            scene[:, :SCENE],
            ranks,
            torch.zeros_like(powers),
            torch.zeros_like(powers),
        )

    def _ranks(self, evidence: Evidence) -> Tensor:
        """Describe each eigenvalue by how far it stands above the next, and above all the rest."""
        values, rank = evidence.eigenvalues, evidence.rank
        sensors = values.shape[1]
        index = torch.arange(sensors, dtype=values.dtype, device=values.device)
        following = torch.cat([values[:, 1:], values[:, -1:]], 1)
        tail = values.flip(1).cumsum(1).flip(1) / (rank - index).clamp(min=1)
        gap, lead = (values / following).log(), (values / tail).log()
        chance = (evidence.snapshots / (sensors - index)).sqrt()
        features = [values.log() / 4 + 1, gap / 2, lead, (gap.abs() * chance).log1p()]
        features += [(lead.abs() * chance).log1p()]
        features += [
            t.expand_as(values) for t in (index.log1p() - 1, 1 / (rank - index).clamp(min=1))
        ]
        return self.rank(torch.stack(features, 2)) * (index < rank)[:, None]


def _surprises(found: Moments, snapshots: Tensor) -> Tensor:
    """Return how far the departures ``(B, 3)`` lie beyond chance, for independent ``snapshots``."""
    squares, kurtosis = found.departures.split(2, 1)
    excess = (squares * snapshots[:, None] - 1).clamp(min=0) * found.mean.shape[1] / math.sqrt(2)
    deviations = torch.cat([excess, kurtosis * snapshots[:, None].sqrt()], 1)
    return compressed(deviations - deviations.clamp(-_CHANCE, _CHANCE)) / 2
