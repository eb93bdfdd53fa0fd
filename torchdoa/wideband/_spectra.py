"""The covariance of each frequency bin, and what it says about the sensors and the sound."""

import math
import operator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.dictionaries import squared_magnitude
from torchdoa.wideband._transform import Transform

# No array matches its model better than this, so it is added to the noise: -30 dB.
LOADING = 1e-3
# A Hann window makes neighbouring bins alike, which raises the variance of a sum over bins by this.
BIN_OVERLAP = 35 / 18
# Bins this far under the strongest hold its side lobes and rounding error: -70 dB.
_LEAKAGE = 1e-7
# Standing waves alone make one sensor this much louder than the others in a bin.
_USUAL_EXCESS = 1.5
_DEAD_EXCESS = 1e4
_FAINT = 1e-4  # a sensor this far under the loudest may hold nothing but dither: -40 dB


class Moments(NamedTuple):
    """Sums over the frames of one sample. Those of segments add up."""

    gram: Tensor  # (F, M, M), x x^H
    energy_gram: Tensor  # (F, M, M), |x_i|^2 |x_j|^2
    offset: Tensor  # (F,), energy times its distance from the bin, in bins
    squared_offset: Tensor  # (F,)
    kurtosis: Tensor  # (F,), times the frames
    envelopes: Tensor  # (2,), products of two sensors' powers: at each instant, and in each frame
    frames: int
    independent_frames: float

    @classmethod
    def of(cls, spectra: Tensor, sloped: Tensor, unit: float, independent: float) -> "Moments":
        sensors, frames = spectra.shape[1:]
        gram, energies = (
            (spectra @ spectra.mH).to(torch.complex128),
            squared_magnitude(spectra).double(),
        )
        # Mardia's kurtosis, over the value that it has for any steady Gaussian field.
        powers = _diagonal(gram)
        scale = powers.where(powers > 0, 1).rsqrt()
        coherence = gram * scale[:, None] * scale[..., None] + LOADING * torch.eye(sensors)
        whitened = (whitener(coherence) * scale[:, None]).to(spectra) @ spectra
        lengths = squared_magnitude(whitened).sum(1)
        kurtosis = lengths.square().mean(1) / lengths.mean(1).square() / (1 + 1 / sensors)
        flat = spectra * scale[..., None].float()
        instants = squared_magnitude(torch.fft.ifft(flat, dim=0, norm="ortho"))
        both = instants, instants.mean(0, keepdim=True)
        envelopes = [(p.sum(1).square() - p.square().sum(1)).mean() for p in both]
        plain, slope = (torch.view_as_real(part).flatten(1) for part in (spectra, sloped))
        return cls(
            gram * unit**2,
            energies @ energies.mT * unit**4,
            (plain * slope).sum(1).double() * unit**2,
            slope.square().sum(1).double() * unit**2,
            kurtosis.nan_to_num(1) * frames,
            torch.stack(envelopes) * frames**3,
            frames,
            independent,
        )

    def plus(self, other: "Moments | None") -> "Moments":
        return self if other is None else Moments(*map(operator.add, self, other))


