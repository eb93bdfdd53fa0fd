"""The primal-dual forward-backward-forward method for off-grid sources."""

from typing import NamedTuple

from torch import Tensor

from torchdoa.solvers.off_grid import _fused
from torchdoa.solvers.off_grid._solver import OffGridSolver, Solution, has_settled, onto_balls
from torchdoa.unrolling import Layer, Progress, Task, bridge, row_norms

# The penalty is written on c x, with c this share of |G|^2, which balances the two steps.
_BALANCE = 0.1


class _State(NamedTuple):
    x: Tensor  # (B, 2, N), like the two that follow
    v: Tensor
    feasible: Tensor  # the last z
    support: Tensor  # (B, N)


class LFBF(OffGridSolver, fused=True):
    """Solves the problem of ``ASPG`` without smoothing (Combettes and Pesquet 2012).

    With g(x) = G^T (G x - y), the projection P onto the constraints, and the projection Q of each
    pair onto the disc of radius lam, an iteration is

        z  = P(x - tau (g(x) + v)),                u  = Q(v + sigma x)
        x+ = z - tau (g(z) - g(x) + u - v),        v+ = u + sigma (z - x)

    with tau = 0.9 / |G|^2 and sigma = 0.009 |G|^2. The result is z. The method has no momentum, and
    needs many more iterations than ``ASPG``, whose objective and default lam it shares. Layers
    learn ``step``, ``dual_step`` and ``threshold``.

    The arguments are those of ``Solver``.
    """

    schedules = ("step", "dual_step", "threshold")
    default_iterations = 1_000_000
    coarse_tol = 1e-4

    def start(self, x: Tensor, layer: Layer) -> _State:
        # This is the optimal dual variable if x is optimal, so a warm start needs x alone.
        pull = layer.model.project(-layer.model.gradient(x, layer.y))
        return _State(x, onto_balls(pull, layer.lam * layer.threshold), x, x[:, 0] > 0)

    def update(self, state: _State, layer: Layer) -> _State:
        (x, v, _, _), model, (tau, sigma) = state, layer.model, _steps(layer)
        pull, radius = model.gradient(x, layer.y) + v, layer.lam * layer.threshold
        z, u = model.project(x - tau * pull), onto_balls(v + sigma * x, radius)
        following = z - tau * (model.gradient(z, layer.y) + u - pull)
        support = row_norms((v + sigma * z).detach()) >= radius
        return _State(following, u + sigma * (z - x), z, support)

    def settled(self, before: _State, after: _State, layer: Layer) -> Tensor:
        return has_settled(after.feasible, after.x - before.x, self.tol)

    def solution(self, state: _State) -> Tensor:
        return state.feasible

    def support(self, state: _State, layers: Layer) -> Tensor:
        return state.support | _strong_atoms(state.feasible)

    def _run_kernel(self, task: Task) -> tuple[Solution, Progress]:
        layers = task.layers
        schedule = bridge.side_by_side(*_steps(layers), layers.threshold)
        solution, progress = _fused.run("forward_backward_forward", self, task, schedule)
        return solution._replace(support=solution.support | _strong_atoms(solution.x)), progress


def _steps(layer: Layer) -> tuple[Tensor, Tensor]:
    """Return tau and sigma. Convergence needs tau < 1 / (|G|^2 + c)."""
    coupling = _BALANCE * layer.model.lipschitz
    tau = 0.99 / (layer.model.lipschitz + coupling)
    return tau * layer.step, tau * coupling.square() * layer.dual_step


def _strong_atoms(x: Tensor) -> Tensor:
    """Return the atoms that count whatever the dual says: after a few layers it can miss them."""
    s = x[:, 0].detach()
    # The target has unit norm, so anything under 1e-9 is rounding error.
    return s > (0.05 * s.amax(1, keepdim=True)).clamp(min=1e-9)
