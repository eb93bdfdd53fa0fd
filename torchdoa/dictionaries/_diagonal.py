"""The diagonal of a covariance that came without one, as from an interferometer."""

from typing import NamedTuple

import torch
from torch import Tensor

# Gauss-Newton steps on the diagonal at each rank, which starts from that of the rank before.
_STEPS = 6
# Ranks tried past the last that paid. Equal sources stand out only once most of them are fitted.
_PATIENCE = 8
# How often noise alone may pass for a higher rank.
_FALSE_ALARMS = 1e-3
# The prior spread of the sources' power between sensors, as a share of its mean.
_POWER_SPREAD = 0.5
# A sensor that needs more than this many times the mean holds an error of its own, not sources.
_LOUDEST = 4


def lacks_diagonal(matrices: Tensor) -> Tensor:
    """Return which of the covariances ``(B, M, M)`` have zeros on the diagonal, and only there."""
    sizes = matrices.detach().abs()
    # No entry of a true covariance exceeds the largest on its diagonal.
    return sizes.diagonal(0, 1, 2).amax(1) < 1e-6 * sizes.amax((1, 2))


class _LowRank(NamedTuple):
    """A matrix of low rank that is fitted to the entries off the diagonal."""

    rank: Tensor  # (B,)
    diagonal: Tensor  # (B, M)
    misfit: Tensor  # (B,), the energy of what it leaves of those entries
    freedom: Tensor  # (B,), how many real numbers that is spread over


def complete_diagonal(matrices: Tensor, snapshots: int) -> Tensor:
    """Return covariances ``(B, M, M)`` whose zero diagonals hold the sources' power and noise.

    The sources' part is that of the least rank that explains the other entries, as in factor
    analysis. Noise leaves those a variance of sigma^4 / L, which gives the sigma^2 to add, so that
    tests which assume L snapshots still hold. The diagonal is a constant to gradients.
    """
    scale = matrices.detach().abs().amax((1, 2), keepdim=True).double()
    cross = matrices.detach().to(torch.complex128) / scale
    cross = (cross + cross.mH) / 2 - cross.diagonal(0, 1, 2).real.diag_embed()
    diagonal = torch.zeros_like(cross[:, 0].real)
    # A sensor that is dead stays so, and takes no part in the fit.
    patterns, kinds = cross.any(2).unique(dim=0, return_inverse=True)
    for kind, live in enumerate(patterns):
        part = cross[kinds == kind][:, live][:, :, live]
        fit = _least_rank(part)
        # With few snapshots, or errors that are not noise, sigma^2 would leave it indefinite.
        least = -2 * torch.linalg.eigvalsh(part + fit.diagonal.diag_embed())[:, 0]
        noise = (snapshots * fit.misfit / fit.freedom).sqrt().maximum(least)
        diagonal[(kinds == kind)[:, None] & live] = (fit.diagonal + noise[:, None]).flatten()
    return matrices + (diagonal.diag_embed() * scale).to(matrices.dtype)


def _least_rank(cross: Tensor) -> _LowRank:
    """Try each rank with equal powers at all sensors, and then with a power for each."""
    size, values = cross.shape[1], torch.linalg.eigvalsh(cross)
    ones = torch.ones_like(values[:, 0])
    best = _LowRank(0 * ones, 0 * values, values.square().sum(1), size * (size - 1) * ones)
    diagonal = -values[:, :1].expand_as(values)
    for rank in range(1, size - 1):
        if (rank > best.rank + _PATIENCE).all():
            break
        level, entries = values[:, :-rank].mean(1, keepdim=True), (size - rank) ** 2
        misfit = (values[:, :-rank] - level).square().sum(1)
        best = _better(
            best, _LowRank(rank * ones, -level.expand_as(values), misfit, (entries - 1) * ones)
        )
        # Past half the size, other diagonals may explain the same entries.
        if entries > size >= 2 * rank:
            diagonal, misfit = _unequal_powers(cross, diagonal, rank)
            best = _better(best, _LowRank(rank * ones, diagonal, misfit, (entries - size) * ones))
    return best


def _unequal_powers(cross: Tensor, diagonal: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Return the d that minimises |P (cross + diag d) P|^2 for the noise projector P, and that."""
    size = cross.shape[1]
    centring = torch.eye(size, dtype=diagonal.dtype, device=cross.device) - 1 / size
    for _ in range(_STEPS):
        values, vectors = torch.linalg.eigh(cross + diagonal.diag_embed())
        projector = vectors[..., :-rank] @ vectors[..., :-rank].mH
        # Left free, one sensor's power grows until a whole eigenvector is spent on its errors.
        variance = values[:, :-rank].var(1) / (size - rank)
        prior = variance / (_POWER_SPREAD * diagonal.mean(1)).square() + 1e-10
        normal = projector.abs().square() + prior[:, None, None] * centring
        diagonal = -torch.linalg.solve(
            normal, (projector @ cross @ projector).diagonal(0, 1, 2).real
        )
    return diagonal, torch.linalg.eigvalsh(cross + diagonal.diag_embed())[:, :-rank].square().sum(1)


def _better(old: _LowRank, new: _LowRank) -> _LowRank:
    """Take ``new`` where an F test finds that it explains more than its parameters would."""
    from scipy.special import fdtri

    spent = (old.freedom - new.freedom).clamp(min=1)
    quantile = fdtri(spent.cpu().numpy(), new.freedom.cpu().numpy(), 1 - _FALSE_ALARMS)
    # The top eigenvector of noise takes twice the share of a direction fixed beforehand.
    needed = 2 * torch.from_numpy(quantile).to(spent) * spent * new.misfit / new.freedom
    # A misfit this small is the rounding error of single precision.
    pays = (old.misfit - new.misfit > needed) & (old.misfit > 1e-13 * old.freedom)
    pays &= new.rank <= old.rank + _PATIENCE
    pays &= new.diagonal.amax(1) <= _LOUDEST * new.diagonal.mean(1)
    return _LowRank._make(
        b.where(pays.view(-1, *[1] * (b.ndim - 1)), a) for a, b in zip(old, new, strict=True)
    )
