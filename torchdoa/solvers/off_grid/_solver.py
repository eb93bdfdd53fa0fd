"""What ASPG and LFBF share: the scaled problem, its objective, and its off-grid angles."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa.dictionaries import CovarianceDictionary, Grid, Problem, Samples, row_norms
from torchdoa.estimates import Estimate, Peaks, find_peaks, from_peaks
from torchdoa.solvers.off_grid._taylor import TaylorModel, taylor_model
from torchdoa.unrolling import AzimuthSolver, Observer, Progress, Request, stack_trace

# A squared change this small is rounding error on a unit-norm target. Where the optimum is x = 0,
# it is all that there is, and never falls relative to x.
_ROUNDING = 1e-30


class Solution(NamedTuple):
    x: Tensor  # (B, 2, N): s and p
    # These methods only approach zero off the support, but their dual variables tell it exactly.
    support: Tensor  # (B, N)
    progress: Progress


class OffGridSolver(AzimuthSolver):
    """A solver of min |y - A s - B p|^2 / 2 + lam sum_n |(s_n, p_n)| with |p_n| <= r_n s_n.

    Subclasses see double-precision targets y ``(B, D)`` of norm at most 1, and a lambda ``(B, 1)``
    to match.
    """

    dictionary_types = (CovarianceDictionary,)
    dictionary: CovarianceDictionary

    def run_torch(
        self, model: TaylorModel, y: Tensor, lam: Tensor, x: Tensor, observe: Observer | None
    ) -> Solution:
        raise NotImplementedError

    def run_fused(self, model: TaylorModel, y: Tensor, lam: Tensor, x: Tensor) -> Solution:
        raise NotImplementedError

    def default_lam(self, problem: Problem) -> Tensor:
        return self.detection_level(problem, 0.1)

    def solve(self, samples: Samples, request: Request) -> Estimate:
        num_sources, start, _, fused, trace = request
        dictionary, real = self.dictionary, samples.dtype.to_real()
        model = taylor_model(dictionary)
        problem, unreachable = model.problem(dictionary.observed(samples), samples)
        y, lam = problem.target[..., 0], self._lam(problem, 1)[:, None]
        s = problem.zeros() if start is None else dictionary.pack(problem, start).double().relu()
        x = torch.cat([s, torch.zeros_like(s)], dim=1)
        path: list[tuple[Tensor, Tensor]] = []

        def describe(x: Tensor) -> tuple[Tensor, Tensor]:
            misfit = model.residual(x, y).square().sum(1) + unreachable
            objective = (misfit / 2 + (lam * row_norms(x)).sum(1)) * problem.scale.square()
            return objective.to(real), dictionary.spectrum(problem, x).to(real)

        if fused:
            x, support, progress = self.run_fused(model, y, lam, x)
        else:
            record = (lambda x: path.append(describe(x))) if trace else None
            x, support, progress = self.run_torch(model, y, lam, x, record)
        objective, spectrum = describe(x)
        wanted = num_sources or dictionary.max_sources
        peaks = _off_grid_peaks(x * support[:, None], model, dictionary.points, wanted)
        return replace(
            from_peaks(dictionary, samples, peaks, num_sources, spectrum=spectrum),
            objective=objective,
            iterations=progress.iterations,
            converged=progress.converged,
            trace=stack_trace(path),
            build_coefficients=partial(torch.clone, spectrum[..., None]),
        )

    def _run_kernel(
        self, name: str, model: TaylorModel, y: Tensor, lam: Tensor, x: Tensor, *arguments: Any
    ) -> Solution:
        """Run a kernel of ``kernels.off_grid`` from ``x``, which it overwrites."""
        from torchdoa.kernels import off_grid, runtime
        from torchdoa.kernels.linear import products

        size, _, points = x.shape
        results = np.zeros((size, points), bool), np.zeros(size, np.int64), np.zeros(size, bool)
        inputs = y.contiguous().numpy(), lam[:, 0].contiguous().numpy(), x.contiguous().numpy()
        batch = off_grid.Batch(*inputs, *results, self.iterations, self.tol, _ROUNDING)
        padded = products.pad_operator(model.operator.numpy(), 2)

        def solve(start: int, stop: int) -> None:
            workspace = off_grid.workspace(*padded, model.reach.numpy())
            getattr(off_grid, name)(start, stop, workspace, batch, *arguments)

        runtime.run_batch(solve, size, torch.get_num_threads())
        support, iterations, converged = map(torch.from_numpy, results)
        return Solution(torch.from_numpy(batch.x), support, Progress(iterations, converged))


def has_settled(x: Tensor, change: Tensor, tol: float) -> Tensor | None:
    """Return which samples have |change| <= tol |x|, or None if ``tol`` is 0."""
    if tol == 0:
        return None
    allowed = tol**2 * x.detach().square().sum((1, 2)) + _ROUNDING
    return change.detach().square().sum((1, 2)) <= allowed


def onto_balls(x: Tensor, radius: Tensor) -> Tensor:
    """Project each pair of ``x`` ``(B, 2, N)`` onto the disc of ``radius`` ``(B, 1)``."""
    norms = row_norms(x)
    outside = norms > radius
    return x * torch.where(outside, radius / torch.where(outside, norms, 1), 1)[:, None]


def _off_grid_peaks(x: Tensor, model: TaylorModel, grid: Grid, wanted: int) -> Peaks:
    """Find the peaks of the powers, and move each by the mean offset of its atoms."""
    powers, moments = (x / model.atoms.gains).unbind(1)
    found, point, angles, _ = find_peaks(powers, grid, len(grid), sparse=True)
    if found.shape[1]:
        distance = grid.difference(grid.angles[:, None], angles.detach()[:, None]).abs()
        owner = distance.masked_fill(~found[:, None], math.inf).argmin(2)
        mass = torch.zeros_like(angles).scatter_add(1, owner, powers)
        moment = torch.zeros_like(angles).scatter_add(1, owner, moments * model.degrees)
        angles = angles + moment / torch.where(mass > 0, mass, 1)
    return Peaks(found[:, :wanted], point[:, :wanted], angles[:, :wanted], None)
