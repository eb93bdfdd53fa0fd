"""Narrowband far-field scenes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdoa.arrays import Array
from torchdoa.checks import Values, as_real, as_tensor, complex_dtype, integer
from torchdoa.simulation._random import gaussian, generator_for

MAX_SAMPLES = 2**31


@dataclass(frozen=True, eq=False)
class Scene:
    """Simulated data and its truth, behind any batch axes. Sources keep the order given."""

    data: Tensor  # (M, L)
    angles: Tensor  # (K,), degrees
    signals: Tensor  # (K, L)
    noise_power: Tensor  # ()
    elevations: Tensor | None = None  # (K,), degrees


def simulate(
    array: Array,
    angles: Values,
    *,
    snapshots: int,
    snr_db: Values | None,
    correlation: Values = 0.0,
    batch: int | None = None,
    seed: int | torch.Generator | None = None,
    powers: Values = 1.0,
    elevations: Values | None = None,
    signals: Values | None = None,
    fixed_signals: bool = False,
    fluctuating: bool = False,
    dtype: torch.dtype | None = None,
) -> Scene:
    """Draw Y = A(angles) S + N with circular Gaussian sources and white noise.

    Each waveform is scaled to exactly its stated power, so that the SNR holds in every trial. With
    one snapshot that leaves a random phase.

    Args:
        angles: ``(K,)`` in degrees, or ``(..., K)`` for angles of each sample's own. K may be 0.
        snr_db: the power of a unit source over the noise power at one sensor, a number or
            ``(...)``. ``math.inf`` or None gives no noise.
        correlation: between every pair of sources, a number or ``(...)``. 1 is fully coherent.
        batch: the number of trials. None gives no batch axis, unless another argument has one.
        seed: an integer or a CPU generator. With one, the global random state is left alone.
        powers: a number or ``(..., K)``. They scale the sources and leave the noise as it is.
        signals: waveforms ``(..., K, L)`` to use instead of random ones, scaled by ``powers``.
        fixed_signals: share one set of waveforms between all trials, with exactly the given sample
            powers and sample correlation, so that only the noise is redrawn. Needs L >= K.
        fluctuating: leave the waveforms Gaussian, with the stated power on average only.
        dtype: ``torch.complex64`` or ``torch.complex128``; by default the precision of the angles.
    """
    dtype = dtype or complex_dtype(angles)
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, not {dtype}")
    device, generator = array.positions.device, generator_for(seed)
    snapshots = integer(snapshots, "snapshots")
    azimuth = torch.atleast_1d(as_real(angles, "angles", device=device))
    elevation = None if elevations is None else as_real(elevations, "elevations", device=device)
    steering = array.steering(azimuth, elevation).to(dtype)
    sources = steering.shape[-1]
    amplitudes = _amplitudes(powers, sources, device).to(dtype)
    noise_power = _noise_power(snr_db, device)
    mixer = _correlator(as_real(correlation, "correlation", device=device), sources).to(dtype)
    given = None if signals is None else _given_signals(signals, sources, snapshots).to(steering)

    shape = _batch_shape(
        batch=() if batch is None else (integer(batch, "batch", least=0),),
        angles=steering.shape[:-2],
        powers=amplitudes.shape[:-2],
        snr_db=noise_power.shape,
        correlation=mixer.shape[:-2],
        signals=() if given is None else given.shape[:-2],
    )
    size = math.prod(shape) * max(array.sensors, sources) * snapshots
    integer(size, "batch x sensors x snapshots", least=0, most=MAX_SAMPLES)

    if given is not None:
        waveforms = given
    elif fixed_signals:
        integer(snapshots, "with fixed_signals, snapshots", least=sources)
        orthonormal = torch.linalg.qr(gaussian((snapshots, sources), generator, steering)).Q
        waveforms = mixer @ orthonormal.mT * math.sqrt(snapshots)
    else:
        waveforms = mixer @ gaussian((*shape, sources, snapshots), generator, steering)
        if not fluctuating:
            waveforms = waveforms / waveforms.abs().square().mean(-1, keepdim=True).sqrt()
    waveforms = (amplitudes * waveforms).expand(*shape, sources, snapshots)
    noise = gaussian((*shape, array.sensors, snapshots), generator, steering)
    real = dtype.to_real()
    return Scene(
        data=steering @ waveforms + noise * noise_power.sqrt().to(real)[..., None, None],
        angles=azimuth.to(real).expand(*shape, sources).clone(),
        signals=waveforms.contiguous(),
        noise_power=noise_power.to(real).expand(shape).clone(),
        elevations=None
        if elevation is None
        else elevation.to(real).expand(*shape, sources).clone(),
    )


def _amplitudes(powers: Values, sources: int, device: torch.device) -> Tensor:
    checked = torch.atleast_1d(as_real(powers, "powers", device=device))
    if (checked < 0).any() or checked.shape[-1] not in (1, sources):
        raise ValueError(f"powers must be one non-negative number, or one for each of {sources}")
    return checked.sqrt()[..., None]


def _noise_power(snr_db: Values | None, device: torch.device) -> Tensor:
    snr = as_tensor(math.inf if snr_db is None else snr_db, "snr_db").to(device, torch.float64)
    power = 10 ** (-snr / 10)
    if not power.isfinite().all():
        raise ValueError("snr_db must be a number of decibels, or math.inf for no noise")
    return power


def _correlator(correlation: Tensor, sources: int) -> Tensor:
    """Return the square root of (1 - rho) I + rho 1 1^T, which exists even for coherent sources."""
    least = -1 / max(sources - 1, 1)
    if ((correlation < least) | (correlation > 1)).any():
        raise ValueError(f"the correlation of {sources} sources must lie in [{least:.3g}, 1]")
    rho = correlation[..., None, None]
    own, shared = (1 - rho).sqrt(), (1 + (sources - 1) * rho).clamp(min=0).sqrt()
    return own * torch.eye(sources, device=rho.device) + (shared - own) / max(sources, 1)


def _given_signals(signals: Values, sources: int, snapshots: int) -> Tensor:
    checked = as_tensor(signals, "signals")
    if checked.shape[-2:] != (sources, snapshots) or not checked.isfinite().all():
        raise ValueError(
            f"signals must be finite with shape (..., {sources}, {snapshots}), sources by "
            f"snapshots; they have shape {tuple(checked.shape)}"
        )
    return checked


def _batch_shape(**shapes: tuple[int, ...]) -> torch.Size:
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch axes disagree ({listed}): give them one size") from None
