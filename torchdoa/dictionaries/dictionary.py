"""What all dictionaries share."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from torchdoa.checks import MAX_DICTIONARY_ENTRIES, Values, integer
from torchdoa.dictionaries._grid import Grid, check_axis
from torchdoa.dictionaries._noise import noise_peak, noise_power
from torchdoa.dictionaries._problem import Atoms, Problem, root
from torchdoa.dictionaries._samples import Data, Samples, check_data, squared_magnitude
from torchdoa.modules import RealModule, carries_derivative, is_transformed, real_type

Derived = TypeVar("Derived")


class Dictionary(RealModule):
    """Turns data into the problem Y = A X + N, and X back into the data's units.

    A new one for snapshots implements ``columns``. Its parameters, if any, train with the solver.

    Args:
        points: the azimuth of each column in degrees, ``(N,)``.
        sensors: M, the rows of the data.
        rows: those of A, which for snapshots are M too.
    """

    normalize = True
    # Whether a user's class makes the columns. They may then depend on anything, and are not kept.
    is_custom: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if {"columns", "columns_for"} & vars(cls).keys():
            cls.is_custom = not cls.__module__.startswith("torchdoa.")

    def __init__(self, points: Grid | Values, sensors: int, rows: int) -> None:
        super().__init__()
        if not isinstance(points, Grid):
            points = Grid(check_axis(points, "points", torch.get_default_device()))
        integer(rows * len(points), "dictionary rows x grid points", most=MAX_DICTIONARY_ENTRIES)
        self.points = points
        self.sensors, self._rows = sensors, rows
        self._cache: dict[Any, tuple[Any, Any]] = {}

    @property
    def grid(self) -> Tensor:
        """The azimuth, or other label, of each column: ``(N,)``."""
        return self.points.angles

    @property
    def max_sources(self) -> int:
        """The most sources that this model can identify."""
        return self.sensors - 1

    def columns(self) -> Tensor:
        """Return A before normalisation, ``(D, N)`` in double precision."""
        raise NotImplementedError

    def columns_at(self, index: Tensor, angles: Tensor, elevations: Tensor | None) -> Tensor:
        """Return the columns ``(B, D, K)`` of peaks found near the grid points ``index``."""
        return self.columns().to(torch.complex128).T[index].mT

    def observed(self, samples: Samples) -> Tensor:
        """Return Y, ``(B, D, C)`` in double precision."""
        return samples.factor

    def check(self, data: Data) -> tuple[Samples, torch.Size]:
        samples, shape = check_data(data, self.sensors)
        if samples.values.device != self.grid.device:
            raise ValueError(
                f"the data is on {samples.values.device} but the model is on {self.grid.device}: "
                "move one of them with .to(device)"
            )
        return samples, shape

    def problem(self, samples: Samples, dtype: torch.dtype | None = None) -> Problem:
        atoms = self.atoms(dtype or samples.dtype, samples.values.device)
        observed = self.observed(samples)
        scale = Problem.scale_of(observed)
        target = (observed / scale[:, None, None]).to(atoms.matrix.dtype)
        return Problem(atoms, target, scale, samples)

    def spectrum(self, problem: Problem, x: Tensor) -> Tensor:
        """Return the power ``(B, N)`` of each row of a packed X, in the data's units."""
        unit = (problem.scale.square() / problem.samples.weight).to(x.dtype)
        return x.square().sum(1) * (unit[:, None] / problem.atoms.gains.square())

    def amplitudes(self, spectrum: Tensor) -> Tensor:
        """Return the quantity that adds up when neighbouring atoms share one source."""
        return root(spectrum)

    def fit(self, samples: Samples, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least-squares rows ``(B, K, C)`` of X on ``columns``, and their powers."""
        rows = least_squares(columns, samples.factor)
        return rows, squared_magnitude(rows).sum(2) / samples.weight

    def basis(self, samples: Samples) -> Tensor | None:
        """Return what takes the C columns of X back to L snapshots, or None if C is L."""
        return samples.basis()

    def width(self, samples: Samples) -> int:
        """Return the number of columns that users see in X."""
        return samples.values.shape[2]

    def pack(self, problem: Problem, coefficients: Tensor) -> Tensor:
        """Take X in the data's units to the packed X of ``problem``."""
        x, basis = coefficients.to(torch.complex128), self.basis(problem.samples)
        x = x if basis is None else x @ basis.mH
        x = x * (problem.atoms.gains[:, None] / problem.scale[:, None, None])
        return problem.atoms.pack(x).to(problem.y.dtype)

    def noise_correlation(self, samples: Samples) -> Tensor:
        """Return the |a^H Y| ``(B,)`` that noise alone seldom reaches with any unit column a."""
        snapshots = samples.nominal_snapshots
        quantile = noise_peak(self.sensors, snapshots)
        return root(noise_power(samples) * (quantile * samples.weight / snapshots))

    def atoms(self, dtype: torch.dtype, device: torch.device) -> Atoms:
        """Return the matrix, rebuilt only when a gradient is wanted or the geometry has changed."""
        if any(map(carries_derivative, state_of(self))):
            return self._build(dtype)
        return self.derived((dtype, device), lambda: self._build(dtype))

    def derived(self, key: Any, build: Callable[[], Derived]) -> Derived:
        """Return ``build()``, which must have no gradients, and keep it until the state changes."""
        if self.is_custom or is_transformed():
            return build()
        # Tensors made in inference mode cannot take part in autograd later, so it has its own slot.
        slot, version = (key, torch.is_inference_mode_enabled()), version_of(self)
        cached = self._cache.get(slot)
        if cached is None or cached[0] != version:
            cached = self._cache[slot] = version, build()
        return cached[1]

    def _build(self, dtype: torch.dtype) -> Atoms:
        columns = self._checked_columns() if self.is_custom else self.columns()
        norms = root(squared_magnitude(columns).sum(0))
        gains = torch.where(norms > 0, norms, 1) if self.normalize else torch.ones_like(norms)
        matrix = (columns / gains).to(dtype if columns.is_complex() else real_type(dtype))
        return Atoms(matrix, gains.to(real_type(dtype)))

    def _checked_columns(self) -> Tensor:
        columns, name = self.columns(), f"{type(self).__name__}.columns()"
        if columns.shape != (self._rows, len(self.grid)):
            raise ValueError(
                f"{name} must have shape ({self._rows}, {len(self.grid)}), rows by grid points, "
                f"not {tuple(columns.shape)}"
            )
        if not is_transformed() and not columns.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinite values")
        # Snapshots are complex, and a real matrix would drop their imaginary parts.
        fits_snapshots = type(self).observed is Dictionary.observed
        return columns.to(torch.complex128) if fits_snapshots else columns

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}


