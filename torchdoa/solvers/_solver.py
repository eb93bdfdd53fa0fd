"""What all iterative solvers share."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdoa._checks import MAX_ITERATIONS, MAX_LAYERS, Values, as_tensor, integer, number, one_of
from torchdoa.dictionaries._problem import Problem, row_norms
from torchdoa.dictionaries._samples import Data, Samples
from torchdoa.dictionaries._spatial import SpatialDictionary, with_module
from torchdoa.estimates._report import from_coefficients
from torchdoa.estimates.estimate import Estimate, Trace, join
from torchdoa.penalties import Penalty
from torchdoa.solvers._estimator import Estimator, Model, full_precision
from torchdoa.solvers._loop import Progress
from torchdoa.solvers._schedule import Schedule

# Sees the state of the whole batch after each iteration: anything with a packed ``x``.
Observer = Callable[[Any], None]


class Solver(Estimator):
    """An iterative solver with fixed parameters, or the same iterations as trainable layers.

    Args:
        model: a dictionary, or an array to get the solver's usual one.
        lam: the lambda of the objective, for unit-norm columns and the data as given. None derives
            it from each sample.
        iterations: the most iterations, or the number of layers. None gives the solver's default.
        tol: a sample stops when its relative change falls to this. 0 runs exactly ``iterations``.
            None gives the solver's default.
        learnable: give each layer trainable factors on the hyperparameters.
        backend: ``"torch"``, ``"fused"``, or ``"auto"`` for the fused CPU kernel whenever no
            gradient is wanted.
    """

    _default_iterations: ClassVar[int] = 10_000
    _default_layers: ClassVar[int] = 16
    _default_tol: ClassVar[float] = 1e-6
    # Where only the directions of peaks matter, a method that creeps can stop much earlier.
    _coarse_tol: ClassVar[float | None] = None
    # The attributes that hold a Schedule.
    _schedules: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        model: Model,
        *,
        lam: float | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(model)
        if iterations is None:
            iterations = self._default_layers if learnable else self._default_iterations
        self.lam = None if lam is None else number(lam, "lam", zero=True)
        most = MAX_LAYERS if learnable else MAX_ITERATIONS
        self.iterations = integer(iterations, "iterations", most=most)
        if tol is None:
            coarse = lam is None and self.dictionary.points.angular
            tol = (self._coarse_tol if coarse else None) or self._default_tol
        self.tol = number(tol, "tol", zero=True)
        self.learnable = bool(learnable)
        self.backend = one_of(backend, "backend", ("auto", "torch", "fused"))
        for name in self._schedules:
            self.add_module(name, Schedule(self.iterations if learnable else None))

    def forward(
        self,
        data: Data,
        num_sources: int | None = None,
        *,
        init: Estimate | Values | None = None,
        trace: bool = False,
    ) -> Estimate:
        """Estimate the sources in snapshots ``(..., M, L)`` or ``(M,)``, or in a ``Covariance``.

        Args:
            num_sources: report at most this many, the strongest.
            init: a warm start, as an earlier estimate or as coefficients ``(..., N, L)``.
            trace: record the objective and the spectrum after each iteration, on the torch path.
        """
        samples, shape = self.dictionary._check(data)
        num_sources = self._check_count(num_sources)
        start = None if init is None else self._check_start(init, samples, shape)
        inputs = [samples.values, start, *self.parameters(), *self.buffers()]
        gradient = torch.is_grad_enabled() and any(
            t is not None and t.requires_grad for t in inputs
        )
        fused = self._use_fused(samples, gradient, trace)
        size = self._chunk_size(samples)
        chunks = samples.split(size)
        starts = [None] * len(chunks) if start is None else start.split(size)
        with full_precision(samples), torch.set_grad_enabled(gradient):
            parts = [
                solver._solve(part, num_sources, begin, fused=fused, trace=trace)
                for chunk, begin in zip(chunks, starts, strict=True)
                for solver, part in self._on_live_sensors(chunk, warm=begin is not None)
            ]
            return join(parts, shape)

    def _on_live_sensors(
        self, samples: Samples, *, warm: bool
    ) -> Iterator[tuple["Solver", Samples]]:
        """Yield runs of samples, each without its dead sensors, and a solver to match.

        A row of zeros is no plane wave, and takes several ghost sources to fit. A given lam or a
        warm start is for the data as given, so then all sensors stay.
        """
        model, as_given = self.dictionary, warm or self.lam is not None
        if as_given or not isinstance(model, SpatialDictionary) or samples.live.all():
            yield self, samples
            return
        live = samples.live | (samples.live.sum(1, keepdim=True) < 2)
        masks, lengths = live.unique_consecutive(dim=0, return_counts=True)
        for mask, length, end in zip(masks, lengths, lengths.cumsum(0), strict=True):
            kept = mask.nonzero()[:, 0].tolist()
            solver = (
                self if mask.all() else with_module(self, "dictionary", model._of_sensors(kept))
            )
            yield solver, samples.of_sensors(slice(end - length, end), kept)

    def _solve(
        self,
        samples: Samples,
        num_sources: int | None,
        start: Tensor | None,
        *,
        fused: bool,
        trace: bool,
    ) -> Estimate:
        """Return the estimate of a flat batch, which may be empty."""
        raise NotImplementedError

    def _check_start(self, init: Estimate | Values, samples: Samples, shape: torch.Size) -> Tensor:
        """Return a warm start with a flat batch axis, ``(B, N, L)``."""
        start = init.coefficients if isinstance(init, Estimate) else as_tensor(init, "init")
        start = start[:, None] if start.ndim == 1 else start
        wanted = len(self.dictionary.grid), self.dictionary._width(samples)
        if start.shape not in (wanted, shape + wanted) or not start.isfinite().all():
            raise ValueError(
                f"init must be finite coefficients of shape {(*shape, *wanted)}, grid points by "
                f"snapshots; it has shape {tuple(start.shape)}"
            )
        return start.to(samples.values.device).expand(shape + wanted).reshape(-1, *wanted)

    def _use_fused(self, samples: Samples, gradient: bool, trace: bool) -> bool:
        if self.backend == "torch":
            return False
        if gradient:
            obstacle = "gives no gradients: call it under torch.no_grad()"
        elif not samples.values.is_cpu:
            obstacle = "runs on the CPU only: move the data there"
        elif trace:
            obstacle = "records no trace: leave out trace=True"
        else:
            return True
        if self.backend == "fused":
            raise ValueError(f"the fused back end {obstacle}, or use backend='auto'")
        return False

    def _lam(self, problem: Problem, degree: int) -> Tensor:
        """Return lambda ``(B,)`` for the unit-norm target; it scales as the data to ``degree``."""
        if self.lam is None:
            return self._default_lam(problem)
        # A lambda this large already gives X = 0, and a larger one could overflow.
        return (self.lam / problem.scale**degree).clamp(max=1e15).to(problem.y.dtype)

    def _default_lam(self, problem: Problem) -> Tensor:
        raise NotImplementedError

    def _detection_level(self, problem: Problem, share: float) -> Tensor:
        """Return the correlation |a^H Y| ``(B,)`` below which an atom is no source.

        That is ``share`` of the largest correlation, to pass over its sidelobes and model error,
        or what noise would reach if that is more. One snapshot does not show its noise level, so
        there the share is at least 0.2. The level stays low enough to admit the strongest atom.
        """
        atoms, samples = problem.atoms, problem.samples
        correlations = row_norms(atoms.correlate(problem.y))
        peak = (correlations / atoms.norms).amax(1)
        if samples.snapshots == 1:
            return peak * max(share, 0.2)
        noise = (self.dictionary._noise_correlation(samples) / problem.scale).to(peak.dtype)
        return noise.clamp(min=share * peak, max=0.8 * peak)


class GridSolver(Solver):
    """A solver of min |A X - Y|^2 / 2 + penalty(X) over the rows of a grid.

    Subclasses see unit-norm targets and packed coefficients (see ``Atoms``), and a lambda ``(B,)``
    to match.
    """

    # Scaling the data by c calls for c^degree times the lambda: 1 for a norm, 2 for a count.
    _lam_degree: ClassVar[int] = 2
    # Whether, under the default lambda, the centroid of its atoms is a poor guide to a source.
    _rematch: ClassVar[bool] = False
    # The type to iterate in, if not that of the data.
    _precision: ClassVar[torch.dtype | None] = None

    def _penalty(self, problem: Problem, lam: Tensor) -> Penalty:
        """Return the penalty of the objective, for a lambda ``(B, 1)``."""
        raise NotImplementedError

    def _run_torch(
        self, problem: Problem, lam: Tensor, x: Tensor, observe: Observer | None
    ) -> tuple[Tensor, Progress]:
        raise NotImplementedError

    def _run_fused(self, problem: Problem, lam: Tensor, x: Tensor) -> tuple[Tensor, Progress]:
        raise NotImplementedError

    def _solve(
        self,
        samples: Samples,
        num_sources: int | None,
        start: Tensor | None,
        *,
        fused: bool,
        trace: bool,
    ) -> Estimate:
        problem = self.dictionary._problem(samples, self._precision)
        lam = self._lam(problem, self._lam_degree)
        x = problem.zeros() if start is None else self.dictionary._pack(problem, start)
        path: list[tuple[Tensor, Tensor]] = []

        def record(state: Any) -> None:
            spectrum = self.dictionary._spectrum(problem, state.x).to(samples.dtype.to_real())
            path.append((self._objective(problem, lam, state.x), spectrum))

        if fused:
            x, progress = self._run_fused(problem, lam, x)
        else:
            x, progress = self._run_torch(problem, lam, x, record if trace else None)
        rematch = self._rematch and self.lam is None
        return replace(
            from_coefficients(self.dictionary, problem, x, num_sources, rematch=rematch),
            objective=self._objective(problem, lam, x),
            iterations=progress.iterations,
            converged=progress.converged,
            trace=stack_trace(path),
        )

    def _objective(self, problem: Problem, lam: Tensor, x: Tensor) -> Tensor:
        misfit = problem.atoms.residual(x, problem.y).square().sum((1, 2)) / 2
        value = misfit + self._penalty(problem, lam[:, None]).value(row_norms(x))
        return (value * problem.scale.square()).to(problem.samples.dtype.to_real())


def stack_trace(path: list[tuple[Tensor, Tensor]]) -> Trace | None:
    """Turn (objective, spectrum) pairs, one per iteration, into a trace."""
    if not path:
        return None
    return Trace(*(torch.stack(steps, dim=1) for steps in zip(*path, strict=True)))
