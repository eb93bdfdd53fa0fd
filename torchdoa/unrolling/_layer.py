"""What one iteration sees."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdoa.dictionaries import Atoms, Problem
from torchdoa.penalties import Parameter, Penalty
from torchdoa.unrolling._loop import Progress, State, check_state, iterate, patience
from torchdoa.unrolling._schedule import at


class Inputs(NamedTuple):
    """What each sample brings to every iteration."""

    y: Tensor  # (B, C, P D)
    lam: Tensor  # (B, 1), for y
    scale: Tensor  # (B,), what the data was divided by
    # (B, 1): ones, with the gradient of the logarithm of a lam that was given; else None
    lam_factor: Tensor | None

    @classmethod
    def of(cls, problem: Problem, lam: Tensor, given: Tensor | None) -> "Inputs":
        factor = None
        if given is not None:
            positive = torch.where(given > 0, given, 1)[:, None]
            factor = (positive / positive.detach()).to(lam.dtype)
        return cls(problem.y, lam[:, None], problem.scale, factor)


class Layer:
    """The problem min |A X - Y|^2 / 2 + penalty(X) in one iteration, for the samples still running.

    Each Y is scaled to unit norm, and has C = min(M, L) columns. X is packed as real numbers,
    ``(B, 2 C, N)``, or ``(B, 1, N)`` for a covariance dictionary, because that is several times
    faster. Sums and real multiples work as on X itself, and ``unpack`` gives it as a matrix.

    Attributes:
        lam: ``(B, 1)``, the lambda for the scaled Y. A ``correction`` makes it ``(B, N)``.
        scale: ``(B,)``, what each Y was divided by. X times this is in the data's scale.
        index: the number of this iteration, from 0.

    Each name in the solver's ``schedules`` is an attribute too: this layer's factor, which is 1
    until it is trained.
    """

    def __init__(
        self, atoms: Atoms, inputs: Inputs, factors: Mapping[str, Any], index: int = 0
    ) -> None:
        self.atoms, self.inputs, self.factors, self.index = atoms, inputs, factors, index
        self.y, self.lam, self.scale, lam_factor = inputs
        self.lam_given = lam_factor is not None
        self.lam_factor: Parameter = 1.0 if lam_factor is None else lam_factor

    def __getattr__(self, name: str) -> Any:
        if name == "factors" or name not in self.factors:
            raise AttributeError(f"a layer has no {name!r}: add it to the solver's schedules")
        return self.factors[name]

    @property
    def matrix(self) -> Tensor:
        """A, ``(M, N)``."""
        return self.atoms.matrix

    @property
    def target(self) -> Tensor:
        """Y, ``(B, M, C)``."""
        return self.unpack(self.y.unflatten(2, (self.atoms.parts, -1)).flatten(1, 2))

    @property
    def lipschitz(self) -> Tensor:
        """|A|_2^2. Gradient steps converge up to its inverse."""
        return self.atoms.lipschitz

    def descend(self, x: Tensor, step: Parameter) -> Tensor:
        """Return X + step A^H (Y - A X), for a step that is a number or ``(B, 1)``."""
        if isinstance(step, Tensor) and step.ndim == 2:
            step = step[..., None]
        return self.atoms.descend(x, self.atoms.residual(x, self.y), step)

    def gradient(self, x: Tensor) -> Tensor:
        """Return A^H (A X - Y)."""
        return self.atoms.correlate(-self.atoms.residual(x, self.y))

    def misfit(self, x: Tensor) -> Tensor:
        """Return |A X - Y|^2, ``(B,)``."""
        return self.atoms.residual(x, self.y).square().sum((1, 2))

    def prox(self, penalty: Penalty, x: Tensor, step: Parameter) -> Tensor:
        """Return ``penalty.prox(X, step)``, packed."""
        rows = self.unpack(x)
        try:
            result = penalty.prox(rows, step)
        except RuntimeError as error:
            error.add_note(
                f"prox got rows {tuple(rows.shape)}, and a step that broadcasts against their "
                f"norms, without the last axis: {tuple(getattr(step, 'shape', ()))}"
            )
            raise
        if not isinstance(result, Tensor) or result.shape != rows.shape:
            raise ValueError(
                f"{type(penalty).__name__}.prox must return rows of the shape that it was given, "
                f"{tuple(rows.shape)}, not {getattr(result, 'shape', type(result).__name__)}"
            )
        return self.pack(result.to(rows.dtype))

    def unpack(self, x: Tensor) -> Tensor:
        """Return a packed X as a matrix, ``(B, N, C)``."""
        return self.atoms.unpack(x)

    def pack(self, matrix: Tensor) -> Tensor:
        """Return X ``(B, N, C)`` in packed form."""
        return self.atoms.pack(matrix)

    def factors_at(self, index: int) -> dict[str, Any]:
        """Return one layer's factors, if this layer stands for all."""
        return {name: at(factor, index) for name, factor in self.factors.items()}

    def at(self, index: int) -> "Layer":
        return Layer(self.atoms, self.inputs, self.factors_at(index), index)

    def repeat(
        self,
        update: Callable[[State, "Layer"], State],
        state: State,
        limit: int,
        settled: Callable[[State, State, "Layer"], Tensor] | None = None,
        *,
        factors: Callable[[int], Mapping[str, Any]] | None = None,
        observe: Callable[[State], None] | None = None,
    ) -> tuple[State, Progress]:
        """Apply ``update`` up to ``limit`` times, each sample until ``settled(before, after)``.

        Iteration k has ``factors(k)``, or else those of this layer, as an inner loop does.
        """

        def step(pair: tuple[State, Inputs], k: int) -> tuple[tuple[State, Inputs], Tensor | None]:
            before, inputs = pair
            layer = Layer(self.atoms, inputs, self.factors if factors is None else factors(k), k)
            after = update(before, layer)
            if settled is not None and not k:
                check_state(after, inputs.y.shape[0])
            return (after, inputs), None if settled is None else settled(before, after, layer)

        watch = None if observe is None else lambda pair: observe(pair[0])
        (state, _), progress = iterate(
            step, (state, self.inputs), limit, watch, patience(self.y, limit)
        )
        return state, progress


def check_schedules(names: Sequence[str], solver: object) -> None:
    """Refuse names under which a layer would give something other than the factor."""
    if isinstance(names, str):
        raise ValueError(f"schedules must be a tuple of names: write ({names!r},)")
    own = "atoms", "inputs", "factors", "index", "lam_given", *Inputs._fields
    for name in names:
        if name in own or hasattr(Layer, name) or hasattr(solver, name):
            raise ValueError(f"a layer or a solver already has a {name!r}: rename that schedule")


def barely_moved(before: Tensor, after: Tensor, tol: float) -> Tensor:
    """Return which samples ``(B,)`` have |after - before| <= tol |after|."""
    before, after = before.detach().flatten(1), after.detach().flatten(1)
    return (after - before).norm(dim=1) <= tol * after.norm(dim=1)
