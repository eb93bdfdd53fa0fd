"""An array of sensors at any positions."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdoa.arrays._manifold import Manifold
from torchdoa.checks import (
    MAX_SENSORS,
    Values,
    as_real,
    as_tensor,
    complex_dtype,
    integer,
    limit_size,
    number,
)
from torchdoa.modules import RealModule


class Array(RealModule):
    """Isotropic sensors at known positions.

    The sensor at p responds to a source in the direction u = (cos el cos az, cos el sin az, sin el)
    with exp(+j 2 pi p.u / wavelength).

    Args:
        positions: ``(M,)`` along y, ``(M, 2)`` or ``(M, 3)``. A tensor that requires a gradient,
            or an ``nn.Parameter``, is kept as it is and receives gradients from every solver.
        wavelength: in the unit of the positions.
    """

    positions: Tensor

    def __init__(self, positions: Values, wavelength: float = 1.0) -> None:
        super().__init__()
        self._wavelength = number(wavelength, "wavelength")
        limit_size(positions, "positions", 3 * MAX_SENSORS)
        checked = as_real(positions, "positions")
        if checked.ndim != 1 and (checked.ndim != 2 or checked.shape[1] not in (2, 3)):
            transposed = checked.ndim == 2 and len(checked) in (1, 2, 3)
            raise ValueError(
                f"positions must have shape (M,), (M, 2) or (M, 3), not {tuple(checked.shape)}"
                + (": they look transposed" if transposed else "")
            )
        integer(len(checked), "the number of sensors", least=2, most=MAX_SENSORS)
        # The subclasses make their own positions, or take them from an array that was checked.
        if type(self) is Array:
            _warn_if_coincident(checked)
        if isinstance(positions, nn.Parameter):
            self.positions = positions
        elif isinstance(positions, Tensor) and positions.requires_grad:
            self.register_buffer("positions", positions)
        else:
            self.register_buffer("positions", checked.clone())

    @property
    def wavelength(self) -> float:
        """In the unit of the positions. It is fixed at construction, and not in ``state_dict``."""
        return self._wavelength

    @property
    def sensors(self) -> int:
        """The number of sensors, M."""
        return len(self.positions)

    @property
    def coordinates(self) -> Tensor:
        """The positions as ``(M, 3)`` in wavelengths, in double precision."""
        scaled = self.positions.double() / self.wavelength
        if scaled.ndim == 1:
            return nn.functional.pad(scaled[:, None], (1, 1))
        return nn.functional.pad(scaled, (0, 3 - scaled.shape[1]))

    @property
    def aperture(self) -> float:
        """Twice the distance from the centroid to the farthest sensor, in wavelengths."""
        coordinates = self.coordinates.detach()
        return 2 * float((coordinates - coordinates.mean(0)).norm(dim=1).max())

    @property
    def field_of_view(self) -> tuple[float, float]:
        """The azimuths that the array tells apart: a half plane if it is a line seen from above."""
        normal = flat_side(self.coordinates[:, :2], tolerance=0.02)
        if normal is None:
            return 0.0, 360.0
        broadside = round(math.degrees(math.atan2(normal[1], normal[0])), 4)
        broadside = 90 - (90 - broadside) % 180
        return broadside - 90, broadside + 90

    def steering(
        self, angles: Values, elevations: Values | None = None, *, ranges: Values | None = None
    ) -> Tensor:
        """Return the responses ``(..., M, K)`` to sources at ``angles`` ``(..., K)``, in degrees.

        With ``ranges``, in the unit of the positions, the waves are spherical. Direction and range
        are seen from the centroid of the sensors, where the wave is the plane one. A sensor at the
        distance r from the source has exp(j 2 pi (range - r) / wavelength) range / r times that.
        An infinite range is a plane wave.

        The result is differentiable in the sources' places and the geometry, and has the precision
        of the angles. Python numbers get torch's default precision.
        """
        places = source_places(self, angles, elevations, ranges)
        return self.manifold().response(*places).to(complex_dtype(angles))

    def curvatures(self, ranges: Values) -> Tensor:
        """Return wavelength / range in double precision, which is 0 for an infinite range."""
        checked = as_tensor(ranges, "ranges")
        if checked.is_complex() or not (checked > 0).all():
            raise ValueError(
                "ranges must be positive, in the unit of the positions, or math.inf for far sources"
            )
        return self.wavelength / checked.to(self.positions.device, torch.float64)

    def manifold(self) -> Manifold:
        """Subclasses with another response override this, and nothing else."""
        return Manifold(nn.functional.pad(2 * math.pi * self.coordinates, (0, 1)))

    def extra_repr(self) -> str:
        return f"sensors={self.sensors}, aperture={self.aperture:.3g} wavelengths"


class Subarray(Array):
    """The sensors ``kept`` of another array, whose parameters and centroid it follows."""

    def __init__(self, whole: Array, kept: list[int]) -> None:
        super().__init__(whole.coordinates[kept].detach() * whole.wavelength, whole.wavelength)
        self.whole, self.kept = whole, kept

    def manifold(self) -> Manifold:
        whole = self.whole.manifold()
        if whole.mixing is None:
            return Manifold(whole.rates[self.kept], centre=whole.centroid)
        return whole._replace(mixing=whole.mixing[self.kept])


class Places(NamedTuple):
    """Where sources are, as ``Manifold`` takes it. All are ``(..., K)`` in double precision."""

    angles: Tensor
    elevations: Tensor | None
    curvatures: Tensor | None


def source_places(
    array: Array, angles: Values, elevations: Values | None, ranges: Values | None
) -> Places:
    """Check the coordinates of sources, and give them one shape."""
    device = array.positions.device
    azimuth = torch.atleast_1d(as_real(angles, "angles", device=device))
    elevation = None if elevations is None else as_real(elevations, "elevations", device=device)
    curvature = None if ranges is None else array.curvatures(ranges)
    for name, values in ("elevation", elevation), ("range", curvature):
        if values is None:
            continue
        try:
            azimuth = torch.broadcast_tensors(azimuth, values)[0]
        except RuntimeError:
            raise ValueError(
                f"{name}s of shape {tuple(values.shape)} do not match angles of "
                f"shape {tuple(azimuth.shape)}: give one {name} for each angle"
            ) from None
    others = (None if v is None else v.expand_as(azimuth) for v in (elevation, curvature))
    return Places(azimuth, *others)


def _warn_if_coincident(positions: Tensor) -> None:
    points = positions.detach().cpu().numpy().reshape(len(positions), -1)
    extent = np.ptp(points, axis=0).max() or 1.0
    rounded = ((points - points[0]) / extent).round(9) + 0.0
    _, first, group = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    earlier = first[group.ravel()]
    if repeats := np.flatnonzero(earlier != np.arange(len(points))).tolist():
        more = f", and {len(repeats) - 1} more repeat another's" * (len(repeats) > 1)
        warnings.warn(
            f"sensors {earlier[repeats[0]]} and {repeats[0]} (counting from 0) are at the same "
            f"position{more}: unless that is meant, correct the positions",
            stacklevel=3,
        )


def flat_side(points: Tensor, tolerance: float) -> list[float] | None:
    """Return the normal of a line (2-D points) or plane (3-D) through all points, if there is one.

    Surveyed positions are never exactly flat, so points may stray by ``tolerance`` wavelengths, and
    by no more than 2 % of their extent.
    """
    centred = (points - points.mean(0)).detach().cpu()
    axes = torch.linalg.eigh(centred.T @ centred).eigenvectors
    extents = (centred @ axes).abs().amax(0)
    if extents[0] > min(tolerance, 0.02 * float(extents[-1])):
        return None
    return axes[:, 0].tolist()


def uniform_spacing(array: Array) -> float | None:
    """Return d if the array responds as an ideal line with sensor m at y = y0 + m d, else None."""
    rates, mixing, _ = array.manifold()
    steps = rates.detach().diff(dim=0) / (2 * math.pi)
    spacing = float(steps[:, 1].mean())
    expected = steps.new_tensor([0, spacing, 0, 0])
    if mixing is not None or spacing == 0 or (steps - expected).abs().max() > 1e-5 * abs(spacing):
        return None
    return spacing
