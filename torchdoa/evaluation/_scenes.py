"""What every source of labelled problems shares."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, short_way
from torchdoa.checks import MAX_GRID_POINTS, as_real, integer, number
from torchdoa.dictionaries import (
    Dictionary,
    SteeringDictionary,
    check_array,
    least_squares,
    squared_magnitude,
)
from torchdoa.estimates import Estimate
from torchdoa.evaluation._modules import estimate_with
from torchdoa.metrics import matched_errors

# One value, or the ends of a uniform range.
Range = float | Sequence[float]

SPLITS = ("train", "validation", "test")
MISS_COST = 90.0


class Batch(NamedTuple):
    """B labelled problems.

    A sample with fewer than K sources has NaN angles at the end, and one with fewer than L
    snapshots has columns of zeros at the end.
    """

    data: Tensor  # (B, M, L)
    angles: Tensor  # (B, K), degrees, or the delays of a channel's paths
    powers: Tensor  # (B, K)
    signals: Tensor | None = None  # (B, K, L)
    bound: Tensor | None = None  # (B,), the least expected squared error

    def take(self, index: Tensor | slice) -> "Batch":
        data, angles, powers, *optional = self
        rest = (None if field is None else field[index] for field in optional)
        return Batch(data[index], angles[index], powers[index], *rest)

    def by_count(self) -> Iterator[tuple[int, "Batch"]]:
        """Yield the samples of each source count and length, free of padding, with that count."""
        counts, longest = self.angles.isfinite().sum(1), self.data.shape[2]
        shapes = counts * (longest + 1) + self._lengths()
        for shape in shapes.unique().tolist():
            count, length = divmod(shape, longest + 1)
            data, angles, powers, signals, bound = self.take(shapes == shape)
            signals = None if signals is None else signals[:, :count, :length]
            labels = angles[:, :count], powers[:, :count], signals, bound
            yield count, Batch(data[..., :length], *labels)

    def by_length(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the data of each length, free of padding, and its angles."""
        lengths = self._lengths()
        for length in lengths.unique().tolist():
            yield self.data[lengths == length, :, :length], self.angles[lengths == length]

    def _lengths(self) -> Tensor:
        return self.data.shape[2] - (self.data != 0).any(1).flip(1).byte().argmax(1)


class Scenes:
    """Labelled problems in three disjoint splits, and the way to score an estimate of them."""

    # Whether estimators are told the number of sources.
    known_count: bool

    def training_batch(self, number: int, size: int, seed: int) -> Batch:
        """Return one batch of an endless stream. It depends on the arguments alone."""
        return self._draw(size, stream(seed, "train", number), bounded=False)

    def held_out(self, split: str, size: int, seed: int) -> Batch:
        """Return the fixed ``"validation"`` or ``"test"`` set, with at most ``size`` samples."""
        return self._draw(size, stream(seed, split), bounded=True)

    def _draw(self, size: int, generator: torch.Generator, *, bounded: bool) -> Batch:
        raise NotImplementedError

    @property
    def metrics(self) -> tuple[str, ...]:
        """The metrics that suit these scenes, the most telling first."""
        raise NotImplementedError

    def dictionary(self) -> Dictionary:
        """Return the usual model for a solver."""
        raise NotImplementedError

    def solve(self, estimator: nn.Module, batch: Batch) -> Estimate:
        """Run an estimator on a batch without padding, and tell it what these scenes allow."""
        count = batch.angles.shape[1] if self.known_count else None
        return estimate_with(estimator, batch.data, count)

    def scores(self, estimate: Estimate, batch: Batch) -> dict[str, Tensor]:
        """Return each trial's contribution ``(B,)`` to each metric, for a batch of one count."""
        raise NotImplementedError

    def assess(self, estimator: nn.Module, estimate: Estimate, batch: Batch) -> dict[str, Tensor]:
        """Return ``scores``. Scenes without labels override this, as they need the estimator."""
        return self.scores(estimate, batch)


