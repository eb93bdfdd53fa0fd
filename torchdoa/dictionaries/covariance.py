"""The vectorised covariance model."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchdoa.arrays import Array
from torchdoa.checks import Values, number
from torchdoa.dictionaries import _noise
from torchdoa.dictionaries._grid import Elevations, Ranges
from torchdoa.dictionaries._problem import Problem
from torchdoa.dictionaries._samples import Samples
from torchdoa.dictionaries._spatial import SpatialDictionary, check_array
from torchdoa.dictionaries.dictionary import least_squares


class CovarianceDictionary(SpatialDictionary):
    """vec(R - sigma^2 I) = B p + w, with the unit-norm vec(a a^H) of a grid as the columns of B.

    The sources must be uncorrelated. In return the problem has one real column whatever the number
    of snapshots, and a sparse array can identify more sources than it has sensors. Coefficients
    are the powers p, ``(N, 1)``; the spectrum shows their positive part.

    Args:
        grid, elevations, ranges: as for ``SteeringDictionary``.
        noise_power: sigma^2. By default, the mean of the eigenvalues that MDL assigns to noise.
    """

    def __init__(
        self,
        array: Array,
        grid: Values | None = None,
        *,
        noise_power: float | None = None,
        elevations: Elevations = None,
        ranges: Ranges = None,
    ) -> None:
        super().__init__(
            array, grid, elevations, rows=check_array(array).sensors ** 2, ranges=ranges
        )
        if noise_power is not None:
            noise_power = number(noise_power, "noise_power", zero=True)
        self.noise_power = noise_power

    @cached_property
    def max_sources(self) -> int:
        """The number of distinct sensor-pair differences, counting opposite ones once."""
        coordinates = self.array.coordinates.detach()
        lags = (coordinates[:, None] - coordinates).flatten(0, 1).round(decimals=4) + 0.0
        return max(len(lags.unique(dim=0)) // 2, self.sensors - 1)

    def columns_for(
        self, angles: Tensor, elevations: Tensor | None, inverse_ranges: Tensor | None = None
    ) -> Tensor:
        steering = super().columns_for(angles, elevations, inverse_ranges)
        return outer_columns(steering, steering)

    def observed(self, samples: Samples) -> Tensor:
        noise = self._noise_power(samples)[:, None, None]
        return _covariance_column(samples) - noise * self._identity_column()

    def _noise_power(self, samples: Samples) -> Tensor:
        if self.noise_power is None:
            return _noise.noise_power(samples)
        # All-zero data holds no noise either.
        return self.noise_power * (samples.energy > 0).double()

    def _identity_column(self) -> Tensor:
        return torch.eye(self.sensors, dtype=torch.float64, device=self.grid.device).view(-1, 1)

    def spectrum(self, problem: Problem, x: Tensor) -> Tensor:
        return x[:, 0].relu() * (problem.scale.to(x.dtype)[:, None] / problem.atoms.gains)

    def amplitudes(self, spectrum: Tensor) -> Tensor:
        return spectrum

    def fit(self, samples: Samples, columns: Tensor) -> tuple[Tensor, Tensor]:
        # With more sources than sensors no eigenvalue is noise alone, so the noise is fitted too.
        floor = self._identity_column().expand(columns.shape[0], -1, 1) * (self.noise_power is None)
        rows = least_squares(torch.cat([floor, columns], dim=2), self.observed(samples))[:, 1:]
        return rows, rows[..., 0].relu()

    def basis(self, samples: Samples) -> None:
        return None

    def width(self, samples: Samples) -> int:
        return 1

    def noise_correlation(self, samples: Samples) -> Tensor:
        deviations = math.sqrt(2 * math.log(400 * self.sensors))
        return self._noise_power(samples) * (deviations / math.sqrt(samples.nominal_snapshots))

    def extra_repr(self) -> str:
        return f"noise_power={self.noise_power}"


def outer_columns(left: Tensor, right: Tensor) -> Tensor:
    """Return Re + Im of each vec(left_k right_k^H), ``(..., M^2, K)``.

    The real part of a Hermitian matrix is symmetric and the imaginary part antisymmetric, so their
    sum holds its M^2 real coordinates, and keeps inner products.
    """
    outer = (left.unsqueeze(-2) * right.conj().unsqueeze(-3)).flatten(-3, -2)
    return outer.real + outer.imag


def _covariance_column(samples: Samples) -> Tensor:
    covariance = samples.gram.flatten(1).unsqueeze(2) / samples.weight
    return covariance.real + covariance.imag
