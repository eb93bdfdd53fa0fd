"""What ASPG and LFBF share: the scaled problem, its objective, and its off-grid angles."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdoa.dictionaries import CovarianceDictionary, Grid, Samples
from torchdoa.estimates import Estimate, Peaks, find_peaks, from_peaks, updated
from torchdoa.modules import real_type
from torchdoa.solvers.off_grid._taylor import TaylorModel, taylor_model
from torchdoa.unrolling import AzimuthSolver, Layer, Observer, Progress, Request, Task, row_norms

# A squared change this small is rounding error on a unit-norm target. Where the optimum is x = 0,
# it is all that there is, and never falls relative to x.
ROUNDING = 1e-30


class Solution(NamedTuple):
    x: Tensor  # (B, 2, N): s and p
    # These methods only approach zero off the support, but their dual variables tell it exactly.
    support: Tensor  # (B, N)


class OffGridSolver(AzimuthSolver):
    """A solver of min |y - A s - B p|^2 / 2 + lam sum_n |(s_n, p_n)| with |p_n| <= r_n s_n.

    Its layers have the ``TaylorModel`` as ``model``, and double targets of norm at most 1.
    """

    dictionary_types = (CovarianceDictionary,)
    dictionary: CovarianceDictionary

    def support(self, state: Any, layers: Layer) -> Tensor:
        """Return which atoms ``(B, N)`` are in the solution."""
        raise NotImplementedError

    def _pose_task(self, samples: Samples, request: Request) -> Task:
        dictionary, start = self.dictionary, request.start
        model = taylor_model(dictionary)
        problem, unreachable = model.problem(dictionary.observed(samples), samples)
        layers = self._all_layers(problem, request, model=model)
        s = problem.zeros() if start is None else dictionary.pack(problem, start).double().relu()
        x = torch.cat([s, torch.zeros_like(s)], dim=1)
        return Task(request, problem, layers, x, unreachable)

    def _run_layers(self, task: Task, observe: Observer) -> tuple[Solution, Progress]:
        state, progress = self._run_updates(task, observe)
        return Solution(self.solution(state), self.support(state, task.layers)), progress

    def _describe_solution(self, task: Task, x: Tensor) -> tuple[Tensor, Tensor]:
        problem, layers, real = task.problem, task.layers, real_type(task.problem.samples.dtype)
        misfit = layers.model.residual(x, layers.y).square().sum(1) + task.unreachable
        objective = (misfit / 2 + self.penalty_value(row_norms(x), layers)) * problem.scale**2
        return objective.to(real), self.dictionary.spectrum(problem, x).to(real)

    def _report_solution(self, task: Task, solution: Solution) -> Estimate:
        dictionary, samples, (x, support) = self.dictionary, task.problem.samples, solution
        objective, spectrum = self._describe_solution(task, x)
        num_sources, model = task.request.num_sources, task.layers.model
        wanted = num_sources or dictionary.max_sources
        # Uncounted, there are still no more peaks than the covariance has entries.
        most = dictionary.sensors**2 if samples.unread else None
        peaks = _off_grid_peaks(x * support[:, None], model, dictionary.points, wanted, most)
        return updated(
            from_peaks(dictionary, samples, peaks, num_sources, spectrum=spectrum),
            objective=objective,
            build_coefficients=partial(torch.clone, spectrum[..., None]),
        )


def has_settled(x: Tensor, change: Tensor, tol: float) -> Tensor:
    """Return which samples have |change| <= tol |x|."""
    allowed = tol**2 * x.detach().square().sum((1, 2)) + ROUNDING
    return change.detach().square().sum((1, 2)) <= allowed


def onto_balls(x: Tensor, radius: Tensor) -> Tensor:
    """Project each pair of ``x`` ``(B, 2, N)`` onto the disc of ``radius`` ``(B, 1)``."""
    norms = row_norms(x)
    outside = norms > radius
    return x * torch.where(outside, radius / torch.where(outside, norms, 1), 1)[:, None]


def _off_grid_peaks(
    x: Tensor, model: TaylorModel, grid: Grid, wanted: int, most: int | None
) -> Peaks:
    """Find the peaks of the powers, and move each by the mean offset of its atoms."""
    powers, moments = (x / model.atoms.gains).unbind(1)
    found, point, angles, _ = find_peaks(
        powers, grid, most or len(grid), sparse=True, fill=bool(most)
    )
    if found.shape[1]:
        distance = grid.difference(grid.angles[:, None], angles.detach()[:, None]).abs()
        owner = distance.masked_fill(~found[:, None], math.inf).argmin(2)
        mass = torch.zeros_like(angles).scatter_add(1, owner, powers)
        moment = torch.zeros_like(angles).scatter_add(1, owner, moments * model.degrees)
        angles = angles + moment / torch.where(mass > 0, mass, 1)
    return Peaks(found[:, :wanted], point[:, :wanted], angles[:, :wanted], None)
