"""The loop of the torch path, in which each sample stops on its own test."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

# A NamedTuple of tensors, each with the batch as its first axis.
State = TypeVar("State", bound=tuple[Any, ...])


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
    running = torch.arange(len(state[0]), device=state[0].device)
    iterations = torch.full_like(running, limit)
    converged = torch.zeros_like(running, dtype=torch.bool)
    retired: list[tuple[Tensor, State]] = []
    for k in range(limit):
        state, settled = update(state, k)
        if settled is not None and settled.any():
            iterations[running[settled]], converged[running[settled]] = k + 1, True
            retired.append((running[settled], select(state, settled)))
            running, state = running[~settled], select(state, ~settled)
        if observe is not None:
            observe(_reunite([*retired, (running, state)]))
        if not len(running):
            break
    return _reunite([*retired, (running, state)]), Progress(iterations, converged)


def select(state: State, samples: Tensor) -> State:
    return type(state)(*(tensor[samples] for tensor in state))


def _reunite(groups: list[tuple[Tensor, State]]) -> State:
    samples, states = zip(*groups, strict=True)
    if len(states) == 1:
        return states[0]
    joined = type(states[0])(*(torch.cat(tensors) for tensors in zip(*states, strict=True)))
    return select(joined, torch.cat(samples).argsort())
