"""What the solvers that fit a power to each grid point share."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchdoa.dictionaries import (
    Atoms,
    Dictionary,
    MatrixDictionary,
    Problem,
    Samples,
    SteeringDictionary,
    squared_magnitude,
)
from torchdoa.estimates import (
    Estimate,
    Peaks,
    beam_powers,
    chunk_size,
    find_peaks,
    fit_peaks,
    from_peaks,
    live_sensors,
    significant_count,
    updated,
)
from torchdoa.modules import is_readable, real_type
from torchdoa.unrolling import Inputs, Layer, Request, Solver, Task

# As shares of the data's power. Without noise, a source between grid points would be spread over
# ever more of them, and a power under the second bound no longer shows in the covariance.
LEAST_NOISE, LEAST_POWER = 1e-5, 1e-9
# Without a lam, the noise starts as this share of the data's power.
_FIRST_NOISE = 0.1
# A warm start keeps this share of the beamformer's powers, since a power of zero would stay zero.
_WARM_FLOOR = 1e-3
# No source has this many times the data's power, whatever a correction has learned.
_MOST_POWER = 1e3
# With up to this many entries in all the a a^H, one real product with their table is the fastest.
_TABLE = 2**21


class Belief(NamedTuple):
    """S = A diag(powers) A^H + noise I, for data that is scaled to a covariance R of unit trace."""

    powers: Tensor  # (B, N), for unit-norm columns
    noise: Tensor  # (B, 1)
    target: Tensor  # (B, M, C), a square root of R
    live: Tensor  # (B, M, M), 0 in the row and the column of a dead sensor, else 1


class WhitenedBeams(NamedTuple):
    """How the data looks to the model."""

    seen: Tensor  # (B, N), a^H S^-1 R S^-1 a
    expected: Tensor  # (B, N), a^H S^-1 a
    inverse: Tensor  # (B, M, M), S^-1
    whitened: Tensor  # (B, M, C), S^-1 times the target


class PowerSolver(Solver):
    """A solver that models the covariance as S = A diag(powers) A^H + noise.

    Its state is a ``Belief`` in double precision, and lam is the noise power per sensor.
    """

    dictionary_types: ClassVar[tuple[type[Dictionary], ...]] = (
        SteeringDictionary,
        MatrixDictionary,
    )
    schedules = ("step", "noise")
    precision = torch.complex128
    # Whether a source is a run of grid points, or else the top of a smooth spectrum.
    sparse: ClassVar[bool] = True
    dynamic_range_db: float

    def first_noise(self, samples: Samples, num_sources: int | None) -> Tensor:
        """Return the noise ``(B,)`` to start from without a lam, as a share of the trace."""
        return torch.full_like(samples.energy, _FIRST_NOISE / self.dictionary.sensors)

    def covariance(self, belief: Belief, layer: Layer) -> Tensor:
        """Return S, ``(B, M, M)``. A dead sensor has a 1 on the diagonal, and nothing else."""
        identity = torch.eye(belief.live.shape[1], dtype=belief.live.dtype, device=layer.y.device)
        noise = (layer.noise * belief.noise)[..., None] * layer.factors.get("colour", identity)
        return (_summed(layer.atoms, belief.powers) + noise - identity) * belief.live + identity

    def fit(self, belief: Belief, layer: Layer) -> WhitenedBeams:
        inverse = torch.linalg.inv_ex(self.covariance(belief, layer)).inverse * belief.live
        whitened = inverse @ belief.target
        seen, expected = _scanned(layer.atoms, belief.powers, inverse, whitened)
        # The bounds serve silent samples and columns of zeros, which give 0 / 0.
        return WhitenedBeams(seen.clamp(min=1e-30), expected.clamp(min=1e-15), inverse, whitened)

    def rescaled(self, belief: Belief, ratio: Tensor, fit: WhitenedBeams, layer: Layer) -> Tensor:
        """Return the powers times ratio^step, and times the learned correction."""
        powers = belief.powers * ratio**layer.step
        if self.corrector is None:
            return powers * (powers > LEAST_POWER * powers.sum(1, keepdim=True))
        # The factors bring the logarithms of typical values near 0.
        features = 1e3 * (belief.powers + LEAST_POWER), fit.seen / fit.expected, fit.expected / 30
        powers = powers * self.corrector(layer.index, *features)
        # A later layer may want a point back.
        return powers.maximum(LEAST_POWER * powers.sum(1, keepdim=True)).clamp(max=_MOST_POWER)

    def settled(self, before: Belief, after: Belief, layer: Layer) -> Tensor:
        return (after.powers - before.powers).abs().sum(1) <= self.tol * after.powers.sum(1)

    def solution(self, state: Belief) -> Belief:  # type: ignore[override]
        return state

    def _corrected(self, state: Belief, layer: Layer) -> Layer:
        """Leave the layer alone: the correction acts in ``rescaled``."""
        return layer

    def _pose_task(self, samples: Samples, request: Request) -> Task:
        """Start from the beamformer's powers, or from those of a warm start."""
        problem = self.dictionary.problem(samples, self.precision)
        atoms, unit = problem.atoms, _unit(problem)
        if request.lam is None:
            noise = self.first_noise(samples, request.num_sources)[:, None]
        else:
            noise = (request.lam[:, None] / unit).clamp(max=1e30)
        noise = noise.clamp(min=LEAST_NOISE / self.dictionary.sensors)
        powers = beam_powers(problem.target, _unit_columns(atoms)).sum(1)
        if request.start is not None:
            given = self.dictionary.pack(problem, request.start).square().sum(1)
            powers = given * atoms.norms.square() + _WARM_FLOOR * powers
        live = live_sensors(self.dictionary, samples)
        layers = Layer(atoms, Inputs.of(problem, noise[:, 0], request.lam), self.factors(problem))
        belief = Belief(powers, noise, problem.target, (live & live.mT).double())
        return Task(request, problem, layers, belief)

    def _describe_solution(self, task: Task, belief: Belief) -> tuple[Tensor, Tensor]:
        """Return log det S + tr(S^-1 R) and the powers, in the data's units."""
        problem, unit = task.problem, _unit(task.problem)
        model = self.covariance(belief, task.layers.at(self.iterations - 1))
        whitened = torch.linalg.solve_ex(model, belief.target).result
        misfit = (belief.target.conj() * whitened).real.sum((1, 2))
        units = belief.live.diagonal(0, 1, 2).sum(1) * unit[:, 0].log()
        objective = torch.linalg.slogdet(model).logabsdet + misfit + units
        gains, real = problem.atoms.gains * problem.atoms.norms, real_type(problem.samples.dtype)
        return objective.to(real), (belief.powers * unit / gains.square()).to(real)

    def _report_solution(self, task: Task, belief: Belief) -> Estimate:
        samples, num_sources = task.problem.samples, task.request.num_sources
        objective, spectrum = self._describe_solution(task, belief)
        peaks = self._peaks(belief.powers, samples, num_sources)
        noise = task.layers.at(self.iterations - 1).noise * belief.noise * _unit(task.problem)
        return updated(
            from_peaks(self.dictionary, samples, peaks, num_sources, spectrum=spectrum),
            noise_power=(noise[:, 0] * (samples.energy > 0)).to(objective.dtype),
            objective=objective,
        )

    def _peaks(self, powers: Tensor, samples: Samples, num_sources: int | None) -> Peaks:
        grid, wanted = self.dictionary.points, num_sources or self.dictionary.max_sources
        floor = self.min_peak
        if grid.angular:
            peaks = find_peaks(
                powers, grid, wanted, sparse=self.sparse, floor=floor, fill=bool(num_sources)
            )
        else:
            # Neighbouring columns of a plain matrix are separate unknowns, such as adjacent taps.
            top, index = powers.topk(wanted)
            least = 0 if num_sources else floor * top[:, :1]
            peaks = Peaks(top > least, index, grid.angles[index].double(), None)
        if num_sources is None and not floor:
            peaks = self._significant(samples, peaks)
        return self._refined(samples, peaks)

    @torch.no_grad()
    def _significant(self, samples: Samples, peaks: Peaks) -> Peaks:
        """Keep as many of the peaks, which come strongest first, as the data bears out."""
        basis = torch.linalg.qr(fit_peaks(self.dictionary, samples, peaks).columns.detach()).Q
        explained = squared_magnitude(basis.mH @ samples.factor).sum(2) * peaks.found
        misfits = samples.energy[:, None] - torch.nn.functional.pad(explained, (1, 0)).cumsum(1)
        count = significant_count(samples, misfits, self.dynamic_range_db)
        rank = torch.arange(peaks.found.shape[1], device=count.device)
        return peaks._replace(found=rank < count[:, None])

    def chunk_size(self, samples: Samples) -> int:
        return chunk_size(self.dictionary, 2 * self.dictionary.sensors)

    def _is_as_given(self, request: Request) -> bool:
        # The belief masks dead sensors, so that a learned noise keeps its shape.
        return True


