"""The base of all iterative solvers."""

from collections.abc import Callable, Iterator, Set
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchdoa.checks import MAX_ITERATIONS, MAX_LAYERS, Values, integer, number, one_of
from torchdoa.dictionaries import Data, Problem, Samples, row_norms, with_module
from torchdoa.estimates import (
    Estimate,
    Estimator,
    Model,
    Peaks,
    from_coefficients,
    full_precision,
    join,
    updated,
)
from torchdoa.kernels.waiting import compiling, if_compiled, soonest
from torchdoa.modules import carries_derivative, is_readable, real_type
from torchdoa.unrolling._backend import Backend, backends_of, choose_backend
from torchdoa.unrolling._correction import Correction
from torchdoa.unrolling._layer import Inputs, Layer, barely_moved, check_schedules
from torchdoa.unrolling._levels import detection_level, scaled_lam
from torchdoa.unrolling._loop import Progress, stack_trace
from torchdoa.unrolling._refinement import Refinement
from torchdoa.unrolling._request import (
    Request,
    Task,
    check_lam,
    check_packed,
    check_start,
    for_each_sample,
    in_parts,
)
from torchdoa.unrolling._schedule import Learnable, Schedule, check_learnable

Lam = Tensor | float | None
Observer = Callable[[Any], None] | None

# The arguments that act on the grid's peaks, which some solvers do not have.
ON_PEAKS = "correction", "refine", "min_peak"


