"""The proximal-gradient step on both back ends."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdoa.dictionaries import Atoms, Problem, row_norms
from torchdoa.unrolling._loop import Progress

# Gives the factor (B, N) on each row from the row norms (B, N) and the levels.
Shrink = Callable[[Tensor, Tensor], Tensor]


class Descent(NamedTuple):
    """The state of an accelerated proximal-gradient run."""

    x: Tensor  # (B, C P, N)
    ahead: Tensor  # x, extrapolated
    t: Tensor  # (B,), Nesterov's sequence
    y: Tensor  # (B, C, P D)
    levels: Tensor  # (B, 1) or (B, N), each sample's thresholds in the form that Shrink takes

    @classmethod
    def start(cls, x: Tensor, y: Tensor, levels: Tensor) -> "Descent":
        return cls(x.clone(), x.clone(), x.new_ones(len(x)), y, levels)


def proximal_step(
    atoms: Atoms,
    state: Descent,
    step: Tensor,
    shrink: Shrink,
    momentum: Tensor | None = None,
    *,
    restart: bool = False,
    tol: float = 0.0,
) -> tuple[Descent, Tensor | None]:
    """X+ = prox(Z + step A^H (Y - A Z)), then Z+ = X+ + momentum (t - 1) / t+ (X+ - X).

    Also returns which samples have |X+ - X| <= tol |X+|. With ``restart``, t falls back to 1 when
    the step opposes the momentum (O'Donoghue and Candes 2015).
    """
    residual = atoms.residual(state.ahead, state.y)
    moved = state.ahead if momentum is not None and not restart else None
    moved = atoms.descend(state.ahead, residual, step, out=_spare(moved))
    norms = row_norms(moved)
    factor = shrink(norms, state.levels)
    x = torch.mul(moved, factor[:, None], out=_spare(moved))
    if momentum is None and tol == 0:
        return state._replace(x=x, ahead=x), None

    t, change, settled = state.t, torch.sub(x, state.x, out=_spare(state.x)), None
    if tol > 0:
        settled = change.detach().flatten(1).norm(dim=1) <= tol * (norms * factor).norm(dim=1)
    if momentum is None:
        return state._replace(x=x, ahead=x), settled
    if restart:
        back = torch.sub(state.ahead, x, out=_spare(state.ahead)).detach()
        t = t.masked_fill(back.mul_(change.detach()).sum((1, 2)) > 0, 1)
    following = (1 + (1 + 4 * t * t).sqrt()) / 2
    weight = momentum * (t - 1) / following
    ahead = torch.mul(change, weight[:, None, None], out=_spare(change)).add_(x)
    return state._replace(x=x, ahead=ahead, t=following), settled


def _spare(tensor: Tensor | None) -> Tensor | None:
    """Offer a tensor for overwriting, unless autograd may need it. This halves a step's time."""
    return None if torch.is_grad_enabled() else tensor


def hard_factor(norms: Tensor, threshold: Tensor, learned: Tensor) -> Tensor:
    """Return 1 for rows above the threshold and 0 for the rest.

    A jump has no gradient in its position, so ``learned``, the trainable factor within the
    threshold, gets that of a sigmoid. Gradients in the data stay exact.
    """
    kept = (norms > threshold).to(norms.dtype)
    if not learned.requires_grad:
        return kept
    ratio = (norms / threshold).detach().nan_to_num(0.0).clamp(max=100)
    smooth = torch.sigmoid(4 * (ratio * (learned.detach() / learned) - 1))
    return kept + (smooth - smooth.detach())


def to_numpy(*columns: Tensor) -> np.ndarray:
    """Return schedules side by side, ``(layers, len(columns))``, in double precision."""
    return torch.stack(torch.broadcast_tensors(*columns), dim=1).detach().double().numpy()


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


def kernel_inputs(problem: Problem) -> tuple[np.ndarray, Callable[[], Any]]:
    """Return the targets in the form that kernels take, and what allocates a thread's workspace."""
    from torchdoa.kernels.linear import products
    from torchdoa.kernels.proximal import descent

    atoms, y = problem.atoms, problem.y
    if "padded" not in atoms.derived:
        basis, rows = _row_basis(atoms), atoms.operator
        if basis is not None:
            rows = nn.functional.pad(rows.double() @ basis, (0, 1)).to(rows.dtype)
        atoms.derived["padded"] = basis, products.pad_operator(rows.numpy(), atoms.parts)
    basis, (operator, adjoint) = atoms.derived["padded"]
    if basis is not None:
        # A last row holds what no X can fit, so that every misfit keeps its value.
        inside = y.double() @ basis
        outside = (y - inside @ basis.T).norm(dim=2, keepdim=True)
        y = torch.cat([inside, outside], dim=2).to(y.dtype)
    layout = atoms.parts, y.shape[1], float(atoms.norms.max())
    return y.contiguous().numpy(), partial(descent.workspace, operator, adjoint, *layout)


def run_kernel(
    name: str, problem: Problem, x: Tensor, levels: Tensor, limit: int, tol: float, *arguments: Any
) -> tuple[Tensor, Progress]:
    """Run a kernel of ``kernels.proximal`` from ``x``, which it overwrites."""
    from torchdoa.kernels import runtime
    from torchdoa.kernels.proximal import loops

    (y, workspace), size, x = kernel_inputs(problem), len(x), x.contiguous()
    results = np.zeros(size, np.int64), np.zeros(size, bool)
    inputs = y, x.numpy(), levels.double().contiguous().numpy()
    batch = loops.Batch(*inputs, *results, limit, tol)

    def solve(start: int, stop: int) -> None:
        getattr(loops, name)(start, stop, workspace(), batch, *arguments)

    runtime.run_batch(solve, size, torch.get_num_threads())
    return x, Progress(*map(torch.from_numpy, results))
