"""One number for a whole batch. A missed source always counts against the estimator."""

import torch
from torch import Tensor

from torchdoa.checks import Values, as_real, as_tensor, number
from torchdoa.dictionaries import root
from torchdoa.metrics.matching import check_angles, difference, matched_errors
from torchdoa.simulation import batch_shape

Elevations = tuple[Values, Values] | None


def rmse(
    estimated: Values,
    true: Values,
    *,
    circular: bool = False,
    miss_cost: float = 90.0,
    elevations: Elevations = None,
) -> Tensor:
    """Return the root mean square error in degrees, over all true sources of all samples.

    A missed source counts as an error of ``miss_cost``. The other arguments are those of
    ``matched_errors``.
    """
    errors, present = _errors(estimated, true, circular, elevations)
    charged = errors.nan_to_num(number(miss_cost, "miss_cost", zero=True))
    return root(charged[present].square().mean())


def resolution_rate(
    estimated: Values,
    true: Values,
    *,
    tolerance: float,
    circular: bool = False,
    elevations: Elevations = None,
) -> Tensor:
    """Return the share of samples in which every source is found within ``tolerance`` degrees.

    The other arguments are those of ``matched_errors``.
    """
    errors, present = _errors(estimated, true, circular, elevations)
    close = errors.abs() <= number(tolerance, "tolerance", zero=True)
    return (close | ~present).all(-1).to(errors.dtype).mean()


def success_rate(
    estimated: Values,
    true: Values,
    *,
    tolerance: float,
    circular: bool = False,
    elevations: Elevations = None,
) -> Tensor:
    """Return the share of samples with the right count and every source within ``tolerance``.

    Unlike ``resolution_rate``, this fails a sample with a false source, and so can also score
    samples of noise alone. The other arguments are those of ``matched_errors``.
    """
    errors = matched_errors(estimated, true, circular=circular, elevations=elevations)
    if not errors.shape[:-1].numel():
        raise ValueError("the batch is empty: give at least one sample to score")
    matched = (errors.abs() <= number(tolerance, "tolerance", zero=True)).sum(-1)
    found, wanted = (
        (~check_angles(angles, name).isnan()).sum(-1).to(errors.device)
        for name, angles in [("estimated", estimated), ("true", true)]
    )
    return ((matched == wanted) & (found == wanted)).to(errors.dtype).mean()


def outlier_rate(
    estimated: Values,
    true: Values,
    *,
    tolerance: float,
    circular: bool = False,
    elevations: Elevations = None,
) -> Tensor:
    """Return the share of samples with a source missed, or more than ``tolerance`` degrees off.

    This is the criterion of Delmer et al. (2021), and the complement of ``resolution_rate``.
    """
    return 1 - resolution_rate(
        estimated, true, tolerance=tolerance, circular=circular, elevations=elevations
    )


def support_recovery(
    spectrum: Values, grid: Values, true: Values, *, circular: bool = False
) -> Tensor:
    """Return the share of samples that are non-zero at the true grid points and nowhere else.

    Args:
        spectrum, grid: ``(..., N)`` and ``(N,)``, as in an ``Estimate``.
        true: ``(..., K)``, padded with NaN. Each stands for the grid point nearest to it.
    """
    support = torch.atleast_1d(as_tensor(spectrum, "spectrum")) != 0
    points = as_real(grid, "grid", device=support.device)
    if points.shape != support.shape[-1:]:
        raise ValueError(
            f"a spectrum of shape {tuple(support.shape)} does not match a grid of shape "
            f"{tuple(points.shape)}: give one value for each grid point"
        )
    truth = check_angles(true, "true").to(points)
    if 0 in batch_shape(spectrum=support.shape[:-1], true=truth.shape[:-1]):
        raise ValueError("the batch is empty: give at least one sample to score")
    nearest = difference(points, truth[..., None], circular).abs().argmin(-1, keepdim=True)
    hits = nearest == torch.arange(len(points), device=points.device)
    wanted = (hits & ~truth.isnan()[..., None]).any(-2)
    return (support == wanted).all(-1).double().mean()


def _errors(
    estimated: Values, true: Values, circular: bool, elevations: Elevations
) -> tuple[Tensor, Tensor]:
    """Return the matched errors, and which of them belong to a source instead of padding."""
    errors = matched_errors(estimated, true, circular=circular, elevations=elevations)
    present = ~check_angles(true, "true").to(errors.device).isnan().expand_as(errors)
    if not present.any():
        raise ValueError("true holds no source, so there is nothing to score: give at least one")
    return errors, present
