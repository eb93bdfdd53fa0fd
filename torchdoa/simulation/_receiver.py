"""The path of a batch of scenes through faulty receivers, one for each scene."""

import math
import zlib
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, Manifold, Places
from torchdoa.checks import integer
from torchdoa.simulation._random import gaussian
from torchdoa.simulation.errors import unit_coupling
from torchdoa.simulation.faults import Faults

_NONE = Faults()
# The diffuse field's density is exp(1.5 cos az) about a random azimuth: 13 dB from front to back.
_CONCENTRATION = 1.5
# The echoes of one source, the power of each over the one before, and the reach of the first half.
_ECHOES, _ECHO_DECAY, _ECHO_BEAMWIDTHS = 8, 0.7, 4
# Sources that move have a response per snapshot, made this many numbers at a time.
_BLOCK = 2**20


@dataclass(frozen=True)
class _Fault:
    """One fault's size in each scene, and its own random stream."""

    size: Tensor  # (..., 1, 1), float64
    generator: torch.Generator

    def normal(self, rows: int, columns: int = 1) -> Tensor:
        """Return Gaussian values ``(..., rows, columns)`` whose deviation is the size."""
        shape = *self.size.shape[:-2], rows, columns
        return self.size * torch.randn(
            shape, generator=self.generator, device="cpu", dtype=torch.float32
        ).to(self.size)

    def shares(self, rows: int) -> Tensor:
        """Return values ``(..., rows, 1)`` that are uniform in [0, 1), whatever the size."""
        shape = *self.size.shape[:-2], rows, 1
        return torch.rand(shape, generator=self.generator, device="cpu", dtype=torch.float64).to(
            self.size
        )

    def uniform(self, rows: int) -> Tensor:
        """Return values ``(..., rows, 1)`` that are uniform between minus and plus the size."""
        return self.size * (2 * self.shares(rows) - 1)

    def order(self, rows: int) -> Tensor:
        """Return 0 to rows - 1 in a random order, ``(..., rows, 1)``."""
        return self.shares(rows).argsort(-2)

    def circular(self, like: Tensor, rows: int, columns: int = 1) -> Tensor:
        """Return unit-power complex noise ``(..., rows, columns)``, whatever the size."""
        return gaussian((*self.size.shape[:-2], rows, columns), self.generator, like)


