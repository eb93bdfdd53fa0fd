"""Accelerated iterative soft thresholding."""

from torch import Tensor

from torchdoa.solvers._schedule import Schedule
from torchdoa.solvers.ista import ISTA


class FISTA(ISTA):
    """ISTA with Nesterov's momentum (Beck and Teboulle 2009), on the same objective and default.

        X+ = soft(Z + step A^H (Y - A Z), step lam)
        Z+ = X+ + (t - 1) / t+ (X+ - X),    t+ = (1 + sqrt(1 + 4 t^2)) / 2

    With ``tol > 0`` the momentum restarts whenever it points uphill, which reaches the same optimum
    sooner; ``tol=0`` is the plain recursion. Layers also learn ``momentum``.

    The arguments are those of ``Solver``.

    >>> import torchdoa as td
    >>> scene = td.simulate(td.ULA(16), [-20, 30], snapshots=50, snr_db=20, seed=0)
    >>> td.FISTA(td.ULA(16))(scene.data).angles.round()
    tensor([-20.,  30.])
    """

    _schedules = (*ISTA._schedules, "momentum")
    _coarse_tol = None
    momentum: Schedule

    def _momentum(self, like: Tensor) -> Tensor:
        return self.momentum(like)