class Spectra:
    """The F bins that hold sound of their own, with the sensors' gains made equal.

    Attributes:
        faint: ``(M,)`` the sensors that are dead, or nearly so. In silence there is none.
        kept: ``(F,)`` their places among the bins of the band. It is empty for silence.
        covariances: ``(F, M, M)``, in units of ``powers``, and with ``LOADING``.
        powers: ``(F,)`` at a usual sensor, in the unit of the moments.
        scales: ``(F, M)`` the factors that bring spectra to the unit of the covariances.
        excess: ``(F, M)`` the power that a sensor has beyond the others, which is its own noise.
        snapshots: ``(F,)`` the independent frames. A short event fills only a few.
        frequencies: ``(F,)`` the centre of each bin's energy, in hertz.
        widths: ``(F,)`` the standard deviation about it, as a share of it.
        rates: ``(F, M, 3)`` the phase at each sensor, per unit of a wave's vector.
        diffuse: ``(F, M, M)`` the coherence of sound that comes from all sides alike.
        overlap: the bins that count as one. A click is the same in many.
        kurtosis: 1 for steady sound, and more if it comes and goes or changes its direction.
    """

    def __init__(self, moments: Moments, transform: Transform, delays: Tensor) -> None:
        energies = _diagonal(moments.gram)
        self.dead = energies.sum(0) <= 1e-12 * energies.sum(0).median()
        self.faint = energies.sum(0) < _FAINT * energies.sum(0).max()
        live = ~self.dead
        offsets = moments.offset / energies.sum(1)
        usual = energies[:, live].median(1).values if live.sum() > 1 else 0 * offsets
        # A bin whose energy is centred further off has it from a strong neighbour.
        is_own = (offsets.abs() < 1.5) & (usual > _LEAKAGE * usual.nan_to_num().max())
        self.kept = kept = (is_own & (energies[:, live] > 0).all(1)).nonzero()[:, 0]
        self.frames = moments.frames
        if not len(kept):
            return
        variances = (moments.squared_offset / energies.sum(1) - offsets.square())[kept]
        centres = transform.frequencies[kept]
        self.frequencies = (centres + offsets[kept] * transform.spacing).maximum(centres / 2)
        self.widths = variances.clamp(0, 1).sqrt() * transform.spacing / self.frequencies
        self.rates = 2 * math.pi * self.frequencies[:, None, None] * delays
        distances = (delays[:, None] - delays).norm(dim=2)
        self.diffuse = torch.sinc(2 * self.frequencies[:, None, None] * distances)
        self.overlap = max(
            BIN_OVERLAP, float((moments.envelopes[0] / moments.envelopes[1]).nan_to_num())
        )
        self.kurtosis = float(moments.kurtosis[kept].mean()) / moments.frames

        gram, energies = moments.gram[kept], energies[kept].where(live, 1)
        products = energies[:, None] * energies[..., None]
        others = int(live.sum()) - 1
        # Frames that are loud at all sensors at once outweigh the rest, and so leave fewer.
        bunching = _off_diagonal_sums(moments.energy_gram[kept] / products)[:, live].mean(1)
        snapshots = moments.independent_frames / (bunching * moments.frames / others).clamp(min=1)
        snapshots = snapshots.clamp(min=1)
        coherence = _off_diagonal_sums(squared_magnitude(gram) / products) / others
        coherence = coherence - 1 / snapshots[:, None]
        # A steady source is also loud at all sensors at once, but wastes no frames.
        regained = 1 + coherence[:, live].mean(1).clamp(min=0)
        self.snapshots = (snapshots * regained).clamp(max=moments.independent_frames)

        gains = torch.ones_like(energies[0])
        gains[live] = _power_gains(energies[:, live], coherence[:, live])
        energies = energies / gains
        usual = energies[:, live].median(1, keepdim=True).values
        self.powers = usual[:, 0] / moments.frames
        self.scales = (gains * self.powers[:, None]).rsqrt()
        self.excess = (energies / usual - _USUAL_EXCESS).clamp(min=0).where(live, _DEAD_EXCESS)
        added = torch.diag_embed(LOADING + _DEAD_EXCESS * self.dead)
        scaled = gram * (self.scales[:, None] * self.scales[..., None] / moments.frames)
        self.covariances = (scaled + scaled.mH) / 2 + added


def whitener(covariances: Tensor) -> Tensor:
    """Return W with W R W^H = I."""
    lower = torch.linalg.cholesky(covariances)
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype)
    return torch.linalg.solve_triangular(lower, identity, upper=False)


def _power_gains(energies: Tensor, coherence: Tensor) -> Tensor:
    """Return the sensors' squared gains ``(M,)`` from their energies and coherences ``(F, M)``.

    A sensor that is louder than the rest has more gain if it is as coherent with them as they are
    with each other, and else more noise. One that is quieter and less coherent has lost its signal.
    """
    relative = energies / energies.median(1, keepdim=True).values
    weights = coherence.mean(1).clamp(min=1e-6)
    level = weights @ relative / weights.sum()
    shared = (coherence * relative).mean(0)
    gains = (shared / shared.median()).nan_to_num(1)
    return gains.clamp(level * level.minimum(1 / level), level)


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, -2, -1).real


def _off_diagonal_sums(matrices: Tensor) -> Tensor:
    return matrices.sum(-1) - _diagonal(matrices)
