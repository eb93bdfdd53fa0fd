"""An answer held against the data. Nothing here is learned, so it serves any data."""

import torch
from torch import Tensor

from torchdoa.dictionaries import least_squares, squared_magnitude
from torchdoa.solvers.sbl_net._conditioning import loaded
from torchdoa.solvers.sbl_net._state import Evidence

# Errors of 10 % and 10 degrees leave a tenth of the correlation unexplained, and a diffuse field as
# strong as a source a fifth. A response that is no plane wave leaves most of it.
_MOST_UNEXPLAINED = 1 / 3


@torch.no_grad()
def explains(columns: Tensor, fitted: Tensor, noise: Tensor, evidence: Evidence) -> Tensor:
    """Return whether sources account for the correlation between the sensors, ``(B,)``.

    Args:
        columns: ``(B, M, K)`` their responses, and zeros in the place of those not found.
        fitted: ``(B, K)`` their powers.
        noise: ``(B, M)`` each sensor's power of it.
    """
    sensors = columns.shape[1]
    # Where no source was found, what was removed as an offset may have been one.
    is_empty = squared_magnitude(columns).sum((1, 2), keepdim=True) == 0
    covariance = evidence.covariance + evidence.offset * is_empty
    powers = covariance.diagonal(0, 1, 2).real
    signal = covariance - powers.minimum(noise).diag_embed()
    # A sensor that has failed cannot show what the sources send it.
    sent = (squared_magnitude(columns) * fitted[:, None]).sum(2)
    columns = columns * (powers / powers.maximum(sent)).sqrt()[..., None]
    identity = torch.eye(sensors, dtype=torch.float64, device=noise.device)
    inverse = _pseudo_inverse(columns)
    rest = signal - columns @ (inverse @ signal @ inverse.mH) @ columns.mH
    powers = powers.maximum(powers.mean(1, keepdim=True))
    weights = (1 - identity) / (powers[:, :, None] * powers[:, None])
    whole, left = ((squared_magnitude(part) * weights).sum((1, 2)) for part in (signal, rest))
    # Each squared correlation is 1 / L by chance. Their sum stays under this in 99.9 % of noise.
    chance = (2 * sensors * (sensors - 1) + 20) / evidence.snapshots[:, 0]
    return left - chance <= _MOST_UNEXPLAINED * whole


def powers_and_noise(
    columns: Tensor, covariance: Tensor, fitted: Tensor, floors: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the powers ``(B, K)`` by least squares, less the noise in that fit, and the noise.

    That needs fewer sources than sensors. Else the layers' ``fitted`` powers and ``floors`` stand.
    """
    found = squared_magnitude(columns).sum(1) > 0
    spare, inverse = columns.shape[1] - found.sum(1), _pseudo_inverse(columns)
    heard = inverse @ covariance
    rest = covariance.diagonal(0, 1, 2).real.sum(1) - (heard * columns.mT).real.sum((1, 2))
    noise = torch.where(spare > 0, rest.clamp(min=0) / spare.clamp(min=1), floors.mean(1))
    whole = (heard * inverse.conj()).real.sum(2)
    # A faint source can come out under the noise, but was found, so it keeps some power.
    powers = (whole - noise[:, None] * squared_magnitude(inverse).sum(2)).maximum(whole / 100)
    return torch.where(spare[:, None] > 0, powers, fitted), noise


def cost(signal: Tensor, noise: Tensor, covariance: Tensor) -> Tensor:
    """Return log det S + tr(S^-1 R), ``(B,)``, for S = signal + noise I."""
    identity = torch.eye(signal.shape[1], dtype=torch.float64, device=signal.device)
    factor = torch.linalg.cholesky_ex(loaded(signal + noise[:, None, None] * identity)).L
    misfit = torch.cholesky_solve(covariance, factor).diagonal(0, 1, 2).real
    return (2 * factor.diagonal(0, 1, 2).real.log() + misfit).sum(1)


def _pseudo_inverse(columns: Tensor) -> Tensor:
    identity = torch.eye(columns.shape[1], dtype=torch.float64, device=columns.device)
    return least_squares(columns, identity.to(columns.dtype)[None])
