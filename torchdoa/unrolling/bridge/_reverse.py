"""Forward-backward layers on the fused kernels, with gradients in their schedules alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa.kernels.waiting import soonest
from torchdoa.unrolling._layer import Layer
from torchdoa.unrolling._loop import Progress
from torchdoa.unrolling.bridge._batches import run_batch, to_array
from torchdoa.unrolling.bridge._proximal import Tables, forward_backward, kernel_inputs


class _Run(NamedTuple):
    start: Tensor
    layers: Layer
    tables: Tables
    on_torch: Callable[[], Tensor]


def trainable_layers(
    x: Tensor, layers: Layer, tables: Tables, on_torch: Callable[[], Tensor]
) -> tuple[Tensor, Progress]:
    """Iterate from ``x``. ``on_torch`` gives the same result from the factors of ``layers``."""
    run = _Run(x, layers, tables, on_torch)
    x, *counts = FusedLayers.apply(run, tables.schedule, tables.shrinkage, *_learned(layers))
    return x, Progress(*counts)


class FusedLayers(torch.autograd.Function):
    """Returns X, the iteration counts and who converged. Nothing but the start is kept."""

    @staticmethod
    def forward(ctx: Any, run: _Run, *_: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, progress = forward_backward(run.start.clone(), run.layers, run.tables)
        ctx.run, ctx.depths = run, progress.iterations.numpy().copy()
        ctx.mark_non_differentiable(*progress)
        return x, *progress

    @staticmethod
    def backward(ctx: Any, d_x: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        factors, recording = _learned(ctx.run.layers), torch.is_grad_enabled()

        def on_kernel() -> tuple[Tensor | None, ...]:
            return None, *_table_gradients(ctx.run, ctx.depths, d_x), *[None] * len(factors)

        def on_torch() -> tuple[Tensor | None, ...]:
            with torch.enable_grad():
                x = ctx.run.on_torch()
            gradients = torch.autograd.grad(
                x, factors, d_x, retain_graph=True, create_graph=recording, allow_unused=True
            )
            return None, None, None, *gradients

        # The kernel's gradient has no derivative of its own, and takes one d_x at a time.
        return on_torch() if recording or not _has_memory(d_x) else soonest(on_kernel, on_torch)


def _learned(layers: Layer) -> list[Tensor]:
    return [f for f in layers.factors.values() if isinstance(f, Tensor) and f.requires_grad]


def _has_memory(tensor: Tensor) -> bool:
    """False for the stack of gradients that a vectorised Jacobian sends back at once."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return True


def _table_gradients(run: _Run, depths: np.ndarray, d_x: Tensor) -> list[Tensor]:
    from torchdoa.kernels.proximal import loops, reverse

    (y, new_workspace), arguments = kernel_inputs(run.layers), run.tables.arguments()
    schedule, table, _ = arguments
    x, levels, incoming = map(to_array, (run.start, run.tables.levels[:, 0].double(), d_x))
    batch = loops.Batch(y, x, levels, depths, np.zeros(len(x), bool), len(schedule), 0.0)
    sums: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def walk(first: int, stop: int) -> None:
        workspace = new_workspace()
        tape = reverse.tape(workspace, len(schedule))
        sums[first] = np.zeros_like(schedule), np.zeros_like(table)
        reverse.schedule_gradient(
            first, stop, workspace, tape, batch, *arguments, incoming, *sums[first]
        )

    run_batch(walk, len(x))
    # A fixed order of summation keeps runs repeatable on several threads.
    parts = zip(*(sums[first] for first in sorted(sums)), strict=True)
    return [torch.from_numpy(np.sum(part, axis=0)) for part in parts]
