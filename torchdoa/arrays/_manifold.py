"""The one form in which every array states its response."""

from typing import NamedTuple

import torch
from torch import Tensor


def unit_vectors(angles: Tensor, elevations: Tensor | None = None) -> Tensor:
    """Return u = (cos el cos az, cos el sin az, sin el), ``(..., 3)``, for degrees ``(...)``."""
    azimuth = angles.deg2rad()
    if elevations is None:
        return torch.stack([azimuth.cos(), azimuth.sin(), torch.zeros_like(azimuth)], dim=-1)
    elevation = elevations.deg2rad()
    flat = elevation.cos()
    return torch.stack([flat * azimuth.cos(), flat * azimuth.sin(), elevation.sin()], dim=-1)


def directions_of(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Return the azimuth in [-180, 180] and the elevation, in degrees, of vectors ``(..., 3)``."""
    x, y, z = vectors.unbind(-1)
    # The azimuth of a pole is arbitrary. The nudge gives it 0 and keeps gradients finite.
    x = x + ((x == 0) & (y == 0)) * 1e-15
    return torch.atan2(y, x).rad2deg(), torch.atan2(z, torch.hypot(x, y)).rad2deg()


def short_way(turns: Tensor) -> Tensor:
    """Return differences of azimuths as degrees in [-180, 180)."""
    return (turns + 180) % 360 - 180


class Manifold(NamedTuple):
    """The response a = mixing @ exp(j rates @ (u_x, u_y, u_z, azimuth in radians)).

    An ideal array has one wave per sensor and no mixing. Gains and coupling are a mixing matrix,
    and a measured array is a Fourier series in the azimuth. Off-grid solvers and their kernels
    work on this form, so they serve all three.
    """

    rates: Tensor  # (Q, 4), float64
    mixing: Tensor | None = None  # (M, Q), complex128

    def response(self, angles: Tensor, elevations: Tensor | None = None) -> Tensor:
        """Return a, ``(..., M, K)``, for double-precision degrees ``(..., K)``."""
        if elevations is not None and self.rates[:, 3].any():
            raise ValueError("a measured array is known by azimuth alone: leave out the elevations")
        return self.mix(self.waves(unit_vectors(angles, elevations), angles))

    def derivatives(self, angles: Tensor, order: int = 1) -> tuple[Tensor, ...]:
        """Return a and its first ``order`` (1 or 2) derivatives in the azimuth, per radian."""
        vectors = unit_vectors(angles)
        waves = self.waves(vectors, angles)
        speed = self.rates[:, :3] @ unit_vectors(angles + 90).mT + self.rates[:, 3:]
        terms = [waves, 1j * speed * waves]
        if order == 2:
            terms.append(-(speed.square() + 1j * (self.rates[:, :3] @ vectors.mT)) * waves)
        return tuple(self.mix(term) for term in terms)

    def waves(self, vectors: Tensor, angles: Tensor) -> Tensor:
        """Return the exponentials, ``(..., Q, K)``, for unit vectors ``(..., K, 3)``."""
        phase = self.rates[:, :3] @ vectors.mT + self.rates[:, 3:] * angles.deg2rad().unsqueeze(-2)
        return torch.complex(phase.cos(), phase.sin())

    def mix(self, waves: Tensor) -> Tensor:
        return waves if self.mixing is None else self.mixing @ waves
