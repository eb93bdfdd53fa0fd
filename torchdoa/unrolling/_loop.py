"""The loop of the torch path, in which each sample stops on its own test."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdoa.estimates import Trace
from torchdoa.modules import refuse_tracing

# A tensor or nested tuples of tensors, each with the batch as its first axis.
State = TypeVar("State")


class Progress(NamedTuple):
    iterations: Tensor  # (B,)
    converged: Tensor  # (B,)


def iterate(
    update: Callable[[State, int], tuple[State, Tensor | None]],
    state: State,
    limit: int,
    observe: Callable[[State], None] | None = None,
) -> tuple[State, Progress]:
    """Apply ``update(state, k)`` up to ``limit`` times. It returns a state, and who has settled.

    Settled samples leave the batch, so they cost nothing more. ``observe`` sees the whole batch
    after every iteration.
    """
    first: Any = state
    while not isinstance(first, Tensor):
        first = first[0]
    if first.is_cpu and not torch.compiler.is_compiling():
        _keep_freed_memory()
    running = torch.arange(first.shape[0], device=first.device)
    iterations = torch.full_like(running, limit)
    converged = torch.zeros_like(running, dtype=torch.bool)
    retired: list[tuple[Tensor, State]] = []
    for k in range(limit):
        state, settled = update(state, k)
        if settled is not None:
            refuse_tracing("a loop that stops on the data (tol > 0)")
        if settled is not None and settled.any():
            iterations[running[settled]], converged[running[settled]] = k + 1, True
            retired.append((running[settled], select(state, settled)))
            running, state = running[~settled], select(state, ~settled)
        if observe is not None:
            observe(_reunite([*retired, (running, state)]))
        if not running.shape[0]:
            break
    return _reunite([*retired, (running, state)]), Progress(iterations, converged)


def select(state: State, samples: Tensor) -> State:
    return _mapped(lambda tensor: tensor[samples], state)


def stack_trace(path: list[tuple[Tensor, Tensor]]) -> Trace | None:
    """Turn (objective, spectrum) pairs, one per iteration, into a trace."""
    if not path:
        return None
    return Trace(*(torch.stack(steps, dim=1) for steps in zip(*path, strict=True)))


@cache
def _keep_freed_memory() -> None:
    """Stop glibc from returning each iteration's temporaries to the system, to fault them in anew.

    That takes 40 % of a proximal step's time. The allocator keeps twice the largest block under
    32 MiB that it has seen freed, and a block that is never touched costs nothing.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def _reunite(groups: list[tuple[Tensor, State]]) -> State:
    samples, states = zip(*groups, strict=True)
    if len(states) == 1:
        return states[0]
    order = torch.cat(samples).argsort()
    return _mapped(lambda *tensors: torch.cat(tensors)[order], *states)


def _mapped(function: Callable[..., Tensor], *states: Any) -> Any:
    first = states[0]
    if first is None:
        return None
    if isinstance(first, Tensor):
        return function(*states)
    if not isinstance(first, tuple):
        raise TypeError(
            "a solver's state must be a tensor or a tuple of tensors, each with the batch as its "
            f"first axis, but it holds a {type(first).__name__}"
        )
    parts = [_mapped(function, *fields) for fields in zip(*states, strict=True)]
    return getattr(first, "_make", tuple)(parts)
