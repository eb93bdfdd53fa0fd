"""The greedy path on the torch back end: the best fit found with 0, 1, 2, ... atoms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.arrays import Manifold
from torchdoa.dictionaries import squared_magnitude
from torchdoa.solvers.sliding_l0 import _count
from torchdoa.solvers.sliding_l0._fit import Fit, fit, refine
from torchdoa.solvers.sliding_l0._region import Region
from torchdoa.unrolling import Progress, iterate

# Only this many atoms, the least useful, are offered a new place.
SWAPS = 4
# A new atom has at least this share of its energy outside the span of the others.
NOVEL = 0.02
# The halves of a split atom start this many radians of response to either side.
SPLIT = 0.1
# A fit replaces another if its cost is below this share of the other's.
BETTER = 0.999


class Path(NamedTuple):
    y: Tensor  # (B, M, C), unit norm
    lam: Tensor  # (B,)
    hints: Tensor  # (B, 2), from the eigenvalues
    seeds: Tensor  # (B, K): grid points to add before any others, or -1
    points: Tensor  # (B, K + 1, K, 2): row k holds the directions of the fit with k atoms
    records: Tensor  # (B, K + 1, 4)
    chosen: Tensor  # (B,), the row that holds the sources


@dataclass(frozen=True, eq=False)
class Search:
    manifold: Manifold
    atoms: Tensor  # (M, N), unit norm
    region: Region
    rules: _count.Rules
    tol: float

    def run(
        self,
        y: Tensor,
        lam: Tensor,
        hints: Tensor,
        seeds: Tensor,
        observe: Callable[[Path], None] | None,
    ) -> tuple[Path, Progress]:
        batch, depth = seeds.shape
        records = lam.new_zeros(batch, depth + 1, 4)
        records[:, 0, _count.COST] = squared_magnitude(y).sum((1, 2))
        points = lam.new_zeros(batch, depth + 1, depth, 2)
        path = Path(y, lam, hints, seeds, points, records, seeds.new_zeros(batch))
        return iterate(self._extend, path, depth, observe)

    def _extend(self, path: Path, k: int) -> tuple[Path, Tensor | None]:
        """Go from k atoms to k + 1: add or split one, slide all, swap, and revisit smaller fits."""
        y, depth, everyone = path.y, k + 1, torch.arange(len(path.y), device=path.y.device)
        added, _ = self._best_addition(y, path.points[:, k, :k], path.seeds[:, k])
        points = self._refine(y, added)
        if depth > 1:
            # Two close sources in phase leave a residual that no single further atom resembles.
            cost = fit(self.manifold, y, points).cost
            taken = _count.prominence(path.records[:, k, _count.COST], cost, y.shape[1] - k)
            tried = taken >= _count.HOPEFUL
            if tried.any():
                split = self._refine(
                    y[tried], self._best_split(y[tried], path.points[tried, k, :k])
                )
                gains = fit(self.manifold, y[tried], split).cost < BETTER * cost[tried]
                points[everyone[tried][gains]] = split[gains]
            for rank in range(min(depth, SWAPS)):
                model = fit(self.manifold, y, points)
                swapped, cost = self._best_addition(y, _without(points, model, rank))
                gains = cost < BETTER * model.cost
                if gains.any():
                    points[gains] = self._refine(y[gains], swapped[gains])
        model = self._record(path, everyone, points)

        improving = everyone
        for size in range(k, 0, -1):
            points = self._refine(y[improving], _without(points, model, 0))
            cost = fit(self.manifold, y[improving], points).cost
            gains = cost < BETTER * path.records[improving, size, _count.COST]
            if not gains.any():
                break
            improving, points = improving[gains], points[gains]
            model = self._record(path, improving, points)

        ranks, least = path.hints.unbind(1)
        chosen = _count.select(path.records, path.lam, ranks, self.rules, depth)[0]
        done = _count.finished(path.records, chosen, least, self.rules, depth) if self.tol else None
        return path._replace(chosen=chosen), done

    def _refine(self, y: Tensor, points: Tensor) -> Tensor:
        return refine(self.manifold, self.region, y, points, self.rules.snapshots, self.tol)

    def _best_addition(
        self, y: Tensor, points: Tensor, seeds: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Append the grid atom that leaves the least residual. Also return that residual's cost."""
        model = fit(self.manifold, y, points)
        overlap = model.atoms.mH @ self.atoms
        outside = 1 - (overlap.conj() * (model.inverse @ overlap)).real.sum(1)
        gains = squared_magnitude(model.residual.mH @ self.atoms).sum(1) / outside
        gains = gains.where(outside > NOVEL, -1).nan_to_num(-1)
        gain, best = gains.max(1)
        if seeds is not None:
            usable = (seeds >= 0) & (gains.gather(1, seeds.clamp(min=0)[:, None])[:, 0] > 0)
            best = seeds.where(usable, best)
        return torch.cat([points, self.region.starts[best, None]], dim=1), model.cost - gain

    def _best_split(self, y: Tensor, points: Tensor) -> Tensor:
        """Replace one atom by two beside it in azimuth: the one for which that fits best."""
        size, trials = points.shape[1], []
        for k in range(size):
            steps = points.new_zeros(len(y), size + 1, self.region.axes)
            steps[:, k, 0] = SPLIT / math.sqrt(self.region.sharpness)
            steps[:, size] = -steps[:, k]
            trials.append(self.region.move(torch.cat([points, points[:, k, None]], dim=1), steps))
        best = torch.stack([fit(self.manifold, y, trial).cost for trial in trials]).argmin(0)
        return torch.stack(trials)[best, torch.arange(len(y), device=y.device)]

    def _record(self, path: Path, samples: Tensor, points: Tensor) -> Fit:
        size, model = points.shape[1], fit(self.manifold, path.y[samples], points)
        snapshots = _count.apparent_snapshots(model.residual, model.cost, path.y.shape[1] - size)
        columns = model.cost, *model.energies.aminmax(dim=1), snapshots
        path.records[samples, size] = torch.stack(columns, dim=1)
        path.points[samples, size, :size] = points
        return model


def _without(points: Tensor, model: Fit, rank: int) -> Tensor:
    """Drop the atom whose loss would raise the cost least (rank 0), or next to least, and so on."""
    worth = (model.energies / model.crowding).nan_to_num(math.inf)
    dropped = worth.argsort(dim=1, stable=True)[:, rank, None]
    kept = torch.arange(points.shape[1] - 1, device=points.device)
    return points.take_along_dim((kept + (kept >= dropped))[..., None], dim=1)
