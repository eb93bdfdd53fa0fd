"""The LightningModule for any solver or network."""

import copy
from collections.abc import Sequence
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric

from torchdoa.arrays import Array
from torchdoa.checks import integer, number
from torchdoa.dictionaries import Dictionary, SteeringDictionary
from torchdoa.estimates import Estimate, Estimator
from torchdoa.evaluation import (
    METRICS,
    Batch,
    Scenes,
    as_estimate,
    estimate_with,
    part_of,
    takes_count,
)
from torchdoa.storage import saved
from torchdoa.training._loss import Loss, terms_of
from torchdoa.training._optimisers import (
    ADAM,
    MakeOptimizer,
    MakeScheduler,
    cosine_decay,
    geometry_of,
    parameter_groups,
    scheduled,
)
from torchdoa.training._probes import probed


class TrialMean(MeanMetric):
    """A power of the mean of one score per trial, over all batches and ranks."""

    def __init__(self, power: float = 1.0) -> None:
        super().__init__(nan_strategy="disable")
        self.power = power

    def compute(self) -> Tensor:
        return super().compute() ** self.power


class SolverModule(lightning.LightningModule):
    """Trains a solver's layers, its array's calibration, or any other network.

    It logs ``train/loss``, ``val/loss`` and the scenes' metrics. ``torchdoa.load`` reads the solver
    from its checkpoints.

    Args:
        solver: any module that maps data ``(B, M, L)`` to an ``Estimate`` or to angles ``(B, K)``.
            It gets the number of sources if its ``forward`` takes ``num_sources``.
        scenes: they say how an estimate is scored, and whether the solver is told the count.
        learning_rate: for the logarithms of the schedules, and by default for other weights.
        array_learning_rate: for the parameters of an array or a dictionary.
        weight_learning_rate: for all other weights, such as matrices and convolutions.
        optimizer: makes the optimiser from the parameter groups. None gives Adam.
        scheduler: makes a scheduler from the optimiser, and from ``total_steps`` if it takes that.
            It advances with each step, and ``ReduceLROnPlateau`` with each epoch's ``val/loss``.
            None keeps the rates constant.
        probes: 0 backpropagates. Otherwise the gradient comes from the loss at this many pairs of
            nearby parameters, which suits solvers whose result jumps, such as ``IHT``.
    """

    def __init__(
        self,
        solver: nn.Module,
        scenes: Scenes,
        loss: Loss,
        *,
        learning_rate: float = 0.03,
        array_learning_rate: float = 0.01,
        probes: int = 0,
        weight_learning_rate: float | None = None,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = cosine_decay,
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
        rate = learning_rate if weight_learning_rate is None else weight_learning_rate
        self.weight_learning_rate = number(rate, "weight_learning_rate", zero=True)
        self.make_optimizer, self.make_scheduler = optimizer or ADAM, scheduler
        self.stand_in = None if part_of(solver, Dictionary) else _stand_in(solver, scenes)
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
        if isinstance(self.solver, Estimator):
            return self.solver(data, num_sources)  # It also takes other shapes, and a Covariance.
        return estimate_with(self.solver, data, num_sources)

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
        groups = [group for _, group in batch.by_count()]
        estimates: Sequence[Estimate | None] = [None] * len(groups)
        if getattr(self.loss, "needs_estimate", True):
            with torch.set_grad_enabled(torch.is_grad_enabled() and not self._only_calibrates()):
                estimates = self._estimates(groups)
        pairs = zip(estimates, groups, strict=True)
        return torch.cat([self.loss(*pair, self._dictionary()) for pair in pairs]).mean()

    def _estimates(self, groups: list[Batch]) -> list[Estimate]:
        """A network that is not told the count sees all counts at once.

        Batch statistics would otherwise give the count away, or fail on a group of one.
        """
        known, lengths = self.scenes.known_count, {group.data.shape[2] for group in groups}
        if len(groups) == 1 or len(lengths) > 1 or (known and takes_count(self.solver)):
            return [self.scenes.solve(self, group) for group in groups]
        whole, parts, end = self(torch.cat([group.data for group in groups])), [], 0
        for group in groups:
            size, count = group.angles.shape
            part, end = whole[end : end + size], end + size
            is_bare = not len(part.grid)
            parts.append(as_estimate(part.angles, size, count) if known and is_bare else part)
        return parts

    def validation_step(self, batch: Batch) -> None:
        self._score("val", batch)

    def test_step(self, batch: Batch) -> None:
        self._score("test", batch)

    def _dictionary(self) -> Dictionary:
        dictionary = self.stand_in or part_of(self.solver, Dictionary)
        assert dictionary is not None
        return dictionary

    def _only_calibrates(self) -> bool:
        """The best-fitting angles leave the residual stationary, so they need no gradient."""
        learned = {p for p in self.solver.parameters() if p.requires_grad}
        residual = isinstance(self.loss, Loss) and terms_of(self.loss) == {"residual"}
        return residual and learned <= geometry_of(self.solver)

    def _score(self, split: str, batch: Batch) -> None:
        means: dict[str, Any] = {
            name: self.means[f"{split}/{name}"] for name in ("loss", *self.scenes.metrics)
        }
        for _, group in batch.by_count():
            estimate = self.scenes.solve(self, group)
            scores = self.scenes.assess(self.solver, estimate, group)
            scores["loss"] = self.loss(estimate, group, self._dictionary())
            for name, mean in means.items():
                mean.update(scores[name])
        for place, (name, mean) in enumerate(means.items()):
            self.log(f"{split}/{name}", mean, prog_bar=place < 2, batch_size=len(batch.data))

    def configure_optimizers(self) -> Any:
        rates = self.learning_rate, self.array_learning_rate, self.weight_learning_rate
        optimizer = self.make_optimizer(parameter_groups(self.solver, *rates))
        if self.make_scheduler is None:
            return optimizer
        return [optimizer], [scheduled(self.make_scheduler, optimizer, self._total_steps)]

    def _total_steps(self) -> float:
        return self.trainer.estimated_stepping_batches

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[saved.KEY] = saved.describe(self.solver)


def _stand_in(solver: nn.Module, scenes: Scenes) -> Dictionary:
    """Return a dictionary that tells the loss about the array of a network that has none."""
    if (array := part_of(solver, Array)) is not None:
        return SteeringDictionary(array, getattr(scenes, "search_grid", None))
    # Moving this module to a device must leave the simulator's array where it is.
    return copy.deepcopy(scenes.dictionary())
