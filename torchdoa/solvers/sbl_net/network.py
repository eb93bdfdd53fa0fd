"""Sparse Bayesian learning, unrolled into a network for any array."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from torchdoa.arrays import directions_of, unit_vectors
from torchdoa.checks import integer, number
from torchdoa.dictionaries import (
    Data,
    Dictionary,
    Samples,
    SteeringDictionary,
    state_of,
    with_module,
)
from torchdoa.estimates import Doubt, Estimate, Model, Peaks, from_peaks, updated
from torchdoa.modules import carries_derivative, is_readable, real_type
from torchdoa.solvers.sbl_net._decisions import Count, Trust, Verdict
from torchdoa.solvers.sbl_net._first_look import FirstLook
from torchdoa.solvers.sbl_net._mesh import Mesh
from torchdoa.solvers.sbl_net._mesh_layer import MeshLayer
from torchdoa.solvers.sbl_net._proposal import Proposal
from torchdoa.solvers.sbl_net._readout import audited, cost, powers_and_noise
from torchdoa.solvers.sbl_net._scans import Scanner
from torchdoa.solvers.sbl_net._source_layer import SourceLayer
from torchdoa.solvers.sbl_net._state import Candidates, Evidence, Spectrum
from torchdoa.unrolling import Backend, Inputs, Layer, Request, Solver, Task

State = Spectrum | Candidates

NETWORK_FALSE_ALARM = 0.01
# Training has no more sources than this in a scene.
MOST_SOURCES = 16
_MOST_LAYERS = 64
# A chunk's work takes about this many bytes. Less would pay for more calls, and more for memory.
_CHUNK_BYTES = 2**25


class SBLNet(Solver):
    """A network that lowers SBL's cost, log det S + tr(S^-1 R), with S = A diag(p) A^H + noise.

    The first half of the layers rescales the powers p on a mesh of directions. The others take
    Newton steps in the directions and powers of a few candidates, and the last two do so for those
    that were counted. In each, a small network sets the steps from numbers that mean the same on
    every array, so no weight depends on the array, the grid or the number of snapshots.

    A new one is untrained: ``td.pretrained`` gives one that is ready to call. Its estimates have
    ``standard_errors``, ``probabilities``, ``noise_power`` and ``reliable``.

    Args:
        model: an array, or a ``SteeringDictionary`` without ranges. The grid says where to search,
            and holds the ``spectrum``. Its step does not change the result.
        iterations: the number of layers.
        false_alarm: the chance that noise is reported as one more source.
        max_sources: the most that it can report. None gives as many as the array can identify,
            which on a sparse one is more than its sensors, up to 16.
    """

    dictionary_types: ClassVar[tuple[type[Dictionary], ...]] = (SteeringDictionary,)
    dictionary: SteeringDictionary

    def __init__(
        self,
        model: Model,
        *,
        iterations: int = 10,
        false_alarm: float = NETWORK_FALSE_ALARM,
        max_sources: int | None = None,
    ) -> None:
        layers = integer(iterations, "iterations", least=4, most=_MOST_LAYERS)
        self._limit = 0  # The base asks for the limit before there is a mesh.
        super().__init__(model, iterations=layers, tol=0, learnable=True)
        self.false_alarm = number(false_alarm, "false_alarm", most=0.5)
        self._look_at(self.dictionary, None, max_sources)
        self.on_mesh, self.counted_after = layers // 2, max(layers - 3, layers // 2)
        self.first_look, self.proposal = FirstLook(), Proposal()
        self.layers = nn.ModuleList(
            MeshLayer() if index < self.on_mesh else SourceLayer() for index in range(layers)
        )
        self.count, self.verdict = Count(), Verdict()

    def for_dictionary(
        self,
        dictionary: SteeringDictionary,
        *,
        mesh: Mesh | None = None,
        max_sources: int | None = None,
    ) -> "SBLNet":
        """Return a twin that shares these weights, on another array or grid."""
        twin = with_module(self, "dictionary", self.check_model(dictionary))
        twin._look_at(dictionary, mesh, max_sources)  # noqa: SLF001
        return twin

    def source_limit(self) -> int:
        return self._limit

    def start(self, x: None, layer: Layer) -> Spectrum:  # type: ignore[override]
        return self.first_look(layer.evidence)

    def update(self, state: State, layer: Layer) -> State:
        evidence = layer.evidence
        if layer.index == self.on_mesh:
            state = self.proposal(state, evidence)
        state = self.layers[layer.index](state, evidence)
        if layer.index == self.counted_after:
            state = self.count(state, evidence, layer.false_alarm)
            if layer.false_alarm is not None and is_readable(state.kept):
                # One that was dropped stays, as the layers have always seen one.
                state = state.narrowed(1 + int(max([1, *state.kept.sum(1).tolist()])))
        return state

    def solution(self, state: State) -> State:  # type: ignore[override]
        return state

    def unrolled(self, data: Data, told: Tensor) -> tuple[Evidence, list[State], Trust]:
        """Return what a loss needs: the state after each layer, with a fixed bar for the count.

        ``told`` ``(B,)`` holds each sample's number of sources, or 0 where that is not given.
        """
        samples, _ = self.dictionary.check(data)
        path: list[State] = []
        task = self._task(samples, Request(None, None, None, Backend.TORCH, True), told, None)
        state, _ = self._run_layers(task, path.append)
        return task.layers.evidence, path, self.verdict(state, task.layers.evidence)

    def proposed(self, data: Data, num_sources: int | None) -> list[Tensor]:
        """Return the places ``(K, 1 or 2)`` of each sample's sources, and nothing else."""
        samples, _ = self.dictionary.check(data)
        request = Request(num_sources, None, None, Backend.TORCH, True)
        tasks = (self._pose_task(part, request) for part in samples.split(self.chunk_size(samples)))
        states = (self._run_layers(task, None)[0] for task in tasks)
        return [row[kept > 0] for s in states for row, kept in zip(s.places, s.kept, strict=True)]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dictionary!r}, {self.extra_repr()})"

    def chunk_size(self, samples: Samples) -> int:
        _, sensors, snapshots = samples.values.shape
        scans = 0 if Scanner.has_table(sensors, len(self.mesh)) else 48 * sensors
        work = len(self.mesh) * (800 + scans) + 32 * sensors * (snapshots + 4 * sensors)
        return max(1, _CHUNK_BYTES * (1 if samples.values.is_cpu else 16) // work)

    def _look_at(self, dictionary: SteeringDictionary, mesh: Mesh | None, most: int | None) -> None:
        name = type(self).__name__
        dictionary.require_own_response(name)
        if dictionary.ranges is not None:
            raise ValueError(
                f"{name} knows far sources only: leave out the ranges, or use estimate"
            )
        self.mesh = Mesh(dictionary) if mesh is None else mesh
        identifiable = self.mesh.identifiable
        if most is not None:
            integer(most, "max_sources", most=identifiable)
        self.max_sources, self._limit = most, most or min(identifiable, MOST_SOURCES)

    def _evidence(self, samples: Samples, told: Tensor) -> Evidence:
        dictionary, mesh = self.dictionary, self.mesh
        manifold = dictionary.array.manifold()

        def build() -> Scanner:
            return Scanner(manifold.response(*mesh.places.double().unbind(1)))

        moves = any(map(carries_derivative, state_of(dictionary)))
        scanner = build() if moves else dictionary.derived((mesh, mesh.places.device), build)
        # Single precision costs no accuracy, but would spoil a check of the derivatives in double.
        exact = moves or carries_derivative(samples.values)
        real = self.proposal.describe.weight.dtype
        real = torch.promote_types(real, real_type(samples.dtype)) if exact else real
        return self.first_look.evidence(samples, manifold, mesh, scanner, told, self._limit, real)

    def _pose_task(self, samples: Samples, request: Request) -> Task:
        if request.lam is not None or request.start is not None:
            raise ValueError(f"{type(self).__name__} takes neither lam nor init: leave them out")
        told = torch.full_like(samples.energy, request.num_sources or 0, dtype=torch.long)
        return self._task(samples, request, told, self.false_alarm)

    def _task(
        self, samples: Samples, request: Request, told: Tensor, false_alarm: float | None
    ) -> Task:
        problem = self.dictionary.problem(samples)
        factors = {"evidence": self._evidence(samples, told), "false_alarm": false_alarm}
        layers = Layer(problem.atoms, Inputs.of(problem, problem.scale, None), factors)
        return Task(request, problem, layers, None)

    def _describe_solution(self, task: Task, state: State) -> tuple[Tensor, Tensor]:
        if isinstance(state, Candidates):
            found = self._report_solution(task, state)
            return found.objective, found.spectrum  # type: ignore[return-value]
        scanner, powers = task.layers.evidence.scanner, state.powers.exp()
        points = self._nearest_points(self.mesh.places[None]).expand(powers.shape[1], -1)
        model = scanner.summed(powers), state.fit.floors.mean(1)
        return self._described(task, *model, powers.T / scanner.energies, points)

    def _described(
        self, task: Task, signal: Tensor, noise: Tensor, powers: Tensor, points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the objective of a model, and its powers on the grid, in the data's units."""
        samples, evidence = task.problem.samples, task.layers.evidence
        powers = powers * (evidence.unit * (samples.energy > 0))[:, None]
        spectrum = powers.new_zeros(powers.shape[0], len(self.dictionary.grid))
        objective = cost(signal, noise, evidence.unweighted) + signal.shape[1] * evidence.unit.log()
        real = real_type(samples.dtype)
        return objective.to(real), spectrum.scatter_add(1, points, powers).to(real)

    def _report_solution(self, task: Task, state: Candidates) -> Estimate:
        samples, evidence, dictionary = task.problem.samples, task.layers.evidence, self.dictionary
        trust, unit, heard = self.verdict(state, evidence), evidence.unit, samples.energy > 0
        peaks = Peaks(state.kept > 0, self._nearest_points(state.places), *self._in_view(state))
        columns = dictionary.columns_at(peaks.point, peaks.angles, peaks.elevations)
        columns = columns * peaks.found[:, None]
        floors = state.fit.floors
        powers, noise = powers_and_noise(columns, evidence.unweighted, state.fitted, floors)
        signal = (columns * powers[:, None]) @ columns.mH
        objective, spectrum = self._described(task, signal, noise, powers, peaks.point)
        doubts, clutter = audited(samples, evidence, state, columns, powers)
        glint = evidence.mesh.degrees(clutter.glint[..., None], state.rates)
        widened = (trust.errors.square() * clutter.level[..., None] + glint.square()).sqrt()
        errors = zip(("standard_errors", "elevation_errors"), widened.unbind(2), strict=False)
        estimate = from_peaks(
            dictionary,
            samples,
            peaks,
            # A graph has one width for any data.
            task.request.num_sources or (self._limit if samples.unread else None),
            spectrum=spectrum,
            fit=(dictionary.fit(samples, columns)[0], powers * unit[:, None]),
            probabilities=trust.presence.sigmoid(),
            **dict(errors),
        )
        doubts = torch.where((doubts == 0) & (trust.soundness < 0), int(Doubt.UNEXPLAINED), doubts)
        doubts = (doubts + state.overflowed * int(Doubt.TOO_MANY_SOURCES)) * heard
        return updated(
            estimate,
            objective=objective,
            noise_power=(noise * unit * heard).to(objective.dtype),
            reliable=doubts == 0,
            doubts=doubts,
        )

    def _nearest_points(self, places: Tensor) -> Tensor:
        grid = self.dictionary.points
        points = unit_vectors(grid.angles.double(), grid.elevations)
        return (unit_vectors(*places.detach().double().unbind(2)) @ points.T).argmax(2)

    def _in_view(self, state: Candidates) -> tuple[Tensor, Tensor | None]:
        """Return the azimuths and any elevations, which may have passed a pole or a plane."""
        if state.places.shape[2] == 1:
            return state.places[..., 0], None
        angles, elevations = state.places.unbind(2)
        if (facing := self.dictionary.points.facing) is not None:
            vectors = unit_vectors(angles, elevations)
            normal = vectors.new_tensor(facing)
            return directions_of(vectors - 2 * (vectors @ normal).clamp(max=0)[..., None] * normal)
        beyond = elevations.abs() > 90
        return angles + 180 * beyond, torch.where(
            beyond, 180 * elevations.sign() - elevations, elevations
        )
