"""The thresholds of the count's tests. The tests themselves are in ``kernels.sliding.count``."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa.dictionaries import eigenvalue_count

if TYPE_CHECKING:
    from torchdoa.kernels.sliding.count import Priors, Rules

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
    nominal_snapshots: int  # a modest guess, where they are unknown
    terms: int  # of the series in the variances
    tol: float


@lru_cache(maxsize=256)
def make_plan(
    *,
    sensors: int,
    axes: int,
    looks: float,
    snapshots: int | None,
    rounding: float,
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
        floor=10 ** (-dynamic_range_db / 10),
        rounding=rounding,
        wanted=wanted or 0,
    )
    terms = min(max(3, math.isqrt(nominal) // 2), 200)
    return Plan(rules, depth, snapshots, nominal, terms, tol)


def rounding_error(precision: float, is_covariance: bool) -> float:
    """Return the share of the data's energy below which a residual is rounding error."""
    return max(1e-14, float(precision if is_covariance else 100 * precision**2))


def make_priors(
    plan: Plan, energy: np.ndarray, eigenvalues: Callable[[], np.ndarray], lam: np.ndarray | None
) -> "Priors":
    """Read what the descending ``eigenvalues()`` ``(B, C)`` of Y Y^H tell, where they do."""
    from torchdoa.kernels.sliding.count import Priors

    rules, ones = plan.rules, np.ones(len(energy))
    rank = least_depth = ones
    if plan.snapshots is None:
        rank = np.maximum((eigenvalues() > rules.rounding * energy[:, None]).sum(1), ones)
    elif not rules.wanted and 2 * plan.snapshots >= 3 * rules.sensors:
        # The first atoms of nearly M equal sources stand out from nothing, but MDL sees them all.
        values = torch.from_numpy(np.array(eigenvalues()))
        least_depth = eigenvalue_count(values, plan.snapshots).numpy() * ones
    return Priors(-ones if lam is None else lam / energy, rank, least_depth)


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