def state_of(module: nn.Module) -> list[Tensor]:
    """Return the real and complex parameters and buffers, ten times as fast as the usual way."""
    stored = vars(module)
    own = (*stored["_parameters"].values(), *stored["_buffers"].values())
    state = [t for t in own if t is not None and (t.is_floating_point() or t.is_complex())]
    for child in stored["_modules"].values():
        state += [] if child is None else state_of(child)
    return state


def version_of(module: nn.Module) -> tuple[Any, ...]:
    """Return a key that changes when the module's state is moved, cast or edited in place."""
    return tuple((t.dtype, t.device, _content(t)) for t in state_of(module))


def _content(values: Tensor) -> Any:
    if values.is_cpu or values.is_inference():
        return (values if values.is_cpu else values.cpu()).numpy(force=True).tobytes()
    # Reading a device would stall it. Its counter of edits misses only those through ``.data``.
    return id(values), values._version  # noqa: SLF001


def least_squares(columns: Tensor, observed: Tensor) -> Tensor:
    """Return argmin |columns X - observed|, with a row of zeros for each column of zeros."""
    gram = columns.mH @ columns
    energies = gram.diagonal(0, 1, 2).real
    # The ridge only matters for columns that coincide.
    ridge = torch.where(energies > 0, 1e-12 * energies, 1)
    return torch.linalg.solve_ex(gram + ridge.diag_embed(), columns.mH @ observed).result
