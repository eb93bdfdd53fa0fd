"""The module: its settings, and the estimate that it makes of a path."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa.arrays import Manifold
from torchdoa.checks import number
from torchdoa.dictionaries import Samples, SteeringDictionary, squared_magnitude
from torchdoa.estimates import Estimate, Model, find_peaks, passes_on, updated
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
from torchdoa.unrolling import (
    ON_PEAKS,
    Observer,
    Progress,
    Request,
    Schedule,
    Solver,
)

# These load Numba, so they are imported on first use.
if TYPE_CHECKING:
    from torchdoa.kernels.sliding.describe import Diagnostics
    from torchdoa.solvers.sliding_l0._fused import FusedSearch
    from torchdoa.solvers.sliding_l0._path import Path, Search

FALSE_ALARM = 0.003
DYNAMIC_RANGE_DB = 20.0


class _Task(NamedTuple):
    """The search poses no linear problem."""

    request: Request
    samples: Samples


class _Found(NamedTuple):
    sources: Sources
    # (B, N): zeros that have the spectrum's gradient under a smooth choice of count
    count_gradient: Tensor | None = None


class SlidingL0(Solver, fused=True):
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

    @passes_on(Solver, but=ON_PEAKS)
    def __init__(
        self,
        model: Model,
        *,
        false_alarm: float = FALSE_ALARM,
        dynamic_range_db: float = DYNAMIC_RANGE_DB,
        **settings: Any,
    ) -> None:
        super().__init__(model, **settings)
        self.dictionary.require_own_response(type(self).__name__)
        self.false_alarm = number(false_alarm, "false_alarm", most=0.5)
        self.dynamic_range_db = number(dynamic_range_db, "dynamic_range_db", most=300)

    def find(
        self,
        samples: Samples,
        num_sources: int | None,
        *,
        factor: np.ndarray | None = None,
        lam: np.ndarray | None = None,
        start: Tensor | None = None,
        prepared: "FusedSearch | None" = None,
        least_peak: float = 0.0,
    ) -> tuple[Sources, "Diagnostics"]:
        """Run the kernel and return NumPy arrays, for estimators that build on this one.

        Args:
            factor: F, ``(B, M, C)`` complex128, to search in place of the samples' own.
            lam, start: as in a ``Request``.
            prepared: ``prepared()``, if the caller knows that the geometry is still the same.
            least_peak: give up at an atom that takes less than this many even shares of the
                residual, unless the eigenvalues show further sources.
        """
        refuse_tracing("a fused kernel")
        search = prepared or self.prepared()
        y = samples.host_factor if factor is None else factor
        plan = self._plan(search.region, y.shape[1], samples, num_sources)
        if least_peak:
            plan = plan._replace(rules=plan.rules._replace(least_peak=least_peak))
        eigenvalues, seeds = np.zeros((len(y), 0)), np.zeros((len(y), 0, 3))
        if plan.reads_eigenvalues:
            gram = samples.host_gram if factor is None else y.conj().swapaxes(1, 2) @ y
            eigenvalues = np.linalg.eigvalsh(gram)
        if start is not None:
            index = self._seeds(start, len(y), plan.depth).numpy()
            seeds = np.where(index[..., None] < 0, np.nan, search.region.starts.numpy()[index])
        sources, checks = search.run(plan, y, _unit_lam(lam, y), eigenvalues, seeds)
        self._complete(plan, sources.iterations, sources.converged)
        return sources, checks

    def prepared(self) -> "FusedSearch":
        """Return the kernel's tables for the present geometry."""
        return self.dictionary.derived("sliding kernel", self._prepare_kernel)

    def report(
        self, samples: Samples, sources: Sources, num_sources: int | None, **fields: Numbers
    ) -> Estimate:
        """Return the estimate of what ``find`` gave, with any further ``fields`` of its own."""
        return _report.report(self.dictionary, samples, sources, num_sources, fields)

    def chunk_size(self, samples: Samples) -> int:
        # No X is held, and longer runs of the kernel keep its threads busier.
        return 4 * super().chunk_size(samples)

    def _pose_task(self, samples: Samples, request: Request) -> Any:
        return _Task(request, samples)

    def _run_kernel(self, task: Any) -> tuple[_Found, Progress]:
        request, samples = task
        lam = None if request.lam is None else on_host(request.lam)
        found, _ = self.find(samples, request.num_sources, lam=lam, start=request.start)
        return _Found(found), Progress(*map(torch.from_numpy, (found.iterations, found.converged)))

    def _run_layers(self, task: Any, observe: Observer) -> tuple[_Found, Progress]:
        request, samples = task
        energy = torch.where(samples.energy > 0, samples.energy, 1)
        y = samples.factor / energy.sqrt()[:, None, None]
        search = self._prepare_torch(samples, request, self.dictionary.array.manifold())
        sources, steps = partial(search.sources, y, energy), list[Sources]()
        record = (lambda path: steps.append(sources(path, path.chosen))) if observe else None
        seeds = self._seeds(request.start, len(y), search.plan.depth)
        path, progress = search.run(y.detach(), seeds, record)
        self._complete(search.plan, *progress)
        found = sources(path, path.chosen)._replace(**progress._asdict())
        if observe is not None:
            for step in steps + steps[-1:] * (0 if self.tol else self.iterations - len(steps)):
                observe(_Found(step))
        gradient = None
        if (torch.is_grad_enabled() and self.learnable) or carries_derivative(request.lam):
            gradient = self._count_gradient(task, search, path, partial(sources, path))
        return _Found(found, gradient), progress

    def _describe_solution(self, task: Any, found: _Found) -> tuple[Tensor, Tensor]:
        estimate = self._report_solution(task, found)
        assert estimate.objective is not None
        return estimate.objective, estimate.spectrum

    def _report_solution(self, task: Any, found: _Found) -> Estimate:
        (request, samples), (sources, gradient) = task, found
        in_numpy = request.lam is not None and library(sources.residual) is np
        objective = _objective(sources, on_host(request.lam) if in_numpy else request.lam)
        estimate = self.report(samples, sources, request.num_sources, objective=objective)
        if gradient is None:
            return estimate
        return updated(estimate, spectrum=estimate.spectrum + gradient)

    def _count_gradient(
        self, task: _Task, search: "Search", path: "Path", fit: Callable[[Tensor], Sources]
    ) -> Tensor:
        """Return ``_Found.count_gradient``. ``fit`` gives the path's fits of some sizes."""
        (request, samples), depth, lam = task, search.plan.depth, task.request.lam
        least = self._pass_marks(depth)[:, None].repeat(1, len(samples), 1)
        if lam is not None and carries_derivative(lam):
            # An atom's significance is inversely proportional to lam.
            least[0] *= 1 + ((lam - lam.detach()) / lam.detach().clamp(min=1e-300))[:, None]
        chances = _count.chances(search.decide(path, depth)[0], least, bool(request.num_sources))
        reached = (path.weakest > 0) & path.cost.isfinite()
        with torch.no_grad():
            fits = (fit(size * reached[:, size]) for size in range(depth + 1))
            spectra = torch.stack([self.report(samples, f, None).spectrum for f in fits], dim=1)
        change = (chances - chances.detach()).to(spectra.dtype) * reached
        return (change[:, None] @ spectra)[:, 0]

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
        plan = self._plan(region, len(atoms), samples, request.num_sources)
        eigenvalues = np.zeros((len(samples), 0))
        if plan.reads_eigenvalues:
            eigenvalues = on_host(samples.eigenvalues.flip(1))
        priors = Priors(_unit_lam(request.lam, samples.factor), eigenvalues)
        return Search(Fitter(manifold, region), atoms, plan, priors)

    def _plan(
        self, region: Region, sensors: int, samples: Samples, num_sources: int | None
    ) -> Plan:
        plan = _count.make_plan(
            sensors=sensors,
            axes=len(region.axes),
            looks=region.looks,
            snapshots=samples.snapshots,
            dtype=samples.dtype,
            is_covariance=samples.is_covariance,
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

    def _complete(self, plan: Plan, iterations: Numbers, converged: Numbers) -> None:
        """Count in the iterations past the identifiable count, which have nothing to add."""
        if self.tol == 0:
            iterations[:] = self.iterations
        if plan.depth < self.iterations:
            converged[:] = True


def _unit_lam(lam: Numbers, factor: Numbers) -> np.ndarray:
    """Return lambda ``(B,)`` for data scaled to unit norm, or -1 for none."""
    if lam is None:
        return np.array([-1.0] * len(factor))
    energy = on_host((abs(factor) ** 2).sum((1, 2)))
    return on_host(lam) / np.where(energy > 0, energy, 1)


def _objective(sources: Sources, lam: Numbers) -> Numbers:
    return sources.residual / 2 + (0.0 if lam is None else lam * sources.count)
