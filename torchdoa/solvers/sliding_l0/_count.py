"""How many atoms along the path are sources."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa.dictionaries import Samples, eigenvalue_count
from torchdoa.solvers.sliding_l0._fit import CANCELLING

# What is recorded of the best fit with each number of atoms. Energies are shares of the data's.
COST, WEAKEST, STRONGEST, SNAPSHOTS = range(4)
# Each test has a row for an atom that follows a source, then a stricter one for after a failure.
NOISE, MODEL_ERROR = 0, 2

# The path goes on for this many atoms past the last source, while they beat an average direction
# by this factor: with few snapshots, the first of several equal sources does not stand out.
# It goes further while they beat it by log M, which by then the peaks of noise no longer do.
PATIENCE, HOPEFUL = 6, 1.4
# Errors in the array's calibration look like weak sources. So an atom must remove between these
# multiples of the floor: the less, the more equal the sources, since close ones share their energy.
LEAST_GAIN, MOST_GAIN = 0.3, 2.5
# Or it must stand out: remove at least this share of the part of the residual that is not white.
_STANDS_OUT = 0.75, 0.95

_LADDER = 48  # snapshot counts 2^(n / 2), for a covariance that came without its own


class Rules(NamedTuple):
    """Numbers for ``select``, as tensors or as NumPy arrays for the kernel."""

    excess: Tensor  # (4, K + 1, rungs): what atom k's share must pass; over its mean for noise
    caution: Tensor  # (K + 1,): the factor that makes an estimated snapshot count a safe one
    factors: Tensor  # (2, K + 1): learned, on the excess and on the floor
    sensors: int
    snapshots: int
    terms: int  # of the series in the variances
    floor: float  # the least power of a source, relative to the strongest
    rounding: float  # energies below this are rounding error
    wanted: int  # 0 if unknown


@lru_cache(maxsize=256)
def thresholds(
    sensors: int, snapshots: int | None, depth: int, axes: int, looks: float, false_alarm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``Rules.excess`` and ``Rules.caution``.

    An atom in a fixed direction removes a Beta(L, (M - k) L) share of a residual that is white
    noise. Fitting the directions takes away a further half degree of freedom each.
    """
    from scipy.special import betainccinv, gammaincinv

    atoms = np.arange(depth + 1)[:, None]
    left = sensors - atoms

    def excess(columns: np.ndarray, rate: float) -> np.ndarray:
        freedom = left * columns - atoms * axes / 2
        share = betainccinv(columns, np.maximum(freedom, 0.25), rate / looks)
        # Beyond this count, two different sets of sources can give the same data.
        unique = (2 * atoms < sensors + np.minimum(columns, sensors)) & (freedom > 0)
        return np.where(unique, share - 1 / (left + 1), math.inf)

    ladder = 2 ** (np.arange(_LADDER) / 2) if snapshots is None else np.array([float(snapshots)])
    # Errors in the array repeat in every snapshot, so they act like a single snapshot of noise.
    single = (excess(np.ones_like(ladder), false_alarm / 10) + 1 / (left + 1)).clip(*_STANDS_OUT)
    tests = (
        excess(ladder, false_alarm),
        excess(ladder, false_alarm / 10),
        single,
        0.95 + single / 20,
    )
    halves = np.maximum(left[:, 0] ** 2 - 1, 1) / 2
    # One dimension of residual says nothing about the snapshots, so assume a modest number.
    caution = np.where(left[:, 0] > 1, gammaincinv(halves, 0.15) / halves, 100.0)
    return np.stack(tests), caution


def eigenvalue_hints(samples: Samples, rules: Rules) -> Tensor:
    """Return ``(B, 2)``: the rank, where the snapshots are unknown, and the least depth to reach.

    The first atoms of nearly M equal sources stand out from nothing, but MDL sees them all.
    """
    hints = samples.energy.new_ones(len(samples), 2)
    if samples.snapshots is None:
        above = samples.eigenvalues > rules.rounding * samples.energy[:, None]
        hints[:, 0] = above.sum(1).clamp(min=1)
    elif not rules.wanted and 2 * rules.snapshots >= 3 * rules.sensors:
        hints[:, 1] = eigenvalue_count(samples.eigenvalues, rules.snapshots)
    return hints


