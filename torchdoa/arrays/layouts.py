"""The named geometries. All lengths are in wavelengths."""

import math

import torch
from torch import Tensor

from torchdoa.arrays.array import Array
from torchdoa.checks import MAX_SENSORS, integer, number


def _indices(count: int, name: str, least: int = 1) -> Tensor:
    return torch.arange(integer(count, name, least=least, most=MAX_SENSORS), dtype=torch.float64)


class ULA(Array):
    """A uniform line along +y from the origin: a_m = exp(+j 2 pi d m sin az), az in [-90, 90]."""

    def __init__(self, sensors: int, spacing: float = 0.5) -> None:
        super().__init__(_indices(sensors, "sensors", 2) * number(spacing, "spacing"))


class UCA(Array):
    """A uniform circle with sensor 0 on +x and the others following towards +y, az in [0, 360)."""

    def __init__(self, sensors: int, radius: float = 0.5) -> None:
        turns = _indices(sensors, "sensors", 2) * (2 * math.pi / sensors)
        super().__init__(number(radius, "radius") * torch.stack([turns.cos(), turns.sin()], dim=1))


class URA(Array):
    """A uniform rectangle in the x-y plane, with sensor r * columns + c at (r, c) * spacing."""

    def __init__(self, rows: int, columns: int, spacing: float = 0.5) -> None:
        along_x, along_y = _indices(rows, "rows"), _indices(columns, "columns")
        integer(rows * columns, "the number of sensors", least=2, most=MAX_SENSORS)
        super().__init__(torch.cartesian_prod(along_x, along_y) * number(spacing, "spacing"))


class NestedArray(Array):
    """A dense line of ``inner`` sensors followed by a sparse one of ``outer``, along +y.

    Its differences fill every lag up to outer (inner + 1) - 1, and through a
    ``CovarianceDictionary`` it identifies that many uncorrelated sources.
    """

    def __init__(self, inner: int, outer: int, spacing: float = 0.5) -> None:
        dense = _indices(inner, "inner")
        sparse = (_indices(outer, "outer") + 1) * (inner + 1) - 1
        super().__init__(torch.cat([dense, sparse]) * number(spacing, "spacing"))


class CoprimeArray(Array):
    """Two lines along +y that share sensor 0: n sensors m steps apart, and 2 m sensors n apart.

    Its 2 m + n - 1 sensors have differences that fill every lag up to m n + m - 1.
    """

    def __init__(self, m: int, n: int, spacing: float = 0.5) -> None:
        first, second = _indices(n, "n") * integer(m, "m"), _indices(2 * m, "2 m") * n
        if math.gcd(m, n) != 1:
            raise ValueError(f"m and n must be coprime, but {math.gcd(m, n)} divides {m} and {n}")
        super().__init__(torch.cat([first, second]).unique() * number(spacing, "spacing"))