def _unit(problem: Problem) -> Tensor:
    """Return the power ``(B, 1)``, in the data's units, that a belief holds as 1."""
    return problem.scale.square()[:, None] / problem.samples.weight


def _unit_columns(atoms: Atoms) -> Tensor:
    if "unit" not in atoms.derived:
        atoms.derived["unit"] = atoms.matrix / atoms.norms
    return atoms.derived["unit"]


def _table(atoms: Atoms) -> Tensor | None:
    """Return each a a^H as a row of real numbers, ``(N, 2 M^2)``, if that is small."""
    sensors, points = atoms.matrix.shape
    if sensors**2 * points <= _TABLE and "outer" not in atoms.derived:
        rows = _unit_columns(atoms).T
        atoms.derived["outer"] = torch.view_as_real(
            rows[:, :, None] * rows[:, None].conj()
        ).flatten(1)
    return atoms.derived.get("outer")


def _support(powers: Tensor) -> Tensor:
    """Return the points with any power, since the work can shrink to those."""
    if is_readable(powers):
        return powers.any(0).nonzero()[:, 0]
    return torch.arange(powers.shape[1], device=powers.device)


def _summed(atoms: Atoms, powers: Tensor) -> Tensor:
    """Return A diag(powers) A^H."""
    if (table := _table(atoms)) is not None:
        sensors = atoms.matrix.shape[0]
        return torch.view_as_complex((powers @ table).unflatten(1, (sensors, sensors, 2)))
    support = _support(powers)
    columns = _unit_columns(atoms)[:, support]
    return (columns * powers[:, None, support]) @ columns.mH


def _scanned(atoms: Atoms, powers: Tensor, inverse: Tensor, whitened: Tensor) -> list[Tensor]:
    """Return a^H W W^H a and a^H S^-1 a, at least where there is power."""
    if (table := _table(atoms)) is not None:
        return [
            torch.view_as_real(q).flatten(1) @ table.T for q in (whitened @ whitened.mH, inverse)
        ]
    support = _support(powers)
    columns = _unit_columns(atoms)[:, support]
    forms = beam_powers(whitened, columns), (columns.conj() * (inverse @ columns)).real
    return [torch.zeros_like(powers).index_copy(1, support, form.sum(1)) for form in forms]
