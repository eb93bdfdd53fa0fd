"""The greedy path on the torch back end: the best fit found with 0, 1, 2, ... atoms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa.dictionaries import squared_magnitude
from torchdoa.kernels.sliding.constants import (
    BETTER,
    LEAST_POWER,
    LEAST_UNSPENT,
    MIN_ORTHOGONAL_SHARE,
    MIN_PEAK_TO_AVERAGE,
    PARALLAX,
    SPLIT,
    SWAPS,
)
from torchdoa.kernels.sliding.count import STAGE, Priors, count_sources, peak_to_average
from torchdoa.modules import carries_derivative
from torchdoa.solvers.sliding_l0._count import Plan
from torchdoa.solvers.sliding_l0._fit import Fitter, Projection
from torchdoa.solvers.sliding_l0._region import arc_per_degree
from torchdoa.solvers.sliding_l0._sources import Sources, on_host, with_far_sources
from torchdoa.unrolling import Progress, iterate

_RECORDED = "cost", "weakest", "strongest", "snapshots", "next_gain"


class Path(NamedTuple):
    y: Tensor  # (B, M, C), unit norm
    sample: Tensor  # (B,): the place of each in the batch, which the finished ones leave
    seeds: Tensor  # (B, K): grid points to add before any others, or -1
    points: Tensor  # (B, K + 1, K, 3): row k holds the points of the fit with k atoms
    cost: Tensor  # (B, K + 1), like the next four: the fields of its ``STAGE``
    weakest: Tensor
    strongest: Tensor
    snapshots: Tensor
    next_gain: Tensor
    chosen: Tensor  # (B,), the row that holds the sources


@dataclass(frozen=True, eq=False)
class Search:
    fitter: Fitter
    atoms: Tensor  # (M, N), unit norm
    plan: Plan
    priors: Priors

    @torch.no_grad()
    def run(
        self, y: Tensor, seeds: Tensor, observe: Callable[[Path], None] | None
    ) -> tuple[Path, Progress]:
        batch, depth, like = len(y), self.plan.depth, y.real
        stages = {name: like.new_zeros(batch, depth + 1) for name in _RECORDED}
        stages["cost"][:, 0] = squared_magnitude(y).sum((1, 2))
        points = like.new_zeros(batch, depth + 1, depth, 3)
        sample, chosen = torch.arange(batch, device=y.device), seeds.new_zeros(batch)
        path = Path(y, sample, seeds, points, chosen=chosen, **stages)
        return iterate(self._extend, path, depth, observe)

    def decide(self, path: Path, depth: int) -> tuple[np.ndarray, Tensor, Tensor]:
        """Return the tested stages, the count so far, and whose path ends at this depth."""
        stages = np.zeros(path.cost.shape, STAGE)
        for name in _RECORDED:
            stages[name] = on_host(getattr(path, name))
        priors = Priors(*(field[on_host(path.sample)] for field in self.priors))
        counts, ends = np.zeros(len(stages), np.int64), np.zeros(len(stages), bool)
        count_sources(self.plan.rules, stages, depth, priors, counts, ends)
        device = path.y.device
        return stages, torch.from_numpy(counts).to(device), torch.from_numpy(ends).to(device)

    def sources(self, y: Tensor, energy: Tensor, path: Path, sizes: Tensor) -> Sources:
        """Return the fits with ``sizes`` ``(B,)`` atoms, for data ``y`` times root ``energy``.

        They are differentiable in the data and the array.
        """
        width = int(sizes.max()) if len(y) else 0
        points = path.points[path.sample, sizes, :width].clone()
        used = torch.arange(width, device=y.device) < sizes[:, None]

        def refit(rows: np.ndarray, held: np.ndarray) -> Sources:
            far, index = torch.from_numpy(held.copy()).to(y.device), sizes.new_tensor(rows)
            with torch.no_grad():
                points[..., PARALLAX] *= ~far
                for size in sizes[index].unique().tolist():
                    some = index[sizes[index] == size]
                    start, flat = points[some, :size], far[some, :size]
                    points[some, :size] = self._refine(y[some].detach(), start, flat)
            return self._describe_solution(y, energy, points.clone(), used, far)

        first = self._describe_solution(y, energy, points.clone(), used, torch.zeros_like(used))
        return with_far_sources(first, self.plan, self.fitter.region, refit)

    def _describe_solution(
        self, y: Tensor, energy: Tensor, points: Tensor, used: Tensor, far: Tensor
    ) -> Sources:
        fitter, plan, region = self.fitter, self.plan, self.fitter.region
        if any(map(carries_derivative, (y, *fitter.manifold))):
            points = fitter.differentiable(y, points, used, far)
        model, count = fitter.fit(y, points, used), used.sum(1)
        left, weight = (y.shape[1] - count).double(), plan.snapshots or 1
        with torch.no_grad():
            snapshots = plan.snapshots or _apparent_snapshots(model, left)
            # The share of the residual's freedom that fitting the points has not used up.
            unspent = (1 - count / left * len(region.axes) / 2 / snapshots).clamp(min=LEAST_UNSPENT)
            variances = fitter.variances(model, used, far, plan.terms)
            errors = (variances / (snapshots * unspent)[:, None, None]).sqrt().rad2deg()
            errors = (errors / arc_per_degree(points)).nan_to_num(180.0).clamp(max=180)
        residual = model.cost * energy
        noise = residual / (weight * left * unspent)
        amplitudes = model.amplitudes * energy.sqrt()[:, None, None]
        fitted = squared_magnitude(amplitudes).sum(2) / weight
        powers = fitted - noise[:, None] * model.inverse.diagonal(0, 1, 2).real
        powers = powers.maximum(LEAST_POWER * fitted)
        units = points.new_tensor([1, 1, math.radians(1) / region.radius])
        return Sources(count, points * units, errors * units, powers, noise, amplitudes, residual)

    def _extend(self, path: Path, k: int) -> tuple[Path, Tensor | None]:
        """Go from k atoms to k + 1: add or split one, slide all, swap, and revisit smaller fits."""
        y, depth, everyone = path.y, k + 1, torch.arange(len(path.y), device=path.y.device)
        fit = self.fitter.fit
        added, _ = self._best_addition(y, path.points[:, k, :k], path.seeds[:, k])
        points = self._refine(y, added)
        if depth > 1:
            # Two close sources in phase leave a residual that no single further atom resembles.
            cost = fit(y, points).cost
            peak = peak_to_average.py_func(path.cost[:, k], cost, y.shape[1] - k)
            tried = peak >= MIN_PEAK_TO_AVERAGE
            if tried.any():
                split = self._best_split(y[tried], path.points[tried, k, :k])
                split = self._refine(y[tried], split)
                gains = fit(y[tried], split).cost < BETTER * cost[tried]
                points[everyone[tried][gains]] = split[gains]
            for rank in range(min(depth, SWAPS)):
                model = fit(y, points)
                swapped, cost = self._best_addition(y, _without(points, model, rank))
                gains = cost < BETTER * model.cost
                if gains.any():
                    points[gains] = self._refine(y[gains], swapped[gains])
        model = self._record(path, everyone, points)
        path.next_gain[:, depth] = model.cost - self._best_addition(y, points)[1]

        improving = everyone
        for size in range(k, 0, -1):
            points = self._refine(y[improving], _without(points, model, 0))
            gains = fit(y[improving], points).cost < BETTER * path.cost[improving, size]
            if not gains.any():
                break
            improving, points = improving[gains], points[gains]
            model = self._record(path, improving, points)

        _, chosen, ends = self.decide(path, depth)
        return path._replace(chosen=chosen), ends if self.plan.tol else None

    def _refine(self, y: Tensor, points: Tensor, far: Tensor | None = None) -> Tensor:
        return self.fitter.refine(y, points, self.plan.rules.snapshots, self.plan.tol, far)

    def _best_addition(
        self, y: Tensor, points: Tensor, seeds: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Append the grid atom that leaves the least residual. Also return that residual's cost."""
        model = self.fitter.fit(y, points)
        overlap = model.atoms.mH @ self.atoms
        outside = 1 - (overlap.conj() * (model.inverse @ overlap)).real.sum(1)
        gains = squared_magnitude(model.residual.mH @ self.atoms).sum(1) / outside
        gains = gains.where(outside > MIN_ORTHOGONAL_SHARE, -1).nan_to_num(-1)
        gain, best = gains.max(1)
        if seeds is not None:
            usable = (seeds >= 0) & (gains.gather(1, seeds.clamp(min=0)[:, None])[:, 0] > 0)
            best = seeds.where(usable, best)
        return torch.cat([points, self.fitter.region.starts[best, None]], dim=1), model.cost - gain

    def _best_split(self, y: Tensor, points: Tensor) -> Tensor:
        """Replace one atom by two beside it in azimuth: the one for which that fits best."""
        region, size, trials = self.fitter.region, points.shape[1], []
        for k in range(size):
            steps = points.new_zeros(len(y), size + 1, len(region.axes))
            steps[:, k, 0] = SPLIT / math.sqrt(region.sharpness)
            steps[:, size] = -steps[:, k]
            trials.append(region.move(torch.cat([points, points[:, k, None]], dim=1), steps))
        best = torch.stack([self.fitter.fit(y, trial).cost for trial in trials]).argmin(0)
        return torch.stack(trials)[best, torch.arange(len(y), device=y.device)]

    def _record(self, path: Path, samples: Tensor, points: Tensor) -> Projection:
        size, model = points.shape[1], self.fitter.fit(path.y[samples], points)
        path.points[samples, size, :size], path.cost[samples, size] = points, model.cost
        path.weakest[samples, size], path.strongest[samples, size] = model.energies.aminmax(dim=1)
        path.snapshots[samples, size] = _apparent_snapshots(model, path.y.shape[1] - size)
        return model


def _apparent_snapshots(model: Projection, left: Tensor | int) -> Tensor:
    """Return the L for which white noise in ``left`` dimensions is as uneven as the residual."""
    squares = squared_magnitude(model.residual.mH @ model.residual).sum((1, 2))
    unevenness = squares * left**2 / model.cost**2 - left
    return ((left**2 - 1) / unevenness.nan_to_num(0.0).clamp(min=1e-9)).clamp(min=1)


def _without(points: Tensor, model: Projection, rank: int) -> Tensor:
    """Drop the atom whose loss would raise the cost least (rank 0), or next to least, and so on."""
    worth = (model.energies / model.inflation).nan_to_num(math.inf)
    dropped = worth.argsort(dim=1, stable=True)[:, rank, None]
    kept = torch.arange(points.shape[1] - 1, device=points.device)
    return points.take_along_dim((kept + (kept >= dropped))[..., None], dim=1)
