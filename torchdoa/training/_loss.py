"""What training minimises."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdoa.checks import number
from torchdoa.dictionaries import (
    CovarianceDictionary,
    Dictionary,
    SpatialDictionary,
    least_squares,
    root,
    squared_magnitude,
)
from torchdoa.estimates import Estimate
from torchdoa.metrics import matched_errors
from torchdoa.training._scenes import Batch, nearest_points

_TERMS = ("spectrum", "coefficients", "angles", "array_fit")


@dataclass(frozen=True, kw_only=True)
class Loss:
    """A weighted sum of four terms, none of which depends on the scale of the data.

    Args:
        spectrum: |b / |b| - t / |t||^2, where b and t are the estimated and the true amplitudes
            over the grid, each blurred by a Gaussian of standard deviation ``width``.
        coefficients: |X - X_true|^2 / |X_true|^2, with each source in the row nearest to it.
        angles: the mean of log(1 + (e / width)^2) over the matched errors e. A miss costs as much
            as an error of 30 widths.
        array_fit: the share of the data's energy that the array cannot explain at the true
            angles. Its minimum is the maximum-likelihood calibration; it ignores the solver.
        width: in the unit of the grid, so degrees for an array.
    """

    spectrum: float = 0.0
    coefficients: float = 0.0
    angles: float = 0.0
    array_fit: float = 0.0
    width: float = 2.0

    def __post_init__(self) -> None:
        number(self.width, "width")
        weights = [number(getattr(self, term), term, zero=True) for term in _TERMS]
        if not any(weights):
            raise ValueError(f"the loss is empty: give a weight to one of {', '.join(_TERMS)}")

    @property
    def needs_estimate(self) -> bool:
        """Whether any term looks at what the solver returns."""
        return bool(self.spectrum or self.coefficients or self.angles)

    def __call__(self, estimate: Estimate | None, batch: Batch, dictionary: Dictionary) -> Tensor:
        """Return the loss ``(B,)`` of each sample of a batch without padding."""
        total = torch.zeros_like(batch.powers[:, 0])
        if self.array_fit:
            total = total + self.array_fit * _unexplained(batch, dictionary)
        if estimate is None:
            return total
        if self.spectrum:
            total = total + self.spectrum * _blurred(estimate, batch, dictionary, self.width)
        if self.coefficients:
            total = total + self.coefficients * _relative_error(estimate, batch, dictionary)
        if self.angles:
            circular = dictionary.points.start is not None
            errors = matched_errors(estimate.angles, batch.angles, circular=circular) / self.width
            total = total + self.angles * errors.nan_to_num(30.0).square().log1p().mean(1)
        return total


def coefficient_errors(
    estimate: Estimate, angles: Tensor, rows: Tensor, *, angular: bool
) -> Tensor:
    """Return |X - X_true|^2 ``(B,)``, for the true rows ``(B, K, L)`` at these angles."""
    found = estimate.coefficients
    points = nearest_points(estimate.grid, angles, angular=angular)[..., None].expand_as(rows)
    return squared_magnitude(found.scatter_add(1, points, -rows.to(found.dtype))).sum((1, 2))


def _relative_error(estimate: Estimate, batch: Batch, dictionary: Dictionary) -> Tensor:
    rows = (
        batch.powers[..., None] if isinstance(dictionary, CovarianceDictionary) else batch.signals
    )
    if rows is None:
        raise ValueError("the coefficient loss needs signals in the file: use another loss")
    errors = coefficient_errors(estimate, batch.angles, rows, angular=dictionary.points.angular)
    return _share(errors, squared_magnitude(rows).sum((1, 2)))


def _blurred(estimate: Estimate, batch: Batch, dictionary: Dictionary, width: float) -> Tensor:
    def blur(powers: Tensor, places: Tensor) -> Tensor:
        gaps = dictionary.points.difference(estimate.grid, places[..., None]) / width
        # Far tails would be subnormal numbers, which slow a CPU down many times.
        kernel = (-0.5 * gaps.square().clamp(max=50)).exp().to(powers.dtype)
        amplitudes = dictionary.amplitudes(_share(powers, powers.sum(1, keepdim=True)))
        profile = (amplitudes[:, None] @ kernel)[:, 0]
        return _share(profile, root(profile.square().sum(1, keepdim=True)))

    found, truth = blur(estimate.spectrum, estimate.grid), blur(batch.powers, batch.angles)
    # For unit profiles this is their squared distance, and an empty one is as bad as a wrong one.
    return 2 - 2 * (found * truth).sum(1)


def _unexplained(batch: Batch, dictionary: Dictionary) -> Tensor:
    if not isinstance(dictionary, SpatialDictionary):
        raise ValueError("the array_fit loss needs an array: use another loss for a channel")
    if batch.angles.shape[1] >= dictionary.sensors:
        raise ValueError("the array_fit loss needs fewer sources than sensors: use another loss")
    steering = dictionary.array.steering(batch.angles.double())
    data = batch.data.to(steering.dtype)
    residual = data - steering @ least_squares(steering, data)
    left, whole = (squared_magnitude(values).sum((1, 2)) for values in (residual, data))
    return _share(left, whole).to(batch.powers.dtype)


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return part / torch.where(whole > 0, whole, 1)
