"""Alternating descent on the CEL0 and l0 landscapes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdoa import penalties
from torchdoa.checks import MAX_ITERATIONS, integer, number
from torchdoa.dictionaries import CovarianceDictionary, Dictionary, root
from torchdoa.estimates import Model, passes_on
from torchdoa.solvers._reweighted import Outer, Weighted
from torchdoa.unrolling import (
    ON_PEAKS,
    Layer,
    Progress,
    Solver,
    Task,
    bridge,
    hard_threshold,
)


class ALICE(Solver, fused=True):
    """Minimises |B p - y|^2 / 2 + lam |p|_0 by ALICE-L0 (Delmer et al., Sensors 2021).

    CEL0 has few local minima but draws close sources together; l0 keeps them apart but has many.
    Each iteration therefore descends on both, with step = 1 / |B|^2:

    1. FISTA with the soft thresholds step * w_n, where w_n = (sqrt(2 lam) - |p_n|)_+;
    2. IHT with the hard threshold sqrt(2 lam step).

    Every loop stops on the relative change of |B p - y|^2. An array gives the vectorised
    covariance, which needs uncorrelated sources. By default sqrt(2 lam) is the detection level:
    0.15 of max_n |b_n^H y|, or what noise would reach if that is more. Layers learn ``step``,
    ``momentum``, ``threshold`` and ``hard_threshold``.

    The authors state that this work led to French patent 2107767. The licence of this code grants
    no rights under it.

    Args:
        inner_iterations: the most steps of each of the two inner loops.
        inner_tol: the tolerances of the FISTA and the IHT loop in the first iteration.
        tol_decay: what each of them is multiplied by after every iteration.

    The other arguments are those of ``Solver``.
    """

    dictionary_types = (CovarianceDictionary, Dictionary)
    lam_degree = 2
    lam_share = 0.15
    default_iterations = 2000
    # Its stopping rules lie at the rounding error of single precision, which would steer the path.
    precision = torch.complex128
    schedules = ("step", "momentum", "threshold", "hard_threshold")

    @passes_on(Solver, but=ON_PEAKS)
    def __init__(
        self,
        model: Model,
        *,
        inner_iterations: int = 200,
        inner_tol: Sequence[float] = (1e-2, 1e-6),
        tol_decay: Sequence[float] = (0.9, 1.0),
        **settings: Any,
    ) -> None:
        super().__init__(model, **settings)
        self.inner_iterations = integer(inner_iterations, "inner_iterations", most=MAX_ITERATIONS)
        self.inner_tol = _pair(inner_tol, "inner_tol")
        self.tol_decay = _pair(tol_decay, "tol_decay")

    def start(self, x: Tensor, layer: Layer) -> Outer:
        return Outer(x, x.new_zeros(x.shape[0], dtype=torch.bool))

    def update(self, state: Outer, layer: Layer) -> Outer:
        soft_tol, hard_tol = (
            tol * decay**layer.index
            for tol, decay in zip(self.inner_tol, self.tol_decay, strict=True)
        )
        relaxed = Weighted.tangent_to_mcp(state.x, layer, gamma=1.0)
        proposed = self._descend(Weighted.step, relaxed, layer, soft_tol).fista.x
        x = self._descend(_hard_step, proposed, layer, hard_tol)

        # A loose FISTA may leave nothing above the hard threshold, where a tighter one will.
        undone = proposed.flatten(1).any(1) & ~x.flatten(1).any(1) & (soft_tol > self.tol)
        return Outer(x, _same_misfit(state.x, x, layer, self.tol) & ~undone)

    def settled(self, before: Outer, after: Outer, layer: Layer) -> Tensor:
        return after.done

    def _descend(self, step: Callable[..., Any], start: Any, layer: Layer, tol: float) -> Any:
        settled = partial(_same_misfit, tol=tol) if tol else None
        return layer.repeat(step, start, self.inner_iterations, settled)[0]

    def penalty_value(self, norms: Tensor, layer: Layer) -> Tensor:
        return penalties.L0(layer.lam).value(norms)

    def _run_kernel(self, task: Task) -> tuple[Tensor, Progress]:
        x, layers = task.start, task.layers
        factors = layers.momentum, layers.threshold, layers.hard_threshold
        schedule = bridge.side_by_side(layers.step / layers.lipschitz, *factors)
        stopping = self.iterations, self.tol, self.inner_iterations, self.inner_tol, self.tol_decay
        return bridge.two_level_loop("alternating", x, layers, schedule, *stopping)


def _hard_step(x: Tensor, layer: Layer) -> Tensor:
    step = layer.step / layer.lipschitz
    threshold = layer.hard_threshold * root(2 * layer.lam * step)
    learned = layer.hard_threshold * layer.lam_factor**0.5
    return hard_threshold(layer.descend(x, step), threshold, learned)


@torch.no_grad()
def _same_misfit(
    before: Weighted | Tensor, after: Weighted | Tensor, layer: Layer, tol: float
) -> Tensor:
    old, new = (layer.misfit(s.fista.x if isinstance(s, Weighted) else s) for s in (before, after))
    return (new - old).abs() <= tol * new


def _pair(values: Sequence[float], name: str) -> tuple[float, float]:
    if not isinstance(values, Sequence) or len(values) != 2:
        raise ValueError(f"{name} must be two numbers, for the FISTA and the IHT loop: {values!r}")
    return number(values[0], name, zero=True, most=1), number(values[1], name, zero=True, most=1)
