"""Lambdas for a target of unit norm."""

from typing import Any

from torch import Tensor

from torchdoa.dictionaries import Dictionary, Problem, row_norms
from torchdoa.modules import refuse_tracing


def scaled_lam(lam: Tensor, problem: Problem, degree: int) -> Tensor:
    """Convert a lambda ``(B,)`` for the data as given, which scales as the data to ``degree``."""
    # A lambda this large already gives X = 0, and a larger one could overflow.
    return (lam / problem.scale**degree).clamp(max=1e15).to(problem.y.dtype)


def detection_level(dictionary: Dictionary, problem: Problem, share: float) -> Tensor:
    """Return the correlation |a^H Y| ``(B,)`` below which an atom is no source."""
    atoms, samples, noise = problem.atoms, problem.samples, None
    peak = (row_norms(atoms.correlate(problem.y)) / atoms.norms).amax(1)
    if samples.snapshots != 1:
        refuse_tracing("the noise level behind a default lambda")
        noise = (dictionary.noise_correlation(samples) / problem.scale).to(peak.dtype)
    return level_between(noise, peak, share)


def level_between(noise: Any, peak: Any, share: float) -> Any:
    """Return the detection level, given what noise would reach and the largest correlation.

    That is ``share`` of the largest, to pass over its sidelobes and model error, or the noise's
    if that is more. One snapshot does not show its noise level, so there the share is at least
    0.2. The level stays low enough to admit the strongest atom.
    """
    return peak * max(share, 0.2) if noise is None else noise.clip(share * peak, 0.8 * peak)
