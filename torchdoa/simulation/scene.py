"""Narrowband scenes."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdoa.arrays import Array, short_way, source_places
from torchdoa.checks import Values, as_real, as_tensor, complex_dtype, integer
from torchdoa.simulation._collate import Record, collatable
from torchdoa.simulation._random import gaussian, generator_for
from torchdoa.simulation._receiver import Receiver
from torchdoa.simulation._settings import (
    MAX_SAMPLES,
    batch_shape,
    correlator,
    given_signals,
    noise_power_of,
    source_amplitudes,
)
from torchdoa.simulation.faults import Faults


@collatable(per_source={"angles": -1, "elevations": -1, "ranges": -1, "signals": -2})
@dataclass(frozen=True, eq=False)
class Scene(Record):
    """Simulated data and its truth, behind any batch axes. Sources keep the order given.

    A ``DataLoader`` stacks scenes into one. Those with fewer sources than the others are filled up
    with NaN places and silent signals.
    """

    data: Tensor  # (M, L)
    angles: Tensor  # (K,), degrees
    signals: Tensor  # (K, L)
    noise_power: Tensor  # (), as ``snr_db`` sets it
    elevations: Tensor | None = None  # (K,), degrees
    ranges: Tensor | None = None  # (K,), in the unit of the positions
    sensor_gains: Tensor | None = None  # (M,), complex, with faults; 0 for a failed sensor
    sensor_noise: Tensor | None = None  # (M,), with faults: the power of each channel's own noise

    def covariance(self, *, diagonal: bool = True) -> Tensor:
        """Return Y Y^H / L, ``(M, M)``. An interferometer gives it with zeros on the diagonal."""
        matrix = self.data @ self.data.mH / self.data.shape[-1]
        return matrix if diagonal else matrix - matrix.diagonal(0, -2, -1).diag_embed()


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
    ranges: Values | None = None,
    faults: Faults | None = None,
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
        ranges: a number or ``(..., K)``, from the centroid in the unit of the positions, for
            spherical waves. ``math.inf`` is far. Powers and SNR are those at the centroid.
        faults: those of a real receiver, drawn anew for each trial. A seed gives the same
            waveforms and white noise with and without them.
    """
    dtype = dtype or complex_dtype(angles)
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, not {dtype}")
    if faults is not None and not isinstance(faults, Faults):
        raise ValueError(f"faults must be a Faults, such as Faults(phase=10), not {faults!r}")
    device, generator = array.positions.device, generator_for(seed)
    snapshots = integer(snapshots, "snapshots")
    places = source_places(array, angles, elevations, ranges)
    _warn_if_out_of_view(array, places.angles)
    steering = array.manifold().response(*places).to(dtype)
    sources = steering.shape[-1]
    amplitudes = source_amplitudes(powers, sources, device).to(dtype)
    noise_power = noise_power_of(snr_db, device)
    mixer = correlator(as_real(correlation, "correlation", device=device), sources).to(dtype)
    given = None if signals is None else given_signals(signals, sources, snapshots).to(steering)

    shape = batch_shape(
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
    noise_power = noise_power.expand(shape)
    noise = noise * noise_power.sqrt().to(real)[..., None, None]

    def per_source(values: Values | None) -> Tensor | None:
        if values is None:
            return None
        return as_tensor(values, "places").to(device, real).expand(*shape, sources).clone()

    gains = floors = None
    if faults is None or faults == Faults() or not noise.numel():
        data = steering @ waveforms + noise
    else:
        receiver = Receiver(array, faults, noise, generator)
        data, waveforms = receiver.record(places, waveforms)
        gains, floors = receiver.gains, (receiver.floors * noise_power[..., None]).to(real)
    return Scene(
        data=data,
        angles=places.angles.to(real).expand(*shape, sources).clone(),
        signals=waveforms.contiguous(),
        noise_power=noise_power.to(real).clone(),
        elevations=per_source(places.elevations),
        ranges=per_source(ranges),
        sensor_gains=gains,
        sensor_noise=floors,
    )


def _warn_if_out_of_view(array: Array, angles: Tensor) -> None:
    low, high = array.field_of_view
    middle = (low + high) / 2
    # The field of view of a surveyed line is rounded, and a source at endfire is not behind it.
    outside = short_way(angles.detach() - middle).abs() > (high - low) / 2 + 1e-3
    if not outside.any():
        return
    angle = float(angles.detach()[outside][0])
    if array.manifold().is_measured:
        problem = "outside the calibration table, where the response is not known"
    else:
        mirror = middle + (2 * high - angle - middle + 180) % 360 - 180
        problem = f"behind the line of sensors, so it is seen at its mirror image, {mirror:g}"
    warnings.warn(
        f"a source at {angle:g} degrees lies {problem}: keep the angles within {low:g} to {high:g}",
        stacklevel=3,
    )
