"""What a calibration cannot determine or does not explain, in plain words."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from torchdoa.arrays import Array, short_way
from torchdoa.calibration._fit import GainFit
from torchdoa.calibration._search import best_fit, is_line

# A capture that misses the model by this share, -15 dB, has phases that are 10 degrees off.
_MISFIT = 0.03
# Phases known no better than this many degrees are hardly better than an uncalibrated array's.
_VAGUE = 5.0


def listed(kind: str, which: Tensor) -> str:
    """Name the sensors or captures that a mask selects."""
    numbers = [str(number) for number in which.nonzero()[:, 0].tolist()]
    shown = ", ".join(numbers[:8]) + f" and {len(numbers) - 8} more" * (len(numbers) > 8)
    return f"{kind}{'s' * (len(numbers) > 1)} {shown} (counting from 0)"


def undetermined(
    fit: GainFit, array: Array, ambiguous: bool, phase_errors: Tensor
) -> Iterator[str]:
    open_ended = fit.null_space.shape[1] > 2 and fit.free.any()
    if open_ended and fit.free.all() and is_line(array):
        yield (
            "A phase ramp along the line cannot be told from a shift of all angles, so the phases "
            "are given with the least ramp, and angles may share a bias. One capture at a known "
            "angle fixes it."
        )
    elif open_ended or fit.null_space.shape[1] > 2:
        yield (
            "These captures cannot tell the phases from the angles, so the phases are the smallest "
            "that fit. Add captures from other directions, or one at a known angle."
        )
    elif ambiguous:
        yield (
            "Other angles fit these captures as well, with other phases; these are the smallest. "
            "Add a capture from another direction, or one at a known angle."
        )
    one_direction = short_way(fit.places.angles - fit.places.angles[0, 0]).abs().max() < 1
    if fit.freedom <= 0 or one_direction:
        yield (
            "Nothing is left to check the fit against, so a wrong angle or an echo would pass into "
            "the gains unseen. Add a capture from another direction."
        )
    if (worst := float(phase_errors.nan_to_num(0, 0).max())) > _VAGUE:
        yield (
            f"Some phases are known only to {worst:.0f} degrees. Add longer captures, from "
            "directions farther apart."
        )


def unexplained(fit: GainFit, array: Array, live: Tensor, numbers: Tensor) -> Iterator[str]:
    """Speak of captures that miss the model by more than noise. ``numbers`` are their indices."""
    _, sensors, sources = fit.vectors.shape
    beyond_noise = (fit.misfits - 3 * (sensors - sources) * fit.variances).amax(1)
    if beyond_noise.max() <= _MISFIT:
        return
    mirrored, _ = best_fit(replace(fit, vectors=fit.vectors.conj(), excess=0.0), array, live)
    if mirrored.misfits.sum() < fit.misfits.sum() / 4:
        yield (
            "The captures fit far better when conjugated, so these gains are wrong: the receiver "
            "or the angles have the opposite sign. Conjugate the data, or correct the angles."
        )
    else:
        yield (
            f"Gains and phases do not explain the captures: {beyond_noise.max():.0%} of capture "
            f"{numbers[beyond_noise.argmax()]} (counting from 0) is left. Check its angle, the "
            "spacing and the order of the channels. Echoes and coupling need a MeasuredArray."
        )
