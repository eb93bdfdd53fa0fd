"""Whether plane waves in white noise explain a sample, and do so beyond doubt."""

import math
from typing import NamedTuple

import numpy as np

from torchdoa.kernels.interpreter import Interpretable
from torchdoa.kernels.runtime import kernel, routine
from torchdoa.kernels.sliding.describe import Diagnostics

# A source whose response has less than this share outside the others' may be half of a spread one.
_APART = 0.3
# A diffuse field seldom raises one beam this far above its mean.
_LOUD = 5.0
_DISAGREEMENT = 4.0  # between two estimates of an unknown number of snapshots
_ROUNDING = 1e-12  # a residual below this share of the energy says nothing about the noise


class Review(NamedTuple):
    """Each field is ``(B,)``."""

    fits: np.ndarray  # what is left is white noise, independent of the sources
    clear: np.ndarray  # no fault that the residual would hide could have made any of the sources


@Interpretable
@kernel
def residual_review(
    counts: np.ndarray,
    residuals: np.ndarray,
    found: Diagnostics,
    snapshots: int,
    limits: np.ndarray,
    out: Review,
) -> None:
    """``snapshots`` is 0 if unknown, and ``limits`` ``(2, K + 1)`` bound the two statistics."""
    sensors, length = found.sensor_residuals.shape[1], max(snapshots, 1)
    for b in range(len(counts)):
        count, shared, sphericity = counts[b], found.shared[b], found.sphericity[b]
        left, strongest = sensors - count, 0.0
        for k in range(count):
            strongest = max(strongest, found.energies[b, k])
        exact = residuals[b] <= _ROUNDING * strongest
        fits = exact or (shared < limits[0, count] and sphericity < limits[1, count])
        if not snapshots:  # Then the two statistics must at least suggest the same number.
            apparent = max((left**2 - 1) / (left * max(sphericity, 1e-300)), 1.0)
            fits |= shared * apparent < _DISAGREEMENT * count + 1e-9

        noise = max(residuals[b], 1e-300) / left
        clear = left > 1 + (count > 2) and (exact or snapshots > 0)
        for k in range(count):
            distinct = _is_loud(found.independent[b, k] / noise, length, sensors)
            # A source that shares a waveform could be an error of the array, which puts about 1 / M
            # of its energy into any one beam, and on few sensors can be fitted whole.
            alone = found.energies[b, k] / found.inflation[b, k]
            strong = _is_loud(alone / noise, length, sensors) and alone * sensors > strongest
            strong &= sensors > 2 * count + 1
            clear &= (distinct or strong) and found.inflation[b, k] < 1 / _APART
        out.fits[b], out.clear[b] = fits, clear


@routine
def _is_loud(ratio: float, snapshots: int, sensors: int) -> bool:
    """Whether a beam this many times the noise is more than coloured noise."""
    # Colour too faint for the test of sphericity can lend a ghost a few M of log-likelihood.
    needed = 50 + 5 * sensors
    return ratio > _LOUD and snapshots * (ratio - 1 - math.log(min(ratio, 1e300))) > needed
