"""The optimiser and the learning-rate schedule of a training run."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from torchdoa.arrays import Array
from torchdoa.checks import integer, number
from torchdoa.dictionaries import Dictionary
from torchdoa.unrolling import Schedule

MakeOptimizer = Callable[..., Optimizer]
MakeScheduler = Callable[..., LRScheduler]

ADAM = partial(torch.optim.Adam, betas=(0.9, 0.99))


def cosine_decay(optimizer: Optimizer, total_steps: int) -> LRScheduler:
    """Return a schedule whose rate falls to zero along half a cosine."""

    def factor(step: int) -> float:
        return (1 + math.cos(math.pi * min(step / max(total_steps, 1), 1))) / 2

    return LambdaLR(optimizer, factor)


def trapezoid(
    optimizer: Optimizer, total_steps: int, *, rise: int = 100, fall: float = 0.7
) -> LRScheduler:
    """Return a rate that rises for ``rise`` steps, and falls to 0 over the last share ``fall``."""
    rise, fall = integer(rise, "rise"), number(fall, "fall", most=1)

    def factor(step: int) -> float:
        return max(min((step + 1) / rise, 1, (1 - step / max(total_steps, 1)) / fall), 0)

    return LambdaLR(optimizer, factor)


def geometry_of(solver: nn.Module) -> set[nn.Parameter]:
    """Return the parameters of the arrays and dictionaries in a module."""
    return _parameters_in(solver, (Array, Dictionary))


def geometry_prefixes(solver: nn.Module) -> tuple[str, ...]:
    """Return how the names of their tensors begin in the module's ``state_dict``."""
    parts = solver.named_modules(remove_duplicate=False)
    return tuple(f"{name}." for name, part in parts if isinstance(part, Array | Dictionary))


def parameter_groups(
    solver: nn.Module, schedule_rate: float, array_rate: float, weight_rate: float
) -> list[dict[str, Any]]:
    """Return the schedules, the geometry and any other weights, each with their learning rate."""
    geometry, schedules = geometry_of(solver), _parameters_in(solver, (Schedule,))
    weights = set(solver.parameters()) - geometry - schedules
    # A checkpoint only loads into the same groups, so the first two stay even when empty.
    kinds = [(schedules, schedule_rate), (geometry, array_rate)]
    kinds += [(weights, weight_rate)] if weights else []
    return [
        {"params": [p for p in solver.parameters() if p in kind], "lr": rate}
        for kind, rate in kinds
    ]


def scheduled(
    make: MakeScheduler, optimizer: Optimizer, total_steps: Callable[[], float]
) -> dict[str, Any]:
    """Return a scheduler as Lightning takes it."""
    needs_total = "total_steps" in inspect.signature(make).parameters
    given = isinstance(make, partial) and "total_steps" in make.keywords
    total = {"total_steps": total_steps()} if needs_total and not given else {}
    scheduler = make(optimizer, **total)
    if isinstance(scheduler, ReduceLROnPlateau):
        return {"scheduler": scheduler, "interval": "epoch", "monitor": "val/loss"}
    return {"scheduler": scheduler, "interval": "step"}


def _parameters_in(solver: nn.Module, kinds: tuple[type, ...]) -> set[nn.Parameter]:
    parts: list[nn.Module] = [part for part in solver.modules() if isinstance(part, kinds)]
    return {parameter for part in parts for parameter in part.parameters()}
