"""From captures to their signal subspaces, and how well each is known."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.dictionaries import Covariance, Data, Samples, check_data, squared_magnitude

# Updates of the sensors' noise floors, and the snapshots' worth of belief that they are equal.
_FLOOR_STEPS = 15
_EQUAL_FLOORS = 2.0
# An eigenvalue below this share of the trace is rounding error.
_ROUNDING = 1e-14
# The mean of L snapshots holds this many times 1 / L of their energy once in 1,000 captures.
_MEAN_BY_CHANCE = 7.0


class Subspaces(NamedTuple):
    """The K leading eigenvectors of C captures, after each sensor is divided by its noise."""

    vectors: Tensor  # (C, M, K)
    variances: Tensor  # (C, K), of each entry's error; 0 where too few snapshots hide the noise
    floors: Tensor  # (M,), the relative noise power of each sensor
    empty: Tensor  # (C,), whether noise would explain a capture
    crowded: Tensor  # (C,), whether it holds a further source within 10 dB of the first

    @property
    def silent(self) -> Tensor:
        """Which sensors ``(M,)`` have no more of the sources than noise would give them."""
        vectors, variances = self.vectors[~self.empty], self.variances[~self.empty]
        evidence = (squared_magnitude(vectors) / (variances[:, None] + _ROUNDING)).sum((0, 2))
        terms = variances.numel()
        # It is Gamma distributed without a signal, and passes this about once in 10,000 times.
        return evidence < terms + 4 * terms**0.5 + 5


def covariances(captures: Data | Sequence[Data], sensors: int) -> tuple[Tensor, Tensor]:
    """Return each capture's covariance ``(C, M, M)`` with a trace of 1 or 0, and its L ``(C,)``."""
    matrices, snapshots = [], []
    for part in captures if isinstance(captures, list | tuple) else [captures]:
        samples, _ = check_data(part, sensors)
        if not isinstance(part, Covariance) and not samples.values.is_complex():
            raise ValueError("the captures are real-valued: pass complex (IQ or analytic) samples")
        gram = _without_offset(samples)
        energy = gram.diagonal(0, 1, 2).real.sum(1)
        matrices.append(gram / energy.where(energy > 0, 1)[:, None, None])
        snapshots.append(torch.full_like(energy, samples.nominal_snapshots))
    if not sum(map(len, matrices)):
        raise ValueError("there are no captures: give at least one, of shape (M, L)")
    return torch.cat(matrices), torch.cat(snapshots)


def _without_offset(samples: Samples) -> Tensor:
    """Return Y Y^H, less the mean where that is an offset. A stronger mean is a tone at 0 Hz."""
    gram, length = samples.gram.detach(), samples.values.shape[2]
    if samples.is_covariance:
        return gram
    mean = samples.values.detach().mean(2, keepdim=True, dtype=gram.dtype)
    steady = length * mean @ mean.mH
    present = length * steady.diagonal(0, 1, 2).real.sum(1) > _MEAN_BY_CHANCE * samples.energy
    # Between different sensors there is no noise, only what arrives as a wave.
    constant, varying = (part.triu(1).abs().sum((1, 2)) for part in (steady, gram - steady))
    return gram - steady * (present & (constant < varying))[:, None, None]


def subspaces(matrices: Tensor, snapshots: Tensor, sources: int) -> Subspaces:
    """Split each covariance into signal and noise.

    A channel's gain scales its noise too, and unequal noise would pull the eigenvectors towards the
    noisy sensors. So the floors are fitted first, as a profile that all captures share.
    """
    sensors, spare = matrices.shape[1], (snapshots - sources).clamp(min=0)[:, None]
    spare = spare * matrices.any(2).any(1, keepdim=True)
    # What the other sensors cannot predict of each is a start that takes no noisy one for a source.
    ridge = 1e-6 * torch.eye(sensors, dtype=matrices.dtype, device=matrices.device)
    precisions = torch.linalg.inv(matrices + ridge).diagonal(0, 1, 2).real
    floors = (-(spare * precisions.log()).sum(0) / spare.sum().clamp(min=1)).exp()
    floors = floors / floors.median()
    for step in range(_FLOOR_STEPS + 1):
        values, vectors = torch.linalg.eigh(matrices * (floors[:, None] * floors).rsqrt())
        values = values.clamp(min=_ROUNDING)
        noise = values[:, :-sources].mean(1, keepdim=True)
        if step < _FLOOR_STEPS:
            shares = squared_magnitude(vectors[..., :-sources]) * spare[..., None]
            heard = (shares * (values[:, :-sources] / noise)[:, None]).sum((0, 2))
            floors = (floors * heard + _EQUAL_FLOORS) / (shares.sum((0, 2)) + _EQUAL_FLOORS)
            floors = floors / floors.median()

    length, signal = snapshots[:, None], values[:, -sources:]
    noise = noise * length / spare.clamp(min=1) * (spare > 0)
    # The largest eigenvalue of noise alone passes this in less than one capture in 1,000.
    ceiling = (noise * (1 + (sensors**0.5 + 2) / length.sqrt()) ** 2)[:, 0].clamp(min=_ROUNDING)
    following = values[:, -sources - 1]
    # A further source would be part of that noise level, so it is compared with the rest alone.
    rest = values[:, : -sources - 1].mean(1) / values[:, :-sources].mean(1)
    return Subspaces(
        vectors=vectors[..., -sources:],
        variances=noise * signal / (length * (signal - noise).square() + _ROUNDING**2),
        floors=floors,
        empty=values[:, -1] <= ceiling,
        crowded=(following > ceiling * rest) & (following > values[:, -1] / 10),
    )
