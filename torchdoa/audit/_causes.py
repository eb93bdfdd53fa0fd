"""Why an estimate may be wrong, in plain words."""

import numpy as np

from torchdoa.checks import ModelWarning
from torchdoa.estimates import Doubt

_CAUSES = {
    Doubt.ARRAY_MISMATCH: (
        "the data is far from any plane wave on this array: check the order of the channels, the "
        "spacing and the frequency, or calibrate the array"
    ),
    Doubt.SWAPPED_CHANNELS: (
        "two channels seem to be swapped: check the cables against the order of the positions"
    ),
    Doubt.FLIPPED_CHANNEL: (
        "one channel seems to have its polarity reversed: negate it, or calibrate the array"
    ),
    Doubt.WRONG_WAVELENGTH: (
        "the wave is shorter than the array was told: check the spacing and the frequency"
    ),
    Doubt.NEAR_SOURCE: (
        'a source is too near to be a plane wave: search its range with ranges="auto", '
        "or nearer ranges"
    ),
    Doubt.TOO_MANY_SOURCES: (
        "the count cannot be verified, as there may be as many sources as sensors: give "
        "num_sources, use more sensors, or if the noise is diffuse give an idle capture as noise"
    ),
    Doubt.UNEXPLAINED: (
        "much of the signal is neither a plane wave in the directions searched nor noise: look for "
        "reflections, an overloaded or unsynchronised receiver, or a source outside the grid"
    ),
    Doubt.AMBIGUOUS: (
        "a source fits nearly as well in another direction: use more snapshots, or narrow the grid "
        "to where sources can be"
    ),
    Doubt.REMOVED_SIGNAL: (
        "what was removed as an offset or as impulses may be a source: give num_sources, tune the "
        "receiver a little off a steady tone, or subtract the offset yourself"
    ),
    Doubt.DISTORTION: (
        "a weak source is an image or a harmonic of the strongest: lower the receiver's gain, or "
        "correct its IQ imbalance"
    ),
    Doubt.UNCERTAIN_COUNT: (
        "a source lies near the limit of detection, or is hard to tell from an echo: give "
        "num_sources, or a longer recording"
    ),
}


def causes(doubts: int) -> dict[str, str]:
    """Return the name of each doubt in a sample's ``doubts``, with its cause and remedy."""
    return {str(doubt.name).lower(): text for doubt, text in _CAUSES.items() if doubts & doubt}


def warning_for(doubts: np.ndarray) -> ModelWarning:
    """Return the one warning for a batch with ``doubts`` ``(B,)``, commonest cause first."""
    counts = {text: np.count_nonzero(doubts & doubt) for doubt, text in _CAUSES.items()}
    first, *others = sorted(filter(counts.get, counts), key=lambda text: -counts[text])
    subject = (
        "the estimate is"
        if len(doubts) == 1
        else f"{np.count_nonzero(doubts)} of {len(doubts)} estimates are"
    )
    return ModelWarning(f"{subject} not reliable, because " + ". Also, ".join([first, *others]))