class Solver(Estimator):
    """An iterative solver with fixed parameters, or the same iterations as trainable layers.

    A new one names its ``schedules`` and writes ``update``. The other hooks (``start``,
    ``settled``, ``solution`` and ``penalty_value``) have defaults that suit the l2,1 problem.

    Args:
        model: a dictionary, or an array to get the solver's usual one.
        lam: the lambda of the objective, for unit-norm columns and the data as given. None derives
            it from each sample. An ``nn.Parameter`` is trained, and acts by its magnitude.
        iterations: the most iterations, or the number of layers. None gives the solver's default.
        tol: a sample stops when its relative change falls to this. 0 runs exactly ``iterations``.
            None gives the solver's default.
        learnable: give each layer trainable factors on the hyperparameters: True for all of them,
            or the names of some.
        backend: ``"torch"``, ``"fused"``, or ``"auto"`` for the fused CPU kernel whenever there is
            one and no gradient is wanted.
        correction: the channels of a small convolutional network in each layer, which learns a
            factor for each grid point: on lambda, or on the powers of ``SBL`` and ``IAA``.
        refine: this many Gauss-Newton steps move the peaks off the grid. They learn ``spread``.
        min_peak: a peak whose sum is under this share of the strongest one's is no source. If that
            leaves fewer than ``num_sources``, the strongest is taken for a merged pair.

    Attributes:
        schedules: the hyperparameters that layers can learn. Each is a ``Schedule`` of that name.
        lam_degree: scaling the data by c calls for c^degree times the lambda: 1 for a norm, 2 for
            a count.
        lam_share: the default lambda passes over atoms whose correlation with the data is under
            this share of the largest, or under what noise would reach.
    """

    schedules: tuple[str, ...] = ()
    other_learnables: ClassVar[tuple[str, ...]] = ()
    lam_degree: ClassVar[int] = 1
    lam_share: ClassVar[float] = 0.1
    default_iterations: ClassVar[int] = 10_000
    default_layers: ClassVar[int] = 16
    default_tol: ClassVar[float] = 1e-6
    # Where only the directions of peaks matter, a method that creeps can stop much earlier.
    coarse_tol: ClassVar[float | None] = None
    # Whether, under the default lambda, the centroid of its atoms is a poor guide to a source.
    rematch: ClassVar[bool] = False
    # The type to iterate in, if not that of the data.
    precision: ClassVar[torch.dtype | None] = None
    # Whether its layers are the same steps for any data, so that ``export`` can write them.
    exports: ClassVar[bool] = True
    # The back ends beside torch that serve this class, and the base that they were written for.
    fused_backends: ClassVar[Set[Backend]] = frozenset()
    _fused_base: ClassVar[type | None] = None

    lam: Lam

    def __init_subclass__(cls, fused: bool | Set[Backend] = False, **kwargs: Any) -> None:
        """``fused`` says that a kernel repeats this class's iteration, or names its back ends."""
        super().__init_subclass__(**kwargs)
        if fused:
            cls._fused_base = cls
            cls.fused_backends = {Backend.KERNEL, *(() if fused is True else fused)}
        cls.fused_backends = backends_of(cls, cls._fused_base, cls.fused_backends)

    def __init__(
        self,
        model: Model,
        *,
        lam: Lam = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: Learnable = False,
        backend: str = "auto",
        correction: int = 0,
        refine: int = 0,
        min_peak: float = 0.0,
    ) -> None:
        super().__init__(model)
        self.correction = integer(correction, "correction", least=0, most=1024)
        self.refine = integer(refine, "refine", least=0, most=100)
        self.min_peak = number(min_peak, "min_peak", zero=True, most=1)
        check_schedules(self.schedules, self)
        names = *self.schedules, *self.other_learnables, *["spread"] * bool(refine)
        self.learnable = check_learnable(learnable, names)
        if iterations is None:
            iterations = self.default_layers if self.learnable else self.default_iterations
        value = None if lam is None else number(lam, "lam", zero=True)
        self.lam = lam if isinstance(lam, nn.Parameter) or carries_derivative(lam) else value
        most = MAX_LAYERS if self.learnable else MAX_ITERATIONS
        self.iterations = integer(iterations, "iterations", most=most)
        if tol is None:
            coarse = lam is None and self.dictionary.points.angular
            tol = (self.coarse_tol if coarse else None) or self.default_tol
        self.tol = number(tol, "tol", zero=True)
        self.backend = one_of(backend, "backend", ("auto", "torch", "fused"))
        layers = self.iterations if self.learnable else None
        for name in self.schedules:
            self.add_module(name, Schedule(layers, learned=self.learns(name)))
        if self.has_fixed_depth:
            self.source_limit()  # It is kept, and a compiler could not count it.
        self.corrector: Correction | None = None
        self.refiner: Refinement | None = None
        if correction:
            self.corrector = Correction(self.dictionary.points, layers, correction)
        if refine:
            self.refiner = Refinement(self.dictionary, refine, learned=self.learns("spread"))

    def forward(
        self,
        data: Data,
        num_sources: int | None = None,
        *,
        init: Estimate | Values | None = None,
        trace: bool = False,
        lam: Values | None = None,
    ) -> Estimate:
        """Estimate the sources in snapshots ``(..., M, L)`` or ``(M,)``, or in a ``Covariance``.

        Args:
            num_sources: report at most this many, the strongest.
            init: a warm start, as an earlier estimate or as coefficients ``(..., N, L)``.
            trace: record the objective and the spectrum after each iteration, on the torch path.
            lam: for this call, a number or one for each sample ``(...)``. It receives gradients.
        """
        samples, shape = self.dictionary.check(data)
        if self.has_fixed_depth and not is_readable(samples.values):
            samples = replace(samples, unread=True)
        request = self._checked_request(samples, shape, num_sources, init, lam, trace)
        recording = torch.is_grad_enabled() and not request.fused
        with compiling() if self.backend == "fused" else nullcontext():
            if request.backend is Backend.SINGLE:
                single = if_compiled(partial(self._solve_one, samples, request, shape))
                if single is not None:
                    return single
            with full_precision(samples), torch.set_grad_enabled(recording):
                return join(list(self._solve_chunks(samples, request)), shape)

    def solve(self, samples: Samples, request: Request) -> Estimate:
        """Return the estimate of a flat batch, which may be empty: pose, iterate, report."""
        task, path = self._pose_task(samples, request), []

        def record(x: Any) -> None:
            path.append(self._describe_solution(task, x))

        x, progress = self._run_task(task, record if request.trace else None)
        estimate = self._report_solution(task, x)
        return updated(estimate, trace=stack_trace(path), **progress._asdict())

    # The iteration, which a new solver writes.

    def start(self, x: Tensor, layer: Layer) -> Any:
        """Return the first state, from a packed X of zeros or of a warm start.

        A state is X, or a named tuple of tensors with X as its field ``x``. Every tensor has the
        batch as its first axis, so that samples can stop one by one.
        """
        return x

    def update(self, state: Any, layer: Layer) -> Any:
        """Return the state after one iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define update(state, layer)")

    def settled(self, before: Any, after: Any, layer: Layer) -> Tensor:
        """Return which samples ``(B,)`` may stop: those with |X+ - X| <= tol |X+|."""
        return barely_moved(self.solution(before), self.solution(after), self.tol)

    def solution(self, state: Any) -> Tensor:
        """Return the packed X of a state."""
        return state if isinstance(state, Tensor) else getattr(state, "x", state[0])

    def penalty_value(self, norms: Tensor, layer: Layer) -> Tensor:
        """Return the objective's penalty ``(B,)`` for row norms ``(B, N)``: lam times their sum."""
        return (layer.lam * norms).sum(1)

    def default_lam(self, problem: Problem) -> Tensor:
        """Return the lambda ``(B,)`` whose threshold is the detection level."""
        level = detection_level(self.dictionary, problem, self.lam_share)
        return level * problem.atoms.typical_norm if self.lam_degree == 1 else level.square() / 2

    def factors(self, problem: Problem) -> dict[str, Any]:
        """Return what layers see as attributes. A list or a vector has an entry for each layer."""
        schedules: dict[str, Any] = {name: getattr(self, name) for name in self.schedules}
        return {
            name: 1.0 if schedule.log_factors is None else schedule(problem.y)
            for name, schedule in schedules.items()
        }

    @property
    def has_fixed_depth(self) -> bool:
        """Whether this is a network, which a compiler can unroll."""
        return bool(self.learnable) or not self.tol

    def learns(self, name: str) -> bool:
        return self.learnable is True or name in (self.learnable or ())

    # The steps of ``solve``, which a family with another model than A X = Y replaces.

    def _pose_task(self, samples: Samples, request: Request) -> Task:
        problem, start = self.dictionary.problem(samples, self.precision), request.start
        x = problem.zeros() if start is None else self.dictionary.pack(problem, start)
        return Task(request, problem, self._all_layers(problem, request), x)

    def _run_layers(self, task: Task, observe: Observer) -> tuple[Any, Progress]:
        """Return the solution, with its gradients. ``observe`` sees it after each iteration."""
        state, progress = self._run_updates(task, observe)
        return self.solution(state), progress

    def _run_kernel(self, task: Task) -> tuple[Any, Progress]:
        """Return the same from the fused kernel, which may overwrite the start."""
        raise NotImplementedError

    def _describe_solution(self, task: Task, x: Any) -> tuple[Tensor, Tensor]:
        """Return the objective ``(B,)`` and the spectrum ``(B, N)``, in the data's units."""
        problem, layers, real = task.problem, task.layers, real_type(task.problem.samples.dtype)
        value = layers.misfit(x) / 2 + self.penalty_value(row_norms(x), layers)
        spectrum = self.dictionary.spectrum(problem, x)
        return (value * problem.scale.square()).to(real), spectrum.to(real)

    def _report_solution(self, task: Task, x: Any) -> Estimate:
        objective, spectrum = self._describe_solution(task, x)
        estimate = from_coefficients(
            self.dictionary,
            task.problem,
            x,
            task.request.num_sources,
            spectrum=spectrum,
            rematch=self.rematch and task.request.lam is None,
            floor=self.min_peak,
            refine=partial(self._refined, task.problem.samples),
        )
        return updated(estimate, objective=objective)

    def _solve_one(self, samples: Samples, request: Request, shape: torch.Size) -> Estimate | None:
        """Return the whole estimate on ``Backend.SINGLE``, or None to leave it to ``solve``."""
        raise NotImplementedError

    # What those steps share.

    def _checked_request(
        self,
        samples: Samples,
        shape: torch.Size,
        num_sources: int | None = None,
        init: Estimate | Values | None = None,
        lam: Values | None = None,
        trace: bool = False,
    ) -> Request:
        num_sources = self.check_count(num_sources)
        start = None if init is None else check_start(init, self.dictionary, samples, shape)
        given = None if lam is None else check_lam(lam, samples, shape)
        if given is None and self.lam is not None:
            given = for_each_sample(self.lam, samples)
        backend = choose_backend(self, samples, start, given, trace)
        return Request(num_sources, start, given, backend, trace)

    def _run_task(self, task: Task, observe: Observer) -> tuple[Any, Progress]:
        in_torch = partial(self._run_layers, task, observe)
        if task.request.backend is Backend.TORCH:
            return in_torch()
        return soonest(partial(self._run_kernel, task), in_torch)

    def _solve_chunks(self, samples: Samples, request: Request) -> Iterator[Estimate]:
        whole = samples.unread and torch.compiler.is_compiling()
        size, as_given = None if whole else self.chunk_size(samples), self._is_as_given(request)
        for model, part, asked in in_parts(self.dictionary, samples, request, size, as_given):
            solver = self if model is self.dictionary else with_module(self, "dictionary", model)
            yield solver.solve(part, asked)

    def _is_as_given(self, request: Request) -> bool:
        """Whether something refers to the data as given, so that dead sensors must stay in it."""
        return request.lam is not None or request.start is not None

    def _lam_for(self, problem: Problem, given: Tensor | None) -> Tensor:
        """Return lambda ``(B,)`` for the unit-norm target."""
        if given is None:
            return self.default_lam(problem)
        return scaled_lam(given, problem, self.lam_degree)

    def _all_layers(self, problem: Problem, request: Request, **constants: Any) -> Layer:
        inputs = Inputs.of(problem, self._lam_for(problem, request.lam), request.lam)
        return Layer(problem.atoms, inputs, self.factors(problem) | constants)

    def _run_updates(self, task: Task, observe: Observer) -> tuple[Any, Progress]:
        """Return the last state."""

        def update(state: Any, layer: Layer) -> Any:
            state = self.update(state, self._corrected(state, layer))
            if not layer.index and isinstance(task.start, Tensor):
                check_packed(self.solution(state), task.start)
            return state

        return task.layers.repeat(
            update,
            self.start(task.start, task.layers.at(0)),
            self.iterations,
            self.settled if self.tol else None,
            factors=task.layers.factors_at,
            observe=None if observe is None else lambda state: observe(self.solution(state)),
        )

    def _corrected(self, state: Any, layer: Layer) -> Layer:
        """Return the layer as the learned correction changes it."""
        if self.corrector is None:
            return layer
        return self.corrector.reweighted(layer, self.solution(state))

    def _refined(self, samples: Samples, peaks: Peaks) -> Peaks:
        return peaks if self.refiner is None else self.refiner(self.dictionary, samples, peaks)
