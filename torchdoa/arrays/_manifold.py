"""The one form in which every array states its response."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# As a share of its range, how near a source can come to a sensor before the wave stops growing.
_NEAREST = 1e-6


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

    A source at a finite range sends a spherical wave. In wavelengths, let c be the centroid, c + d
    a sensor, and k = 1 / range the curvature. Then rho = |u - k d| is the source's distance from
    the sensor over that from the centroid, and the wave is

        exp(j 2 pi (c.u + (1 - rho) / k)) / rho,

    which passes smoothly through the plane wave at k = 0.
    """

    rates: Tensor  # (Q, 4), float64
    mixing: Tensor | None = None  # (M, Q), complex128
    centre: Tensor | None = None  # (3,), the centroid if it is not that of ``rates``

    @property
    def centroid(self) -> Tensor:
        """The point ``(3,)`` that ranges are measured from, in the unit of ``rates``."""
        return self.rates[..., :3].mean(-2) if self.centre is None else self.centre

    @property
    def is_measured(self) -> bool:
        """Whether the waves are harmonics of the azimuth, rather than one for each sensor."""
        return bool(self.rates[..., 3].any())

    def response(
        self, angles: Tensor, elevations: Tensor | None = None, curvatures: Tensor | None = None
    ) -> Tensor:
        """Return a, ``(..., M, K)``, for double-precision degrees and curvatures ``(..., K)``."""
        vectors = self._directions(angles, elevations, curvatures)
        if curvatures is None:
            return self.mix(self.waves(vectors, angles))
        return self.mix(self._spherical(vectors, curvatures)[0])

    def slopes(
        self, angles: Tensor, elevations: Tensor | None = None, curvatures: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        """Return a, and its derivative in each argument that is given. Angles count in degrees."""
        vectors = self._directions(angles, elevations, curvatures)
        tangents = [unit_vectors(angles + 90)]
        if elevations is not None:
            sideways = tangents[0] * elevations.deg2rad().cos()[..., None]
            tangents = [sideways, unit_vectors(angles, elevations + 90)]
        if curvatures is None:
            waves, bending = self.waves(vectors, angles), []
            turns = [1j * (self.rates[:, :3] @ tangent.mT) for tangent in tangents]
            turns[0] = turns[0] + 1j * self.rates[:, 3:]
        else:
            waves, along, bend = self._spherical(vectors, curvatures)
            offsets, centroid = self.rates[:, :3] - self.centroid, self.centroid[None]
            turns = [along * (offsets @ t.mT) + 1j * (centroid @ t.mT) for t in tangents]
            bending = [bend]
        logarithmic = [turn * math.radians(1) for turn in turns] + bending
        return self.mix(waves), [self.mix(slope * waves) for slope in logarithmic]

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
        spatial, angular = self.rates[..., :3], self.rates[..., 3:]
        phase = spatial @ vectors.mT + angular * angles.deg2rad().unsqueeze(-2)
        return torch.complex(phase.cos(), phase.sin())

    def mix(self, waves: Tensor) -> Tensor:
        return waves if self.mixing is None else self.mixing @ waves

    def _directions(
        self, angles: Tensor, elevations: Tensor | None, curvatures: Tensor | None
    ) -> Tensor:
        # Telling reads a tensor, which would stall a device or break a graph.
        suspect = self.mixing is not None and not torch.compiler.is_compiling()
        for name, values in ("elevations", elevations), ("ranges", curvatures):
            if values is not None and suspect and self.is_measured:
                raise ValueError(
                    f"a measured array is known by azimuth alone: leave out the {name}"
                )
        return unit_vectors(angles, elevations)

    def _spherical(self, vectors: Tensor, curvatures: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the waves ``(..., Q, K)``, and the slopes of their logarithm in 2 pi u.d and k."""
        centroid = self.centroid.unsqueeze(-2)
        offsets = (self.rates[..., :3] - centroid) / math.tau
        along, squares = offsets @ vectors.mT, offsets.square().sum(-1, keepdim=True)
        k = curvatures.unsqueeze(-2)
        excess = 2 * along - k * squares
        rho = (1 - k * excess).clamp(min=_NEAREST**2).sqrt()
        # This is (1 - rho) / k, without the cancellation for a far source.
        advance = excess / (1 + rho)
        phase = centroid @ vectors.mT + math.tau * advance
        stretch = (k * squares - along) / rho
        return (
            torch.complex(phase.cos(), phase.sin()) / rho,
            torch.complex(k / (math.tau * rho.square()), 1 / rho),
            torch.complex(-stretch / rho, -math.tau * (squares + advance * stretch) / (1 + rho)),
        )