@dataclass(frozen=True, eq=False, kw_only=True)
class ArrayScenes(Scenes):
    """Scenes whose labels are azimuths."""

    array: Array
    grid: Sequence[float] | None = None
    tolerance: float = 2.0
    known_count: bool = True

    def __post_init__(self) -> None:
        check_array(self.array)
        number(self.tolerance, "tolerance")

    @property
    def actual_array(self) -> Array:
        """The array that the data came from, as far as it is known."""
        return self.array

    @property
    def search_grid(self) -> Tensor | None:
        """The azimuths that solvers search, or None for their default."""
        if self.grid is None:
            return None
        values = as_real(self.grid, "grid")
        if values.shape != (3,) or values[0] >= values[1] or values[2] <= 0:
            raise ValueError(f"grid must be [first, last, step] in degrees, not {self.grid!r}")
        first, last, step = values.tolist()
        steps = math.floor((last - first) / step + 1e-9)
        size = integer(steps + 1, "the grid's size", most=MAX_GRID_POINTS)
        return first + step * torch.arange(size, dtype=torch.float64)

    def dictionary(self) -> Dictionary:
        return SteeringDictionary(self.array, self.search_grid)

    @property
    def metrics(self) -> tuple[str, ...]:
        of_angles = "resolved", "rmse", "outliers"
        # False sources cost nothing in those three.
        return of_angles if self.known_count else ("correct", *of_angles, "count")

    def scores(self, estimate: Estimate, batch: Batch) -> dict[str, Tensor]:
        low, high = self.array.field_of_view
        errors = matched_errors(estimate.angles.detach(), batch.angles, circular=high - low == 360)
        close = errors.abs() <= self.tolerance
        counted = estimate.count == batch.angles.shape[1]
        return {
            "correct": (close.all(1) & counted).float(),
            "resolved": close.all(1).float(),
            "rmse": errors.nan_to_num(MISS_COST).square().mean(1),
            "outliers": (~close).float().mean(1),
            "count": counted.float(),
            "support": exact_support(estimate, batch),
        }


def nearest_points(grid: Tensor, angles: Tensor, *, angular: bool = True) -> Tensor:
    """Return the index ``(..., K)`` of the grid point nearest to each label."""
    gaps = grid - angles[..., None]
    return (short_way(gaps) if angular else gaps).abs().argmin(-1)


def exact_support(estimate: Estimate, batch: Batch, *, angular: bool = True) -> Tensor:
    """Return 1 for each trial that is non-zero at the true grid points and nowhere else."""
    found = estimate.spectrum != 0
    if not len(estimate.grid):
        return torch.zeros(len(found), device=found.device)
    points = nearest_points(estimate.grid, batch.angles, angular=angular)
    return (found == torch.zeros_like(found).scatter(1, points, True)).all(1).float()


def coefficient_errors(
    estimate: Estimate, angles: Tensor, rows: Tensor, *, angular: bool
) -> Tensor:
    """Return |X - X_true|^2 ``(B,)``, for the true rows ``(B, K, L)`` at these angles."""
    found = estimate.coefficients
    points = nearest_points(estimate.grid, angles, angular=angular)[..., None].expand_as(rows)
    return squared_magnitude(found.scatter_add(1, points, -rows.to(found.dtype))).sum((1, 2))


def unexplained(array: Array, data: Tensor, angles: Tensor) -> Tensor:
    """Return the share ``(B,)`` of the energy that sources at ``angles``, or NaN, cannot fit."""
    steering = array.steering(angles.nan_to_num().double()) * ~angles.isnan()[:, None]
    exact = data.to(steering.dtype)
    residual = exact - steering @ least_squares(steering, exact)
    left, whole = (squared_magnitude(values).sum((1, 2)) for values in (residual, exact))
    return (left / torch.where(whole > 0, whole, 1)).to(data.real.dtype)


def stream(seed: int, split: str, number: int = 0) -> torch.Generator:
    """Return the generator of one draw from a split."""
    start = np.random.SeedSequence(integer(seed, "seed", least=0)).generate_state(1)[0]
    # torch keeps 32 bits of a seed. Counting, unlike hashing, cannot give two streams the same.
    position = int(start) + number * len(SPLITS) + SPLITS.index(split)
    return torch.Generator().manual_seed(position % 2**32)


def ends(values: Range, name: str) -> tuple[float, float]:
    """Return the ends of a range."""
    checked = as_real(values, name).flatten().tolist()
    if len(checked) not in (1, 2) or checked[0] > checked[-1]:
        raise ValueError(f"{name} must be one number or [least, most], not {values!r}")
    return checked[0], checked[-1]


def uniform(values: Range, name: str, shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Draw from a range, in double precision on the CPU."""
    low, high = ends(values, name)
    shares = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
    return low + (high - low) * shares
