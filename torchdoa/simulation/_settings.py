"""The checked settings of a scene, which the simulators and the bounds share."""

import math

import torch
from torch import Tensor

from torchdoa.checks import Values, as_real, as_tensor

MAX_SAMPLES = 2**31


def source_amplitudes(powers: Values, sources: int, device: torch.device) -> Tensor:
    checked = torch.atleast_1d(as_real(powers, "powers", device=device))
    if (checked < 0).any() or checked.shape[-1] not in (1, sources):
        raise ValueError(f"powers must be one non-negative number, or one for each of {sources}")
    return checked.sqrt()[..., None]


def noise_power_of(snr_db: Values | None, device: torch.device) -> Tensor:
    snr = as_tensor(math.inf if snr_db is None else snr_db, "snr_db").to(device, torch.float64)
    power = 10 ** (-snr / 10)
    if not power.isfinite().all():
        raise ValueError("snr_db must be a number of decibels, or math.inf for no noise")
    return power


def correlator(correlation: Tensor, sources: int) -> Tensor:
    """Return the square root of (1 - rho) I + rho 1 1^T, which exists even for coherent sources."""
    least = -1 / max(sources - 1, 1)
    if ((correlation < least) | (correlation > 1)).any():
        raise ValueError(f"the correlation of {sources} sources must lie in [{least:.3g}, 1]")
    rho = correlation[..., None, None]
    own, shared = (1 - rho).sqrt(), (1 + (sources - 1) * rho).clamp(min=0).sqrt()
    return own * torch.eye(sources, device=rho.device) + (shared - own) / max(sources, 1)


def given_signals(signals: Values, sources: int, snapshots: int) -> Tensor:
    checked = as_tensor(signals, "signals")
    if checked.shape[-2:] != (sources, snapshots) or not checked.isfinite().all():
        raise ValueError(
            f"signals must be finite with shape (..., {sources}, {snapshots}), sources by "
            f"snapshots; they have shape {tuple(checked.shape)}"
        )
    return checked


def batch_shape(**shapes: tuple[int, ...]) -> torch.Size:
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch axes disagree ({listed}): give them one size") from None
