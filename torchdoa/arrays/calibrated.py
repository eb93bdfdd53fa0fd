"""An array with gain, phase, position and coupling errors."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchdoa.arrays._manifold import Manifold
from torchdoa.arrays.array import Array
from torchdoa.checks import Values, as_real, as_tensor, one_of

_ERRORS = ("gains", "phases", "offsets", "coupling")


class CalibratedArray(Array):
    """An array as built, which differs from its nominal design by known or learned errors.

        a = diag(gains exp(j phases)) (I + coupling) a_nominal(positions + offsets)

    Its ``positions``, aperture and field of view stay the nominal ones, so it gets the same grid,
    and ranges are measured from the nominal centroid.

    Args:
        array: the nominal array.
        gains: ``(M,)`` amplitude factors. Complex ones bring their phases with them.
        phases: ``(M,)`` degrees.
        offsets: in wavelengths, ``(M,)`` along y, ``(M, 2)`` or ``(M, 3)``.
        coupling: ``(M, M)``, what each sensor (row) picks up from each other one (column).
        learnable: the errors to train, of ``"gains"``, ``"phases"``, ``"offsets"`` and
            ``"coupling"``. True means gains and phases. They start from the values given.
    """

    gains: Tensor
    radians: Tensor
    offsets: Tensor | None
    coupling_parts: Tensor | None

    def __init__(
        self,
        array: Array,
        *,
        gains: Values | None = None,
        phases: Values | None = None,
        offsets: Values | None = None,
        coupling: Values | None = None,
        learnable: bool | Iterable[str] = False,
    ) -> None:
        if not isinstance(array, Array):
            raise ValueError(f"expected an array such as ULA(8), not {type(array).__name__}")
        super().__init__(array.positions.detach(), array.wavelength)
        self.nominal = array
        self.learnable = _names(learnable)
        size, zeros = array.sensors, torch.zeros_like(array.positions.detach(), dtype=torch.float64)

        factors = _checked([1.0] * size if gains is None else gains, "gains", [(size,)], zeros)
        if not factors.any():
            raise ValueError("gains are all zero: at least one sensor must respond")
        degrees = as_real([0.0] * size if phases is None else phases, "phases")
        radians = _checked(degrees, "phases", [(size,)], zeros).real.deg2rad()
        self._keep("gains", "gains", factors.abs())
        self._keep("radians", "phases", radians + factors.angle())

        shifts = zeros if "offsets" in self.learnable else None
        if offsets is not None:
            shapes: list[tuple[int, ...]] = [(size,), (size, 2), (size, 3)]
            shifts = _checked(as_real(offsets, "offsets"), "offsets", shapes, zeros).real.clone()
        if shifts is not None and array.manifold().mixing is not None:
            raise ValueError(
                "offsets need an ideal array, not a measured or calibrated one: "
                "give all errors to one CalibratedArray"
            )
        self._keep("offsets", "offsets", shifts)

        # Complex buffers do not survive .double() or .to(dtype).
        parts = zeros.new_zeros(2, size, size) if "coupling" in self.learnable else None
        if coupling is not None:
            matrix = _checked(coupling, "coupling", [(size, size)], zeros)
            if matrix.diagonal().any():
                raise ValueError("coupling must have a zero diagonal: put that part in gains")
            parts = torch.stack([matrix.real, matrix.imag])
        self._keep("coupling_parts", "coupling", parts)

    def _keep(self, attribute: str, error: str, values: Tensor | None) -> None:
        if values is not None and error in self.learnable:
            self.register_parameter(attribute, nn.Parameter(values.detach()))
        else:
            self.register_buffer(attribute, values)

    @property
    def phases(self) -> Tensor:
        """The phase of each sensor ``(M,)``, in degrees."""
        return self.radians.rad2deg()

    @property
    def coupling(self) -> Tensor | None:
        """The coupling matrix ``(M, M)``, complex128 with a zero diagonal, or None."""
        if self.coupling_parts is None:
            return None
        matrix = torch.complex(*self.coupling_parts.double())
        return matrix - matrix.diagonal().diag()

    @property
    def coordinates(self) -> Tensor:
        return self.nominal.coordinates

    @property
    def aperture(self) -> float:
        return self.nominal.aperture

    @property
    def field_of_view(self) -> tuple[float, float]:
        return self.nominal.field_of_view

    def manifold(self) -> Manifold:
        nominal = self.nominal.manifold()
        rates, inner = nominal.rates, nominal.mixing
        if self.offsets is not None:
            shifts = self.offsets.double().reshape(self.sensors, -1)
            first = int(self.offsets.ndim == 1)
            padding = first, rates.shape[1] - first - shifts.shape[1]
            rates = rates + 2 * math.pi * nn.functional.pad(shifts, padding)
        factors = self.gains.double() * torch.exp(1j * self.radians.double())
        mixing, coupling = factors.diag(), self.coupling
        if coupling is not None:
            mixing = mixing + factors[:, None] * coupling
        return Manifold(rates, mixing if inner is None else mixing @ inner, nominal.centroid)

    def extra_repr(self) -> str:
        return f"learnable={self.learnable}"


def _names(learnable: bool | Iterable[str]) -> tuple[str, ...]:
    if not isinstance(learnable, Iterable):
        return _ERRORS[:2] if learnable else ()
    names = [learnable] if isinstance(learnable, str) else learnable
    return tuple(one_of(name, "each learnable error", _ERRORS) for name in names)


def _checked(values: Values, name: str, shapes: list[tuple[int, ...]], like: Tensor) -> Tensor:
    """Return finite ``values`` of one of these shapes as complex128, on the device of ``like``."""
    tensor = as_tensor(values, name).to(like.device, torch.complex128)
    if tensor.shape not in shapes:
        raise ValueError(
            f"{name} must have shape {' or '.join(map(str, shapes))} for this array, "
            f"not {tuple(tensor.shape)}"
        )
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite: remove the NaN or infinite values")
    return tensor
