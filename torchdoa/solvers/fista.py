"""Accelerated iterative soft thresholding."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.dictionaries import Samples
from torchdoa.estimates import Estimate, Model
from torchdoa.penalties import Parameter
from torchdoa.solvers.ista import ISTA
from torchdoa.unrolling import Lam, Layer, Learnable, Progress, Request, bridge, soft_threshold


class Momentum(NamedTuple):
    x: Tensor
    z: Tensor  # x, extrapolated
    t: Tensor  # (B,)

    @classmethod
    def at_rest(cls, x: Tensor) -> "Momentum":
        return cls(x, x, x.new_ones(x.shape[0]))


class FISTA(ISTA, fused=True):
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

    def __init__(
        self,
        model: Model,
        *,
        lam: Lam = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: Learnable = False,
        backend: str = "auto",
        lam_ratio: float | None = None,
        newton: bool = False,
        correction: int = 0,
        refine: int = 0,
        min_peak: float = 0.0,
    ) -> None:
        super().__init__(
            model,
            lam=lam,
            iterations=iterations,
            tol=tol,
            learnable=learnable,
            backend=backend,
            lam_ratio=lam_ratio,
            correction=correction,
            refine=refine,
            min_peak=min_peak,
        )
        if newton and self.learnable:
            raise ValueError("layers train on the torch path, which has no newton: choose one")
        self.newton = bool(newton)

    def start(self, x: Tensor, layer: Layer) -> Momentum:
        return Momentum.at_rest(x)

    def update(self, state: Momentum, layer: Layer) -> Momentum:
        step = layer.step / layer.lipschitz
        x = soft_threshold(layer.descend(state.z, step), *self.thresholding(layer, step))
        return accelerate(state, x, layer.momentum, restart=self.tol > 0)

    def short_cut(self, samples: Samples, request: Request, shape: torch.Size) -> Estimate | None:
        return None if self.newton else super().short_cut(samples, request, shape)

    def run_kernel(self, x: Tensor, layers: Layer) -> tuple[Tensor, Progress]:
        return super().run_kernel(bridge.newton_start(layers) if self.newton else x, layers)


def accelerate(state: Momentum, x: Tensor, factor: Parameter, *, restart: bool) -> Momentum:
    """Extrapolate from X+. The restart is that of O'Donoghue and Candes (2015)."""
    t = state.t
    if restart:
        uphill = ((state.z - x).detach() * (x - state.x).detach()).sum((1, 2)) > 0
        t = t.masked_fill(uphill, 1)
    following = (1 + (1 + 4 * t * t).sqrt()) / 2
    weight = factor * (t - 1) / following
    return Momentum(x, torch.lerp(x, state.x, -weight[:, None, None]), following)
