"""What each direction would add to an answer, and what it would be worth in a source's place.

Quotients in this room are guarded by 1e-30, which survives an export in single precision.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.dictionaries import squared_magnitude

# A source with this much energy over the noise is projected out, whatever its waveform.
_UNBOUNDED = 1e8


class Directions(NamedTuple):
    """The N directions that are tried. A distance is in radians of rms phase over the sensors."""

    atoms: Tensor  # (N, M) or (B, N, M), their responses
    spots: Tensor  # (N, 3), points that lie apart by that distance
    beams: float  # how many beamwidths they cover
    straddle: float  # the most of a wave's energy that the nearest of them misses


class Answer(NamedTuple):
    """The model R = sum of power b b^H + noise, for a flat batch in double precision."""

    columns: Tensor  # (B, M, K), each b with any gains that were fitted
    powers: Tensor  # (B, K), and 0 where there is no source
    spots: Tensor  # (B, K, 3), as in Directions
    whitener: Tensor  # (B, M) or (B, M, M), T with T noise T^H = I, and 0 on a sensor left out
    gain_error: Tensor | float = 0.0  # (B, 1), the share of b's energy that is no plane wave


class Scan:
    """Beams at all directions, with the noise whitened and the answer's sources nulled.

    A beam's *ratio* is a^H S^-1 R S^-1 a / a^H S^-1 a for the model S, and 1 where S is right.
    Sources are projected out, so they may be coherent. That leaves nothing to compare if they are
    on all sensors but one, or more. Then they are taken as independent, with their own powers.

    Args:
        factor: ``(B, M, C)``, any F with F F^H = R. Nothing here is of order M^2 unless C is.

    Attributes:
        found: ``(B, K)``, which sources there are.
        spare: ``(B, 1)``, how many more sensors than sources.
        energies: ``(B, K)``, of each source over the noise.
        strongest: ``(B, 1)``, the greatest that any would have if the noise had no direction.
        residual: ``(B, M, C)``, S^-1 F.
        heard, expected: ``(B, N)``, the two sides of the ratio, for unit responses.
    """

    def __init__(self, factor: Tensor, answer: Answer, directions: Directions) -> None:
        self.answer, self.directions, self.found = answer, directions, answer.powers > 0
        whitener, rows = answer.whitener, directions.atoms
        white = self.whitened(answer.columns)
        norms = squared_magnitude(white).sum(1) + 1e-30
        self.energies = norms * answer.powers
        weights = whitener.square() if whitener.ndim == 2 else squared_magnitude(whitener).sum(1)
        loudness = (weights[:, None] @ squared_magnitude(answer.columns))[:, 0] * answer.powers
        self.strongest = loudness.amax(1, keepdim=True)
        self.spare = ((weights > 0).sum(1) - self.found.sum(1))[:, None].double()
        prior = torch.where(self.spare > 1, _UNBOUNDED, self.energies.clamp(max=_UNBOUNDED))
        self._scales = (prior * self.found / norms).sqrt()
        self._columns = columns = white * self._scales[:, None]
        identity = torch.eye(columns.shape[2], dtype=torch.float64, device=columns.device)
        self._posterior = torch.linalg.inv_ex(columns.mH @ columns + identity).inverse
        nulled = columns @ self._posterior
        self._unmixing, data = nulled.mH, self.whitened(factor)
        self._signals = self._unmixing @ data
        self.residual = data - columns @ self._signals

        parts = self.residual, nulled, columns
        # This way round, the whole batch is one product with the table of responses.
        if whitener.ndim == 2:
            lengths = (weights[:, None] @ squared_magnitude(rows).mT)[:, 0]
            beams = (self.whitened(torch.cat(parts, 2)).mH @ rows.mT).mH
        else:
            white = whitener @ rows.mT
            lengths, beams = squared_magnitude(white).sum(1), (torch.cat(parts, 2).mH @ white).mH
        self._lengths = lengths = lengths + 1e-30
        self._beams, self._leaks, overlaps = beams.split([part.shape[2] for part in parts], 2)
        self.heard = squared_magnitude(self._beams).sum(2) / lengths
        within = (self._leaks * overlaps.conj()).real.sum(2) / lengths
        self.expected = (1 - within).clamp(min=1 / _UNBOUNDED)

    def whitened(self, values: Tensor) -> Tensor:
        whitener = self.answer.whitener
        return whitener[..., None] * values if whitener.ndim == 2 else whitener @ values

    def removed_beams(self, removed: Tensor) -> tuple[Tensor, Tensor]:
        """Return a covariance's energy outside the sources: in each beam ``(B, N)``, and in all."""
        for _ in range(2):
            removed = self.whitened(removed)
            removed = (removed - self._columns @ (self._unmixing @ removed)).mH
        rows = self.whitened(self.directions.atoms.mT.expand(removed.shape[0], -1, -1))
        heard = ((removed @ rows) * rows.conj()).real.sum(1) / (self._lengths * self.expected)
        return heard, removed.diagonal(0, 1, 2).real.sum(1, keepdim=True)

    def waveforms(self, values: Tensor) -> Tensor:
        """Return what each source sent in ``(B, M, n)``, as ``(B, K, n)``."""
        return self._scales[..., None] * (self._unmixing @ self.whitened(values))

    def own_ratios(self) -> Tensor:
        """Return the ratio ``(B, K)`` of each source, in the model without it."""
        free = self._posterior.diagonal(0, 1, 2).real
        return squared_magnitude(self._signals).sum(2) / (free * (1 - free)).clamp(min=1e-30)

    def rival_ratios(self) -> Tensor:
        """Return the ratio ``(B, N, K)`` of each direction, in the model without each source."""
        # Sherman and Morrison's formula takes a source out of S^-1.
        free, lengths = self._posterior.diagonal(0, 1, 2).real[:, None], self._lengths[..., None]
        leaked = squared_magnitude(self._leaks) / (free * lengths)
        cross = ((self._beams @ self._signals.mH) * self._leaks.conj()).real / lengths
        sent = squared_magnitude(self._signals).sum(2)[:, None]
        heard = self.heard[..., None] + (2 * cross + leaked * sent) / free
        return heard / (self.expected[..., None] + leaked)

    def squared_distances(self, spots: Tensor) -> Tensor:
        """Return those ``(B, N, K)`` from each direction to the spots ``(B, K, 3)``."""
        others = self.directions.spots
        lengths = others.square().sum(1)[:, None] + spots.square().sum(2)[:, None]
        return lengths - 2 * others @ spots.mT


def log_likelihood(ratios: Tensor) -> Tensor:
    """Return what a source with these ratios adds to the log-likelihood of one snapshot."""
    ratios = ratios.clamp(min=1)
    return ratios - 1 - ratios.log()
