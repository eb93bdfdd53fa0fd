"""What all iterative solvers share."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchdoa.checks import MAX_ITERATIONS, MAX_LAYERS, Values, as_tensor, integer, number, one_of
from torchdoa.dictionaries import Data, Problem, Samples, SpatialDictionary, row_norms, with_module
from torchdoa.estimates import (
    Estimate,
    Estimator,
    Model,
    Trace,
    from_coefficients,
    full_precision,
    join,
)
from torchdoa.penalties import Penalty
from torchdoa.unrolling._loop import Progress
from torchdoa.unrolling._schedule import Schedule

# Sees the state of the whole batch after each iteration: anything with a packed ``x``.
Observer = Callable[[Any], None]


class Request(NamedTuple):
    """What one call asks of a solver, for a flat batch."""

    num_sources: int | None
    start: Tensor | None  # (B, N, L), coefficients in the data's units
    lam: Tensor | None  # (B,) in double precision, for the data as given; None for the default
    fused: bool
    trace: bool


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

    default_iterations: ClassVar[int] = 10_000
    default_layers: ClassVar[int] = 16
    default_tol: ClassVar[float] = 1e-6
    # Where only the directions of peaks matter, a method that creeps can stop much earlier.
    coarse_tol: ClassVar[float | None] = None
    # The attributes that hold a Schedule.
    schedules: ClassVar[tuple[str, ...]] = ()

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
            iterations = self.default_layers if learnable else self.default_iterations
        self.lam = None if lam is None else number(lam, "lam", zero=True)
        most = MAX_LAYERS if learnable else MAX_ITERATIONS
        self.iterations = integer(iterations, "iterations", most=most)
        if tol is None:
            coarse = lam is None and self.dictionary.points.angular
            tol = (self.coarse_tol if coarse else None) or self.default_tol
        self.tol = number(tol, "tol", zero=True)
        self.learnable = bool(learnable)
        self.backend = one_of(backend, "backend", ("auto", "torch", "fused"))
        for name in self.schedules:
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
        samples, shape = self.dictionary.check(data)
        num_sources = self.check_count(num_sources)
        start = None if init is None else self._check_start(init, samples, shape)
        inputs = [samples.values, start, *self.parameters(), *self.buffers()]
        gradient = torch.is_grad_enabled() and any(
            t is not None and t.requires_grad for t in inputs
        )
        fused = self.use_fused(samples, gradient, trace)
        size = self.chunk_size(samples)
        chunks = samples.split(size)
        starts = [None] * len(chunks) if start is None else start.split(size)
        with full_precision(samples), torch.set_grad_enabled(gradient):
            parts = [
                solver.solve(
                    part,
                    Request(
                        num_sources,
                        begin,
                        None if self.lam is None else part.energy.new_full((len(part),), self.lam),
                        fused,
                        trace,
                    ),
                )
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
            solver = self if mask.all() else with_module(self, "dictionary", model.of_sensors(kept))
            yield solver, samples.of_sensors(slice(end - length, end), kept)

    def solve(self, samples: Samples, request: Request) -> Estimate:
        """Return the estimate of a flat batch, which may be empty."""
        raise NotImplementedError

    def _check_start(self, init: Estimate | Values, samples: Samples, shape: torch.Size) -> Tensor:
        """Return a warm start with a flat batch axis, ``(B, N, L)``."""
        start = init.coefficients if isinstance(init, Estimate) else as_tensor(init, "init")
        start = start[:, None] if start.ndim == 1 else start
        wanted = len(self.dictionary.grid), self.dictionary.width(samples)
        if start.shape not in (wanted, shape + wanted) or not start.isfinite().all():
            raise ValueError(
                f"init must be finite coefficients of shape {(*shape, *wanted)}, grid points by "
                f"snapshots; it has shape {tuple(start.shape)}"
            )
        return start.to(samples.values.device).expand(shape + wanted).reshape(-1, *wanted)

    def use_fused(self, samples: Samples, gradient: bool, trace: bool) -> bool:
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
            return self.default_lam(problem)
        # A lambda this large already gives X = 0, and a larger one could overflow.
        return (self.lam / problem.scale**degree).clamp(max=1e15).to(problem.y.dtype)

    def default_lam(self, problem: Problem) -> Tensor:
        raise NotImplementedError

    def detection_level(self, problem: Problem, share: float) -> Tensor:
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
        noise = (self.dictionary.noise_correlation(samples) / problem.scale).to(peak.dtype)
        return noise.clamp(min=share * peak, max=0.8 * peak)


class GridSolver(Solver):
    """A solver of min |A X - Y|^2 / 2 + penalty(X) over the rows of a grid.

    Subclasses see unit-norm targets and packed coefficients (see ``Atoms``), and a lambda ``(B,)``
    to match.
    """

    # Scaling the data by c calls for c^degree times the lambda: 1 for a norm, 2 for a count.
    lam_degree: ClassVar[int] = 2
    # Whether, under the default lambda, the centroid of its atoms is a poor guide to a source.
    rematch: ClassVar[bool] = False
    # The type to iterate in, if not that of the data.
    precision: ClassVar[torch.dtype | None] = None

    def _penalty(self, problem: Problem, lam: Tensor) -> Penalty:
        """Return the penalty of the objective, for a lambda ``(B, 1)``."""
        raise NotImplementedError

    def run_torch(
        self, problem: Problem, lam: Tensor, x: Tensor, observe: Observer | None
    ) -> tuple[Tensor, Progress]:
        raise NotImplementedError

    def run_fused(self, problem: Problem, lam: Tensor, x: Tensor) -> tuple[Tensor, Progress]:
        raise NotImplementedError

    def solve(self, samples: Samples, request: Request) -> Estimate:
        num_sources, start, _, fused, trace = request
        problem = self.dictionary.problem(samples, self.precision)
        lam = self._lam(problem, self.lam_degree)
        x = problem.zeros() if start is None else self.dictionary.pack(problem, start)
        path: list[tuple[Tensor, Tensor]] = []

        def record(state: Any) -> None:
            spectrum = self.dictionary.spectrum(problem, state.x).to(samples.dtype.to_real())
            path.append((self._objective(problem, lam, state.x), spectrum))

        if fused:
            x, progress = self.run_fused(problem, lam, x)
        else:
            x, progress = self.run_torch(problem, lam, x, record if trace else None)
        rematch = self.rematch and self.lam is None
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
