"""Accelerated iterative soft thresholding."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdoa.dictionaries import SteeringDictionary
from torchdoa.estimates import Model, passes_on
from torchdoa.penalties import Parameter
from torchdoa.solvers.ista import ISTA
from torchdoa.unrolling import Layer, Request, soft_threshold


class Momentum(NamedTuple):
    x: Tensor
    z: Tensor  # x, extrapolated
    t: Tensor  # (B,)

    @classmethod
    def at_rest(cls, x: Tensor) -> "Momentum":
        return cls(x, x, x.new_ones(x.shape[0]))


class FISTA(ISTA, fused=ISTA.fused_backends):
    """ISTA with Nesterov's momentum (Beck and Teboulle 2009), on the same objective and default.

        X+ = soft(Z + step A^H (Y - A Z), step lam)
        Z+ = X+ + (t - 1) / t+ (X+ - X),    t+ = (1 + sqrt(1 + 4 t^2)) / 2

    With ``tol > 0`` the momentum restarts whenever it points uphill, which reaches the same optimum
    sooner; ``tol=0`` is the plain recursion. Layers also learn ``momentum``.

    Args:
        newton: always start the kernel from the result of an active-set Newton method. That is the
            same optimum, several times sooner where atoms are nearly parallel. So on steering
            vectors ``backend="auto"`` does it anyway, unless a warm start, ``tol=0`` or fewer
            ``iterations`` than the default ask for the recursion itself.

    The other arguments are those of ``ISTA``.

    >>> import torchdoa as td
    >>> scene = td.simulate(td.ULA(16), [-20, 30], snapshots=50, snr_db=20, seed=0)
    >>> td.FISTA(td.ULA(16))(scene.data).angles.round()
    tensor([-20.,  30.])
    """

    schedules = (*ISTA.schedules, "momentum")
    coarse_tol = None

    @passes_on(ISTA)
    def __init__(self, model: Model, *, newton: bool = False, **settings: Any) -> None:
        super().__init__(model, **settings)
        if newton and self.learnable:
            raise ValueError("layers train on the torch path, which has no newton: choose one")
        self.newton = bool(newton)

    def start(self, x: Tensor, layer: Layer) -> Momentum:
        return Momentum.at_rest(x)

    def update(self, state: Momentum, layer: Layer) -> Momentum:
        step = layer.step / layer.lipschitz
        x = soft_threshold(layer.descend(state.z, step), *self.thresholding(layer, step))
        return accelerate(state, x, layer.momentum, restart=self.tol > 0)

    def _starts_by_newton(self, request: Request) -> bool:
        to_optimum = not self.has_fixed_depth and self.iterations >= ISTA.default_iterations
        free = self.backend == "auto" and request.start is None
        # On the M^2 rows of a covariance, or on unlike columns, the recursion is faster.
        pays = isinstance(self.dictionary, SteeringDictionary)
        return self.newton or (to_optimum and free and pays)


def accelerate(state: Momentum, x: Tensor, factor: Parameter, *, restart: bool) -> Momentum:
    """Extrapolate from X+. The restart is that of O'Donoghue and Candes (2015)."""
    t = state.t
    if restart:
        uphill = ((state.z - x).detach() * (x - state.x).detach()).sum((1, 2)) > 0
        t = t.masked_fill(uphill, 1)
    following = (1 + (1 + 4 * t * t).sqrt()) / 2
    weight = factor * (t - 1) / following
    return Momentum(x, torch.lerp(x, state.x, -weight[:, None, None]), following)
