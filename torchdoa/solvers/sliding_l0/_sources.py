"""The chosen fit, with the gradients and the variances of its directions."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.arrays import Manifold
from torchdoa.solvers.sliding_l0._count import SNAPSHOTS
from torchdoa.solvers.sliding_l0._fit import Fit, fit, restrict, slopes
from torchdoa.solvers.sliding_l0._path import Path
from torchdoa.solvers.sliding_l0._region import Region


class Sources(NamedTuple):
    """One fit per sample, for unit-norm data. Entries past a sample's number are filler."""

    number: Tensor  # (B,)
    points: Tensor  # (B, K, 2)
    rows: Tensor  # (B, K, C)
    cost: Tensor  # (B,)
    snapshots: Tensor  # (B,), as the residual suggests
    variances: Tensor  # (B, K, axes), in radians of arc, for one snapshot
    noise_gains: Tensor  # (B, K), the power that noise of power 1 adds to each row


def from_path(
    manifold: Manifold, region: Region, y: Tensor, path: Path, sizes: Tensor, terms: int
) -> Sources:
    """Return the fits with ``sizes`` ``(B,)`` atoms, differentiable in ``y`` and the manifold."""
    everyone, width = torch.arange(len(y), device=y.device), int(sizes.max()) if len(y) else 0
    points = path.points[everyone, sizes, :width]
    used = torch.arange(width, device=y.device) < sizes[:, None]
    if torch.is_grad_enabled():
        points = _differentiable(manifold, region, y, points, used)
    model = fit(manifold, y, points, used)
    with torch.no_grad():
        variances = _variances(manifold, region.axes, points, used, model, terms)
    snapshots = path.records[everyone, sizes, SNAPSHOTS]
    gains = model.inverse.diagonal(0, 1, 2).real
    return Sources(sizes, points, model.rows, model.cost, snapshots, variances, gains)


def _differentiable(
    manifold: Manifold, region: Region, y: Tensor, points: Tensor, used: Tensor
) -> Tensor:
    """Return the same points, with the gradient of a minimiser: -H^-1 times that of the slope."""
    gradient, hessian, _ = slopes(manifold, region.axes, points, fit(manifold, y, points, used))
    free = used.repeat_interleave(region.axes, dim=1) & ~region.pinned(points, gradient)
    inverse = torch.linalg.pinv(restrict(hessian.detach(), free), rtol=1e-13, hermitian=True)
    step = -(inverse @ ((gradient - gradient.detach()) * free)[..., None])[..., 0]
    step = torch.nn.functional.pad(
        step.unflatten(1, (used.shape[1], region.axes)), (0, 2 - region.axes)
    )
    return points + step.rad2deg() / arc_per_degree(points)


def _variances(
    manifold: Manifold, axes: int, points: Tensor, used: Tensor, model: Fit, terms: int
) -> Tensor:
    """Return the variances ``(B, K, axes)`` of the directions.

    The Fisher information F at the fitted amplitudes is too hopeful at low SNR, because a part E
    of it is fitted noise. The variance is (F - E)^-1 F (F - E)^-1 (Stoica and Nehorai 1990). F - E
    is known to about F / sqrt(L), so its inverse is a series of about sqrt(L) / 2 ``terms``.
    """
    owner = torch.arange(points.shape[1], device=points.device).repeat_interleave(axes)
    novelty, rows = slopes(manifold, axes, points, model).novelty, model.rows[:, owner]
    free = used[:, owner]
    noise = (model.cost / (model.atoms.shape[1] - used.sum(1)))[:, None, None]
    fisher = restrict((novelty * (rows @ rows.mH).mT).real, free)
    fitted = noise * (novelty * model.inverse[:, owner][:, :, owner].mT).real
    inverse = torch.linalg.inv_ex(fisher).inverse
    ratio = inverse @ (fitted * (free[:, None] & free[:, :, None]))
    series = inverse
    for _ in range(terms - 1):
        series = inverse + ratio @ series
    variances = (noise / 2 * series @ fisher @ series).diagonal(0, 1, 2)
    return variances.unflatten(1, (used.shape[1], axes))


def arc_per_degree(points: Tensor) -> Tensor:
    """Return the arc ``(..., 2)`` that a degree of azimuth and of elevation spans."""
    along = points[..., 1].deg2rad().cos().clamp(min=1e-6)
    return torch.stack([along, torch.ones_like(along)], dim=-1)