class Receiver:
    """Applies ``Faults`` to scenes whose white noise is ``noise`` ``(..., M, L)``.

    After ``record``, ``gains`` and ``floors`` ``(..., M)`` hold what each channel's signal and the
    power of its noise were multiplied by.
    """

    def __init__(
        self, array: Array, faults: Faults, noise: Tensor, generator: torch.Generator | None
    ) -> None:
        self.array, self.faults, self.noise = array, faults, noise
        self.shape, self.sensors, self.snapshots = noise.shape[:-2], *noise.shape[-2:]
        for name, most in ("failed", 1), ("flipped", 1), ("swapped", 2):
            integer(getattr(faults, name), name, least=0, most=self.sensors // most)
        self.seed = int(torch.randint(2**32, (), generator=generator, device="cpu"))
        self.floors = torch.ones(noise.shape[:-1], dtype=torch.float64, device=noise.device)
        self.gains = self.floors.to(noise.dtype)

    def record(self, places: Places, waveforms: Tensor) -> tuple[Tensor, Tensor]:
        """Return the data ``(..., M, L)``, and the waveforms ``(..., K, L)`` once filtered."""
        manifold = self._displaced(self.array.manifold())
        field = self._arrivals(manifold, places, waveforms)
        if fault := self._strike("distortion"):
            responses = manifold.response(*places).to(field.dtype)
            errors = fault.size.to(field.dtype) * fault.circular(field, *responses.shape[-2:])
            field = field + (responses * errors) @ waveforms
        if fault := self._strike("multipath"):
            field = field + self._echoes(manifold, fault, places.angles) @ waveforms
        if fault := self._strike("diffuse"):
            field = field + self._diffuse(manifold, fault)
        data = self._sensed(field) + self._own_noise()
        if fault := self._strike("delay"):
            turns = fault.uniform(self.sensors) * self._frequencies()
            data = _filtered(data, torch.exp(1j * math.tau * turns))
        if fault := self._strike("oversampling"):
            passed = (self._frequencies().abs() <= 0.5 / fault.size).double()
            passed = passed * passed.mean(-1, keepdim=True).rsqrt()
            data, waveforms = _filtered(data, passed), _filtered(waveforms, passed)
        return self._digitised(data), waveforms

    def _strike(self, name: str) -> _Fault | None:
        """Return the draw of a fault, or None if it is off."""
        size, off = getattr(self.faults, name), getattr(_NONE, name)
        if size == off:
            return None
        generator = torch.Generator().manual_seed(zlib.crc32(name.encode(), self.seed))
        luck = torch.rand(
            (*self.shape, 1, 1), generator=generator, device="cpu", dtype=torch.float64
        )
        sizes = off + (size - off) * self.severity(name, luck)
        return _Fault(sizes.to(self.noise.device), generator)

    def severity(self, name: str, luck: Tensor) -> Tensor:
        """Return the share of a fault's size that strikes each scene, from uniform numbers."""
        return (luck < self.faults.probability).double()

    def _displaced(self, manifold: Manifold) -> Manifold:
        """Return the manifold of each scene, with ``rates`` of shape ``(..., M, 4)``."""
        rates, centre = manifold.rates, manifold.centroid
        if (self.faults.stretch or self.faults.position) and manifold.is_measured:
            raise ValueError(
                "a measured array has no positions to move: leave out position and stretch"
            )
        if fault := self._strike("stretch"):
            rates, centre = rates * (1 + fault.size), centre * (1 + fault.size[..., 0])
        if fault := self._strike("position"):
            line = self.array.positions.ndim == 1
            axes = 1 if line else self.array.positions.shape[1]
            shifts = math.tau * fault.normal(len(manifold.rates), axes)
            rates = rates + nn.functional.pad(shifts, (int(line), 4 - line - axes))
        return Manifold(rates, manifold.mixing, centre)

    def _arrivals(self, manifold: Manifold, places: Places, waveforms: Tensor) -> Tensor:
        """Return the sum of the sources' waves at the sensors, ``(..., M, L)``."""
        sources, offsets = waveforms.shape[-2], []
        if fault := self._strike("spread"):
            offsets.append(fault.normal(sources, self.snapshots))
        if fault := self._strike("drift"):
            times = torch.arange(self.snapshots, device=waveforms.device) - (self.snapshots - 1) / 2
            offsets.append(fault.size * times / max(self.snapshots - 1, 1))
        if not offsets:
            return manifold.response(*places).to(waveforms.dtype) @ waveforms

        paths = sum(offsets, places.angles[..., None])
        step = max(
            1, _BLOCK // (math.prod(self.shape) * manifold.rates.shape[-2] * max(sources, 1))
        )
        blocks = []
        for path, waveform in zip(paths.split(step, -1), waveforms.split(step, -1), strict=True):
            length = path.shape[-1]
            rest = (
                v if v is None else v[..., None].expand_as(path).flatten(-2) for v in places[1:]
            )
            responses = manifold.response(path.flatten(-2), *rest).to(waveform.dtype)
            blocks.append(
                (responses.unflatten(-1, (sources, length)) * waveform[..., None, :, :]).sum(-2)
            )
        return torch.cat(blocks, -1)

    def _echoes(self, manifold: Manifold, fault: _Fault, angles: Tensor) -> Tensor:
        """Return the sum of the responses to each source's echoes, ``(..., M, K)``."""
        (low, high), sources = self.array.field_of_view, angles.shape[-1]
        shares = fault.shares(sources * _ECHOES)[..., 0].unflatten(-1, (sources, 2, _ECHOES // 2))
        reach = min(_ECHO_BEAMWIDTHS * math.degrees(1 / self.array.aperture), (high - low) / 2)
        around = angles[..., None] + reach * (2 * shares[..., 0, :] - 1)
        azimuths = torch.cat([around, low + (high - low) * shares[..., 1, :]], -1).flatten(-2)
        profile = _ECHO_DECAY ** torch.arange(_ECHOES, dtype=torch.float64, device=angles.device)
        powers = fault.size * (profile / profile.sum()).repeat(sources)
        gains = fault.circular(self.noise, 1, sources * _ECHOES) * powers.sqrt()
        echoes = manifold.response(azimuths) * gains
        return echoes.unflatten(-1, (sources, _ECHOES)).sum(-1).to(self.noise.dtype)

    def _diffuse(self, manifold: Manifold, fault: _Fault) -> Tensor:
        """Return Gaussian noise with the covariance of plane waves from all visible azimuths."""
        low, high = self.array.field_of_view
        # The fringes of the longest baseline have about 2 pi aperture harmonics.
        count = 32 + math.ceil(8 * self.array.aperture)
        steps = torch.arange(count, dtype=torch.float64, device=self.noise.device) + 0.5
        azimuths = low + (high - low) * steps / count
        density = (_CONCENTRATION * (azimuths - 360 * fault.shares(1)).deg2rad().cos()).softmax(-1)
        waves = manifold.response(azimuths) * density.sqrt()
        covariance = waves @ waves.mH
        # The field of a small or dense array has fewer dimensions than there are sensors.
        ridge = 1e-10 * covariance.diagonal(0, -2, -1).real.amax(-1, keepdim=True)
        factor = torch.linalg.cholesky(
            covariance + ridge.expand(covariance.shape[:-1]).diag_embed()
        )
        white = fault.circular(self.noise, self.sensors, self.snapshots)
        return (fault.size.sqrt() * factor).to(white.dtype) @ white

    def _sensed(self, field: Tensor) -> Tensor:
        if fault := self._strike("coupling"):
            start = fault.size * torch.exp(1j * math.tau * fault.shares(1))
            field = field + start.to(field.dtype) * (unit_coupling(self.array, 0).to(field) @ field)
        factors = []
        if fault := self._strike("gain"):
            factors.append(fault.normal(self.sensors).exp())
        if fault := self._strike("phase"):
            factors.append(torch.exp(1j * fault.normal(self.sensors).deg2rad()))
        if fault := self._strike("failed"):
            factors.append(fault.order(self.sensors) >= fault.size)
        for factor in factors:
            self.gains = self.gains * factor[..., 0].to(field.dtype)
        return self.gains[..., None] * field

    def _own_noise(self) -> Tensor:
        noise = self.noise
        if fault := self._strike("noise_correlation"):
            # The Cholesky factor of rho^|m - n| is a first-order recursion along the sensors.
            index = torch.arange(self.sensors, device=noise.device)
            rho = self.faults.noise_correlation
            weights = torch.where(index > 0, math.sqrt(1 - rho**2), 1)
            factor = (rho ** (index[:, None] - index).abs().double() * weights).tril()
            noise = torch.where(fault.size > 0, factor.to(noise.dtype) @ noise, noise)
        if fault := self._strike("noise_floor_db"):
            self.floors = self.floors * 10 ** (fault.uniform(self.sensors)[..., 0] / 10)
        if fault := self._strike("noisy_sensor_db"):
            decibels = fault.size * (fault.order(self.sensors) == 0)
            self.floors = self.floors * 10 ** (decibels[..., 0] / 10)
        amplitudes = self.floors.sqrt()[..., None]
        if fault := self._strike("impulsive"):
            # A draw in single precision is exactly 0 once in some millions.
            divisors = fault.circular(noise, 1, self.snapshots).abs().clamp(min=1e-4)
            amplitudes = amplitudes / divisors**fault.size
        return noise * amplitudes.to(noise.dtype.to_real())

    def _digitised(self, data: Tensor) -> Tensor:
        if fault := self._strike("iq_imbalance"):
            data = (
                data + fault.size.to(data.dtype) * fault.circular(data, self.sensors) * data.conj()
            )
        if fault := self._strike("dc_offset"):
            data = data + fault.size.sqrt().to(data.dtype) * fault.circular(data, self.sensors)
        if fault := self._strike("channel_gain_db"):
            data = self._amplified(data, 10 ** (fault.uniform(self.sensors) / 20))
        if fault := self._strike("flipped"):
            data = self._amplified(data, 1 - 2 * (fault.order(self.sensors) < fault.size))
        if fault := self._strike("clipping"):
            data = _clipped(data, fault)
        if fault := self._strike("swapped"):
            origins = _swaps(fault, self.sensors, self.faults.swapped)
            self.gains, self.floors = (
                self.gains.gather(-1, origins),
                self.floors.gather(-1, origins),
            )
            data = data.gather(-2, origins[..., None].expand_as(data))
        return data

    def _amplified(self, data: Tensor, factors: Tensor) -> Tensor:
        self.gains = self.gains * factors[..., 0].to(data.dtype)
        self.floors = self.floors * factors[..., 0].square()
        return data * factors.to(data.dtype)

    def _frequencies(self) -> Tensor:
        return torch.fft.fftfreq(self.snapshots, dtype=torch.float64, device=self.noise.device)


def _filtered(values: Tensor, response: Tensor) -> Tensor:
    """Filter the last axis as one period. A scene with no source has no waveform to filter."""
    if not values.numel():
        return values
    return torch.fft.ifft(torch.fft.fft(values) * response.to(values.dtype))


def _clipped(data: Tensor, fault: _Fault) -> Tensor:
    """Limit I and Q of one channel to the level that the given share of them exceeds."""
    chosen = fault.order(data.shape[-2]) == 0
    parts = torch.view_as_real(data).flatten(-2)
    levels = (parts.abs() * chosen).sum(-2, keepdim=True).sort().values
    limit = levels.gather(-1, ((1 - fault.size) * (levels.shape[-1] - 1)).round().long())
    parts = torch.where(chosen, parts.clamp(-limit, limit), parts)
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


def _swaps(fault: _Fault, sensors: int, pairs: int) -> Tensor:
    """Return the sensor ``(..., M)`` on each channel after swaps of neighbours, none twice."""
    index = torch.arange(sensors, device=fault.size.device)
    # With each pair counted as one place, any choice of places gives pairs that do not overlap.
    firsts = fault.order(sensors - pairs)[..., :pairs, :].sort(-2).values + index[:pairs, None]
    moves = (index == firsts).sum(-2) - (index == firsts + 1).sum(-2)
    return index + moves * (fault.size[..., 0] > 0)
