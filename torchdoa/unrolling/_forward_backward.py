"""How the solvers that threshold a gradient step share one kernel, for inference and training."""

from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from torchdoa.dictionaries import root
from torchdoa.modules import carries_derivative, is_transformed
from torchdoa.penalties import Shrinkage
from torchdoa.unrolling import bridge
from torchdoa.unrolling._layer import Layer
from torchdoa.unrolling._loop import Progress
from torchdoa.unrolling._solver import Solver


class ForwardBackward(Solver):
    """X <- threshold(X + step A^H (Y - A X)), with step = 1 / |A|^2, and perhaps a momentum."""

    # Whether the reverse kernel knows the derivative of this solver's threshold.
    trains_on_kernel: ClassVar[bool] = True

    def thresholding(self, layer: Layer, step: Tensor) -> Shrinkage:
        """Return the threshold after a gradient step. It must grow as lam^(1 / lam_degree)."""
        raise NotImplementedError

    def run_kernel(self, x: Tensor, layers: Layer) -> tuple[Tensor, Progress]:
        return bridge.forward_backward(x, layers, self.tables(x, layers))

    def run_layers(
        self, x: Tensor, layers: Layer, observe: Callable[[Tensor], None] | None
    ) -> tuple[Tensor, Progress]:
        plain = super().run_layers
        if observe is not None or not self._only_schedules_learn(x, layers):
            return plain(x, layers, observe)
        return bridge.trainable_layers(
            x, layers, self.tables(x, layers), lambda: plain(x, layers, None)[0]
        )

    def _only_schedules_learn(self, x: Tensor, layers: Layer) -> bool:
        """Whether the reverse kernel, much faster than autograd, gives all that is wanted."""
        usable = self.has_kernel and self.trains_on_kernel and self.backend == "auto" and x.is_cpu
        if not (usable and self.learnable) or is_transformed():
            return False
        with torch.no_grad():
            forward_mode = any(map(carries_derivative, layers.factors.values()))
        others = layers.y, layers.matrix, layers.lam, x
        return not forward_mode and not any(map(carries_derivative, others))

    def tables(self, x: Tensor, layers: Layer) -> bridge.Tables:
        """Evaluate ``thresholding`` for all layers at once, at the lambda whose level is 1."""
        factors = {n: f[:, None] if isinstance(f, Tensor) else f for n, f in layers.factors.items()}
        inputs = layers.inputs._replace(lam=x.new_full((1, 1), 1 / self.lam_degree))
        steps = factors["step"] / layers.lipschitz
        schedule = bridge.side_by_side(
            layers.step / layers.lipschitz,
            layers.factors.get("momentum", 0.0),
            rows=self.iterations if self.learnable else 1,
        )
        table = x.new_empty(len(schedule), 2, x.shape[2])
        table[:, 0], table[:, 1] = self.thresholding(Layer(layers.atoms, inputs, factors), steps)
        levels = layers.lam if self.lam_degree == 1 else root(2 * layers.lam)
        restart = "momentum" in factors and self.tol > 0
        return bridge.Tables(schedule, table, levels, self.iterations, self.tol, restart)
