"""How the solvers that threshold a gradient step share one kernel, for inference and training."""

from torch import Tensor

from torchdoa.dictionaries import root
from torchdoa.modules import carries_derivative
from torchdoa.penalties import Shrinkage
from torchdoa.unrolling import bridge
from torchdoa.unrolling._backend import Backend
from torchdoa.unrolling._layer import Layer
from torchdoa.unrolling._loop import Progress
from torchdoa.unrolling._request import Task
from torchdoa.unrolling._solver import Solver


class ForwardBackward(Solver):
    """X <- threshold(X + step A^H (Y - A X)), with step = 1 / |A|^2, and perhaps a momentum."""

    def thresholding(self, layer: Layer, step: Tensor) -> Shrinkage:
        """Return the threshold after a gradient step. It must grow as lam^(1 / lam_degree)."""
        raise NotImplementedError

    def _run_kernel(self, task: Task) -> tuple[Tensor, Progress]:
        arguments = task.start, task.layers, self.tables(task.start, task.layers)
        if task.request.backend is not Backend.REVERSE:
            return bridge.forward_backward(*arguments)
        if carries_derivative(task.layers.lam):  # A subclass's default can be learned too.
            return self._run_layers(task, None)
        return bridge.trainable_layers(*arguments, lambda: self._run_layers(task, None)[0])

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
