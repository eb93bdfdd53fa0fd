"""ASPG and LFBF on the fused back end."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdoa.solvers.off_grid._solver import ROUNDING, OffGridSolver, Solution
from torchdoa.unrolling import Progress, Task, bridge


def run(name: str, solver: OffGridSolver, task: Task, *arguments: Any) -> tuple[Solution, Progress]:
    """Run a kernel of ``kernels.off_grid`` from the task's start, which it overwrites."""
    from torchdoa.kernels import off_grid
    from torchdoa.kernels.linear import products

    x, layers = task.start, task.layers
    model, (size, _, points) = layers.model, x.shape
    if "padded" not in model.atoms.derived:
        model.atoms.derived["padded"] = products.pad_operator(bridge.to_array(model.operator), 2)
    (operator, adjoint), reach = model.atoms.derived["padded"], bridge.to_array(model.reach)
    support, (progress, results) = np.zeros((size, points), bool), bridge.new_progress(size)
    inputs = map(bridge.to_array, (layers.y[:, 0], layers.lam[:, 0], x))
    batch = off_grid.Batch._make(
        (*inputs, support, *results, solver.iterations, solver.tol, ROUNDING)
    )
    arguments = tuple(bridge.to_array(a) if isinstance(a, Tensor) else a for a in arguments)

    def solve(start: int, stop: int) -> None:
        workspace = off_grid.workspace(operator, adjoint, reach)
        getattr(off_grid, name)(start, stop, workspace, batch, *arguments)

    bridge.run_batch(solve, size)
    return Solution(torch.from_numpy(batch.x), torch.from_numpy(support)), progress
