"""The recommended estimator in one call."""

from collections.abc import Callable
from functools import lru_cache, partial

import torch

from torchdoa.arrays import Array
from torchdoa.checks import MAX_GRID_POINTS, Values, as_tensor, limit_size, number
from torchdoa.dictionaries import (
    Data,
    Elevations,
    Ranges,
    SteeringDictionary,
    check_array,
    version_of,
)
from torchdoa.estimates import Estimate
from torchdoa.robust._inputs import pooled
from torchdoa.robust.solver import RobustML
from torchdoa.solvers import DYNAMIC_RANGE_DB, FALSE_ALARM, SlidingL0

_Axis = tuple[float, ...] | str | None  # the points along one axis of the grid, as a key


def estimate(
    data: Data,
    array: Array,
    num_sources: int | None = None,
    *,
    grid: Values | None = None,
    elevations: Elevations = None,
    ranges: Ranges = None,
    noise: Data | None = None,
    pool: bool = False,
    robust: bool = True,
    calibration_error: float = 0.0,
    false_alarm: float = FALSE_ALARM,
    dynamic_range_db: float = DYNAMIC_RANGE_DB,
) -> Estimate:
    """Find the sources in snapshots ``(..., M, L)`` or a ``Covariance``, with nothing to tune.

    This is ``RobustML``. It returns continuous angles in degrees, their standard errors, the
    powers, and what it found of the receiver's faults. Where ``reliable`` is false it warns with a
    ``ModelWarning``. The dictionaries of the last few arrays are kept, so repeated calls with one
    array object are fast.

    Args:
        num_sources: the number of sources, if known.
        grid: the azimuths to search, in degrees. The default is the array's field of view.
        elevations: ``"auto"``, or a grid in degrees, to estimate elevations too.
        ranges: ``"auto"``, or a grid in the unit of the positions, to estimate ranges too.
        noise: an idle capture, as snapshots or a ``Covariance``, which shows the noise's colour.
        pool: treat the whole batch as one capture of the same sources.
        robust: False gives ``SlidingL0``, which assumes an ideal array in white noise.
        calibration_error: by how many degrees rms each sensor's phase may be off, for the standard
            errors to include. At 0 they include what the data shows.
        false_alarm: the chance that noise is reported as one more source.
        dynamic_range_db: how far below the strongest source another may lie.

    >>> import torchdoa as td
    >>> scene = td.simulate(td.ULA(8), [10, 20], snapshots=50, snr_db=30, correlation=1, seed=0)
    >>> td.estimate(scene.data, td.ULA(8)).angles.round()
    tensor([10., 20.])
    """
    axes = _key(grid, "grid"), _key(elevations, "elevations"), _key(ranges, "ranges")
    # The default grid depends on the geometry, which may have been moved or edited in place.
    version = version_of(check_array(array))
    calibration_error = number(calibration_error, "calibration_error", zero=True, most=180)
    if robust:
        run = _robust(array, version, axes, false_alarm, dynamic_range_db, calibration_error)
        return run(data, num_sources, noise, pool)
    if noise is not None or calibration_error:
        raise ValueError(
            "robust=False assumes an ideal array in white noise: leave it out, or leave out noise "
            "and calibration_error"
        )
    solver = _ideal(array, version, axes, false_alarm, dynamic_range_db)
    return solver(pooled(data) if pool else data, num_sources)


def _key(points: Elevations, name: str) -> _Axis:
    if points is None or isinstance(points, str):
        return points
    limit_size(points, name, MAX_GRID_POINTS)
    return tuple(as_tensor(points, name).flatten().tolist())


@lru_cache(maxsize=8)
def _robust(
    array: Array,
    version: tuple,
    axes: tuple[_Axis, ...],
    false_alarm: float,
    dynamic_range_db: float,
    calibration_error: float,
) -> Callable[..., Estimate]:
    solver = RobustML(
        _dictionary(array, version, *axes),
        false_alarm=false_alarm,
        dynamic_range_db=dynamic_range_db,
        calibration_error=calibration_error,
    )
    # The version stands for the array, and nobody else can reach the grid.
    return partial(solver.run, solver.prepared())


@lru_cache(maxsize=8)
def _ideal(
    array: Array,
    version: tuple,
    axes: tuple[_Axis, ...],
    false_alarm: float,
    dynamic_range_db: float,
) -> SlidingL0:
    dictionary = _dictionary(array, version, *axes)
    return SlidingL0(dictionary, false_alarm=false_alarm, dynamic_range_db=dynamic_range_db)


@lru_cache(maxsize=8)
def _dictionary(
    array: Array, version: tuple, grid: _Axis, elevations: _Axis, ranges: _Axis
) -> SteeringDictionary:
    # What is kept must also serve later calls that want gradients.
    with torch.inference_mode(False):
        return SteeringDictionary(array, grid, elevations=elevations, ranges=ranges)
