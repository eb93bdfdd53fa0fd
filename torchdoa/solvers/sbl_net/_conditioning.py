"""From snapshots to the covariance that the layers fit, in the same steps for any data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.dictionaries import Samples, squared_magnitude
from torchdoa.modules import is_known_false

# As a share of the mean power, this much is added to the noise. Cleaner data looks like 60 dB.
LOAD = 1e-6
# Snapshots can only be judged against each other if there are this many for each sensor.
_ENOUGH = 4
# A snapshot counts with at most this many times the typical Mahalanobis energy.
_OUTLIER = 4.0
# White noise keeps the mean and the lagged correlation within so many standard deviations.
_CHANCE = 5.0
# So many samples stay in a cache from one pass to the next.
_BLOCK = 2**15


class Moments(NamedTuple):
    """A flat batch, each sample scaled so that its covariance has unit trace."""

    covariance: Tensor  # (B, M, M), with the mean in it
    mean: Tensor  # (B, M), or zeros where chance explains it
    persistence: Tensor  # (B,), the squared correlation of one snapshot with the next
    impulses: Tensor  # (B,), the share of the energy that outliers lost
    departures: Tensor  # (B, 3), see _departures
    unit: Tensor  # (B,), the trace in the data's units
    snapshots: Tensor  # (B,), how many there are


def is_conditioned(samples: Samples) -> bool:
    return not samples.is_covariance and samples.weight >= _ENOUGH * samples.values.shape[1]


def moments(samples: Samples) -> Moments:
    """Return the moments with outliers weighted down, as in one step of Huber's M-estimator."""
    _, sensors, snapshots = samples.values.shape
    energy = samples.gram.diagonal(0, 1, 2).real.sum(1)
    heard = torch.where(energy > 0, energy, 1)
    covariance = samples.gram / heard[:, None, None]
    if not is_conditioned(samples):
        nothing = torch.zeros_like(energy)
        mean = torch.zeros_like(covariance[:, 0])
        length = nothing + samples.nominal_snapshots
        none = nothing[:, None].expand(-1, 3)
        return Moments(covariance, mean, nothing, nothing, none, heard / samples.weight, length)

    colour = torch.linalg.cholesky_ex(loaded(covariance)).L
    whitener = torch.linalg.inv_ex(colour).inverse
    unweighted = whitener @ covariance @ whitener.mH
    inputs = samples.values, whitener * heard.rsqrt()[:, None, None], unweighted
    groups = [inputs]
    if not samples.unread:
        groups = list(
            zip(*(t.split(max(1, _BLOCK // (sensors * snapshots))) for t in inputs), strict=True)
        )
    sums = (_whitened_sums(*group, samples.dtype) for group in groups)
    scatter, mean, lagged, length, departures = map(torch.cat, zip(*sums, strict=True))
    spread = scatter.diagonal(0, 1, 2).real.sum(1) + 1e-9
    steady = squared_magnitude(mean).sum(1)
    persistence = squared_magnitude((lagged - steady) / (spread - steady + 1e-9))
    persistence = (persistence - _CHANCE**2 / (sensors * snapshots)).clamp(0, 0.999)
    surplus = (steady / spread * snapshots - 1) * math.sqrt(sensors) / _CHANCE
    mean = (colour @ mean[..., None])[..., 0] * (surplus - 1).clamp(0, 1)[:, None]

    covariance = colour @ scatter @ colour.mH
    kept = covariance.diagonal(0, 1, 2).real.sum(1) + (energy == 0)
    return Moments(
        covariance / kept[:, None, None],
        mean * kept.rsqrt()[:, None],
        persistence,
        1 - kept,
        departures,
        heard * kept / samples.weight,
        length,
    )


def _whitened_sums(
    values: Tensor, whitener: Tensor, scatter: Tensor, dtype: torch.dtype
) -> tuple[Tensor, ...]:
    """Return the sums of z z^H, of z / sqrt(L), of z^H times the next z, of 1, and departures.

    The snapshots z are whitened, so that they lose nothing in single precision, and weighted.
    """
    _, sensors, snapshots = values.shape
    white = whitener.to(dtype) @ values.to(dtype)
    leverage = torch.view_as_real(white).square().sum(1).sum(2).clamp(max=1 - 1e-6)
    # This is each snapshot's energy under the covariance of all the others.
    distance = leverage / (1 - leverage) + 1e-3 * sensors / snapshots
    # Padding and dropouts are no snapshots.
    heard = (leverage > 0).sum(1).clamp(min=1)
    allowed = _OUTLIER * ((distance.log() * (leverage > 0)).sum(1) / heard).exp()[:, None]
    if not is_known_false(distance > allowed):
        white = white * (allowed / distance).clamp(max=1).sqrt()[:, None]
        scatter = (white @ white.mH).to(scatter.dtype)
    lagged, departures = _departures(white, leverage, heard)
    mean = white.sum(2).to(scatter.dtype) / math.sqrt(snapshots)
    return scatter, mean, lagged.to(scatter.dtype), heard.double(), departures.double()


def _departures(white: Tensor, leverage: Tensor, heard: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lagged correlation, and three ways in which snapshots are not alike and Gaussian.

    A source that moves, that is delayed in some channels, or whose angle jitters has the covariance
    of a close pair. Only its trend, its lagged covariance or its kurtosis gives it away. Each is
    scaled to a deviation of about 1 / sqrt(L), the first two as their squares.
    """
    sensors, length = white.shape[1], heard[:, None].to(leverage.dtype)
    times = math.sqrt(3) * ((2 * (leverage > 0).cumsum(1) - 1) / length - 1)
    rows = white.mH.resolve_conj()
    trend, lagged = (white * times[:, None]) @ rows, white[..., 1:] @ rows[:, :-1]
    total = lagged.diagonal(0, 1, 2).sum(1)
    uneven = squared_magnitude(lagged).sum((1, 2)) - squared_magnitude(total) / sensors
    gaussian = sensors * (sensors + 1)
    kurtosis = (leverage.square().sum(1) * (heard + 1) - gaussian) / math.sqrt(4 * gaussian)
    squares = squared_magnitude(trend).sum((1, 2)) / sensors**2, uneven / sensors**2
    return total, torch.stack([*squares, kurtosis], 1)


def loaded(covariance: Tensor) -> Tensor:
    """Return covariances of unit trace with the least noise added."""
    sensors = covariance.shape[1]
    identity = torch.eye(sensors, dtype=torch.float64, device=covariance.device)
    return covariance + identity * (LOAD / sensors)
