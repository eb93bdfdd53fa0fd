"""The loop of the torch path, in which each sample stops on its own test."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdoa.estimates import Trace
from torchdoa.kernels.waiting import check_time
from torchdoa.modules import choose, is_readable, mapped, refuse_tracing

# A tensor or nested tuples of tensors, each with the batch as its first axis.
State = TypeVar("State")
# Each look makes a device finish its queue, which takes about as long as some dozen iterations.
_DEVICE_ITERATIONS = 50
# A compiler unrolls the loop, which is slow beyond this.
_COMPILED_LAYERS = 200


class Progress(NamedTuple):
    iterations: Tensor  # (B,)
    converged: Tensor  # (B,)


def iterate(
    update: Callable[[State, int], tuple[State, Tensor | None]],
    state: State,
    limit: int,
    observe: Callable[[State], None] | None = None,
    look_every: int = 1,
) -> tuple[State, Progress]:
    """Apply ``update(state, k)`` up to ``limit`` times. It returns a state, and who has settled.

    Settled samples leave the batch, so they cost nothing more. If they are looked for less often,
    they are held still until then, which gives the same result. ``observe`` sees the whole batch
    after every iteration.
    """
    first: Any = state
    while not isinstance(first, Tensor):
        first = first[0]
    if on_host := is_readable(first):
        _keep_freed_memory()
    running = torch.arange(first.shape[0], device=first.device)
    iterations = torch.full_like(running, limit)
    converged = torch.zeros_like(running, dtype=torch.bool)
    done = torch.zeros_like(converged)
    retired: list[tuple[Tensor, State]] = []
    for k in range(limit):
        if on_host:
            check_time()  # This loop may be standing in for a kernel.
        before, (state, settled) = state, update(state, k)
        if settled is not None:
            refuse_tracing("a loop that stops on the data (tol > 0)")
            if look_every > 1:
                state = choose(done, before, state)
                done, fresh = done | settled, settled & ~done
                fresh = torch.zeros_like(converged).scatter(0, running, fresh)
                iterations, converged = iterations.masked_fill(fresh, k + 1), converged | fresh
                settled = done if (k + 1) % look_every == 0 and k + 1 < limit else None
        if settled is not None and settled.any():
            if look_every == 1:
                iterations[running[settled]], converged[running[settled]] = k + 1, True
            retired.append((running[settled], select(state, settled)))
            running, done, state = select((running, done, state), ~settled)
        if observe is not None:
            observe(_reunite([*retired, (running, state)]))
        # An empty batch passes all the layers of a network, as they may change the state's form.
        if (retired or (on_host and limit > _COMPILED_LAYERS)) and not running.shape[0]:
            break
    return _reunite([*retired, (running, state)]), Progress(iterations, converged)


def check_state(state: Any, batch: int) -> None:
    """Refuse a state from which samples could not leave."""

    def check(tensor: Tensor) -> Tensor:
        if not isinstance(tensor, Tensor):
            raise TypeError(
                "a solver's state must be a tensor or a tuple of tensors, each with the batch as "
                f"its first axis, but it holds a {type(tensor).__name__}"
            )
        if not tensor.ndim or tensor.shape[0] != batch:
            raise ValueError(
                f"each tensor of a solver's state must have the batch of {batch} as its first "
                f"axis, but one has shape {tuple(tensor.shape)}: expand it"
            )
        return tensor

    mapped(check, state)


def patience(values: Tensor, limit: int) -> int:
    """Return after how many iterations of a cheap loop to look at who has settled."""
    if is_readable(values):
        return 1
    unrolled = torch.compiler.is_compiling() and limit <= _COMPILED_LAYERS
    return limit + 1 if unrolled or torch.compiler.is_exporting() else _DEVICE_ITERATIONS


def select(state: State, samples: Tensor) -> State:
    return mapped(lambda tensor: tensor[samples], state)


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
    return mapped(lambda *tensors: torch.cat(tensors)[order], *states)
