"""What was found beside the sources, in plain words."""

import math

import numpy as np

from torchdoa.estimates import Estimate

# Differences between channels that are worth a remark.
_NOTABLE_DB, _NOTABLE_DEGREES, _NOTABLE_SPREAD = 1.0, 3.0, 0.1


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
