"""Accelerated iterative soft thresholding."""

import numpy as np
import torch
from torch import Tensor

from torchdoa.dictionaries import Atoms, Problem
from torchdoa.estimates import Model
from torchdoa.solvers.ista import ISTA
from torchdoa.unrolling import Progress, Schedule


class FISTA(ISTA):
    """ISTA with Nesterov's momentum (Beck and Teboulle 2009), on the same objective and default.

        X+ = soft(Z + step A^H (Y - A Z), step lam)
        Z+ = X+ + (t - 1) / t+ (X+ - X),    t+ = (1 + sqrt(1 + 4 t^2)) / 2

    With ``tol > 0`` the momentum restarts whenever it points uphill, which reaches the same optimum
    sooner; ``tol=0`` is the plain recursion. Layers also learn ``momentum``.

    Args:
        newton: on the fused path, start from the result of an active-set Newton method. The
            optimum is the same, and comes several times sooner where atoms are nearly parallel.

    The other arguments are those of ``ISTA``.

    >>> import torchdoa as td
    >>> scene = td.simulate(td.ULA(16), [-20, 30], snapshots=50, snr_db=20, seed=0)
    >>> td.FISTA(td.ULA(16))(scene.data).angles.round()
    tensor([-20.,  30.])
    """

    schedules = (*ISTA.schedules, "momentum")
    coarse_tol = None
    momentum: Schedule

    def __init__(
        self,
        model: Model,
        *,
        lam: float | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: bool = False,
        backend: str = "auto",
        lam_ratio: float | None = None,
        newton: bool = False,
    ) -> None:
        super().__init__(
            model,
            lam=lam,
            iterations=iterations,
            tol=tol,
            learnable=learnable,
            backend=backend,
            lam_ratio=lam_ratio,
        )
        if newton and learnable:
            raise ValueError("layers train on the torch path, which has no newton: choose one")
        self.newton = bool(newton)

    def _momentum(self, like: Tensor) -> Tensor:
        return self.momentum(like)

    def run_fused(self, problem: Problem, lam: Tensor, x: Tensor) -> tuple[Tensor, Progress]:
        return super().run_fused(problem, lam, _newton(problem, lam) if self.newton else x)


def _newton(problem: Problem, lam: Tensor) -> Tensor:
    from torchdoa.kernels import runtime
    from torchdoa.kernels.linear import products
    from torchdoa.kernels.proximal import active_set

    atoms = problem.atoms
    if "newton" not in atoms.derived:
        exact = Atoms(atoms.matrix.to(torch.complex128), atoms.gains)
        adjoint = products.pad_operator(exact.operator.numpy(), exact.parts)[1]
        atoms.derived["newton"] = exact.matrix.T.contiguous().numpy(), adjoint
    rows, adjoint = atoms.derived["newton"]
    targets = problem.target.mT.to(torch.complex128).resolve_conj().contiguous().numpy()
    batch, columns, _ = targets.shape
    lams, x = (
        lam.double().contiguous().numpy(),
        np.zeros((batch, columns, len(atoms.gains)), complex),
    )

    def solve(start: int, stop: int) -> None:
        work = active_set.workspace(rows, adjoint, columns)
        active_set.active_set(start, stop, work, targets, lams, x)

    runtime.run_batch(solve, batch, torch.get_num_threads())
    return atoms.pack(torch.from_numpy(x).mT).to(problem.y.dtype)
