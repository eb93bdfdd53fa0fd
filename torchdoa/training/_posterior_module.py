"""The LightningModule for an ``SBLNet`` under the posterior loss."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdoa.evaluation import ArrayBatch, Batch, solved_on_own_array
from torchdoa.solvers import SBLNet
from torchdoa.training._module import SolverModule
from torchdoa.training._posterior import posterior_terms

# This share of the scenes goes the other way about the count, so the network keeps both skills.
_OTHER_WAY = 0.15


class PosteriorModule(SolverModule):
    """Trains on one array's scenes, or on a new array in each batch."""

    solver: SBLNet

    def training_step(self, batch: Batch | ArrayBatch) -> Tensor:
        losses = self._losses(batch, mixed=True)
        self.log("train/loss", losses.mean(), prog_bar=True, batch_size=len(losses))
        return losses.mean()

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Among millions of scenes a few are singular, and must not end a run of hours."""
        gradients = [p.grad for p in self.solver.parameters() if p.grad is not None]
        if not torch.nn.utils.get_total_norm(gradients, foreach=True).isfinite():
            for gradient in gradients:
                gradient.zero_()

    def _score(self, split: str, batch: Batch | ArrayBatch) -> None:
        losses = self._losses(batch, mixed=False)
        means: dict[str, Any] = {
            name: self.means[f"{split}/{name}"] for name in ("loss", *self.scenes.metrics)
        }
        means["loss"].update(losses)
        for scores in self._scores(batch):
            for name in self.scenes.metrics:
                means[name].update(scores[name])
        for place, (name, mean) in enumerate(means.items()):
            self.log(f"{split}/{name}", mean, prog_bar=place < 2, batch_size=len(losses))

    def _scores(self, batch: Batch | ArrayBatch) -> Iterator[dict[str, Tensor]]:
        if isinstance(batch, ArrayBatch):
            yield solved_on_own_array(self.solver, self.scenes, batch)
            return
        for _, group in batch.by_count():
            yield self.scenes.assess(self.solver, self.scenes.solve(self, group), group)

    def _losses(self, batch: Batch | ArrayBatch, *, mixed: bool) -> Tensor:
        if isinstance(batch, ArrayBatch):
            network = self.solver.for_dictionary(
                batch.dictionary, mesh=batch.mesh, max_sources=batch.max_sources
            )
            parts = [(batch.batch.data, batch.places)]
            only_noise: Tensor | bool = batch.only_noise
        else:
            network, parts = (
                self.solver,
                [(data, angles[..., None]) for data, angles in batch.by_length()],
            )
            only_noise = True
        losses = []
        for data, places in parts:
            counts = places[..., 0].isfinite().sum(1)
            if places.shape[2] != network.mesh.places.shape[1]:
                raise ValueError(
                    "the scenes have no elevations to learn from: search the azimuth alone"
                )
            network.check_count(int(counts.max()) or 1)
            otherwise = torch.rand(len(counts), device=counts.device) < _OTHER_WAY * mixed
            told = counts * (otherwise != self.scenes.known_count)
            terms = posterior_terms(network, data, places, told, only_noise)
            losses.append(self.loss.posterior * torch.stack(list(terms.values())).sum(0))
        return torch.cat(losses)
