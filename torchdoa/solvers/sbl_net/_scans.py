"""Sums and quadratic forms over all the points of a mesh."""

import torch
from torch import Tensor

from torchdoa.dictionaries import squared_magnitude

# With up to this many entries in all the a a^H, one real product with their table is the fastest.
_TABLE = 2**22


class Scanner:
    """The unit responses a of N points, from a matrix ``(M, N)``. The points are the first axis."""

    def __init__(self, responses: Tensor) -> None:
        self.sensors, points = responses.shape
        self.energies = squared_magnitude(responses).sum(0) + 1e-200
        self.rows = (responses * self.energies.rsqrt()).T
        self.table: Tensor | None = None
        if self.has_table(self.sensors, points):
            outer = self.rows[:, :, None] * self.rows[:, None].conj()
            # The real part of a Hermitian matrix is even and the rest odd, so their sum keeps both.
            self.table = (outer.real + outer.imag).flatten(1)

    @staticmethod
    def has_table(sensors: int, points: int) -> bool:
        return sensors**2 * points <= _TABLE

    def summed(self, powers: Tensor) -> Tensor:
        """Return the sum of power a a^H, ``(B, M, M)``, for powers ``(N, B)``."""
        if self.table is None:
            return (self.rows.T * powers.T.double()[:, None]) @ self.rows.conj()
        half = (powers.T.double() @ self.table).unflatten(1, (self.sensors, self.sensors)) / 2
        return torch.complex(half + half.mT, half - half.mT)

    def forms(self, matrices: Tensor) -> Tensor:
        """Return a^H Q a, ``(N, B)``, for Hermitian matrices Q ``(B, M, M)``."""
        if self.table is None:
            return ((matrices @ self.rows.T) * self.rows.T.conj()).real.sum(1).T
        return self.table @ (matrices.real + matrices.imag).flatten(1).T
