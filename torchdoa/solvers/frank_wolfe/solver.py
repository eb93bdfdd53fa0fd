"""Sliding Frank-Wolfe: the lasso over continuous angles."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdoa.dictionaries import (
    Data,
    Problem,
    Samples,
    SteeringDictionary,
    root,
    row_norms,
    squared_magnitude,
)
from torchdoa.estimates import Estimate, Peaks, find_peaks, from_peaks, updated
from torchdoa.solvers.frank_wolfe import _blasso, _fused
from torchdoa.solvers.frank_wolfe._atom_search import AtomSearch
from torchdoa.solvers.frank_wolfe._blasso import Measure
from torchdoa.unrolling import (
    AzimuthSolver,
    Observer,
    Progress,
    Request,
    Schedule,
    Task,
    at,
    bridge,
    iterate,
    select,
)

# At lam = 0 every exact fit is optimal. This share of |Y| picks the one of least total size.
_LEAST_LAM = 1e-6


class Decomposition(NamedTuple):
    """Every atom of a solution, strongest first. Shapes are those behind the batch axes."""

    angles: Tensor  # (K,) in degrees, filled up with NaN
    amplitudes: Tensor  # (K, L), the factors on ``array.steering(angles)``, filled up with 0
    lam: Tensor  # (), as given or as derived from the sample


class _State(NamedTuple):
    weights: Tensor  # these three are as in a Measure
    angles: Tensor
    y: Tensor
    candidate: Tensor  # (B,), the angle that correlates best with the residual
    peak: Tensor  # (B,), that correlation
    base_lam: Tensor  # (B, 1), before the layer's factor


class _Solution(NamedTuple):
    angles: Tensor  # (B, K) in degrees, strongest first
    found: Tensor  # (B, K)
    rows: Tensor  # (B, K, C), X in the data's units
    objective: Tensor  # (B,)


class SlidingFrankWolfe(AzimuthSolver, fused=True):
    """Solves the BLASSO: over any number of atoms, at any angles that the grid spans, it minimises

        |Y - sum_k a(angle_k) x_k|^2 / 2 + lam sum_k |x_k|

    with unit-norm responses a and a row x_k of L amplitudes for each. An iteration

    1. selects the angle that maximises |a^H R| for the residual R,
    2. takes the Frank-Wolfe step towards that atom, with an exact line search,
    3. refits the amplitudes on the support,
    4. slides all angles and amplitudes to a local minimum, and merges atoms that meet.

    It stops on the dual certificate: |a^H R| <= (1 + tol) lam at every angle. ``decompose`` gives
    what is needed to check that. ``spectrum`` and ``coefficients`` hold each x_k, in the data's
    units, at its nearest grid point.

    The default lam is a tenth of max |a^H Y| (a fifth for one snapshot), or what noise would reach
    if that is more. Given neither lam nor a count, an atom is reported as a source only if its
    least-squares size reaches that level too.

    Layers learn ``threshold``, a factor on lam, and ``shrinkage``, a factor on lam^2 for strong
    atoms: under 1 it makes the penalty concave. Layer k uses the geometric mean of the first k.

    The arguments are those of ``Solver``.

    >>> import torchdoa as td
    >>> scene = td.simulate(td.ULA(16), [-20.4, 30.3], snapshots=500, snr_db=20, seed=0)
    >>> td.SlidingFrankWolfe(td.ULA(16))(scene.data).angles.round(decimals=1)
    tensor([-20.4000,  30.3000])
    """

    dictionary_types = (SteeringDictionary,)
    schedules = ("threshold", "shrinkage")
    default_iterations = 200
    default_layers = 8
    default_tol = 1e-4
    threshold: Schedule
    shrinkage: Schedule

    @torch.no_grad()
    def decompose(self, data: Data) -> Decomposition:
        """Return all atoms of the solution, even more than the array can identify as sources.

        The residual is ``data - array.steering(angles) @ amplitudes``. A ``Covariance`` gives M
        columns, as for ``Estimate.coefficients``. The result has no gradients.
        """
        samples, shape = self.dictionary.check(data)
        task = self._pose_task(samples, self._checked_request(samples, shape))
        angles, found, rows, _ = self._run_task(task, None)[0]
        width, real = int(found.any(0).sum()), samples.dtype.to_real()
        basis = self.dictionary.basis(samples)
        parts = (
            self.dictionary.points.wrap(angles).masked_fill(~found, math.nan)[:, :width].to(real),
            (rows if basis is None else rows @ basis)[:, :width].to(samples.dtype),
            (task.layers.lam[:, 0].double() * task.layers.scale).to(real),
        )
        return Decomposition(*(part.reshape(shape + part.shape[1:]) for part in parts))

    def _factors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return each layer's threshold and shrinkage: the geometric means of those up to it.

        A layer ends at a minimum, which keeps no trace of earlier factors. Used one by one, they
        would have no gradient but in the last layer.
        """
        logs = torch.stack([self.threshold(like), self.shrinkage(like)]).log()
        threshold, shrinkage = (logs.cumsum(1) / torch.ones_like(logs).cumsum(1)).exp()
        return threshold, shrinkage

    def _sources(self, samples: Samples, peaks: Peaks, lam: Tensor) -> Peaks:
        """Keep the atoms whose least-squares size reaches ``lam`` ``(B,)``, and the noise.

        Shrinking the sources leaves their sidelobes in the residual, where they can add up to an
        atom of their own. Without the shrinkage, that atom all but vanishes.
        """
        dictionary = self.dictionary
        with torch.no_grad():
            columns = dictionary.columns_for(peaks.angles, None) * peaks.found[:, None]
            rows, _ = dictionary.fit(samples, columns)
            gains, found = squared_magnitude(columns).sum(1), peaks.found
            # With fewer snapshots, the estimate of the noise can include a source.
            if samples.nominal_snapshots >= dictionary.sensors:
                noise = dictionary.noise_correlation(samples)
                heard = squared_magnitude(columns.mH @ samples.factor).sum(2)
                found = found & (heard > gains * noise.square()[:, None]).any(1, keepdim=True)
                lam = lam.maximum(noise)
            large = squared_magnitude(rows).sum(2) * gains >= lam.square()[:, None]
        return peaks._replace(found=found & large)

    def _pose_task(self, samples: Samples, request: Request) -> Task:
        problem = self.dictionary.problem(samples)
        layers = self._all_layers(problem, request)
        y = samples.factor / problem.scale[:, None, None]
        floor = layers.lam.double().clamp(min=_LEAST_LAM)
        with torch.no_grad():
            weights, angles = self._start(problem, request.start, floor)
        return Task(
            request, problem, layers, Measure(weights, angles, y, floor, torch.ones_like(floor))
        )

    def _run_kernel(self, task: Task) -> tuple[_Solution, Progress]:
        schedule = bridge.side_by_side(*self._factors(task.start.lam))
        stopping = self._entry_level, self.iterations, self.tol
        search = AtomSearch.of(self.dictionary)
        measure, progress = _fused.run(search, task.start, schedule, *stopping)
        return self._conclude(task, *measure[:2], progress.iterations), progress

    def _run_layers(self, task: Task, observe: Observer) -> tuple[_Solution, Progress]:
        visited: list[tuple[Tensor, Tensor]] = []
        with torch.no_grad():
            measure, progress = self._iterate(
                Measure(*(part.detach() for part in task.start)),
                (lambda state: visited.append(state[:2])) if observe else None,
            )
        if observe is not None:
            for done, atoms in enumerate(visited, 1):
                observe(self._conclude(task, *atoms, progress.iterations.clamp(max=done)))
        return self._conclude(task, *measure[:2], progress.iterations), progress

    def _conclude(
        self, task: Task, weights: Tensor, angles: Tensor, iterations: Tensor
    ) -> _Solution:
        """Fit the atoms that the iterations reached, with the gradients of that optimum."""
        search, manifold = AtomSearch.of(self.dictionary), self.dictionary.array.manifold()
        lam, scale = task.layers.lam[:, 0].double(), task.layers.scale
        thresholds, shrinkages = self._factors(lam)
        layer = (iterations[:, None] - 1).clamp(max=len(thresholds) - 1)
        y, floor = task.start.y, task.start.lam
        measure = Measure(weights, angles, y, floor * thresholds[layer], shrinkages[layer])
        measure = _strongest_first(measure, spare=0)
        if torch.is_grad_enabled():
            measure = _blasso.attach_gradients(manifold, search, measure)
        fitted, degrees = _blasso.fit(manifold, measure), measure.angles.rad2deg()
        gains = root(squared_magnitude(manifold.response(degrees)).sum(1))
        units = scale[:, None] / torch.where(gains > 0, gains, 1)
        objective = _blasso.objective(fitted, lam) * scale.square()
        rows = fitted.amplitudes * units[..., None]
        return _Solution(degrees, measure.weights > 0, rows, objective)

    def _describe_solution(self, task: Task, solution: _Solution) -> tuple[Tensor, Tensor]:
        samples, grid = task.problem.samples, self.dictionary.points
        powers, real = (
            squared_magnitude(solution.rows).sum(2) / samples.weight,
            samples.dtype.to_real(),
        )
        spectrum = powers.new_zeros(len(samples), len(grid))
        spectrum = spectrum.scatter_add(1, grid.nearest(solution.angles), powers)
        return solution.objective.to(real), spectrum.to(real)

    def _report_solution(self, task: Task, solution: _Solution) -> Estimate:
        dictionary, samples = self.dictionary, task.problem.samples
        (angles, found, rows, _), num_sources = solution, task.request.num_sources
        objective, spectrum = self._describe_solution(task, solution)
        point, wanted = dictionary.points.nearest(angles), num_sources or dictionary.max_sources
        peaks = Peaks(found[:, :wanted], point[:, :wanted], angles[:, :wanted], None)
        if task.request.lam is None and num_sources is None:
            lam = task.layers.lam[:, 0].double()
            lowest = self._factors(lam)[0].min().clamp(max=1)
            peaks = self._sources(samples, peaks, lam * lowest * task.layers.scale)
        support: Any = partial(tuple, (found.nonzero()[:, 0], point[found], rows[found]))
        estimate = from_peaks(
            dictionary, samples, peaks, num_sources, spectrum=spectrum, support=support
        )
        return updated(estimate, objective=objective)

    def _start(self, problem: Problem, start: Tensor | None, lam: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights and angles of a warm start, followed by empty slots."""
        search = AtomSearch.of(self.dictionary)
        weights = angles = lam[:, :0]
        if start is not None:
            grid, heights = self.dictionary.points, row_norms(self.dictionary.pack(problem, start))
            peaks = find_peaks(heights, grid, 2 * self.dictionary.sensors, sparse=True)
            weights = heights.gather(1, peaks.point) * peaks.found / lam
            angles = search.enter(peaks.angles.deg2rad())
        # Solutions of more than 4 M atoms do not occur short of a lam near 0.
        spare = 0, min(self.iterations, 4 * self.dictionary.sensors)
        filler = float(search.points[0])
        return nn.functional.pad(weights, spare), nn.functional.pad(angles, spare, value=filler)

    def _iterate(self, measure: Measure, observe: Observer) -> tuple[Measure, Progress]:
        search = AtomSearch.of(self.dictionary)
        thresholds, shrinkages = self._factors(measure.lam)
        # The most that an atom already in can reach after a layer. Admitting less would split it.
        levels = thresholds * shrinkages.clamp(min=1).sqrt()
        slots = measure.weights.shape[1]

        def update(state: _State, k: int) -> tuple[_State, Tensor | None]:
            lam = state.base_lam * at(thresholds, k)
            shrinkage = at(shrinkages, k).expand_as(lam)
            measure = _strongest_first(Measure(*state[:3], lam, shrinkage), spare=1)
            before, level = (state.base_lam[:, 0] * at(levels, j) for j in (max(k - 1, 0), k))
            wanted = state.peak > before.maximum(level) * self._entry_level
            wanted &= measure.weights[:, -1] == 0
            measure = _blasso.add_atom(search.manifold, measure, state.candidate, wanted)
            measure, _ = _blasso.minimise(search, measure, slide=False)
            measure, at_rest = _slide_and_merge(search, measure)
            candidate, peak = search.select(_blasso.fit(search.manifold, measure).residual)
            used = measure.weights.shape[1]
            weights = nn.functional.pad(measure.weights, (0, slots - used))
            angles = torch.cat([measure.angles, state.angles[:, used:]], dim=1)
            state = _State(weights, angles, state.y, candidate, peak, state.base_lam)
            return state, at_rest & (peak <= level * (1 + self.tol)) if self.tol else None

        candidate, peak = search.select(measure.y)
        # A warm start slides into place before it takes in another atom.
        start = _State(*measure[:3], candidate, peak * ~measure.weights.any(1), measure.lam)
        state, progress = iterate(update, start, self.iterations, observe)
        return measure._replace(weights=state.weights, angles=state.angles), progress

    @property
    def _entry_level(self) -> float:
        """The |a^H R| / lam that admits an atom. Those already in reach 1, up to rounding."""
        return 1 + (self.tol or 1e-6)


def _slide_and_merge(search: AtomSearch, measure: Measure) -> tuple[Measure, Tensor]:
    """Slide, and again wherever two atoms merge. Also return which samples have come to rest."""
    measure, at_rest = _blasso.minimise(search, measure, slide=True)
    measure, merged = _blasso.merge(search, measure)
    if merged.any():
        again, at_rest[merged] = _slide_and_merge(search, select(measure, merged))
        measure.weights[merged], measure.angles[merged] = again.weights, again.angles
    return measure, at_rest


def _strongest_first(measure: Measure, spare: int) -> Measure:
    """Sort the atoms by weight, and keep ``spare`` slots beyond the largest count."""
    weights, order = measure.weights.sort(dim=1, descending=True, stable=True)
    width = max(int(weights.any(0).sum()) + spare, 1)
    angles = measure.angles.gather(1, order[:, :width])
    return measure._replace(weights=weights[:, :width], angles=angles)
