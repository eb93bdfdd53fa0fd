"""An array known by its measured responses."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchdoa.arrays._calibration import fit_series, typical_step
from torchdoa.arrays._manifold import Manifold
from torchdoa.arrays.array import Array
from torchdoa.checks import MAX_SENSORS, Values, as_real, as_tensor, integer

MAX_ANGLES = 20_000
_LEAST_ANGLES = 4


class MeasuredArray(Array):
    """The response a(az) = sum_n c_n exp(j n az), fitted to a calibration table.

    The fit smooths noise, bridges gaps and keeps the sensors' gains, so on-grid and off-grid
    solvers can both use it. Where the table is too sparse to interpolate, it keeps to the rows, as
    a lookup would. The responses at each angle may share any phase. ``positions`` holds the phase
    centres that the table implies, in wavelengths, or zeros if it does not show them.

    Args:
        angles: ``(G,)`` azimuths in degrees, in any order. If they leave 90 degrees or more of the
            circle out, the field of view is the sector that they cover.
        responses: ``(M, G)`` complex, with NaN where nothing was measured.
    """

    series: Tensor  # (2, M, 2 n + 1): the real and imaginary parts of c_-n to c_n
    sector: Tensor  # (2,), degrees

    def __init__(self, angles: Values, responses: Values) -> None:
        degrees, table = _checked(angles, responses)
        low, high = _sector(degrees)
        turned = (degrees - low + 1e-9) % 360 + low - 1e-9
        order = turned.argsort()
        centres, series = fit_series(np.radians(turned[order]), table[:, order], high - low == 360)
        super().__init__(centres)
        # Complex buffers do not survive .double() or .to(dtype).
        self.register_buffer("series", torch.from_numpy(np.stack([series.real, series.imag])))
        self.register_buffer("sector", torch.tensor([low, high], dtype=torch.float64))

    @property
    def field_of_view(self) -> tuple[float, float]:
        """The azimuths that the table covers."""
        low, high = self.sector.tolist()
        return low, high

    @property
    def aperture(self) -> float:
        """The length in wavelengths of a filled line whose response turns as fast as this one's."""
        angles = torch.linspace(*self.field_of_view, 181).to(self.series.device, torch.float64)
        response, slope = (term.detach() for term in self.manifold().derivatives(angles))
        energy = response.abs().square().sum(0)
        across = slope - response * (response.conj() * slope).sum(0) / energy
        return math.sqrt(12 * across.abs().square().sum(0).max() / energy.max()) / (2 * math.pi)

    def manifold(self) -> Manifold:
        mixing = torch.complex(*self.series.double())
        highest = mixing.shape[1] // 2
        orders = torch.arange(-highest, highest + 1, dtype=torch.float64, device=mixing.device)
        return Manifold(nn.functional.pad(orders[:, None], (3, 0)), mixing)

    def extra_repr(self) -> str:
        low, high = self.field_of_view
        return f"sensors={self.sensors}, azimuths {low:g} to {high:g}"


def _checked(angles: Values, responses: Values) -> tuple[np.ndarray, np.ndarray]:
    """Return the angles at which two sensors or more were measured, and the responses there."""
    degrees = as_real(angles, "angles").numpy(force=True)
    table = as_tensor(responses, "responses").to(torch.complex128).numpy(force=True)
    if degrees.ndim != 1 or table.ndim != 2 or table.shape[1] != len(degrees):
        raise ValueError(
            f"angles must have shape (G,) and responses (M, G), not {degrees.shape} and "
            f"{table.shape}" + (": they look transposed" * (table.shape[:1] == degrees.shape))
        )
    integer(len(table), "the number of sensors", least=2, most=MAX_SENSORS)
    integer(len(degrees), "the number of angles", most=MAX_ANGLES)
    if np.isinf(table).any():
        raise ValueError("responses must not be infinite: mark a gap with NaN")
    known = ~np.isnan(table)
    measured = (known.sum(0) >= 2) & np.nan_to_num(table).any(0)
    for sensor, row in enumerate(known):
        count = len(np.unique((degrees[row & measured] % 360).round(6)))
        if count < _LEAST_ANGLES:
            raise ValueError(
                f"sensor {sensor} has responses at {count} distinct angles: "
                f"measure at least {_LEAST_ANGLES}, or leave the sensor out"
            )
    return degrees[measured], table[:, measured]


def _sector(degrees: np.ndarray) -> tuple[float, float]:
    """Return the ends of what the angles cover, in the turn that they are written in."""
    around = degrees[(degrees % 360).argsort()]
    gaps = np.diff(around % 360, append=around[0] % 360 + 360)
    widest = gaps.argmax()
    if gaps[widest] < max(90, 1.5 * typical_step(around % 360)):
        return (-180.0, 180.0) if degrees.min() < 0 else (0.0, 360.0)
    low, width = around[(widest + 1) % len(around)], 360 - gaps[widest]
    low = low - 360 * (low + width > 360)
    return round(float(low), 9), round(float(low + width), 9)
