"""The result of every estimator."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

# Every other tensor of an estimate has the batch axes, and one width in all samples.
_SHARED = ("grid", "grid_elevations", "grid_ranges", "grid_speeds")
_PER_SOURCE = (
    *("angles", "elevations", "ranges", "speeds", "powers", "spreads", "probabilities"),
    *("standard_errors", "elevation_errors", "range_errors", "speed_errors"),
)


class Trace(NamedTuple):
    """The state after each of T iterations. A sample that stops early repeats its last state."""

    objective: Tensor  # (..., T)
    spectrum: Tensor  # (..., T, N)


class _OnRequest:
    """The spectrum may be given as a function, which is called when the field is first read."""

    def __get__(self, estimate: Any, owner: Any = None) -> Tensor:
        if estimate is None:
            raise AttributeError("spectrum")  # This tells the dataclass that there is no default.
        if callable(value := _stored_spectrum(estimate)):
            self.__set__(estimate, value := value())
        return value

    def __set__(self, estimate: Any, value: Tensor | Callable[[], Tensor]) -> None:
        if torch.compiler.is_compiling():
            # Torch 2.10 cannot follow a write to the __dict__ of a frozen dataclass.
            object.__setattr__(estimate, "_compiled_spectrum", value)
        else:
            estimate.__dict__["spectrum"] = value


def _stored_spectrum(estimate: Any) -> Any:
    stored = estimate.__dict__
    return stored["spectrum"] if "spectrum" in stored else stored["_compiled_spectrum"]


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Sources found in each sample. Shapes are those behind the batch axes of the data.

    K is ``num_sources`` if that was given, else the largest count in the batch. Sources ascend by
    azimuth, and a sample with fewer than K is filled up with NaN. What a method does not give is
    None. Indexing selects along the batch axes. An estimate is a pytree of its tensors, which do
    not include ``coefficients``.

    Attributes:
        angles: ``(K,)`` azimuths in degrees.
        powers: ``(K,)`` in the data's units. Unless a solver says otherwise they come from a
            least-squares fit at the angles found, so a penalty does not shrink them.
        count: ``()`` sources found.
        spectrum: ``(N,)`` power at each grid point.
        grid, grid_elevations, grid_ranges, grid_speeds: ``(N,)`` the grid, with no batch axes.
        elevations, ranges, speeds: ``(K,)`` where the search has that axis: in degrees, in the
            unit of the positions (infinite for a far source), and in that unit per second.
        standard_errors, elevation_errors, range_errors, speed_errors: ``(K,)`` in the same units.
        spreads: ``(K,)`` the standard deviation of each source's directions, in degrees.
        probabilities: ``(K,)`` that a source lies within a seventh of a beamwidth of each angle.
        objective, iterations, converged: ``()`` of iterative solvers.
        noise_power: ``()`` per sensor.
        reliable: ``()`` false if the data does not fit the array, or the count cannot be verified.
        doubts: ``()`` the causes of that, as bit flags.
        beyond_dynamic_range: ``()`` whether something too weak to report stands above the noise.
        detection: ``()`` a wideband method's statistic for telling a signal from noise.
        sensor_gains, sensor_noise, left_out: ``(M,)`` each sensor's complex gain, its noise power,
            and whether it was left out of the fit.
        trace: the path of an iterative solver that was called with ``trace=True``.
    """

    angles: Tensor
    powers: Tensor
    count: Tensor
    spectrum: _OnRequest = _OnRequest()
    grid: Tensor  # type: ignore[misc]
    grid_elevations: Tensor | None = None
    elevations: Tensor | None = None
    objective: Tensor | None = None
    iterations: Tensor | None = None
    converged: Tensor | None = None
    noise_power: Tensor | None = None
    standard_errors: Tensor | None = None
    elevation_errors: Tensor | None = None
    trace: Trace | None = None
    _: KW_ONLY
    grid_ranges: Tensor | None = None
    ranges: Tensor | None = None
    range_errors: Tensor | None = None
    grid_speeds: Tensor | None = None
    speeds: Tensor | None = None
    speed_errors: Tensor | None = None
    spreads: Tensor | None = None
    probabilities: Tensor | None = None
    reliable: Tensor | None = None
    doubts: Tensor | None = None
    beyond_dynamic_range: Tensor | None = None
    detection: Tensor | None = None
    sensor_gains: Tensor | None = None
    sensor_noise: Tensor | None = None
    left_out: Tensor | None = None
    build_coefficients: Callable[[], Tensor] | None = None

    @cached_property
    def coefficients(self) -> Tensor:
        """X, ``(N, L)``, with data = ``array.steering(grid) @ X`` + noise. Built on first use.

        Off-grid methods put each source in the row nearest to it. A covariance has no snapshots,
        so it gives M columns whose products X X^H are those of the snapshots.
        """
        if self.build_coefficients is None:
            raise ValueError("this estimate has no coefficients: use its spectrum and powers")
        return self.build_coefficients()

    def __getitem__(self, index: Any) -> "Estimate":
        shape = self.count.shape
        if not shape:
            raise TypeError("this estimate is of one sample: index its fields, such as angles")
        chosen = torch.arange(shape.numel(), device=self.count.device).view(shape)[index]
        return self._mapped(partial(_samples_at, chosen, len(shape)), shared=False)

    def __len__(self) -> int:
        if not self.count.ndim:
            raise TypeError("this estimate is of one sample: its count is the number of sources")
        return len(self.count)

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def detach(self) -> "Estimate":
        """Return the same values, cut off from the autograd graph."""
        return self._mapped(torch.detach)

    def to(self, *args: Any, **kwargs: Any) -> "Estimate":
        """Move to a device or a precision, like ``Tensor.to``. Counts and flags keep their type."""
        target = self.angles.new_empty(0).to(*args, **kwargs)
        if not target.is_floating_point() and not target.is_complex():
            raise ValueError(f"an estimate needs a floating-point type, not {target.dtype}")
        return self._mapped(partial(_converted, target.device, target.dtype.to_real()))

    def _mapped(self, function: Callable[[Tensor], Tensor], *, shared: bool = True) -> "Estimate":
        changed = {
            name: _applied(function, value)
            for name, value in _given(self).items()
            if shared or name not in _SHARED
        }
        return updated(self, **changed)

    def __repr__(self) -> str:
        if self.count.ndim:
            return f"Estimate(batch={tuple(self.count.shape)}, sources={self.angles.shape[-1]})"
        names = "angles", "elevations", "ranges", "speeds", "powers"
        parts = [
            f"{name}=[{', '.join(f'{value:.4g}' for value in values.tolist())}]"
            for name in names
            if (values := getattr(self, name)) is not None
        ]
        if self.reliable is not None and not self.reliable:
            parts.append("reliable=False")
        return f"Estimate(count={int(self.count)}, {', '.join(parts)})"


