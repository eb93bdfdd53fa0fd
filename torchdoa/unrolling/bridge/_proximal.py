"""The proximal-gradient kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdoa.dictionaries import Atoms, root
from torchdoa.unrolling._layer import Layer
from torchdoa.unrolling._loop import Progress
from torchdoa.unrolling.bridge._batches import new_progress, run_batch, to_array


class Tables(NamedTuple):
    """Forward-backward iterations, with a row for each layer or one row for all."""

    schedule: Tensor  # (layers, 2): the step and the factor on the momentum
    shrinkage: Tensor  # (layers, 2, N): thresholds at level 1, and gains
    levels: Tensor  # (B, 1)
    limit: int
    tol: float
    restart: bool

    def arguments(self) -> tuple[np.ndarray, np.ndarray, bool]:
        return to_array(self.schedule), to_array(self.shrinkage), self.restart


def forward_backward(x: Tensor, layers: Layer, tables: Tables) -> tuple[Tensor, Progress]:
    """Iterate from ``x``, which is overwritten."""
    stopping = tables.limit, tables.tol
    return _run("forward_backward", x, layers, tables.levels, *stopping, *tables.arguments())


def two_level_loop(
    name: str, x: Tensor, layers: Layer, schedule: Tensor, limit: int, tol: float, *inner: Any
) -> tuple[Tensor, Progress]:
    """Run ``"reweighted"`` or ``"alternating"`` from ``x``, with its inner loops' settings."""
    arguments = to_array(schedule), to_array(layers.atoms.norms), *inner
    return _run(name, x, layers, root(2 * layers.lam), limit, tol, *arguments)


def newton_solution(atoms: Atoms, targets: np.ndarray, lams: np.ndarray) -> np.ndarray:
    """Return X^T ``(B, C, N)`` of the l2,1 problem, by an active-set Newton method.

    ``targets`` is Y^T ``(B, C, D)`` with unit norm, and ``lams`` is ``(B,)``. A sample whose
    support is too large for the method gets zeros.
    """
    from torchdoa.kernels.linear import products
    from torchdoa.kernels.proximal import active_set

    if "newton" not in atoms.derived:
        exact = Atoms(atoms.matrix.to(torch.complex128), atoms.gains)
        adjoint = products.pad_operator(exact.operator.numpy(), exact.parts)[1]
        atoms.derived["newton"] = to_array(exact.matrix.T), adjoint
    rows, adjoint = atoms.derived["newton"]
    targets, lams = np.ascontiguousarray(targets, complex), np.ascontiguousarray(lams, float)
    batch, columns, _ = targets.shape
    x = np.zeros((batch, columns, len(rows)), complex)

    def solve(start: int, stop: int) -> None:
        work = active_set.workspace(rows, adjoint, columns)
        active_set.active_set(start, stop, work, targets, lams, x)

    run_batch(solve, batch)
    # From an unfinished support, gradient steps stop further from the optimum than from zero.
    x[x.any(1).sum(1) >= active_set.MOST_ATOMS] = 0
    return x


def kernel_inputs(layers: Layer) -> tuple[np.ndarray, Callable[[], Any]]:
    """Return the targets in the form that kernels take, and what allocates a thread's workspace."""
    from torchdoa.kernels.linear import products
    from torchdoa.kernels.proximal import descent

    atoms, y = layers.atoms, layers.y
    if "padded" not in atoms.derived:
        basis, rows = _row_basis(atoms), atoms.operator
        if basis is not None:
            rows = nn.functional.pad(rows.double() @ basis, (0, 1)).to(rows.dtype)
        padded = products.pad_operator(rows.numpy(), atoms.parts)
        atoms.derived["padded"] = basis, padded, float(atoms.norms.max())
    basis, (operator, adjoint), longest = atoms.derived["padded"]
    if basis is not None:
        # A last row holds what no X can fit, so that every misfit keeps its value.
        inside = y.double() @ basis
        outside = (y - inside @ basis.T).norm(dim=2, keepdim=True)
        y = torch.cat([inside, outside], dim=2).to(y.dtype)
    return to_array(y), partial(
        descent.workspace, operator, adjoint, atoms.parts, y.shape[1], longest
    )


def _row_basis(atoms: Atoms) -> Tensor | None:
    """Return an orthonormal basis ``(D, rank)`` for the atoms, if that saves work.

    A covariance repeats itself: of its M^2 rows, a uniform line has 2 M - 1 independent ones.
    """
    size, rows = atoms.operator.shape
    if atoms.parts == 2 or size * rows * min(size, rows) > 1e10:
        return None
    _, values, vectors = torch.linalg.svd(atoms.operator.double(), full_matrices=False)
    kept = values > values[0] * max(1e-10, 2 * torch.finfo(atoms.operator.dtype).eps)
    return vectors[kept].T if kept.sum() < rows - 1 else None


def _run(
    name: str, x: Tensor, layers: Layer, levels: Tensor, limit: int, tol: float, *arguments: Any
) -> tuple[Tensor, Progress]:
    from torchdoa.kernels.proximal import loops

    (y, workspace), (progress, results) = kernel_inputs(layers), new_progress(len(x))
    batch = loops.Batch(y, to_array(x), to_array(levels[:, 0].double()), *results, limit, tol)

    def solve(start: int, stop: int) -> None:
        getattr(loops, name)(start, stop, workspace(), batch, *arguments)

    run_batch(solve, len(x))
    return torch.from_numpy(batch.x), progress
