"""From sources, as NumPy arrays or as tensors, to an ``Estimate``."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdoa.arrays import directions_of, unit_vectors
from torchdoa.dictionaries import Samples, SteeringDictionary
from torchdoa.estimates import Estimate, coefficients_of, grid_fields
from torchdoa.modules import once
from torchdoa.solvers.sliding_l0._sources import Numbers, Sources, library

Fields = dict[str, Numbers]

_PLACE = "angles", "elevations", "ranges"
_NUMPY_TYPES = {
    torch.float32: {"f": np.float32, "c": np.complex64},
    torch.float64: {"f": np.float64, "c": np.complex128},
}


def report(
    dictionary: SteeringDictionary,
    samples: Samples,
    sources: Sources,
    num_sources: int | None,
    fields: Fields,
    shape: tuple[int, ...] | None = None,
    axes: dict[str, np.ndarray] | None = None,
) -> Estimate:
    """Sort the sources, and make an estimate of them.

    Args:
        fields: further ones per sample, or ``spreads`` per source. They are used up.
        shape: the batch axes, which cost less here than on the estimate's tensors.
        axes: the grid's fields in NumPy, which cost less to copy, if the caller has them.
    """
    xp, grid, real = library(sources.points), dictionary.points, samples.dtype.to_real()
    angles, elevations = sources.points[..., 0], sources.points[..., 1]
    if grid.facing is not None:
        angles, elevations = _in_front(angles, elevations, grid.facing)
    if grid.start is not None:
        # Rounding to single precision can carry an angle just short of a full turn onto it.
        angles = grid.wrap(angles)
        rounded = angles.to(real) if xp is torch else angles.astype(_NUMPY_TYPES[real]["f"])
        angles = angles - (rounded >= grid.start + 360) * (angles - grid.start)
    listed = {"angles": angles, "powers": sources.powers, "standard_errors": sources.errors[..., 0]}
    if grid.range_axis is not None:
        curvatures = sources.points[..., 2]
        near = curvatures > 0
        divisor = xp.where(near, curvatures, 1.0)
        ranges = dictionary.array.wavelength / divisor
        listed["ranges"] = xp.where(near, ranges, math.inf)
        listed["range_errors"] = xp.where(near, ranges * sources.errors[..., 2] / divisor, math.inf)
    if grid.axes[1] is not None:
        listed.update(elevations=elevations, elevation_errors=sources.errors[..., 1])
    if "spreads" in fields:
        listed["spreads"] = fields.pop("spreads")

    (batch, most), counts = angles.shape, sources.count.tolist()
    shape = (batch,) if shape is None else shape
    on_device, stack = ({"device": angles.device}, torch.stack) if xp is torch else ({}, np.array)
    table = stack(list(listed.values()))
    if min(counts, default=most) < most:
        table = xp.where(xp.arange(most, **on_device) < sources.count[:, None], table, math.nan)
    # Both libraries sort NaN last.
    table = table[:, xp.arange(batch, **on_device)[:, None], table[0].argsort(1)]
    width = num_sources or max(counts, default=0)
    if width > most:
        filler = xp.full((len(table), batch, width - most), math.nan, **on_device)
        table = xp.concatenate([table, filler], 2)

    support = _Support(dictionary, shape, counts, *map(listed.get, _PLACE))
    spectrum: Any = partial(support.spectrum, sources.powers, real)
    fields.update(zip(listed, table[..., :width], strict=True))
    fields.update(count=sources.count, noise_power=sources.noise_power)
    if sources.iterations is not None:
        fields.update(iterations=sources.iterations, converged=sources.converged)
    if "objective" not in fields:
        fields["objective"] = sources.residual / 2
    fields = (_converted if xp is torch else _from_numpy)(fields, shape, real)
    if xp is torch or axes is None:
        fields |= grid_fields(grid, real)
    else:
        fields |= {n: torch.from_numpy(v.astype(_NUMPY_TYPES[real]["f"])) for n, v in axes.items()}
    return Estimate(
        # Built later, it might not be under the caller's gradient mode.
        spectrum=spectrum() if xp is torch else spectrum,
        build_coefficients=partial(support.coefficients, samples.for_later(), sources.amplitudes),
        **fields,
    )


class _Support:
    """Puts each source at its nearest grid point, which costs more than finding it."""

    def __init__(
        self,
        dictionary: SteeringDictionary,
        shape: tuple[int, ...],
        counts: list[int],
        *place: Numbers,
    ) -> None:
        self.dictionary, self.shape, self.counts, self.place = dictionary, shape, counts, place

    @once
    def found(self) -> Tensor:
        """Which entries ``(B, K)`` are sources."""
        angles = _tensor(self.place[0])
        counts = torch.tensor(self.counts, device=angles.device)
        return torch.arange(angles.shape[1], device=angles.device) < counts[:, None]

    def spectrum(self, powers: Numbers, real: torch.dtype) -> Tensor:
        sample, source, point = self._indices()
        values = _tensor(powers)[sample, source]
        empty = values.new_zeros(len(powers), len(self.dictionary.grid), dtype=real)
        spectrum = empty.index_put((sample, point), values.to(real), accumulate=True)
        return _batched(self.shape, spectrum)

    def coefficients(self, samples: Samples, amplitudes: Numbers) -> Tensor:
        sample, source, point = self._indices()
        rows = _tensor(amplitudes)[sample, source]
        return _batched(self.shape, coefficients_of(self.dictionary, samples, sample, point, rows))

    def _indices(self) -> tuple[Tensor, Tensor, Tensor]:
        sample, source = _tensor(self.found).nonzero(as_tuple=True)
        place: Any = [None if v is None else _tensor(v)[sample, source] for v in self.place]
        return sample, source, self.dictionary.points.nearest(*place)


def _batched(shape: tuple[int, ...], values: Numbers) -> Numbers:
    return values.reshape((*shape, *values.shape[1:]))


def _tensor(values: Numbers) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(values)


def _converted(fields: Fields, shape: tuple[int, ...], real: torch.dtype) -> Fields:
    """Give the fields their batch axes, and the precision ``real`` unless they count or flag."""
    converted = {}
    for name, values in fields.items():
        if values.is_floating_point() or values.is_complex():
            values = values.to(real.to_complex() if values.is_complex() else real)
        converted[name] = _batched(shape, values).contiguous()
    return converted


def _from_numpy(fields: Fields, shape: tuple[int, ...], real: torch.dtype) -> Fields:
    """The same, with one call into torch for each."""
    types, cast, tensor = _NUMPY_TYPES[real].get, np.ascontiguousarray, torch.from_numpy
    # A power too large for single precision becomes infinite, as quietly as it does in torch.
    with np.errstate(over="ignore"):
        return {
            name: tensor(cast(v, types(v.dtype.kind)).reshape(shape + v.shape[1:]))
            for name, v in fields.items()
        }


def _in_front(angles: Numbers, elevations: Numbers, facing: list[float]) -> tuple[Numbers, ...]:
    """Mirror the directions that have slid behind a tilted planar array."""
    vectors = unit_vectors(_tensor(angles), _tensor(elevations))
    normal = vectors.new_tensor(facing)
    mirrored = directions_of(vectors - 2 * (vectors @ normal).clamp(max=0)[..., None] * normal)
    return mirrored if isinstance(angles, Tensor) else tuple(part.numpy() for part in mirrored)
