"""The recommended estimator in one call."""

from functools import lru_cache

import torch

from torchdoa.arrays import Array
from torchdoa.checks import MAX_GRID_POINTS, as_real, limit_size
from torchdoa.dictionaries import Data, Elevations, SteeringDictionary, check_array
from torchdoa.estimates import Estimate
from torchdoa.solvers.sliding_l0.solver import DYNAMIC_RANGE_DB, FALSE_ALARM, SlidingL0

_Heights = tuple[float, ...] | str | None  # elevations as a key


def estimate(
    data: Data,
    array: Array,
    num_sources: int | None = None,
    *,
    elevations: Elevations = None,
    false_alarm: float = FALSE_ALARM,
    dynamic_range_db: float = DYNAMIC_RANGE_DB,
) -> Estimate:
    """Find the sources in snapshots ``(..., M, L)`` or a ``Covariance``, with nothing to tune.

    This is ``SlidingL0`` on the array's field of view. It returns continuous angles in degrees,
    their standard errors, the powers and the noise power. The dictionaries of the last few arrays
    are kept, so repeated calls with one array object are fast.

    Args:
        num_sources: the number of sources, if known.
        elevations: ``"auto"``, or a grid in degrees, to estimate elevations too.
        false_alarm: the chance that noise is reported as one more source.
        dynamic_range_db: how far below the strongest source another may lie.

    >>> import torchdoa as td
    >>> scene = td.simulate(td.ULA(8), [10, 20], snapshots=50, snr_db=30, correlation=1, seed=0)
    >>> td.estimate(scene.data, td.ULA(8)).angles.round()
    tensor([10., 20.])
    """
    heights: _Heights
    if elevations is None or isinstance(elevations, str):
        heights = elevations
    else:
        limit_size(elevations, "elevations", MAX_GRID_POINTS)
        heights = tuple(as_real(elevations, "elevations").flatten().tolist())
    # The default grid depends on the geometry, which may have been moved or edited in place.
    state = check_array(array).state_dict().values()
    version = tuple((t.device, t.double().cpu().numpy().tobytes()) for t in state)
    return _solver(array, version, heights, false_alarm, dynamic_range_db)(data, num_sources)


@lru_cache(maxsize=8)
def _solver(
    array: Array,
    version: tuple,
    elevations: _Heights,
    false_alarm: float,
    dynamic_range_db: float,
) -> SlidingL0:
    dictionary = _dictionary(array, version, elevations)
    return SlidingL0(dictionary, false_alarm=false_alarm, dynamic_range_db=dynamic_range_db)


@lru_cache(maxsize=8)
def _dictionary(array: Array, version: tuple, elevations: _Heights) -> SteeringDictionary:
    # What is kept must also serve later calls that want gradients.
    with torch.inference_mode(False):
        return SteeringDictionary(array, elevations=elevations)
