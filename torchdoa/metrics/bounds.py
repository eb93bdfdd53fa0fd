"""Cramer-Rao bounds. Each is a variance, in double precision."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.arrays import Array, Places, source_places
from torchdoa.checks import Values, as_real, as_tensor, integer
from torchdoa.dictionaries import check_array, squared_magnitude
from torchdoa.simulation import (
    batch_shape,
    correlator,
    given_signals,
    noise_power_of,
    source_amplitudes,
)


def deterministic_crb(
    array: Array,
    angles: Values,
    *,
    snapshots: int,
    snr_db: Values | None,
    correlation: Values = 0.0,
    powers: Values = 1.0,
    elevations: Values | None = None,
    signals: Values | None = None,
    ranges: Values | None = None,
) -> Tensor:
    """Return the least variance of each angle, ``(..., K)`` in squared degrees.

    The waveforms are unknown constants (Stoica and Nehorai 1989). With D the derivatives of the
    steering vectors A, and P the sources' sample covariance,

        CRB = sigma^2 / (2 L) Re[(D^H (I - A A^+) D) * P^T]^-1.

    The arguments are those of ``simulate``, and ``bound.mean().sqrt()`` compares with ``rmse``.
    With ``elevations`` both angles are unknown, and the result is ``(..., 2 K)``: the azimuths,
    then the elevations. With ``ranges`` those are unknown too, and K more entries follow, in the
    squared unit of the positions. What cannot be identified, such as a far source's range, gets
    infinity.
    """
    places = source_places(check_array(array), angles, elevations, ranges)
    model = _model(array, places, snapshots, snr_db, correlation, powers, signals)
    return _variances(model, model.sources)


def stochastic_crb(
    array: Array,
    angles: Values,
    *,
    snapshots: int,
    snr_db: Values | None,
    correlation: Values = 0.0,
    powers: Values = 1.0,
    elevations: Values | None = None,
    ranges: Values | None = None,
) -> Tensor:
    """Return the least variance of each angle, ``(..., K)`` in squared degrees.

    The sources are Gaussian with an unknown covariance P (Stoica and Nehorai 1990). This is
    ``deterministic_crb`` with P A^H R^-1 A P in place of P, where R = A P A^H + sigma^2 I, and it
    is never the smaller of the two.
    """
    places = source_places(check_array(array), angles, elevations, ranges)
    model = _model(array, places, snapshots, snr_db, correlation, powers, None)
    cross = model.steering @ model.sources
    identity = torch.eye(array.sensors, device=cross.device)
    covariance = cross @ model.steering.mH + model.noise_power[..., None, None] * identity
    return _variances(model, cross.mH @ torch.linalg.pinv(covariance, hermitian=True) @ cross)


def oracle_crb(matrix: Values, support: Values, *, noise_power: Values) -> Tensor:
    """Return the least E |error|^2 of each x_n in y = A x + noise when the support S is known.

    That is the diagonal of sigma^2 (A_S^H A_S)^-1, as ``(..., N)`` with zeros off the support. Its
    sum bounds the summed squared error. Coefficients that cannot be identified get infinity.

    Args:
        matrix: A, ``(M, N)``.
        support: ``(..., N)``, true or non-zero on the support. Taps ``(..., N, 1)`` will do.
        noise_power: sigma^2 of one sample, a number or ``(...)``.
    """
    columns = as_tensor(matrix, "matrix").to(torch.complex128)
    if columns.ndim != 2 or not columns.isfinite().all():
        raise ValueError(f"matrix must be finite with shape (M, N); it has {tuple(columns.shape)}")
    active = as_tensor(support, "support").to(columns.device) != 0
    if active.shape[-2:] == (columns.shape[1], 1):
        active = active[..., 0]
    if active.shape[-1:] != columns.shape[1:]:
        raise ValueError(
            f"support has shape {tuple(active.shape)}: give a mask over the matrix's "
            f"{columns.shape[1]} columns, not their indices"
        )
    noise = as_real(noise_power, "noise_power", device=columns.device)
    if (noise < 0).any():
        raise ValueError("noise_power must not be negative: give a power, not decibels")
    batch_shape(support=active.shape[:-1], noise_power=noise.shape)

    width = int(active.sum(-1).max()) if active.numel() else 0
    used, index = active.double().topk(width)
    chosen = columns.T[index] * used[..., None]
    variances = torch.zeros_like(active, dtype=torch.float64).scatter(
        -1, index, _inverse_diagonal(chosen.conj() @ chosen.mT).masked_fill(used == 0, 0)
    )
    return _scaled(variances, noise)


class _Model(NamedTuple):
    steering: Tensor  # (..., M, K)
    slopes: Tensor  # (..., M, P), in the P unknown angles and curvatures
    units: Tensor  # (..., P), what turns each unknown's variance into that of the result
    sources: Tensor  # (..., K, K), their covariance
    noise_power: Tensor  # (...)
    snapshots: int


def _model(
    array: Array,
    places: Places,
    snapshots: int,
    snr_db: Values | None,
    correlation: Values,
    powers: Values,
    signals: Values | None,
) -> _Model:
    device, snapshots = array.positions.device, integer(snapshots, "snapshots")
    steering, slopes = array.manifold().slopes(*places)
    count = steering.shape[-1]
    if not 0 < count < array.sensors:
        raise ValueError(
            f"the bound holds for 1 to {array.sensors - 1} sources on {array.sensors} sensors, "
            f"not {count}: change the number of angles"
        )
    if signals is None:
        factor = correlator(as_real(correlation, "correlation", device=device), count)
    else:
        factor = given_signals(signals, count, snapshots).to(steering) / math.sqrt(snapshots)
    amplitudes, noise_power = (
        source_amplitudes(powers, count, device),
        noise_power_of(snr_db, device),
    )
    batch_shape(
        angles=steering.shape[:-2],
        powers=amplitudes.shape[:-2],
        snr_db=noise_power.shape,
        **{"correlation" if signals is None else "signals": factor.shape[:-2]},
    )
    factor = (amplitudes * factor).to(steering)
    units = [torch.ones_like(places.angles) for _ in slopes]
    if places.curvatures is not None:
        # The curvature is the unknown, since its information does not vanish for a far source.
        units[-1] = (array.wavelength / places.curvatures.square()).square()
    unknowns = torch.cat(slopes, -1), torch.cat(units, -1)
    return _Model(steering, *unknowns, factor @ factor.mH, noise_power, snapshots)


def _variances(model: _Model, weights: Tensor) -> Tensor:
    basis, strengths, _ = torch.linalg.svd(model.steering, full_matrices=False)
    unexplained = model.slopes - basis @ (basis.mH @ model.slopes)
    axes = model.slopes.shape[-1] // model.steering.shape[-1]
    fisher = (unexplained.mH @ unexplained * weights.mT.tile(axes, axes)).real
    coincident = strengths[..., -1:] <= 1e-12 * strengths[..., :1]
    # At endfire the response stands still, and its slope is rounding error.
    still = model.slopes.abs().amax(-2) < 1e-13 * model.steering.abs().amax((-2, -1))[..., None]
    variances = _inverse_diagonal(fisher).masked_fill(coincident | still, math.inf)
    return _scaled(variances * model.units, model.noise_power / (2 * model.snapshots))


def _inverse_diagonal(fisher: Tensor) -> Tensor:
    """Return the diagonal of the inverse, and infinity for parameters in the null space."""
    diagonal = fisher.diagonal(0, -2, -1).real
    scale = torch.where(diagonal > 0, diagonal, 1).rsqrt()
    values, vectors = torch.linalg.eigh(fisher * scale[..., None] * scale[..., None, :])
    shares, null = squared_magnitude(vectors), values[..., None, :] < 1e-13
    inverse = (shares / values[..., None, :].masked_fill(null, math.inf)).sum(-1) * scale.square()
    return inverse.masked_fill((shares * null).sum(-1) > 1e-9, math.inf)


def _scaled(variances: Tensor, noise: Tensor) -> Tensor:
    """Multiply by the noise level. What cannot be identified stays so without noise."""
    return torch.where(variances.isinf(), variances, variances * noise[..., None])
