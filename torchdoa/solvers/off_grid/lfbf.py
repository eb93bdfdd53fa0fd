"""The primal-dual forward-backward-forward method for off-grid sources."""

from typing import NamedTuple

from torch import Tensor

from torchdoa.dictionaries import row_norms
from torchdoa.solvers.off_grid._solver import OffGridSolver, Solution, has_settled, onto_balls
from torchdoa.solvers.off_grid._taylor import TaylorModel
from torchdoa.unrolling import Observer, Schedule, at, iterate, to_numpy

# The penalty is written on c x, with c this share of |G|^2, which balances the two steps.
_BALANCE = 0.1


class _State(NamedTuple):
    x: Tensor  # (B, 2, N), like the two that follow
    v: Tensor
    feasible: Tensor  # the last z
    support: Tensor  # (B, N)
    y: Tensor  # (B, D)
    lam: Tensor  # (B, 1)


class LFBF(OffGridSolver):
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
    step: Schedule
    dual_step: Schedule
    threshold: Schedule

    def _steps(self, model: TaylorModel, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return tau and sigma for each layer. Convergence needs tau < 1 / (|G|^2 + c)."""
        coupling = _BALANCE * model.lipschitz
        tau = 0.99 / (model.lipschitz + coupling)
        return tau * self.step(like), tau * coupling.square() * self.dual_step(like)

    def run_torch(
        self, model: TaylorModel, y: Tensor, lam: Tensor, x: Tensor, observe: Observer | None
    ) -> Solution:
        (taus, sigmas), thresholds = self._steps(model, x), self.threshold(x)

        def update(state: _State, k: int) -> tuple[_State, Tensor | None]:
            x, v, _, _, y, lam = state
            tau, sigma, radius = at(taus, k), at(sigmas, k), lam * at(thresholds, k)
            pull, raised = model.gradient(x, y) + v, v + sigma * x
            z, u = model.project(x - tau * pull), onto_balls(raised, radius)
            following = z - tau * (model.gradient(z, y) + u - pull)
            support = row_norms((v + sigma * z).detach()) >= radius
            state = _State(following, u + sigma * (z - x), z, support, y, lam)
            return state, has_settled(z, following - x, self.tol)

        # This is the optimal dual variable if x is optimal, so a warm start needs x alone.
        v = onto_balls(model.project(-model.gradient(x, y)), lam * thresholds[0])
        start = _State(x, v, x, x[:, 0] > 0, y, lam)
        state, progress = iterate(
            update, start, self.iterations, observe and (lambda s: observe(s.feasible))
        )
        return _with_strong_atoms(Solution(state.feasible, state.support, progress))

    def run_fused(self, model: TaylorModel, y: Tensor, lam: Tensor, x: Tensor) -> Solution:
        schedule = to_numpy(*self._steps(model, x), self.threshold(x))
        solution = self._run_kernel("forward_backward_forward", model, y, lam, x, schedule)
        return _with_strong_atoms(solution)


def _with_strong_atoms(solution: Solution) -> Solution:
    """Add the strong atoms to the support. After a few learned layers the dual can miss them."""
    s = solution.x[:, 0].detach()
    # The target has unit norm, so anything under 1e-9 is rounding error.
    strong = s > (0.05 * s.amax(1, keepdim=True)).clamp(min=1e-9)
    return solution._replace(support=solution.support | strong)
