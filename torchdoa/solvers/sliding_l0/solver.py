"""The module: its settings, and the estimate that it makes of a path."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdoa.arrays import directions_of, unit_vectors
from torchdoa.checks import number
from torchdoa.dictionaries import Atoms, Samples, SteeringDictionary, squared_magnitude
from torchdoa.estimates import Estimate, Model, Peaks, find_peaks, from_peaks
from torchdoa.solvers.sliding_l0 import _count, _fused
from torchdoa.solvers.sliding_l0._path import Path, Search
from torchdoa.solvers.sliding_l0._region import Region
from torchdoa.solvers.sliding_l0._sources import Sources, arc_per_degree, from_path
from torchdoa.unrolling import Request, Schedule, Solver, stack_trace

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
        lam: float | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: bool = False,
        backend: str = "auto",
        false_alarm: float = FALSE_ALARM,
        dynamic_range_db: float = DYNAMIC_RANGE_DB,
    ) -> None:
        super().__init__(
            model, lam=lam, iterations=iterations, tol=tol, learnable=learnable, backend=backend
        )
        self.false_alarm = number(false_alarm, "false_alarm", most=0.5)
        self.dynamic_range_db = number(dynamic_range_db, "dynamic_range_db", most=300)

    def solve(self, samples: Samples, request: Request) -> Estimate:
        num_sources, start, given, fused, trace = request
        energy = torch.where(samples.energy > 0, samples.energy, 1)
        y = samples.factor / energy.sqrt()[:, None, None]
        lam = torch.full_like(energy, -1) if given is None else (given / energy).detach()
        with torch.no_grad():
            atoms = self.dictionary.atoms(torch.complex128, y.device)
            search = self._search(atoms, samples, num_sources)
            seeds = self._seeds(start, len(y), search.rules.excess.shape[1] - 1)
            hints = _count.eigenvalue_hints(samples, search.rules)
        steps: list[tuple[Tensor, Tensor]] = []

        def report(path: Path, sizes: Tensor, wanted: int | None = None) -> Estimate:
            manifold = self.dictionary.array.manifold()
            sources = from_path(manifold, search.region, y, path, sizes, search.rules.terms)
            return self._report(samples, energy, sources, given, wanted)

        def record(path: Path) -> None:
            step = report(path, path.chosen)
            assert step.objective is not None
            steps.append((step.objective, step.spectrum))

        if fused:
            sources, progress = _fused.run(search, atoms, y, lam, hints, seeds)
            estimate = self._report(samples, energy, sources, given, num_sources)
        else:
            with torch.no_grad():
                path, progress = search.run(
                    y.detach(), lam, hints, seeds, record if trace else None
                )
            estimate = report(path, path.chosen, num_sources)
            if torch.is_grad_enabled() and self.learnable:
                surrogate = self._surrogate(search, path, report)
                estimate = replace(estimate, spectrum=estimate.spectrum + surrogate)

        iterations, converged = progress
        if self.tol == 0:
            # Iterations past the identifiable count have nothing to add.
            iterations = torch.full_like(iterations, self.iterations)
            steps += steps[-1:] * (self.iterations - len(steps))
        if seeds.shape[1] < self.iterations:
            converged = torch.ones_like(converged)
        return replace(
            estimate, iterations=iterations, converged=converged, trace=stack_trace(steps)
        )

    def chunk_size(self, samples: Samples) -> int:
        # No X is held, and longer runs of the kernel keep its threads busier.
        return 4 * super().chunk_size(samples)

    def _search(self, atoms: Atoms, samples: Samples, num_sources: int | None) -> Search:
        if "region" not in atoms.derived:
            region = Region.of(self.dictionary.points, atoms.matrix)
            atoms.derived["region"] = region, self.dictionary.array.manifold()
        region, manifold = atoms.derived["region"]
        sensors, snapshots = self.dictionary.sensors, samples.snapshots
        # An atom takes one direction, and each of its angles half a degree of freedom.
        columns = samples.nominal_snapshots
        identifiable = min(int(2 * sensors * columns / (2 * columns + region.axes)), sensors - 1)
        depth = min(self.iterations, identifiable, (num_sources or sensors) + 1)
        excess, caution = _count.thresholds(
            sensors, snapshots, depth, region.axes, region.looks, self.false_alarm
        )
        precision = torch.finfo(samples.dtype).eps
        rules = _count.Rules(
            excess=torch.from_numpy(excess).to(atoms.matrix.device),
            caution=torch.from_numpy(caution).to(atoms.matrix.device),
            factors=self._factors(region.starts, depth),
            sensors=sensors,
            snapshots=columns,
            terms=min(max(3, math.isqrt(columns) // 2), 200),
            floor=10 ** (-self.dynamic_range_db / 10),
            rounding=max(1e-14, precision if samples.is_covariance else 100 * precision**2),
            wanted=num_sources or 0,
        )
        return Search(manifold, atoms.matrix, region, rules, self.tol)

    def _factors(self, like: Tensor, depth: int) -> Tensor:
        """Return the learned factors ``(2, depth + 1)`` on the tests of atom k, from k = 0."""
        factors = like.new_ones(2, depth + 1)
        if self.learnable:
            factors[:, 1:] = torch.stack([self.threshold(like), self.floor(like)])[:, :depth]
        return factors

    def _seeds(self, start: Tensor | None, batch: int, depth: int) -> Tensor:
        """Return the grid points ``(B, depth)`` of a warm start's peaks, and -1 for none."""
        seeds = torch.full((batch, depth), -1, device=self.dictionary.grid.device)
        if start is not None:
            heights = squared_magnitude(start).sum(2).sqrt()
            peaks = find_peaks(heights, self.dictionary.points, depth, sparse=True)
            seeds[:, : peaks.point.shape[1]] = peaks.point.where(peaks.found, -1)
        return seeds

    def _report(
        self,
        samples: Samples,
        energy: Tensor,
        sources: Sources,
        lam: Tensor | None,
        num_sources: int | None,
    ) -> Estimate:
        grid, real = self.dictionary.points, samples.dtype.to_real()
        count, (_, width, axes) = sources.number.double(), sources.variances.shape
        left = self.dictionary.sensors - count
        snapshots = samples.snapshots or sources.snapshots.clamp(min=1)
        # The share of the residual's degrees of freedom that fitting the angles has not used up.
        unspent = (1 - count / left * (axes / 2 / snapshots)).clamp(min=0.01)
        errors = (sources.variances / (snapshots * unspent)[:, None, None]).sqrt().rad2deg()

        angles, elevations = sources.points[..., 0], None
        if axes == 2:
            errors = errors / arc_per_degree(sources.points.detach())
            elevations = sources.points[..., 1]
        if grid.facing is not None:
            angles, elevations = _in_front(angles, elevations, grid.facing)
        found = torch.arange(width, device=count.device) < count[:, None]
        peaks = Peaks(found, grid.nearest(angles, elevations), angles, elevations)
        rows = sources.rows * energy.sqrt()[:, None, None]
        residual = sources.cost * energy
        noise = residual / (samples.weight * left * unspent)
        fitted = squared_magnitude(rows).sum(2) / samples.weight
        # A source that was asked for may be no stronger than its noise. It keeps some power.
        fit = rows, (fitted - noise[:, None] * sources.noise_gains).maximum(0.1 * fitted)
        errors = errors.nan_to_num(180.0).clamp(max=180)
        names = "standard_errors", "elevation_errors"
        named: dict[str, Any] = dict(zip(names, errors.unbind(2), strict=False))
        return replace(
            from_peaks(self.dictionary, samples, peaks, num_sources, fit=fit, **named),
            objective=(residual / 2 + (0.0 if lam is None else lam) * count).to(real),
            noise_power=noise.to(real),
        )

    def _surrogate(
        self, search: Search, path: Path, report: Callable[[Path, Tensor], Estimate]
    ) -> Tensor:
        """Return zeros ``(B, N)`` with the spectrum's gradient under a smooth choice of count."""
        depth = path.seeds.shape[1]
        rules = search.rules._replace(factors=self._factors(path.lam, depth))
        chances = _count.select(path.records, path.lam, path.hints[:, 0], rules, depth)[1]
        reached = (path.records[..., _count.WEAKEST] > 0) & path.records[
            ..., _count.COST
        ].isfinite()
        with torch.no_grad():
            spectra = [report(path, size * reached[:, size]).spectrum for size in range(depth + 1)]
        change = (chances - chances.detach()).to(spectra[0].dtype) * reached
        return (change[:, None] @ torch.stack(spectra, dim=1))[:, 0]


def _in_front(
    angles: Tensor, elevations: Tensor | None, facing: list[float]
) -> tuple[Tensor, Tensor]:
    """Mirror the directions that have slid behind a tilted planar array."""
    vectors, normal = unit_vectors(angles, elevations), angles.new_tensor(facing)
    return directions_of(vectors - 2 * (vectors @ normal).clamp(max=0)[..., None] * normal)
