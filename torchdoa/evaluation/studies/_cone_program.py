"""The general-purpose solver that Hung and Kaveh compare with. Only this module needs cvxpy."""

from typing import Any

import cvxpy as cp
import numpy as np
import torch

from torchdoa.solvers import OffGridSolver, Solution, TaylorModel
from torchdoa.unrolling import Progress, Task

# An interior-point method leaves values of about its tolerance where the optimum has zeros.
_LEAST_ATOM = 1e-5


class ConeProgram(OffGridSolver, fused=True):
    """Solves the problem of ``ASPG`` with Clarabel, on a CPU and without gradients."""

    _program: Any = None

    def _run_kernel(self, task: Task) -> tuple[Solution, Progress]:
        x, layers = task.start, task.layers
        model, y, lam = layers.model, layers.y[:, 0], layers.lam
        # With the data as parameters, cvxpy compiles the problem only once.
        self._program = program = self._program or _program(model)
        steps, solved = (
            torch.zeros(len(y), dtype=torch.int64),
            torch.zeros(len(y), dtype=torch.bool),
        )
        for sample in range(len(y)):
            program.param_dict["y"].value = y[sample].numpy()
            program.param_dict["lam"].value = float(lam[sample])
            program.solve(solver=cp.CLARABEL)
            x[sample] = torch.from_numpy(program.var_dict["x"].value)
            steps[sample] = program.solver_stats.num_iters or 0
            solved[sample] = program.status == cp.OPTIMAL
        return Solution(x, x[:, 0] > _LEAST_ATOM), Progress(steps, solved)


def _program(model: TaylorModel) -> cp.Problem:
    columns, tangents = np.split(model.operator.numpy().T, 2, axis=1)
    x = cp.Variable((2, columns.shape[1]), name="x")
    y, lam = cp.Parameter(len(columns), name="y"), cp.Parameter(nonneg=True, name="lam")
    misfit = cp.sum_squares(y - columns @ x[0] - tangents @ x[1]) / 2
    cones = [x[0] >= 0, cp.abs(x[1]) <= cp.multiply(model.reach.numpy(), x[0])]
    return cp.Problem(cp.Minimize(misfit + lam * cp.sum(cp.norm(x, 2, axis=0))), cones)
