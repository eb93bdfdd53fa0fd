"""Accelerated smoothing proximal gradient for off-grid sources."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdoa.checks import number, one_of
from torchdoa.estimates import Model, passes_on
from torchdoa.modules import is_readable
from torchdoa.solvers.off_grid import _fused
from torchdoa.solvers.off_grid._solver import OffGridSolver, Solution, has_settled, onto_balls
from torchdoa.solvers.off_grid._taylor import TaylorModel
from torchdoa.unrolling import Layer, Progress, Task, bridge, row_norms

# In the order of the kernel's codes.
_SMOOTHINGS = ("none", "l1", "l2")
# This many reach the safe step of any mu down to 1e-9.
_HALVINGS = 32


class _State(NamedTuple):
    x: Tensor  # (B, 2, N)
    previous: Tensor  # (B, 2, N)
    age: Tensor  # (B,), the k of the momentum
    alpha: Tensor  # (B,), the step that backtracking has reached
    curvature: Tensor  # (B, 1), lam^2 / mu


class _Trial(NamedTuple):
    """A step of length alpha from w, for backtracking to judge."""

    w: Tensor  # (B, 2, N), like the two that follow
    gradient: Tensor
    pull: Tensor  # the penalty's part of the gradient
    lam: Tensor  # (B, 1), like the curvature
    curvature: Tensor
    safe: Tensor  # (B,), like alpha
    alpha: Tensor


class ASPG(OffGridSolver, fused=True):
    """Off-grid angles from the covariance, by Hung and Kaveh (ICASSP 2017). It minimises

        |y - A s - B p|^2 / 2 + lam sum_n sqrt(s_n^2 + p_n^2)    subject to |p_n| <= r_n s_n

    over real s and p, with y = vec(R - sigma^2 I). Column n of A is vec(a a^H) / |a|^2 at grid
    point n. Its derivative per radian is c_n times column n of B, which has unit norm too, and
    r_n = c_n h_n / 2, with h_n the larger gap to a neighbouring point, in radians. An atom stands
    at its grid point plus p_n / (c_n s_n) radians, and ``spectrum`` is its power s_n / |a|^2. With
    x = (s, p), G = [A, B] and the projection P onto the constraints, an iteration is

        w  = x + k / (k + 3) (x - x_before)
        x+ = P(w - alpha G^T (G w - y) - alpha lam u),    u_n = lam w_n / mu, cut to the unit disc

    where alpha starts at 1 and is halved until the quadratic bound holds, but not below
    1 / (|G|^2 + lam^2 / mu). With ``tol > 0`` the momentum restarts whenever it points uphill.
    ``objective`` is never smoothed.

    The sources must be uncorrelated. The default lam is a tenth of max_n (A^T y)_n, or what noise
    would reach if that is more. Layers learn ``step``, ``threshold`` and ``momentum``.

    Args:
        model: an array, or a ``CovarianceDictionary`` without elevations.
        smoothing: ``"l2"`` as above. ``"l1"`` smooths lam |s_n| alone, which suits fine
            grids, where p is small. ``"none"`` leaves u out and shrinks each pair by
            alpha lam after P: that is the exact prox, and the fastest.
        mu: the smoothing, in units of |y|^2. It costs at most N mu |y|^2 / 2 of the objective.
            None gives 0.05 lam / (N |y|), which costs about 0.5 %.

    The other arguments are those of ``Solver``.

    >>> import torchdoa as td
    >>> scene = td.simulate(td.ULA(16), [-20.4, 30.3], snapshots=5000, snr_db=20, seed=0)
    >>> td.ASPG(td.ULA(16))(scene.data).angles.round(decimals=1)
    tensor([-20.4000,  30.3000])
    """

    schedules = ("step", "threshold", "momentum")
    default_iterations = 100_000
    coarse_tol = 1e-5

    @passes_on(OffGridSolver)
    def __init__(
        self, model: Model, *, smoothing: str = "l2", mu: float | None = None, **settings: Any
    ) -> None:
        super().__init__(model, **settings)
        self.smoothing = one_of(smoothing, "smoothing", _SMOOTHINGS)
        self.mu = None if mu is None else number(mu, "mu")

    def _curvature(self, lam: Tensor) -> Tensor:
        """Return lam^2 / mu, the Lipschitz constant of the smoothed penalty's gradient."""
        if self.smoothing == "none":
            return torch.zeros_like(lam)
        if self.mu is None:
            return lam * (len(self.dictionary.grid) / 0.05)
        return (lam.square() / self.mu).clamp(max=1e100)

    def start(self, x: Tensor, layer: Layer) -> _State:
        ones = x.new_ones(x.shape[0])
        return _State(x, x, ones, ones, self._curvature(layer.lam))

    def update(self, state: _State, layer: Layer) -> _State:
        x, k, lam = state.x, state.age, layer.lam * layer.threshold
        w = x + (layer.momentum * k / (k + 3))[:, None, None] * (x - state.previous)
        pull = self._penalty_gradient(w, lam, state.curvature)
        gradient = layer.model.gradient(w, layer.y) + pull
        safe = 1 / (layer.model.lipschitz + state.curvature[:, 0])
        trial = _Trial(w, gradient, pull, lam, state.curvature, safe, state.alpha)
        alpha = self._backtrack(layer.model, trial)
        z = self._descend(layer.model, w, gradient, alpha.maximum(safe) * layer.step, lam)
        age = k + 1
        if self.tol > 0:
            age = age.masked_fill(((w - z) * (z - x)).sum((1, 2)) > 0, 1)
        return state._replace(x=z, previous=x, age=age, alpha=alpha)

    def settled(self, before: _State, after: _State, layer: Layer) -> Tensor:
        return has_settled(after.x, after.x - before.x, self.tol)

    def _run_kernel(self, task: Task) -> tuple[Solution, Progress]:
        layers = task.layers
        schedule = bridge.side_by_side(layers.step, layers.threshold, layers.momentum)
        smoothing = _SMOOTHINGS.index(self.smoothing), self._curvature(layers.lam)[:, 0]
        arguments = schedule, float(layers.model.lipschitz), *smoothing
        solution, progress = _fused.run("smoothed_gradient", self, task, *arguments)
        return solution._replace(support=self.support(solution, layers)), progress

    def support(self, state: _State | Solution, layers: Layer) -> Tensor:
        """Return the atoms beyond the rounded tip of the penalty, where |u_n| = 1."""
        if self.smoothing == "none":
            return state.x[:, 0] > 0
        norms = row_norms(self._smoothed_part(state.x.detach()))
        return norms * self._curvature(layers.lam) >= layers.lam

    def _smoothed_part(self, x: Tensor) -> Tensor:
        """Return the coordinates that the smoothed penalty sees, with zeros for the rest."""
        return x if self.smoothing == "l2" else torch.stack([x[:, 0], 0 * x[:, 1]], dim=1)

    def _huber(self, x: Tensor, lam: Tensor, curvature: Tensor) -> Tensor:
        """Return the smoothed penalty ``(B,)``, a Huber function of each pair."""
        norms = row_norms(self._smoothed_part(x))
        tip = torch.minimum(norms, lam / curvature.clamp(min=1e-300))
        return (curvature * tip * (norms - tip / 2)).sum(1)

    def _penalty_gradient(self, x: Tensor, lam: Tensor, curvature: Tensor) -> Tensor:
        """Return lam u."""
        if self.smoothing == "none":
            return torch.zeros_like(x)
        return onto_balls(curvature[..., None] * self._smoothed_part(x), lam)

    def _descend(
        self, model: TaylorModel, w: Tensor, gradient: Tensor, alpha: Tensor, lam: Tensor
    ) -> Tensor:
        z = model.project(w - alpha[:, None, None] * gradient)
        return z - onto_balls(z, alpha[:, None] * lam) if self.smoothing == "none" else z

    @torch.no_grad()
    def _backtrack(self, model: TaylorModel, trial: _Trial) -> Tensor:
        """Halve alpha until H(z) <= H(w) + <gradient, z - w> + |z - w|^2 / (2 alpha).

        That always holds at ``safe``, 1 / (|G|^2 + lam^2 / mu). Halving ends there, so that
        rounding error in the test cannot drive the step to zero.
        """
        alpha = trial.alpha
        if is_readable(alpha):
            while (alpha > trial.safe).any() and (failed := self._fails(model, trial)).any():
                trial = trial._replace(alpha=(alpha := torch.where(failed, alpha / 2, alpha)))
            return alpha
        # Without a look at the outcome, all the halvings are tried side by side.
        ladder = alpha[:, None] * 0.5 ** torch.arange(_HALVINGS, device=alpha.device)
        trials = _Trial(*(field.repeat_interleave(_HALVINGS, dim=0) for field in trial))
        failed = self._fails(model, trials._replace(alpha=ladder.flatten())).view_as(ladder)
        return alpha * 0.5 ** failed.cumprod(1).sum(1)

    def _fails(self, model: TaylorModel, trial: _Trial) -> Tensor:
        w, gradient, pull, lam, curvature, safe, alpha = trial
        z = self._descend(model, w, gradient, alpha, lam)
        move = (z - w).flatten(1)
        excess = (move @ model.operator).square().sum(1) / 2
        if self.smoothing != "none":
            rise = self._huber(z, lam, curvature) - self._huber(w, lam, curvature)
            excess += rise - (pull.flatten(1) * move).sum(1)
        return (alpha > safe) & (2 * alpha * excess > move.square().sum(1))
