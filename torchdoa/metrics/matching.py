"""Pairing estimated sources with true ones."""

import math
from itertools import permutations

import numpy as np
import torch
from torch import Tensor, nn

from torchdoa.arrays import unit_vectors
from torchdoa.checks import Values, as_tensor
from torchdoa.simulation import batch_shape

# Up to this many pairings are all tried in one matrix product, which beats a loop over the batch.
_MOST_PAIRINGS = 720


def matched_errors(
    estimated: Values,
    true: Values,
    *,
    circular: bool = False,
    elevations: tuple[Values, Values] | None = None,
) -> Tensor:
    """Return estimate - truth for each true source, ``(..., K)`` in the order of ``true``.

    As many sources as possible are paired, one to one, with the least sum of squared errors. The
    error is NaN where a source is missed or ``true`` is NaN, and spare estimates are ignored. The
    result is differentiable in the angles.

    Args:
        estimated, true: degrees, ``(..., J)`` and ``(..., K)``, padded with NaN where a sample has
            fewer. Batch axes broadcast.
        circular: measure the short way round, so that 359 and 1 are 2 apart. Leave it off for a
            line of sensors, where +89 and -89 are 178 apart.
        elevations: the estimated and the true elevations. Errors are then great-circle distances,
            which have no sign.
    """
    found, truth = check_angles(estimated, "estimated"), check_angles(true, "true")
    shape = batch_shape(estimated=found.shape[:-1], true=truth.shape[:-1])
    sides = [found[..., None], truth.to(found.device)[..., None]]
    if elevations is not None:
        if not isinstance(elevations, tuple | list) or len(elevations) != 2:
            raise ValueError("elevations must be a pair: (estimated elevations, true elevations)")
        sides = [_with_elevations(*pair) for pair in zip(sides, elevations, strict=True)]
    dtype = torch.promote_types(found.dtype, truth.dtype)
    found, truth = (side.to(dtype).expand(*shape, -1, -1) for side in sides)
    spare = max(0, truth.shape[-2] - found.shape[-2])
    found = nn.functional.pad(found, (0, 0, 0, spare), value=math.nan)

    # Rows are true sources and columns are estimates. NaN must stay out of the backward pass.
    found, truth = found.unsqueeze(-3), truth.unsqueeze(-2)
    absent = found.isnan().any(-1) | truth.isnan().any(-1)
    errors = _distances(found.nan_to_num(), truth.nan_to_num(), circular)
    errors = errors.masked_fill(absent, math.nan)
    if not errors.numel():
        return errors.sum(-1)
    partners = _assign(errors.detach().reshape(-1, *errors.shape[-2:]).double().square())
    return errors.gather(-1, partners.view(*shape, -1, 1)).squeeze(-1)


def check_angles(values: Values, name: str) -> Tensor:
    """Return real ``values``, which may be padded with NaN, with at least one axis."""
    angles = torch.atleast_1d(as_tensor(values, name))
    if angles.is_complex() or angles.isinf().any():
        raise ValueError(f"{name} must be real and finite: mark a missing source with NaN")
    return angles if angles.is_floating_point() else angles.double()


def difference(angles: Tensor, origin: Tensor, circular: bool) -> Tensor:
    """Return angles - origin, the short way round if ``circular``."""
    straight = angles - origin
    return straight - 360 * (straight / 360).round() if circular else straight


def _with_elevations(azimuths: Tensor, elevations: Values) -> Tensor:
    heights = check_angles(elevations, "elevations").to(azimuths)[..., None]
    try:
        return torch.cat([azimuths, heights.expand_as(azimuths)], dim=-1)
    except RuntimeError:
        raise ValueError(
            f"elevations of shape {tuple(heights.shape[:-1])} do not match angles of shape "
            f"{tuple(azimuths.shape[:-1])}: give one elevation for each angle"
        ) from None


def _distances(found: Tensor, truth: Tensor, circular: bool) -> Tensor:
    if found.shape[-1] == 1:
        return difference(found[..., 0], truth[..., 0], circular)
    u, v = unit_vectors(*found.unbind(-1)), unit_vectors(*truth.unbind(-1))
    # Unlike acos(u.v), this is accurate for small angles.
    return 2 * torch.atan2((u - v).norm(dim=-1), (u + v).norm(dim=-1)).rad2deg()


def _assign(costs: Tensor) -> Tensor:
    """Return the column ``(B, K)`` for each row of ``(B, K, J)``, with J >= K and NaN avoided."""
    _, rows, columns = costs.shape
    worst = costs.nan_to_num().amax((1, 2), keepdim=True)
    costs = torch.where(costs.isnan(), 2 * torch.where(worst > 0, worst, 1), costs)
    if math.perm(columns, rows) <= _MOST_PAIRINGS and columns <= 32:
        pairings = torch.tensor(list(permutations(range(columns), rows)), device=costs.device)
        chosen = nn.functional.one_hot(pairings, columns).flatten(1).to(costs.dtype)
        best = [(part @ chosen.T).argmin(1) for part in costs.flatten(1).split(4096)]
        return pairings[torch.cat(best)]

    from scipy.optimize import linear_sum_assignment

    partners = np.stack([linear_sum_assignment(cost)[1] for cost in costs.cpu().numpy()])
    return torch.from_numpy(partners).to(costs.device)
