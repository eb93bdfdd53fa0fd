"""The module: its settings, and the estimate that it makes of a path."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchdoa.arrays import Manifold
from torchdoa.checks import number
from torchdoa.dictionaries import Samples, SteeringDictionary, squared_magnitude
from torchdoa.estimates import Estimate, Model, find_peaks, updated
from torchdoa.modules import carries_derivative, refuse_tracing
from torchdoa.solvers.sliding_l0 import _count, _report
from torchdoa.solvers.sliding_l0._count import Plan
from torchdoa.solvers.sliding_l0._fit import Fitter
from torchdoa.solvers.sliding_l0._region import Region
from torchdoa.solvers.sliding_l0._sources import (
    Numbers,
    Sources,
    library,
    on_host,
)
from torchdoa.unrolling import Lam, Learnable, Request, Schedule, Solver, stack_trace

# These load Numba, so they are imported on first use.
if TYPE_CHECKING:
    from torchdoa.kernels.sliding.describe import Diagnostics
    from torchdoa.solvers.sliding_l0._fused import FusedSearch
    from torchdoa.solvers.sliding_l0._path import Path, Search

FALSE_ALARM = 0.003
DYNAMIC_RANGE_DB = 20.0


class SlidingL0(Solver):
    """The maximum-likelihood fit of plane waves at continuous angles, with their number tested.

    Minimises |Y - A(angles) S|^2 / 2 for 1, 2, ... atoms. Each iteration adds the grid atom that
    most reduces the residual (or splits one in two), slides all angles together by Newton's method,
    offers the weakest atoms a new place, and checks whether dropping one improves the smaller fits.

    The count is the largest whose last atom removes more of the residual than white noise would,
    and whose sources all lie within the dynamic range and do not cancel each other. Neither test
    needs the noise level. With ``num_sources``, only atoms that fail both are left out. With
    ``lam``, the count minimises the objective plus lam per source instead.

    On a dictionary with ``ranges`` the atoms are spherical waves, and their ranges slide too. A
    source whose curvature noise might explain is then fitted again as a plane wave, and has an
    infinite range.

    The estimate has ``noise_power`` and ``standard_errors``, and ``powers`` is net of the noise.
    Its angles are differentiable in the data and the geometry. Layer k learns ``threshold`` and
    ``floor``, the two tests of the k-th atom, from a loss on the spectrum.

    Args:
        iterations: the most atoms.
        tol: a slide ends when a step promises less than this share of the residual.
        false_alarm: the chance that noise is reported as one more source.
        dynamic_range_db: how far below the strongest source another may lie. Errors in the array's
            calibration look like weak sources, so raise it only as far as the array deserves.

    The other arguments are those of ``Solver``.
    """

    dictionary_types = (SteeringDictionary,)
    default_iterations = 64
    schedules = ("threshold", "floor")
    dictionary: SteeringDictionary
    threshold: Schedule
    floor: Schedule

    def __init__(
        self,
        model: Model,
        *,
        lam: Lam = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: Learnable = False,
        backend: str = "auto",
        false_alarm: float = FALSE_ALARM,
        dynamic_range_db: float = DYNAMIC_RANGE_DB,
    ) -> None:
        super().__init__(
            model, lam=lam, iterations=iterations, tol=tol, learnable=learnable, backend=backend
        )
        self.dictionary.require_own_response(type(self).__name__)
        self.false_alarm = number(false_alarm, "false_alarm", most=0.5)
        self.dynamic_range_db = number(dynamic_range_db, "dynamic_range_db", most=300)

    def solve(self, samples: Samples, request: Request) -> Estimate:
        if not request.fused:
            return self._solve_in_torch(samples, request)
        lam = None if request.lam is None else on_host(request.lam)
        found, _ = self.find(samples, request.num_sources, lam=lam, start=request.start)
        return self.report(samples, found, request.num_sources, objective=_objective(found, lam))

    def find(
        self,
        samples: Samples,
        num_sources: int | None,
        *,
        factor: np.ndarray | None = None,
        lam: np.ndarray | None = None,
        start: Tensor | None = None,
        prepared: "FusedSearch | None" = None,
    ) -> tuple[Sources, "Diagnostics"]:
        """Run the kernel and return NumPy arrays, for estimators that build on this one.

        Args:
            factor: F, ``(B, M, C)`` complex128, to search in place of the samples' own.
            lam, start: as in a ``Request``.
            prepared: ``prepared()``, if the caller knows that the geometry is still the same.
        """
        refuse_tracing("a fused kernel")
        search = prepared or self.prepared()
        plan = self._plan(search.region, samples, num_sources)
        y = on_host(samples.factor) if factor is None else factor
        eigenvalues, seeds = np.zeros((len(y), 0)), np.zeros((len(y), 0, 3))
        if plan.reads_eigenvalues:
            gram = on_host(samples.gram) if factor is None else y.conj().swapaxes(1, 2) @ y
            eigenvalues = np.linalg.eigvalsh(gram)
        if start is not None:
            index = self._seeds(start, len(y), plan.depth).numpy()
            seeds = np.where(index[..., None] < 0, np.nan, search.region.starts.numpy()[index])
        sources, checks = search.run(plan, y, _unit_lam(lam, y), eigenvalues, seeds)
        return self._with_progress(sources, plan, sources.iterations, sources.converged), checks

    def prepared(self) -> "FusedSearch":
        """Return the kernel's tables for the present geometry."""
        return self.dictionary.derived("sliding kernel", self._prepare_kernel)

    def report(
        self,
        samples: Samples,
        sources: Sources,
        num_sources: int | None,
        shape: tuple[int, ...] | None = None,
        **fields: Numbers,
    ) -> Estimate:
        """Return the estimate of what ``find`` gave, with any further ``fields`` of its own."""
        usual = {"iterations": sources.iterations, "converged": sources.converged}
        if "objective" not in fields:
            usual["objective"] = _objective(sources, None)
        return _report.report(
            self.dictionary, samples, sources, num_sources, shape, **usual | fields
        )

    def chunk_size(self, samples: Samples) -> int:
        # No X is held, and longer runs of the kernel keep its threads busier.
        return 4 * super().chunk_size(samples)

    def _solve_in_torch(self, samples: Samples, request: Request) -> Estimate:
        energy = torch.where(samples.energy > 0, samples.energy, 1)
        y = samples.factor / energy.sqrt()[:, None, None]
        search = self._prepare_torch(samples, request, self.dictionary.array.manifold())
        plan, steps = search.plan, list[tuple[Tensor, Tensor]]()
        sources = partial(search.sources, y, energy)

        def report(found: Sources, wanted: int | None = None) -> Estimate:
            return self.report(samples, found, wanted, objective=_objective(found, request.lam))

        def record(path: "Path") -> None:
            step = report(sources(path, path.chosen))
            assert step.objective is not None
            steps.append((step.objective, step.spectrum))

        seeds = self._seeds(request.start, len(y), plan.depth)
        path, progress = search.run(y.detach(), seeds, record if request.trace else None)
        found = self._with_progress(sources(path, path.chosen), plan, *progress)
        estimate = report(found, request.num_sources)
        if self.tol == 0:
            steps += steps[-1:] * (self.iterations - len(steps))
        lam = request.lam if carries_derivative(request.lam) else None
        if not ((torch.is_grad_enabled() and self.learnable) or lam is not None):
            return updated(estimate, trace=stack_trace(steps))

        # Add zeros that have the spectrum's gradient under a smooth choice of count.
        stages = search.decide(path, plan.depth)[0]
        least = self._pass_marks(plan.depth)[:, None].repeat(1, len(y), 1)
        if lam is not None:
            # An atom's significance is inversely proportional to lam.
            least[0] *= 1 + ((lam - lam.detach()) / lam.detach().clamp(min=1e-300))[:, None]
        chances = _count.chances(stages, least, bool(request.num_sources))
        reached = (path.weakest > 0) & path.cost.isfinite()
        with torch.no_grad():
            sizes = (size * reached[:, size] for size in range(plan.depth + 1))
            spectra = torch.stack([report(sources(path, size)).spectrum for size in sizes], dim=1)
        change = (chances - chances.detach()).to(spectra.dtype) * reached
        spectrum = estimate.spectrum + (change[:, None] @ spectra)[:, 0]
        return updated(estimate, spectrum=spectrum, trace=stack_trace(steps))

    @torch.no_grad()
    def _region(self) -> Region:
        array = self.dictionary.array
        return Region.of(self.dictionary.points, array.manifold(), array.wavelength)

    @torch.no_grad()
    def _prepare_kernel(self) -> "FusedSearch":
        from torchdoa.solvers.sliding_l0._fused import FusedSearch

        model = self.dictionary
        manifold = Manifold._make(None if t is None else t.cpu() for t in model.array.manifold())
        return FusedSearch(manifold, self._region().cpu(), model.points.join_ends)

    @torch.no_grad()
    def _prepare_torch(self, samples: Samples, request: Request, manifold: Manifold) -> "Search":
        from torchdoa.kernels.sliding.count import Priors
        from torchdoa.solvers.sliding_l0._path import Search

        atoms = self.dictionary.atoms(torch.complex128, samples.values.device).matrix
        region = self.dictionary.derived("sliding region", self._region)
        plan = self._plan(region, samples, request.num_sources)
        eigenvalues = np.zeros((len(samples), 0))
        if plan.reads_eigenvalues:
            eigenvalues = on_host(samples.eigenvalues.flip(1))
        priors = Priors(_unit_lam(request.lam, samples.factor), eigenvalues)
        return Search(Fitter(manifold, region), atoms, plan, priors)

    def _plan(self, region: Region, samples: Samples, num_sources: int | None) -> Plan:
        plan = _count.make_plan(
            sensors=self.dictionary.sensors,
            axes=len(region.axes),
            looks=region.looks,
            snapshots=samples.snapshots,
            rounding=_count.rounding_error(samples.dtype, samples.is_covariance),
            wanted=num_sources,
            iterations=self.iterations,
            tol=self.tol,
            false_alarm=self.false_alarm,
            dynamic_range_db=self.dynamic_range_db,
        )
        if not self.learnable:
            return plan
        significance, strength = np.ascontiguousarray(on_host(self._pass_marks(plan.depth)))
        rules = plan.rules._replace(least_significance=significance, least_strength=strength)
        return plan._replace(rules=rules)

    def _pass_marks(self, depth: int) -> Tensor:
        """Return the learned significance and strength ``(2, depth + 1)`` that atom k needs."""
        marks = self.dictionary.grid.new_ones(2, depth + 1, dtype=torch.float64)
        if self.learnable:
            marks[:, 1:] = torch.stack([self.threshold(marks), self.floor(marks)])[:, :depth]
        return marks

    def _seeds(self, start: Tensor | None, batch: int, depth: int) -> Tensor:
        """Return the grid points ``(B, depth)`` of a warm start's peaks, and -1 for none."""
        seeds = torch.full((batch, depth), -1, device=self.dictionary.grid.device)
        if start is not None:
            heights = squared_magnitude(start.detach()).sum(2).sqrt()
            peaks = find_peaks(heights, self.dictionary.points, depth, sparse=True)
            seeds[:, : peaks.point.shape[1]] = peaks.point.where(peaks.found, -1)
        return seeds

    def _with_progress(
        self, sources: Sources, plan: Plan, iterations: Numbers, converged: Numbers
    ) -> Sources:
        # Iterations past the identifiable count have nothing to add.
        if self.tol == 0:
            iterations = library(iterations).full_like(iterations, self.iterations)
        converged = converged | (plan.depth < self.iterations)
        return sources._replace(iterations=iterations, converged=converged)


def _unit_lam(lam: Numbers, factor: Numbers) -> np.ndarray:
    """Return lambda ``(B,)`` for data scaled to unit norm, or -1 for none."""
    if lam is None:
        return np.zeros(len(factor)) - 1
    energy = on_host((abs(factor) ** 2).sum((1, 2)))
    return on_host(lam) / np.where(energy > 0, energy, 1)


def _objective(sources: Sources, lam: Numbers) -> Numbers:
    return sources.residual / 2 + (0.0 if lam is None else lam * sources.count)