_FIELDS = tuple(entry.name for entry in fields(Estimate))


def updated(estimate: Estimate, **changes: Any) -> Estimate:
    """Like ``dataclasses.replace``, but a spectrum that nobody has read stays unbuilt."""
    return Estimate(**{**_given(estimate), **changes})


def join(parts: Sequence[Estimate], shape: torch.Size) -> Estimate:
    """Concatenate estimates of flat batches, and give them the batch axes ``shape``."""
    if len(parts) == 1 and len(shape) == 1:
        return parts[0]
    given, joined = [_given(part) for part in parts], dict[str, Any]()
    for name in given[0].keys() - _SHARED:
        pieces = [values[name] for values in given]
        if name == "trace":
            joined[name] = _joined_traces(pieces, shape)
        elif any(map(callable, pieces)):
            joined[name] = partial(_stack, pieces, shape)
        else:
            if name in _PER_SOURCE and len(parts) > 1:
                pieces = [widen(piece, max(p.shape[1] for p in pieces)) for piece in pieces]
            joined[name] = _stack(pieces, shape)
    return Estimate(**{**given[0], **joined})


def widen(values: Tensor, width: int) -> Tensor:
    """Fill ``(B, K)`` up to ``(B, width)`` with NaN, or cut it."""
    return nn.functional.pad(values, (0, width - values.shape[1]), value=math.nan)


def _given(estimate: Estimate) -> dict[str, Any]:
    """Return the fields that are set: tensors, a trace, and functions that build a tensor."""
    stored, spectrum = estimate.__dict__, _stored_spectrum(estimate)
    values = {name: spectrum if name == "spectrum" else stored[name] for name in _FIELDS}
    return {name: value for name, value in values.items() if value is not None}


def _applied(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, Trace):
        return Trace(*map(function, value))
    return partial(_built_then, value, function) if callable(value) else function(value)


def _built_then(build: Callable[[], Tensor], function: Callable[[Tensor], Tensor]) -> Tensor:
    return function(build())


def _samples_at(chosen: Tensor, batch_axes: int, values: Tensor) -> Tensor:
    return values.flatten(0, batch_axes - 1)[chosen]


def _converted(device: torch.device, real: torch.dtype, values: Tensor) -> Tensor:
    if values.is_complex():
        return values.to(device, torch.promote_types(real, torch.complex64))
    return values.to(device, real if values.is_floating_point() else None)


def _joined_traces(traces: Sequence[Trace], shape: torch.Size) -> Trace:
    longest = max(trace.objective.shape[1] for trace in traces)
    steps = torch.arange(longest, device=traces[0].objective.device)
    held = [[path[:, steps.clamp(max=path.shape[1] - 1)] for path in trace] for trace in traces]
    return Trace(*(_stack(paths, shape) for paths in zip(*held, strict=True)))


def _stack(pieces: Sequence[Any], shape: torch.Size) -> Tensor:
    built = [piece() if callable(piece) else piece for piece in pieces]
    whole = built[0] if len(built) == 1 else torch.cat(built)
    return whole.reshape(shape + whole.shape[1:])


def _flatten(estimate: Estimate) -> tuple[list[Any], list[str]]:
    names = [name for name in _given(estimate) if name != "build_coefficients"]
    return [getattr(estimate, name) for name in names], names


def _flatten_with_keys(estimate: Estimate) -> tuple[list[tuple[Any, Any]], list[str]]:
    values, names = _flatten(estimate)
    return list(zip(map(pytree.GetAttrKey, names), values, strict=True)), names


pytree.register_pytree_node(
    Estimate,
    _flatten,
    lambda values, names: Estimate(**dict(zip(names, values, strict=True))),
    serialized_type_name="torchdoa.Estimate",
    flatten_with_keys_fn=_flatten_with_keys,
)
