"""Wideband sources held against the covariance of each bin, and against the array's lobes."""

import math

import torch
from torch import Tensor, nn

from torchdoa.audit import STRONG, Answer, Directions, Scan, leaves_a_wave
from torchdoa.dictionaries import squared_magnitude
from torchdoa.estimates import Doubt
from torchdoa.wideband._space import APART, Sources, Space, in_parts, waves
from torchdoa.wideband._spectra import LOADING, Spectra, whitener

# A twin matches a source this well, and is parted from it by this dip.
_AMBIGUOUS_MATCH, _LEAST_DIP = 0.9, 0.02
_MOST_ENTRIES = 2**21  # of the responses that are tried at once


def doubts_of(sources: Sources, spectra: Spectra, space: Space, noise: Tensor) -> int:
    """Return the doubts about any method's sources. ``noise`` ``(F, M, M)`` is the rest."""
    # Fewer dimensions leave a source and its mirror image alike.
    is_ambiguous = _has_twin(sources, spectra, space) or not space.is_spanned_by(~spectra.faint)
    is_unexplained = not sources.doubts and _leaves_a_wave(sources, spectra, space, noise)
    return sources.doubts | Doubt.AMBIGUOUS * is_ambiguous | Doubt.UNEXPLAINED * is_unexplained


def _leaves_a_wave(sources: Sources, spectra: Spectra, space: Space, noise: Tensor) -> bool:
    """Audit each bin that holds enough power to rival the strongest source in the whole band."""
    vectors = nn.functional.pad(sources.vectors, (0, 0, 0, 1))
    powers = nn.functional.pad(sources.powers.T, (0, 1))
    strongest = (spectra.powers @ powers).max() / spectra.powers
    tried = space.scan[space.is_searched(space.scan)]
    loud = (STRONG * strongest < 1).nonzero()[:, 0]
    if not len(loud) or not len(tried):
        return False
    for bins in loud.split(max(1, _MOST_ENTRIES // (len(tried) * noise.shape[1]))):
        rates, white = spectra.rates[bins], whitener(noise[bins])
        # A source has little power in most bins, and takes no sensor there.
        heard = powers[bins] * (powers[bins] > LOADING)
        answer = Answer(waves(rates, vectors).mT, heard, vectors.expand(len(bins), -1, -1), white)
        looks = space.beams * len(spectra.kept) / (2 * math.pi)
        directions = Directions(waves(rates, tried), tried, looks, 0.0)
        scan = Scan(torch.linalg.cholesky(spectra.covariances[bins]), answer, directions)
        least = strongest[bins, None] * squared_magnitude(white).sum((1, 2))[:, None]
        if leaves_a_wave(scan, spectra.snapshots[bins, None], least).any():
            return True
    return False


def _has_twin(sources: Sources, spectra: Spectra, space: Space) -> bool:
    """Whether a wave in another lobe looks like a source in its bins, as it can for a tone."""
    if not len(sources.vectors):
        return False
    trust = 1 / (1 + spectra.excess)
    beams = waves(spectra.rates, sources.vectors) * (trust / trust.sum(1, True))[:, None]
    beams, weights = beams.mH.to(torch.complex64), nn.functional.normalize(sources.weights, p=1)

    def matches(others: Tensor) -> Tensor:
        """Return how alike ``(N, K)`` each of the others is to each source, from 0 to 1."""
        parts = in_parts(others.float(), trust.numel())
        by_bin = torch.cat([waves(spectra.rates, part) @ beams for part in parts], 1)
        return (squared_magnitude(by_bin) * weights.T.float()[:, None]).sum(0)

    alike = matches(space.scan)
    point, source = (alike > _AMBIGUOUS_MATCH).nonzero().T
    rivals, own = space.scan[point], sources.vectors[source]
    is_apart = (space.places(rivals) - space.places(own)).norm(dim=1) > APART
    halfway = matches(space.settle((rivals + own) / 2)).gather(1, source[:, None])[:, 0]
    is_past_a_dip = halfway < alike[point, source] - _LEAST_DIP
    return bool((is_apart & is_past_a_dip & space.is_searched(rivals)).any())
