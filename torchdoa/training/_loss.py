"""What training minimises."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdoa.checks import number
from torchdoa.dictionaries import (
    CovarianceDictionary,
    Dictionary,
    SpatialDictionary,
    root,
    squared_magnitude,
)
from torchdoa.estimates import Estimate
from torchdoa.evaluation import Batch, as_estimate, coefficient_errors, unexplained
from torchdoa.metrics import matched_errors

# A share of the spectrum, or of the data's energy, below which single precision sees nothing.
_FLOOR = 1e-7
# The count loss takes a peak with this share of the summed amplitudes to be half a source.
_FAINT = 0.03


@dataclass(frozen=True, kw_only=True)
class Loss:
    """A weighted sum of terms, none of which depends on the scale of the data.

    Args:
        spectrum: |b / |b| - t / |t||^2, where b and t are the estimated and the true amplitudes
            over the grid, each blurred by a Gaussian of standard deviation ``width``.
        cross_entropy: -sum_n t_n log p_n, where p is the spectrum scaled to sum to 1, and t gives
            each true source the same weight, blurred as above. It suits a spectrum without zeros.
        count: log(1 + a / c) for each spare peak and log(1 + c / a) for the peak of each source,
            where a is a peak's share of the summed amplitudes and c is 0.03. A source's peak is
            the highest within ``2 * width`` of it.
        coefficients: |X - X_true|^2 / |X_true|^2, with each source in the row nearest to it.
        angles: the mean of log(1 + (e / width)^2) over the matched errors e. A miss costs as much
            as an error of 30 widths.
        rmspe: the root mean square periodic error in radians, over the best pairing. The period is
            180 degrees, or 360 for an array that sees a full circle. A miss costs half of it.
        array_fit: the share of the data's energy that the array cannot explain at the true
            angles. Its minimum is the maximum-likelihood calibration; it ignores the solver.
        residual: the logarithm of that share at the estimated angles, which is the concentrated
            negative log-likelihood. It needs no labels.
        posterior: for an ``SBLNet``, and alone. It scores the intensity of sources on the mesh,
            the count, each angle against its error bar, and the error bars, probabilities and
            verdict themselves.
        width: in the unit of the grid, so degrees for an array.
    """

    spectrum: float = 0.0
    coefficients: float = 0.0
    angles: float = 0.0
    array_fit: float = 0.0
    width: float = 2.0
    cross_entropy: float = 0.0
    count: float = 0.0
    rmspe: float = 0.0
    residual: float = 0.0
    posterior: float = 0.0

    def __post_init__(self) -> None:
        number(self.width, "width")
        weights = [number(getattr(self, term), term, zero=True) for term in _TERMS]
        if number(self.posterior, "posterior", zero=True) and any(weights):
            raise ValueError("the posterior loss stands alone: set the other weights to 0")
        if not any(weights) and not self.posterior:
            raise ValueError(f"the loss is empty: give a weight to one of {', '.join(_TERMS)}")

    @property
    def needs_estimate(self) -> bool:
        """Whether any term looks at what the solver returns."""
        return bool(terms_of(self) - {"array_fit"})

    def __call__(
        self, estimate: Estimate | Tensor | None, batch: Batch, dictionary: Dictionary
    ) -> Tensor:
        """Return the loss ``(B,)`` of each sample of a batch without padding.

        ``estimate`` may be bare angles ``(B, K)``, for the terms that need no spectrum.
        """
        if self.posterior:
            raise ValueError("the posterior loss looks inside an SBLNet: train with loss=posterior")
        found = None if estimate is None else as_estimate(estimate, len(batch.data))
        total = batch.powers.new_zeros(len(batch.data))
        for name, term in _TERMS.items():
            if (weight := getattr(self, name)) and (found is not None or name == "array_fit"):
                _check_inputs(name, found, batch, dictionary)
                total = total + weight * term(found, batch, dictionary, self.width)
        return total


def terms_of(loss: Loss) -> set[str]:
    """Return the names of the terms that have a weight."""
    return {term for term in _TERMS if getattr(loss, term)}


def uses_width(loss: Loss) -> bool:
    """Whether ``width`` enters any term that has a weight."""
    return bool(terms_of(loss) & {"spectrum", "cross_entropy", "count", "angles"})


def _check_inputs(term: str, found: Estimate | None, batch: Batch, dictionary: Dictionary) -> None:
    if term != "residual" and not batch.angles.shape[1]:
        raise ValueError(f"the {term} loss needs true angles: use loss=residual without labels")
    if term in _ON_THE_GRID and found is not None and not len(found.grid):
        raise ValueError(
            f"the {term} loss needs a spectrum, but the network returns only angles: "
            "use loss=angles or loss=rmspe, or return an Estimate"
        )
    if term in _ON_THE_ARRAY and not isinstance(dictionary, SpatialDictionary):
        raise ValueError(f"the {term} loss needs an array: use another loss for a channel")


def _spectrum(estimate: Estimate, batch: Batch, dictionary: Dictionary, width: float) -> Tensor:
    def blur(powers: Tensor, places: Tensor) -> Tensor:
        gaps = dictionary.points.difference(estimate.grid, places[..., None]) / width
        # Far tails would be subnormal numbers, which slow a CPU down many times.
        kernel = (-0.5 * gaps.square().clamp(max=50)).exp().to(powers.dtype)
        profile = (dictionary.amplitudes(_shares(powers))[:, None] @ kernel)[:, 0]
        return _share(profile, root(profile.square().sum(1, keepdim=True)))

    found, truth = blur(estimate.spectrum, estimate.grid), blur(batch.powers, batch.angles)
    # For unit profiles this is their squared distance, and an empty one is as bad as a wrong one.
    return 2 - 2 * (found * truth).sum(1)


def _cross_entropy(
    estimate: Estimate, batch: Batch, dictionary: Dictionary, width: float
) -> Tensor:
    exponents = -0.5 * (_gaps(estimate, batch, dictionary) / width).square()
    target = (exponents - exponents.amax(2, keepdim=True)).clamp(min=-25).softmax(2).mean(1)
    return -(target * (_shares(estimate.spectrum) + _FLOOR).log()).sum(1)


def _count(estimate: Estimate, batch: Batch, dictionary: Dictionary, width: float) -> Tensor:
    heights = _shares(dictionary.amplitudes(_shares(estimate.spectrum)))
    before, after = heights.roll(1, 1), heights.roll(-1, 1)
    if dictionary.points.start is None:
        before[:, 0] = after[:, -1] = 0
    is_peak = (heights > before) & (heights >= after)
    distances = _gaps(estimate, batch, dictionary).abs()
    # Each grid point belongs to one source, so that a merged pair counts as one missed.
    reach = distances.amin(2, keepdim=True).clamp(min=2 * width)
    sources = torch.arange(distances.shape[1], device=distances.device)[:, None]
    near = (distances <= reach) & (distances.argmin(1, keepdim=True) == sources)
    own, place = (heights[:, None] * near).max(2)
    claimed = torch.zeros_like(heights).scatter_add(1, place, (own > 0).to(heights.dtype)) > 0
    spare = (heights * (is_peak & ~claimed) / _FAINT).log1p()
    return spare.sum(1) + (_FAINT / (own + math.sqrt(_FLOOR))).log1p().sum(1)


def _coefficients(estimate: Estimate, batch: Batch, dictionary: Dictionary, _: float) -> Tensor:
    rows = (
        batch.powers[..., None] if isinstance(dictionary, CovarianceDictionary) else batch.signals
    )
    if rows is None:
        raise ValueError("the coefficient loss needs signals in the file: use another loss")
    errors = coefficient_errors(estimate, batch.angles, rows, angular=dictionary.points.angular)
    return _share(errors, squared_magnitude(rows).sum((1, 2)))


def _angles(estimate: Estimate, batch: Batch, dictionary: Dictionary, width: float) -> Tensor:
    circular = dictionary.points.start is not None
    errors = matched_errors(estimate.angles, batch.angles, circular=circular) / width
    return errors.nan_to_num(30.0).square().log1p().mean(1)


def _rmspe(estimate: Estimate, batch: Batch, dictionary: SpatialDictionary, _: float) -> Tensor:
    # Stretching one period over a full turn lets the pairing go the short way round.
    low, high = dictionary.array.field_of_view
    stretch = 1 if high - low == 360 else 2
    errors = matched_errors(stretch * estimate.angles, stretch * batch.angles, circular=True)
    return root((errors.nan_to_num(180.0) / stretch).deg2rad().square().mean(1))


def _array_fit(_: None, batch: Batch, dictionary: SpatialDictionary, __: float) -> Tensor:
    if batch.angles.shape[1] >= dictionary.sensors:
        raise ValueError("the array_fit loss needs fewer sources than sensors: use another loss")
    return unexplained(dictionary.array, batch.data, batch.angles)


def _residual(estimate: Estimate, batch: Batch, dictionary: SpatialDictionary, _: float) -> Tensor:
    if estimate.angles.shape[1] >= dictionary.sensors:
        raise ValueError("the residual loss needs fewer sources than sensors: give their number")
    return (unexplained(dictionary.array, batch.data, estimate.angles) + _FLOOR).log()


def _gaps(estimate: Estimate, batch: Batch, dictionary: Dictionary) -> Tensor:
    """Return the way ``(B, K, N)`` from each true source to each grid point."""
    return dictionary.points.difference(estimate.grid, batch.angles[..., None])


def _shares(values: Tensor) -> Tensor:
    return _share(values, values.sum(1, keepdim=True))


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return part / torch.where(whole > 0, whole, 1)


_TERMS: dict[str, Callable[..., Tensor]] = {
    "array_fit": _array_fit,
    "spectrum": _spectrum,
    "cross_entropy": _cross_entropy,
    "count": _count,
    "coefficients": _coefficients,
    "angles": _angles,
    "rmspe": _rmspe,
    "residual": _residual,
}
_ON_THE_GRID = ("spectrum", "cross_entropy", "count", "coefficients")
_ON_THE_ARRAY = ("array_fit", "residual", "rmspe")
