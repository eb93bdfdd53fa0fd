"""The thresholds of the count's tests. The tests themselves are in ``kernels.sliding.count``."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchdoa.kernels.sliding.count import Rules

# However weak, an atom is no model error if it removes a share of the part of the residual that is
# not white. That share is what one snapshot of noise might give, held between these.
_MODEL_ERROR_SHARES = 0.75, 0.95
# A covariance that came without its number of snapshots has thresholds for each of these.
_SNAPSHOT_STEPS = 2 ** (np.arange(48) / 2)


class Plan(NamedTuple):
    """The numbers that a search takes from the solver's settings and the shape of the data."""

    rules: "Rules"
    depth: int  # the most atoms
    snapshots: int | None
    terms: int  # of the series in the variances
    tol: float
    false_alarm: float

    @property
    def reads_eigenvalues(self) -> bool:
        """Whether they tell anything: the least number of snapshots, or with many, the count."""
        if self.snapshots is None:
            return True
        return not self.rules.wanted and 2 * self.snapshots >= 3 * self.rules.sensors


@lru_cache(maxsize=256)
def make_plan(
    *,
    sensors: int,
    axes: int,
    looks: float,
    snapshots: int | None,
    dtype: torch.dtype,
    is_covariance: bool,
    wanted: int | None,
    iterations: int,
    tol: float,
    false_alarm: float,
    dynamic_range_db: float,
) -> Plan:
    """Work out the depth and the thresholds.

    An atom in a fixed direction removes a Beta(L, (M - k) L) share of a residual that is white
    noise. Fitting each of its coordinates takes away a further half degree of freedom.
    """
    from scipy.special import betainccinv, gammaincinv

    from torchdoa.kernels.sliding.count import Rules

    nominal = snapshots or max(100, 4 * sensors)
    identifiable = min(int(2 * sensors * nominal / (2 * nominal + axes)), sensors - 1)
    depth = min(iterations, identifiable, (wanted or sensors) + 1)
    atoms = np.arange(depth + 1)[:, None]
    left = sensors - atoms

    def excess(columns: np.ndarray, rate: float) -> np.ndarray:
        freedom = left * columns - atoms * axes / 2
        share = betainccinv(columns, np.maximum(freedom, 0.25), rate / looks)
        # Beyond this count, two different sets of sources can give the same data.
        unique = (2 * atoms < sensors + np.minimum(columns, sensors)) & (freedom > 0)
        return np.where(unique, share - 1 / (left + 1), math.inf)

    steps = _SNAPSHOT_STEPS if snapshots is None else np.array([float(snapshots)])
    # Errors in the array repeat in every snapshot, so they act like a single snapshot of noise.
    single = (excess(np.ones(1), false_alarm / 10) + 1 / (left + 1))[:, 0]
    single = single.clip(*_MODEL_ERROR_SHARES)
    halves = np.maximum(left[:, 0] ** 2 - 1, 1) / 2
    rules = Rules(
        noise_excess=np.stack([excess(steps, false_alarm), excess(steps, false_alarm / 10)]),
        model_error_share=np.stack([single, 0.95 + single / 20]),
        # One dimension of residual says nothing about the snapshots, so assume a modest number.
        snapshot_discount=np.where(left[:, 0] > 1, gammaincinv(halves, 0.15) / halves, 100.0),
        least_significance=np.ones(depth + 1),
        least_strength=np.ones(depth + 1),
        sensors=sensors,
        snapshots=nominal,
        floor=10 ** (-dynamic_range_db / 10),
        rounding=_rounding_error(dtype, is_covariance),
        wanted=wanted or 0,
    )
    terms = min(max(3, math.isqrt(nominal) // 2), 200)
    return Plan(rules, depth, snapshots, terms, tol, false_alarm)


def _rounding_error(dtype: torch.dtype, is_covariance: bool) -> float:
    """Return the share of the data's energy below which a residual is rounding error."""
    precision = torch.finfo(dtype).eps
    return max(1e-14, precision if is_covariance else 100 * precision**2)


def chances(stages: np.ndarray, least: Tensor, wanted: bool) -> Tensor:
    """Return a smooth version ``(B, K + 1)`` of the choice of count, for learning.

    ``stages`` ``(B, K + 1)`` has been tested, and ``least`` ``(2, B, K + 1)`` holds the
    significance and the strength that pass.
    """
    margins = least.new_tensor(np.stack([stages["significance"], stages["strength"]]))
    odds = (margins.nan_to_num(0.0).clamp(1e-3, 1e3) / least).square()
    soft = odds / (1 + odds)
    passes = 1 - (1 - soft).prod(0) if wanted else soft.prod(0)
    passes = passes * least.new_tensor(stages["admissible"].astype(float))
    result = torch.ones_like(passes[:, :1])
    for chance in passes[:, 1:].split(1, dim=1):
        result = torch.cat([result * (1 - chance), chance], dim=1)
    return result
