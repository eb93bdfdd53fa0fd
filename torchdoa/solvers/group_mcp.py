"""Iteratively reweighted l2,1 on the group minimax concave penalty."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdoa import penalties
from torchdoa.checks import MAX_ITERATIONS, integer, number
from torchdoa.dictionaries import root
from torchdoa.estimates import Model, passes_on
from torchdoa.modules import is_known_false
from torchdoa.penalties import Parameter
from torchdoa.solvers._reweighted import Outer, Weighted
from torchdoa.unrolling import (
    ON_PEAKS,
    Layer,
    Progress,
    Solver,
    Task,
    barely_moved,
    bridge,
    row_norms,
)


class GroupMCP(Solver, fused=True):
    """Minimises |A X - Y|^2 / 2 + sum_n MCP(|x_n|) (Soubies et al., IEEE SPL 2021, Algorithm 1).

    With gamma_n = gamma / |a_n|^2 and gamma < 1 this has the global minimisers of the l2,0
    objective. One iteration weights each row by the penalty's slope at its norm,

        w_n = (sqrt(2 lam / gamma_n) - |x_n| / gamma_n)_+,

    and solves that weighted l2,1 problem by FISTA. Once X settles, a row left between 0 and the
    knee sqrt(2 lam gamma_n) moves to the better of the two and the iterations go on, so a converged
    result is a local minimiser of the l2,0 objective.

    By default sqrt(2 lam) is the detection level: a fifth of max_n |a_n^H Y|, or what noise would
    reach if that is more. Layers learn ``step``, ``momentum``, ``threshold`` and ``concavity``.

    Args:
        gamma: in (0, 1]. At 1 the method is IRL1 on the CEL0 penalty.
        inner_iterations: the most FISTA steps per iteration. They stop at ``tol / 10``.

    The other arguments are those of ``Solver``.
    """

    lam_degree = 2
    lam_share = 0.2
    default_iterations = 500
    default_tol = 1e-5
    schedules = ("step", "momentum", "threshold", "concavity")

    @passes_on(Solver, but=ON_PEAKS)
    def __init__(
        self, model: Model, *, gamma: float = 0.99, inner_iterations: int = 500, **settings: Any
    ) -> None:
        super().__init__(model, **settings)
        self.gamma = number(gamma, "gamma", most=1)
        self.inner_iterations = integer(inner_iterations, "inner_iterations", most=MAX_ITERATIONS)

    def start(self, x: Tensor, layer: Layer) -> Outer:
        return Outer(x, x.new_zeros(x.shape[0], dtype=torch.bool))

    def update(self, state: Outer, layer: Layer) -> Outer:
        gamma = self.gamma / layer.concavity
        solved, inner = layer.repeat(
            partial(Weighted.step, restart=True),
            Weighted.tangent_to_mcp(state.x, layer, gamma),
            self.inner_iterations,
            self._inner_settled if self.tol else None,
        )
        x = solved.fista.x
        at_rest = inner.converged & barely_moved(state.x, x, self.tol)
        if not self.tol or is_known_false(at_rest):
            return Outer(x, at_rest)
        x, escaped = _escape(x, at_rest, layer, gamma)
        return Outer(x, at_rest & ~escaped)

    def settled(self, before: Outer, after: Outer, layer: Layer) -> Tensor:
        return after.done

    def _inner_settled(self, before: Weighted, after: Weighted, layer: Layer) -> Tensor:
        return barely_moved(before.fista.x, after.fista.x, self.tol / 10)

    def penalty_value(self, norms: Tensor, layer: Layer) -> Tensor:
        return penalties.MCP(layer.lam, self.gamma / layer.atoms.norms.square()).value(norms)

    def _run_kernel(self, task: Task) -> tuple[Tensor, Progress]:
        x, layers = task.start, task.layers
        steps, gammas = layers.step / layers.lipschitz, self.gamma / layers.concavity
        schedule = bridge.side_by_side(steps, layers.momentum, layers.threshold, gammas)
        stopping = self.iterations, self.tol, self.inner_iterations
        return bridge.two_level_loop("reweighted", x, layers, schedule, *stopping)


def _escape(x: Tensor, at_rest: Tensor, layer: Layer, gamma: Parameter) -> tuple[Tensor, Tensor]:
    """Move the smallest row short of the knee to 0 or to the knee. Also return who had one."""
    lam = layer.lam * layer.threshold**2
    reached = row_norms(x) * layer.atoms.norms / root(2 * lam * gamma).clamp(min=1e-18)
    short = (reached > 0) & (reached < 1) & at_rest[:, None]
    share, weakest = torch.where(short, reached, 1).min(1, keepdim=True)
    pull = -(x * layer.gradient(x)).sum(1).gather(1, weakest)
    # The objective at the knee, less the objective at 0.
    change = lam * (1 + gamma * (1 - 2 * share)) - pull / share
    moved = short & (torch.arange(short.shape[1], device=short.device) == weakest)
    return x * torch.where(moved, (change < 0) / share, 1)[:, None], short.any(1)
