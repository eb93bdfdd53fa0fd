"""Forward-backward layers on the fused kernels, with gradients in their schedules alone."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdoa.dictionaries import Problem
from torchdoa.unrolling._proximal import kernel_inputs, run_kernel


class FusedLayers(torch.autograd.Function):
    """Returns X, the iteration counts and who converged. Nothing but the start is kept."""

    @staticmethod
    def forward(
        ctx: Any,
        schedule: Tensor,
        table: Tensor,
        problem: Problem,
        start: Tensor,
        levels: Tensor,
        tol: float,
        restart: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        arguments = schedule.detach().numpy(), table.detach().numpy(), restart
        limit = len(schedule)
        x, progress = run_kernel(
            "forward_backward", problem, start.clone(), levels, limit, tol, *arguments
        )
        ctx.replay = problem, start, levels, progress.iterations.numpy().copy(), arguments
        ctx.mark_non_differentiable(*progress)
        return x, *progress

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_x: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        from torchdoa.kernels import runtime
        from torchdoa.kernels.proximal import loops, reverse

        problem, start, levels, depths, arguments = ctx.replay
        (y, new_workspace), (schedule, table, _restart) = kernel_inputs(problem), arguments
        x, scales = start.contiguous().numpy(), levels.double().contiguous().numpy()
        batch = loops.Batch(y, x, scales, depths, np.zeros(len(x), bool), len(schedule), 0.0)
        incoming = d_x.contiguous().numpy()
        sums: dict[int, tuple[np.ndarray, np.ndarray]] = {}

        def walk(first: int, stop: int) -> None:
            workspace = new_workspace()
            tape = reverse.tape(workspace, len(schedule))
            sums[first] = np.zeros_like(schedule), np.zeros_like(table)
            reverse.schedule_gradient(
                first, stop, workspace, tape, batch, *arguments, incoming, *sums[first]
            )

        runtime.run_batch(walk, len(start), torch.get_num_threads())
        # A fixed order of summation keeps runs repeatable on several threads.
        parts = zip(*(sums[first] for first in sorted(sums)), strict=True)
        return *(torch.from_numpy(np.sum(part, axis=0)) for part in parts), *[None] * 5