def apparent_snapshots(residual: Tensor, cost: Tensor, left: int) -> Tensor:
    """Return the L for which white noise in ``left`` dimensions would be as uneven as this."""
    if left < 2:
        return torch.ones_like(cost)
    unevenness = (residual.mH @ residual).abs().square().sum((1, 2)) * left**2 / cost**2 - left
    return (left**2 - 1) / unevenness.nan_to_num(0.0).clamp(min=1e-9)


def select(
    records: Tensor, lam: Tensor, ranks: Tensor, rules: Rules, depth: int
) -> tuple[Tensor, Tensor]:
    """Return the largest number of atoms ``(B,)`` whose last passes its tests.

    ``records`` is ``(B, K + 1, 4)``, and ``lam`` ``(B,)`` is negative where there is none. An
    unknown number of snapshots is at least ``ranks`` ``(B,)``. Also returns,
    as ``(B, depth + 1)``, a smooth version of that choice for learning.
    """
    costs = records[..., COST]
    count = torch.zeros_like(lam, dtype=torch.int64)
    chances = torch.ones_like(costs[:, :1])
    for k in range(1, depth + 1):
        cost, weakest, strongest, snapshots = records[:, k].unbind(1)
        gain = costs[:, k - 1] - cost
        excess = gain / costs[:, k - 1] - 1 / (rules.sensors - k + 1)
        # A covariance short of full rank has that many snapshots, unless it has no noise.
        apparent = (
            (snapshots * rules.caution[k]).maximum(ranks).where(ranks >= rules.sensors, ranks)
        )
        rung = (2 * apparent.log2()).nan_to_num(0.0).add(1e-9).floor()
        rung = rung.clamp(0, rules.excess.shape[2] - 1).long()
        late = (count < k - 1).long()
        significance = excess / rules.excess[NOISE + late, k, rung]
        saved = (costs.gather(1, count[:, None])[:, 0] - cost) / (2 * lam * (k - count))
        significance = torch.where(lam >= 0, saved, significance)
        possible = gain > rules.rounding
        if rules.wanted:
            strength = gain / (rules.floor * (costs[:, 0] - costs[:, 1]))
            # The second of a close pair adds little fit, but takes a like share of the power.
            strength = strength.maximum(weakest / (math.sqrt(rules.floor) * strongest))
        else:
            strength = (weakest / (rules.floor * strongest)).where(lam < 0, math.inf)
            needed = (
                (LEAST_GAIN * strongest / weakest).clamp(max=MOST_GAIN) * rules.floor * strongest
            )
            stands_out = (
                gain / (gain + cost / snapshots.sqrt()) > rules.excess[MODEL_ERROR + late, k, 0]
            )
            possible &= (gain > needed) | stands_out | (lam >= 0)
            possible &= (strongest < CANCELLING) | stands_out

        margins = torch.stack([significance, strength]).nan_to_num(0.0)
        passes = margins > rules.factors[:, k, None]
        odds = (margins.clamp(1e-3, 1e3) / rules.factors[:, k, None]).square()
        soft = odds / (1 + odds)
        if rules.wanted:
            possible &= k <= rules.wanted
            passed, chance = passes.any(0), 1 - (1 - soft).prod(0)
        else:
            passed, chance = passes.all(0), soft.prod(0)
        count = torch.where(possible & passed, k, count)
        chance = (chance * possible)[:, None]
        chances = torch.cat([chances * (1 - chance), chance], dim=1)
    return count, chances


def finished(records: Tensor, count: Tensor, least: Tensor, rules: Rules, depth: int) -> Tensor:
    """Return which samples have nothing to gain from more than ``depth`` atoms."""
    before, cost = records[:, depth - 1, COST], records[:, depth, COST]
    exhausted = ~(cost > rules.rounding) | cost.isinf()
    if rules.wanted:
        # One atom too many, dropped again, can lead out of a local minimum.
        return exhausted | (depth > rules.wanted)
    taken = prominence(before, cost, rules.sensors - depth + 1)
    patient = (taken >= HOPEFUL) & ((depth - count < PATIENCE) | (taken >= math.log(rules.sensors)))
    return exhausted | ((count < depth) & (depth >= least) & ~patient)


def prominence(before: Tensor, after: Tensor, dimensions: int) -> Tensor:
    """Return how many times its even share of a residual an atom took."""
    return (1 - after / before) * dimensions
