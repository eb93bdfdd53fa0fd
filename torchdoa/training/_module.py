"""The LightningModule for any solver."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric

from torchdoa.checks import integer, number
from torchdoa.estimates import Estimate, Estimator
from torchdoa.io import saved
from torchdoa.training._loss import Loss
from torchdoa.training._probes import probed
from torchdoa.training._results import METRICS
from torchdoa.training._scenes import Batch, Scenes


class TrialMean(MeanMetric):
    """A power of the mean of one score per trial, over all batches and ranks."""

    def __init__(self, power: float = 1.0) -> None:
        super().__init__(nan_strategy="disable")
        self.power = power

    def compute(self) -> Tensor:
        return super().compute() ** self.power


class SolverModule(lightning.LightningModule):
    """Trains a solver's schedules, its array's calibration, or both.

    It uses Adam, with a rate that falls to zero along half a cosine, and logs ``train/loss``,
    ``val/loss`` and the scenes' metrics. ``torchdoa.load`` reads the solver from its checkpoints.

    Args:
        scenes: they say how an estimate is scored, and whether the solver is told the count.
        learning_rate: for the logarithms of the schedules.
        array_learning_rate: for the parameters of the array.
        probes: 0 backpropagates. Otherwise the gradient comes from the loss at this many pairs of
            nearby parameters, which suits solvers whose result jumps, such as ``IHT``.
    """

    def __init__(
        self,
        solver: Estimator,
        scenes: Scenes,
        loss: Loss,
        *,
        learning_rate: float = 0.03,
        array_learning_rate: float = 0.01,
        probes: int = 0,
    ) -> None:
        super().__init__()
        if not any(parameter.requires_grad for parameter in solver.parameters()):
            raise ValueError(
                "there is nothing to train: make the solver learnable or calibrate its array, "
                "and call requires_grad_() on a loaded one"
            )
        self.solver, self.scenes, self.loss = solver, scenes, loss
        self.learning_rate = number(learning_rate, "learning_rate", zero=True)
        self.array_learning_rate = number(array_learning_rate, "array_learning_rate", zero=True)
        self.probes = integer(probes, "probes", least=0)
        powers = {"loss": 1.0} | {name: METRICS[name].power for name in scenes.metrics}
        self.means = nn.ModuleDict(
            {
                f"{split}/{name}": TrialMean(power)
                for split in ("val", "test")
                for name, power in powers.items()
            }
        )

    def forward(self, data: Tensor, num_sources: int | None = None) -> Estimate:
        return self.solver(data, num_sources)

    def training_step(self, batch: Batch) -> Tensor:
        if self.probes:
            # Ranks and steps get their own directions, and a resumed run gets the same again.
            seed = self.global_step * self.trainer.world_size + self.global_rank
            loss = probed(self.solver, lambda: self._mean_loss(batch), self.probes, seed)
        else:
            loss = self._mean_loss(batch)
        if not loss.requires_grad:
            raise ValueError("the loss does not depend on what is learnable: choose another loss")
        if not loss.isfinite():
            raise ValueError(
                "training diverged, and the loss is not finite: lower the learning rate"
            )
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch.data))
        return loss

    def _mean_loss(self, batch: Batch) -> Tensor:
        losses = []
        for count, group in batch.by_count():
            estimate = self._estimate(group, count) if self.loss.needs_estimate else None
            losses.append(self.loss(estimate, group, self.solver.dictionary))
        return torch.cat(losses).mean()

    def validation_step(self, batch: Batch) -> None:
        self._score("val", batch)

    def test_step(self, batch: Batch) -> None:
        self._score("test", batch)

    def _estimate(self, batch: Batch, count: int) -> Estimate:
        return self(batch.data, count if self.scenes.known_count else None)

    def _score(self, split: str, batch: Batch) -> None:
        means: dict[str, Any] = {
            name: self.means[f"{split}/{name}"] for name in ("loss", *self.scenes.metrics)
        }
        for count, group in batch.by_count():
            estimate = self._estimate(group, count)
            scores = self.scenes.scores(estimate, group)
            scores["loss"] = self.loss(estimate, group, self.solver.dictionary)
            for name, mean in means.items():
                mean.update(scores[name])
        for place, (name, mean) in enumerate(means.items()):
            self.log(f"{split}/{name}", mean, prog_bar=place < 2, batch_size=len(batch.data))

    def configure_optimizers(self) -> Any:
        geometry = set(self.solver.dictionary.parameters())
        groups: list[dict[str, Any]] = [
            {"params": [p for p in self.solver.parameters() if (p in geometry) == kind], "lr": rate}
            for kind, rate in [(False, self.learning_rate), (True, self.array_learning_rate)]
        ]
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))

        def decay(step: int) -> float:
            # Asking for the total starts the loader, which must wait until a run is restored.
            share = step / max(self.trainer.estimated_stepping_batches, 1) if step else 0
            return (1 + math.cos(math.pi * min(share, 1))) / 2

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, decay)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[saved.KEY] = saved.describe(self.solver)
