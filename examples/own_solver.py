"""An unrolled solver of your own: soft thresholding with Polyak's heavy-ball momentum.

python own_solver.py [STEPS]
"""

import sys
from typing import NamedTuple

import lightning
from torch import Tensor

import torchdoa as td
from torchdoa.evaluation import MonteCarlo, SourceScenes
from torchdoa.training import Loss, SceneDataModule, SolverModule
from torchdoa.unrolling import Layer, soft_threshold


class State(NamedTuple):
    x: Tensor
    before: Tensor


class HeavyBall(td.Solver):
    """X+ = soft(X + step A^H (Y - A X) + beta (X - X_before), step lam), with beta = 0.8."""

    schedules = ("step", "threshold", "inertia")

    def start(self, x: Tensor, layer: Layer) -> State:
        return State(x, x)

    def update(self, state: State, layer: Layer) -> State:
        step, beta = layer.step / layer.lipschitz, 0.8 * layer.inertia
        moved = layer.descend(state.x, step) + beta * (state.x - state.before)
        return State(soft_threshold(moved, step * layer.threshold * layer.lam), state.x)


def main(steps: int = 300) -> None:
    scenes = SourceScenes(array=td.ULA(8), fluctuating=True)
    settings = {"iterations": 16, "tol": 0}
    solver = HeavyBall(scenes.array, learnable=True, **settings)
    trainer = lightning.Trainer(max_epochs=1, logger=False, num_sanity_val_steps=0)
    data = SceneDataModule(scenes, batches=steps, validation_size=64)
    trainer.fit(SolverModule(solver, scenes, Loss(spectrum=1)), data)
    td.save(solver, "heavy_ball.pt")

    solvers = {"heavy ball": td.load("heavy_ball.pt"), "FISTA": td.FISTA(scenes.array, **settings)}
    table = MonteCarlo(scenes=scenes, solvers=solvers, metrics=["resolved"]).run("heavy_ball")
    print(table[["solver", "metric", "value"]].to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
