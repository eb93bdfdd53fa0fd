"""Forward-backward splitting on any penalty."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchdoa.dictionaries import Problem
from torchdoa.estimates import Model, passes_on
from torchdoa.penalties import Penalty, Thresholded
from torchdoa.solvers.fista import Momentum, accelerate
from torchdoa.unrolling import Layer, Request, Solver


class ProximalGradient(Solver):
    """Minimises |A X - Y|^2 / 2 + penalty(X) for a penalty of your own.

        X <- penalty.prox(X + step A^H (Y - A X), step),    step = 1 / |A|^2

    The penalty sees X for unit-norm columns and the data as given. More snapshots than sensors are
    first rotated into M columns, which keeps every row's norm. A ``lam`` given to the call
    multiplies the penalty. With one for each sample, the prox gets a step ``(B, 1)``, or
    with a ``correction`` for each row, ``(B, N)``. Layers learn ``step``, ``threshold`` (a factor
    on the penalty) and, with it on, ``momentum``.

    Args:
        penalty: a ``Penalty``. Its parameters are the solver's, and train with it.
        momentum: accelerate as ``FISTA`` does.

    The other arguments are those of ``Solver``.

    >>> import torchdoa as td
    >>> scene = td.simulate(td.ULA(16), [-20, 30], snapshots=50, snr_db=20, seed=0)
    >>> solver = td.ProximalGradient(td.ULA(16), td.penalties.MCP(20, 2), momentum=True)
    >>> solver(scene.data).angles.round()
    tensor([-20.,  30.])
    """

    # The penalty works in the data's units, so lam is a plain factor.
    lam_degree = 0

    @passes_on(Solver, but=["lam"])
    def __init__(
        self, model: Model, penalty: Penalty, *, momentum: bool = False, **settings: Any
    ) -> None:
        if not isinstance(penalty, Penalty):
            raise ValueError(
                "penalty must be an instance of a torchdoa.penalties.Penalty subclass, such as "
                f"L1(0.5), not {penalty!r}"
            )
        self.schedules = ("step", "threshold", "momentum") if momentum else ("step", "threshold")
        super().__init__(model, **settings)
        self.penalty = penalty
        if not momentum:
            # Otherwise this name holds the schedule.
            self.momentum = False
        # What a plain penalty holds must be registered here, to train and to follow ``to``.
        for name, value in _held_by(penalty, "penalty"):
            setattr(self, f"{name}_", value)

    def start(self, x: Tensor, layer: Layer) -> Momentum:
        return Momentum.at_rest(x)

    def update(self, state: Momentum, layer: Layer) -> Momentum:
        step, scale = layer.step / layer.lipschitz, layer.scale.to(state.x.dtype)[:, None, None]
        lam = layer.lam if self.correction else layer.factors.get("weight", layer.lam)
        weight = step * layer.threshold * lam
        x = layer.prox(self.penalty, scale * layer.descend(state.z, step), weight) / scale
        if "momentum" not in self.schedules:
            return state._replace(x=x, z=x)
        return accelerate(state, x, layer.momentum, restart=self.tol > 0)

    def penalty_value(self, norms: Tensor, layer: Layer) -> Tensor:
        value = self.penalty.value(norms * layer.scale.to(norms.dtype)[:, None])
        if value.shape != layer.scale.shape:
            raise ValueError(
                f"{type(self.penalty).__name__}.value must sum over the last axis alone: it took "
                f"shape {tuple(norms.shape)} to {tuple(value.shape)}"
            )
        return layer.lam[:, 0] * value / layer.scale.square()

    def default_lam(self, problem: Problem) -> Tensor:
        return torch.ones_like(problem.y[:, 0, 0])

    def _all_layers(self, problem: Problem, request: Request, **constants: Any) -> Layer:
        """Add ``weight``: lam, as one number wherever it is the same for all rows and samples."""
        lam = request.lam
        if lam is None or (len(lam) and (len(lam) == 1 or not lam.stride(0))):
            constants["weight"] = 1.0 if lam is None else lam[0].to(problem.y.dtype)
        return super()._all_layers(problem, request, **constants)

    def settings(self, kind: type | None = None) -> dict[str, Any]:
        return super().settings(kind) | {"momentum": "momentum" in self.schedules}


def _held_by(value: Any, name: str) -> Iterator[tuple[str, nn.Parameter | nn.Module]]:
    """Yield the parameters and modules within plain penalties and containers, at any depth."""
    parts: Any = ()
    if isinstance(value, nn.Parameter | nn.Module):
        if name != "penalty":
            yield name, value
    elif isinstance(value, Penalty):
        parts = vars(value).items()
    elif isinstance(value, dict | list | tuple):
        parts = enumerate(value.values() if isinstance(value, dict) else value)
    for key, part in parts:
        if isinstance(value, Thresholded) and math.prod(getattr(part, "shape", ())[:-1]) > 1:
            raise ValueError(
                f"the penalty's {key} has shape {tuple(part.shape)}, but a penalty serves all "
                "samples: give one value for each as solver(data, lam=...)"
            )
        yield from _held_by(part, f"{name}_{key}")
