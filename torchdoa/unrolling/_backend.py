"""The choice of a back end, by what a call wants and by what the solver's class overrides."""

from collections.abc import Set
from enum import Enum, auto
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdoa.dictionaries import Samples, state_of
from torchdoa.modules import carries_derivative, is_transformed, refuse_tracing

if TYPE_CHECKING:
    from torchdoa.unrolling._solver import Solver

# Each faster road repeats some of a solver, and cannot serve a subclass that overrides that part.
_ITERATION = {"schedules", "start", "update", "settled", "solution", "thresholding"}
_POSING = {"default_lam", "factors", "lam_degree", "precision", "_pose_task"}
_READING = {"solve", "penalty_value", "rematch", "_describe_solution", "_report_solution"}
_HOOKS = _ITERATION | _POSING | _READING


class Backend(Enum):
    TORCH = auto()  # the solver's definition, which serves every call
    KERNEL = auto()  # its iterations as a fused loop on the CPU
    REVERSE = auto()  # the same, and a second kernel for the gradients of the schedules
    SINGLE = auto()  # the same, with NumPy around it in place of torch, for one sample


def backends_of(kind: type, fused: type | None, written: Set[Backend]) -> set[Backend]:
    """Return which of the back ends that were ``written`` for its base ``fused`` serve ``kind``."""
    changed = {h for h in _HOOKS if getattr(kind, h, None) != getattr(fused, h, None)}
    return {b for b in written if not changed & (_HOOKS if b is Backend.SINGLE else _ITERATION)}


def choose_backend(
    solver: "Solver", samples: Samples, start: Tensor | None, lam: Tensor | None, trace: bool
) -> Backend:
    """Return the fastest back end that gives all that the call wants."""
    if solver.backend == "torch":
        return Backend.TORCH
    refuse_tracing("a fused kernel, nor choose a back end")
    inputs, backends = [samples.values, start, lam], solver.fused_backends
    if Backend.KERNEL not in backends or solver.correction:
        obstacle = f"has no kernel for {type(solver).__name__}: use backend='torch'"
    elif not samples.values.is_cpu:
        obstacle = "runs on the CPU only: move the data there"
    elif trace:
        obstacle = "records no trace: leave out trace=True"
    elif is_transformed():
        obstacle = "cannot be compiled or transformed: call it as it is"
    elif any(map(carries_derivative, inputs + state_of(solver))):
        obstacle = "gives no gradients: call it under torch.no_grad()"
        trains = Backend.REVERSE in backends and solver.backend == "auto"
        if trains and _only_schedules_learn(solver, inputs):
            return Backend.REVERSE
    else:
        alone = len(samples) == 1 and start is None and not (solver.refine or solver.min_peak)
        return Backend.SINGLE if alone and Backend.SINGLE in backends else Backend.KERNEL
    if solver.backend == "fused":
        raise ValueError(f"the fused back end {obstacle}, or use backend='auto'")
    return Backend.TORCH


def _only_schedules_learn(solver: "Solver", inputs: list[Tensor | None]) -> bool:
    with torch.no_grad():
        forward_mode = any(map(carries_derivative, state_of(solver)))
    others = inputs + state_of(solver.dictionary)
    return bool(solver.learnable) and not forward_mode and not any(map(carries_derivative, others))
