"""Why an estimate may be wrong, and what was found beside the sources, in plain words."""

import math

import numpy as np

from torchdoa.checks import ModelWarning
from torchdoa.estimates import Doubt, Estimate

WIRING = Doubt.SWAPPED_CHANNELS | Doubt.FLIPPED_CHANNEL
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
}

# Differences between channels that are worth a remark.
_NOTABLE_DB, _NOTABLE_DEGREES, _NOTABLE_SPREAD = 1.0, 3.0, 0.1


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


def remarks(estimate: Estimate) -> list[str]:
    """Return what the estimate of one sample found beside its sources. Channels count from 0."""
    if estimate.count.ndim:
        raise ValueError("remarks are about one sample: index the estimate first")
    if estimate.left_out is None or estimate.sensor_gains is None or estimate.sensor_noise is None:
        return []
    fields = estimate.left_out, estimate.sensor_gains, estimate.sensor_noise
    left_out, gains, noise = (field.numpy(force=True) for field in fields)
    usual, lines = float(np.median(noise[~left_out])), []
    for channel in np.flatnonzero(left_out):
        state = "carries only noise" if noise[channel] > 0 else "is silent"
        lines.append(f"channel {channel} {state}, and was left out")
    if usual > 0:
        levels = 10 * np.log10(np.where(left_out, 1, np.maximum(noise / usual, 1e-30)))
        loud = levels > 10
        lines += [
            f"channel {m} is {levels[m]:.0f} dB noisier than the rest" for m in np.flatnonzero(loud)
        ]
        if (span := np.ptp(levels[~loud])) > _NOTABLE_DB:
            lines.append(f"the channels' noise floors differ by up to {span:.1f} dB")
    gains = gains[~left_out]
    if (span := 20 * math.log10(np.abs(gains).max() / np.abs(gains).min())) > _NOTABLE_DB:
        lines.append(f"the channels' gains differ by up to {span:.1f} dB")
    if (phase := float(np.angle(gains, deg=True).std())) > _NOTABLE_DEGREES:
        lines.append(
            f"the channels' phases are off by {phase:.0f} degrees rms: calibrate the array"
        )
    if estimate.spreads is not None:
        lines += [
            f"the source at {angle:.1f} degrees is spread or moving, by {spread:.2g} degrees rms"
            for angle, spread in zip(
                estimate.angles.tolist(), estimate.spreads.tolist(), strict=True
            )
            if spread > _NOTABLE_SPREAD
        ]
    if estimate.beyond_dynamic_range:
        lines.append(
            "something weaker lies beyond the dynamic range: raise dynamic_range_db to see it"
        )
    return lines
