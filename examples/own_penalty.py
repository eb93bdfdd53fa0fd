"""A penalty of your own: log-sum, with a weight and a scale that are learned.

python own_penalty.py [STEPS]
"""

import sys

import lightning
import torch
from torch import Tensor, nn

import torchdoa as td
from torchdoa.evaluation import MonteCarlo, SourceScenes
from torchdoa.training import Loss, SceneDataModule, SolverModule


class LogSum(td.penalties.Penalty, nn.Module):
    """phi(r) = lam log(1 + r / eps): l2,1 for rows well under eps, and flatter above."""

    def __init__(self, lam: float, eps: float) -> None:
        super().__init__()
        self.logs = nn.Parameter(torch.tensor([lam, eps]).log())

    def value(self, norms: Tensor) -> Tensor:
        lam, eps = self.logs.exp()
        return lam * (norms / eps).log1p().sum(-1)

    def slope(self, norms: Tensor) -> Tensor:
        lam, eps = self.logs.exp()
        return lam / (eps + norms)

    def prox(self, rows: Tensor, step: Tensor | float = 1.0) -> Tensor:
        """The new norm r solves r + step phi'(r) = |row|, unless 0 costs less."""
        (lam, eps), norms = self.logs.exp(), rows.norm(dim=-1).clamp(min=1e-12)
        root = ((norms + eps) ** 2 - 4 * step * lam).clamp(min=1e-12).sqrt()
        r = ((norms - eps + root) / 2).relu()
        cheaper = (r - norms) ** 2 / 2 + step * lam * (r / eps).log1p() < norms**2 / 2
        return rows * (cheaper * r / norms)[..., None]


def main(steps: int = 300) -> None:
    scenes = SourceScenes(array=td.ULA(8), fluctuating=True)
    settings = {"iterations": 16, "tol": 0}
    solver = td.ProximalGradient(
        scenes.array, LogSum(3.0, 1.0), momentum=True, learnable=True, **settings
    )
    trainer = lightning.Trainer(max_epochs=1, logger=False, num_sanity_val_steps=0)
    data = SceneDataModule(scenes, batches=steps, validation_size=64)
    trainer.fit(SolverModule(solver, scenes, Loss(spectrum=1)), data)
    td.save(solver, "log_sum.pt")

    solvers = {"log-sum": td.load("log_sum.pt"), "FISTA": td.FISTA(scenes.array, **settings)}
    table = MonteCarlo(scenes=scenes, solvers=solvers, metrics=["resolved"]).run("log_sum")
    print(table[["solver", "metric", "value"]].to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
