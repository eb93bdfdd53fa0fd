"""The result of every estimator."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

_PER_SOURCE = ("angles", "powers", "elevations", "standard_errors", "elevation_errors")
_PER_SAMPLE = ("count", "spectrum", "objective", "iterations", "converged", "noise_power")


class Trace(NamedTuple):
    """The state after each of T iterations. A sample that stops early repeats its last state."""

    objective: Tensor  # (..., T)
    spectrum: Tensor  # (..., T, N)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Sources found in each sample. Shapes are those behind the batch axes of the data.

    K is ``num_sources`` if that was given, else the largest count in the batch. Sources ascend by
    azimuth, and a sample with fewer than K is filled up with NaN.

    Attributes:
        angles: ``(K,)`` azimuths in degrees.
        powers: ``(K,)`` in the data's units. Unless a solver says otherwise they come from a
            least-squares fit at the angles found, so a penalty does not shrink them.
        count: ``()`` sources found.
        spectrum: ``(N,)`` power at each grid point.
        grid, grid_elevations: ``(N,)`` the grid in degrees, with no batch axes.
        elevations: ``(K,)`` degrees in a two-dimensional search, else None.
        objective, iterations, converged: ``()`` for iterative solvers, else None.
        noise_power: ``()`` per sensor, where the method estimates it.
        standard_errors, elevation_errors: ``(K,)`` degrees, where the method gives them.
        trace: the path of an iterative solver that was called with ``trace=True``.
    """

    angles: Tensor
    powers: Tensor
    count: Tensor
    spectrum: Tensor
    grid: Tensor
    grid_elevations: Tensor | None = None
    elevations: Tensor | None = None
    objective: Tensor | None = None
    iterations: Tensor | None = None
    converged: Tensor | None = None
    noise_power: Tensor | None = None
    standard_errors: Tensor | None = None
    elevation_errors: Tensor | None = None
    trace: Trace | None = None
    _build_coefficients: Callable[[], Tensor] | None = field(default=None, kw_only=True)

    @cached_property
    def coefficients(self) -> Tensor:
        """X, ``(N, L)``, with data = ``array.steering(grid) @ X`` + noise. Built on first use.

        Off-grid methods put each source in the row nearest to it. A covariance has no snapshots,
        so it gives M columns whose products X X^H are those of the snapshots.
        """
        if self._build_coefficients is None:
            raise ValueError("this estimate has no coefficients: use its spectrum and powers")
        return self._build_coefficients()

    def __repr__(self) -> str:
        if self.count.ndim:
            return f"Estimate(batch={tuple(self.count.shape)}, sources={self.angles.shape[-1]})"
        shown = {name: getattr(self, name) for name in ("angles", "elevations", "powers")}
        lists = (
            f"{name}=[{', '.join(f'{value:.4g}' for value in values.tolist())}]"
            for name, values in shown.items()
            if values is not None
        )
        return f"Estimate(count={int(self.count)}, {', '.join(lists)})"


def join(parts: Sequence[Estimate], shape: torch.Size) -> Estimate:
    """Concatenate estimates of flat batches, and give them the batch axes ``shape``."""
    if len(parts) == 1 and len(shape) == 1:
        return parts[0]
    joined: dict[str, Any] = {}
    for name in _PER_SOURCE + _PER_SAMPLE:
        pieces = [getattr(part, name) for part in parts]
        if pieces[0] is not None:
            if name in _PER_SOURCE and len(parts) > 1:
                pieces = [widen(piece, max(p.shape[1] for p in pieces)) for piece in pieces]
            joined[name] = _stack(pieces, shape)
    traces = [part.trace for part in parts if part.trace is not None]
    if traces:
        steps = torch.arange(max(t.objective.shape[1] for t in traces), device=parts[0].grid.device)
        held = [[path[:, steps.clamp(max=path.shape[1] - 1)] for path in t] for t in traces]
        joined["trace"] = Trace(*(_stack(paths, shape) for paths in zip(*held, strict=True)))
    builders = [part._build_coefficients for part in parts if part._build_coefficients]
    builder = partial(_build_all, builders, shape) if builders else None
    return replace(parts[0], **joined, _build_coefficients=builder)


def widen(values: Tensor, width: int) -> Tensor:
    """Fill ``(B, K)`` up to ``(B, width)`` with NaN, or cut it."""
    return nn.functional.pad(values, (0, width - values.shape[1]), value=math.nan)


def _stack(pieces: Sequence[Tensor], shape: torch.Size) -> Tensor:
    whole = pieces[0] if len(pieces) == 1 else torch.cat(list(pieces))
    return whole.reshape(shape + whole.shape[1:])


def _build_all(builders: Sequence[Callable[[], Tensor]], shape: torch.Size) -> Tensor:
    return _stack([build() for build in builders], shape)
