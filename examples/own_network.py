"""A network of your own: a learned covariance in front of RootMUSIC.

python own_network.py [STEPS]
"""

import sys

import lightning
import torch
from torch import Tensor, nn

import torchdoa as td
from torchdoa.evaluation import MonteCarlo, SourceScenes
from torchdoa.training import Loss, SceneDataModule, SolverModule


class LearnedCovariance(nn.Module):
    """Adds a learned Hermitian Toeplitz matrix to the sample covariance, scaled to unit power."""

    def __init__(self, array: td.Array, hidden: int = 128) -> None:
        super().__init__()
        sensors = array.sensors
        self.net = nn.Sequential(
            nn.Linear(2 * sensors**2, hidden),
            nn.GELU(),
            nn.Linear(hidden, hidden),
            nn.GELU(),
            nn.Linear(hidden, 2 * sensors),
        )
        # Untrained, it is RootMUSIC.
        for parameter in self.net[-1].parameters():
            nn.init.zeros_(parameter)
        self.root_music = td.RootMUSIC(array)
        self.register_buffer("lags", torch.arange(sensors)[:, None] - torch.arange(sensors))

    def forward(self, data: Tensor, num_sources: int | None = None) -> td.Estimate:
        covariance = data @ data.mH
        power = covariance.diagonal(0, 1, 2).real.mean(1).clamp(min=1e-30)
        covariance = covariance / power[:, None, None]
        features = torch.view_as_real(covariance).flatten(1)
        column = torch.complex(*self.net(features).chunk(2, dim=1))
        lower = column[:, self.lags.abs()].tril(-1)
        learned = td.Covariance(covariance + lower + lower.mH, data.shape[-1])
        return self.root_music(learned, num_sources)


def main(steps: int = 1000) -> None:
    scenes = SourceScenes(array=td.ULA(8), correlation=0.9, fluctuating=True)
    network = LearnedCovariance(scenes.array)
    trainer = lightning.Trainer(max_epochs=1, logger=False, num_sanity_val_steps=0)
    data = SceneDataModule(scenes, batches=steps, validation_size=64)
    trainer.fit(SolverModule(network, scenes, Loss(angles=1), learning_rate=1e-3), data)
    td.save(network, "learned_covariance.pt")

    solvers = [td.load("learned_covariance.pt"), td.RootMUSIC(scenes.array)]
    table = MonteCarlo(scenes=scenes, solvers=solvers, metrics=["resolved"]).run("covariance")
    print(table[["solver", "metric", "value"]].to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
