"""Sparse multipath channels sounded by known pilots (Chinatto et al., CAMSAP 2015)."""

import math
import numbers
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdoa.checks import (
    MAX_DICTIONARY_ENTRIES,
    Values,
    as_real,
    as_tensor,
    complex_dtype,
    integer,
    number,
)
from torchdoa.simulation._collate import Record, collatable
from torchdoa.simulation._random import gaussian, generator_for
from torchdoa.simulation._settings import MAX_SAMPLES, batch_shape, noise_power_of


@collatable(per_source={"delays": -1}, shared=("matrix", "grid", "delays"))
@dataclass(frozen=True, eq=False)
class Channel(Record):
    """Received samples and their truth, with data = matrix @ taps + noise.

    A ``DataLoader`` stacks channels into one. ``matrix``, ``grid`` and ``delays`` get a batch axis
    only if they differ between the channels.
    """

    data: Tensor  # (..., M, 1)
    taps: Tensor  # (..., N, 1), shaped like an estimate's coefficients
    matrix: Tensor  # (M, N)
    grid: Tensor  # (N,), the delay of each tap in nanoseconds
    delays: Tensor  # (K,), those of the taps that hold a path, ascending
    noise_power: Tensor  # (...)


def etu_profile() -> tuple[Tensor, Tensor]:
    """Return the 3GPP Extended Typical Urban paths: delays in nanoseconds, and powers in dB."""
    delays = [0.0, 50, 120, 200, 230, 500, 1600, 2300, 5000]
    return torch.tensor(delays), torch.tensor([-1.0, -1, -1, 0, 0, 0, -3, -5, -7])


def pilot_matrix(
    pilots: Values = 512,
    *,
    taps: int = 600,
    hold: int = 2,
    stride: int = 3,
    seed: int | torch.Generator | None = 0,
) -> Tensor:
    """Return S ``(M, N)``, for which S h is one period of the response to cyclic pilots.

    S[m, n] = s[(stride m - n) // hold], with the index taken modulo the number of pilots P, and
    M = ceil(P hold / stride). On taps 10 ns apart, the defaults are symbols at 50 MHz that are
    sampled at 33.3 MHz.

    Args:
        pilots: the symbols s ``(P,)``, or how many unit-power QPSK symbols to draw.
        taps: N, the length of the channel.
        hold: the length of a symbol, in taps.
        stride: the receiver's sampling period, in taps.
        seed: of the drawn symbols. The default gives the same matrix on every call.
    """
    taps, hold, stride = integer(taps, "taps"), integer(hold, "hold"), integer(stride, "stride")
    if isinstance(pilots, numbers.Integral):
        count = integer(pilots, "pilots", most=MAX_DICTIONARY_ENTRIES)
        quadrants = torch.randint(4, (count,), generator=generator_for(seed), device="cpu")
        symbols = torch.exp(0.5j * math.pi * (quadrants + 0.5))
    else:
        symbols = as_tensor(pilots, "pilots").to(complex_dtype(pilots))
    if symbols.ndim != 1 or not symbols.isfinite().all():
        raise ValueError("pilots must be a whole number, or a flat sequence of finite symbols")
    period = len(symbols) * hold
    if taps > period:
        raise ValueError(
            f"the pilots repeat after {period} taps, so {taps} taps cannot be told apart: "
            "use more pilots or fewer taps"
        )
    integer(math.ceil(period / stride) * taps, "samples x taps", most=MAX_DICTIONARY_ENTRIES)
    times = torch.arange(0, period, stride, device=symbols.device)
    return symbols[(times[:, None] - torch.arange(taps, device=symbols.device)) % period // hold]


def simulate_channel(
    matrix: Values | None = None,
    *,
    snr_db: Values | None,
    batch: int | None = None,
    seed: int | torch.Generator | None = None,
    profile: tuple[Values, Values] | None = None,
    tap_spacing: float = 10.0,
    fading: bool = False,
) -> Channel:
    """Draw y = S h + n, for taps h with random phases and a total power of 1.

    Args:
        matrix: S ``(M, N)``, which sets the precision and the device. The default is
            ``pilot_matrix()``, whatever the seed.
        snr_db: 1 over the noise power of a sample, a number or ``(...)``; with unit-power pilots
            that is the received SNR. ``math.inf`` or None gives no noise.
        batch, seed: as for ``simulate``.
        profile: delays in nanoseconds and relative powers in dB; by default ``etu_profile()``.
            Each path goes to the nearest tap, where powers add.
        tap_spacing: in nanoseconds.
        fading: draw Rayleigh amplitudes too, so that the total power is 1 on average only.
    """
    matrix = pilot_matrix() if matrix is None else matrix
    matrix = as_tensor(matrix, "matrix").to(complex_dtype(matrix))
    if matrix.ndim != 2 or not matrix.isfinite().all():
        raise ValueError(f"matrix must be finite with shape (M, N); it has {tuple(matrix.shape)}")
    (rows, columns), real = matrix.shape, matrix.dtype.to_real()
    spacing, generator = number(tap_spacing, "tap_spacing"), generator_for(seed)
    powers = _tap_powers(etu_profile() if profile is None else profile, spacing, matrix)
    noise_power = noise_power_of(snr_db, matrix.device).to(real)
    trials = () if batch is None else (integer(batch, "batch", least=0),)
    shape = batch_shape(batch=trials, snr_db=noise_power.shape)
    integer(math.prod(shape) * max(rows, columns), "batch x taps", least=0, most=MAX_SAMPLES)

    paths = powers.nonzero()[:, 0]
    gains = gaussian((*shape, len(paths), 1), generator, matrix)
    gains = (gains if fading else gains.sgn()) * powers[paths, None].sqrt().to(real)
    taps = matrix.new_zeros(*shape, columns, 1)
    taps[..., paths, :] = gains
    noise = gaussian((*shape, rows, 1), generator, matrix) * noise_power.sqrt()[..., None, None]
    grid = torch.arange(columns, dtype=real, device=matrix.device) * spacing
    data = matrix[:, paths] @ gains + noise
    return Channel(data, taps, matrix, grid, grid[paths], noise_power.expand(shape).clone())


def _tap_powers(profile: tuple[Values, Values], spacing: float, matrix: Tensor) -> Tensor:
    """Return the power ``(N,)`` of each tap, with a sum of 1."""
    parts = [as_real(part, "profile", device=matrix.device) for part in profile]
    if len(parts) != 2 or parts[0].ndim != 1 or not 0 < len(parts[0]) == parts[1].numel():
        raise ValueError("profile must be (delays in ns, powers in dB), with one power per delay")
    taps, columns = (parts[0] / spacing).round().long(), matrix.shape[1]
    if taps.min() < 0 or taps.max() >= columns:
        raise ValueError(
            f"the delays must lie between 0 and the last tap, at {(columns - 1) * spacing:g} ns: "
            "use more taps or a wider tap_spacing"
        )
    shares = (parts[1].flatten() * (math.log(10) / 10)).softmax(0)
    return shares.new_zeros(columns).index_add(0, taps, shares)
