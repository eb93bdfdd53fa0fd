"""How many atoms along the path are sources, and where the path ends. Both back ends ask here."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchdoa.kernels.interpreter import Interpretable
from torchdoa.kernels.runtime import kernel, routine
from torchdoa.kernels.sliding.constants import CANCELLING, MIN_PEAK_TO_AVERAGE

# With few snapshots, the first of several equal sources does not stand out. So the path goes on for
# this many atoms past the last source while they are peaks of the residual, and further while they
# beat an average direction by log M, which by then the peaks of noise no longer do.
LOOKAHEAD = 6
# Errors in the array's calibration look like weak sources. So an atom must remove between these
# multiples of the floor: the less, the more equal the sources, since close ones share their energy.
LEAST_GAIN, MOST_GAIN = 0.3, 2.5
# A grid point takes at least this share of what its atom will take once all have slid.
_SHOWN_IN_SCAN = 0.7
# Neighbouring eigenvalues of coloured noise seldom differ by this factor.
_GAP = 3.0

# The best fit with some number of atoms, and the tests of its last atom.
STAGE = np.dtype(
    [
        ("cost", float),  # the energy of the residual, as a share of the data's
        ("weakest", float),  # the least and the greatest energy of an atom, likewise
        ("strongest", float),
        ("snapshots", float),  # the L for which white noise is as uneven as the residual
        ("next_gain", float),  # what the best grid point would remove from the residual
        ("significance", float),  # what the atom removes, over what noise might
        ("strength", float),  # its level, over the floor of the dynamic range
        ("admissible", bool),  # whether it is more than rounding error or model error
    ],
    align=True,
)


class Rules(NamedTuple):
    """Thresholds for atom k = 0 to K. A leading axis of 2 has stricter ones for after a failure."""

    # (2, K + 1, S): how far above its mean noise may bring the atom's share of the residual, at
    # the known number of snapshots, or else at each of 2^(s / 2)
    noise_excess: np.ndarray
    model_error_share: np.ndarray  # (2, K + 1): the most that one atom takes of model error
    snapshot_discount: np.ndarray  # (K + 1,): from an estimate of L to a lower confidence limit
    least_significance: np.ndarray  # (K + 1,): 1, unless learned
    least_strength: np.ndarray  # (K + 1,): likewise
    sensors: int
    snapshots: int  # a modest guess, where they are unknown
    floor: float  # the least power of a source, relative to the strongest
    rounding: float  # energies below this are rounding error
    wanted: int  # the number of sources, or 0 if unknown
    least_peak: float = 0.0  # the path ends at an atom that takes less than this of an even share


class Priors(NamedTuple):
    """What is known of each sample before its search."""

    lam: np.ndarray  # (B,): the price of a source for unit-norm data, or negative for none
    eigenvalues: np.ndarray  # (B, C): those of Y Y^H, ascending, or none if they tell nothing


@Interpretable
@kernel
def count_sources(
    rules: Rules,
    stages: np.ndarray,
    depth: int,
    priors: Priors,
    counts: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Fill ``counts`` and ``ends`` ``(B,)``, and the tests in ``stages`` ``(B, K + 1)``."""
    for sample in range(len(stages)):
        counts[sample], ends[sample] = decide(rules, stages[sample], depth, priors, sample)


@routine
def decide(
    rules: Rules, stages: np.ndarray, depth: int, priors: Priors, sample: int
) -> tuple[int, bool]:
    """Return the largest number of atoms whose last passes its tests, and if the path ends here."""
    count: Any = np.intp(0)  # A literal would make Numba compile the test twice.
    lam, eigenvalues = priors.lam[sample], priors.eigenvalues[sample]
    knows_snapshots = rules.noise_excess.shape[2] == 1
    rank = 1.0 if knows_snapshots else _rank(eigenvalues, rules.rounding)
    for k in range(1, depth + 1):
        _test(rules, stages, k, count, lam, rank)
        significant = stages[k].significance > rules.least_significance[k]
        strong = stages[k].strength > rules.least_strength[k]
        # Of the atoms that were asked for, only those that fail both tests are left out.
        passed = (significant or strong) if rules.wanted else (significant and strong)
        if stages[k].admissible and passed:
            count = k
    if not rules.rounding < stages[depth].cost < math.inf:
        return count, True
    if rules.wanted:
        # One atom too many, dropped again, can lead out of a local minimum.
        return count, depth > rules.wanted
    before, dimensions = stages[depth - 1].cost, rules.sensors - depth + 1
    is_flat = peak_to_average(before, stages[depth].cost, dimensions) < rules.least_peak
    if is_flat and not _may_have_gap(eigenvalues, depth):
        return count, True
    if count == depth or _may_hide_sources(rules, stages, depth, count):
        return count, False
    # The first atoms of nearly M equal sources stand out from nothing, but MDL sees them all.
    return count, not (knows_snapshots and depth < _mdl_count(eigenvalues, rules.snapshots))


@routine
def _test(rules: Rules, stages: np.ndarray, k: int, count: int, lam: float, rank: float) -> None:
    """Test atom k, where ``count`` is the last that passed before it."""
    stage, before = stages[k], stages[k - 1].cost
    gain, floor = before - stage.cost, rules.floor * stage.strongest
    strict = 1 if count < k - 1 else 0
    if lam >= 0:
        stage.significance = (stages[count].cost - stage.cost) / (2 * lam * (k - count))
    else:
        # A covariance short of full rank has that many snapshots, unless it has no noise.
        apparent = stage.snapshots * rules.snapshot_discount[k]
        snapshots = apparent if rank >= rules.sensors and apparent > rank else rank
        column = int(min(2 * math.log2(snapshots) + 1e-9, rules.noise_excess.shape[2] - 1.0))
        excess = gain / before - 1 / (rules.sensors - k + 1)
        stage.significance = excess / rules.noise_excess[strict, k, column]

    if rules.wanted:
        # The second of a close pair adds little fit, but takes a like share of the power.
        by_power = stage.weakest / (math.sqrt(rules.floor) * stage.strongest)
        stage.strength = max(gain / (rules.floor * (stages[0].cost - stages[1].cost)), by_power)
        stage.admissible = gain > rules.rounding and k <= rules.wanted
        return
    stage.strength = stage.weakest / floor if lam < 0 else math.inf
    # The part of a residual that is not white is about 1 / sqrt(L) of it.
    share = gain / (gain + stage.cost / math.sqrt(stage.snapshots))
    needed = min(LEAST_GAIN * stage.strongest / stage.weakest, MOST_GAIN) * floor
    plausible = (gain > needed or lam >= 0) and stage.strongest < CANCELLING
    stands_out = share > rules.model_error_share[strict, k]
    stage.admissible = gain > rules.rounding and (plausible or stands_out)


@routine
def _may_hide_sources(rules: Rules, stages: np.ndarray, depth: int, count: int) -> bool:
    """Whether atoms that pass might follow one that has failed."""
    stage, before = stages[depth], stages[depth - 1].cost
    gain, floor = before - stage.cost, rules.floor * stages[count].strongest
    # After a faint atom that noise might explain, others pass only by taking all that is left,
    # each at least the floor. The first of them would show in the scan.
    if stage.strength < MOST_GAIN and gain < MOST_GAIN * floor and stage.significance < 1:
        most_sources = max(np.floor(stage.cost / floor), 1.0)
        if stage.next_gain * most_sources < _SHOWN_IN_SCAN * stage.cost:
            return False
    peak = peak_to_average(before, stage.cost, rules.sensors - depth + 1)
    near = depth - count < LOOKAHEAD
    return peak >= MIN_PEAK_TO_AVERAGE and (near or peak >= math.log(rules.sensors))


@routine
def _may_have_gap(eigenvalues: np.ndarray, depth: int) -> bool:
    """Whether more than ``depth`` of them stand clear of the rest, as those of a crowd do."""
    for n in range(1, len(eigenvalues) - depth):
        if eigenvalues[n] > _GAP * eigenvalues[n - 1]:
            return True
    return len(eigenvalues) == 0


@routine
def _rank(eigenvalues: np.ndarray, rounding: float) -> float:
    energy, rank = 0.0, 0.0
    for n in range(len(eigenvalues)):
        energy += eigenvalues[n]
    for n in range(len(eigenvalues)):
        rank += eigenvalues[n] > rounding * energy
    return max(rank, 1.0)


@routine
def _mdl_count(eigenvalues: np.ndarray, snapshots: int) -> int:
    """Return the count of Wax and Kailath (1985). Eigenvalues 100 dB down count as equal."""
    size, count, least, total, logs = len(eigenvalues), 0, math.inf, 0.0, 0.0
    for rest in range(1, size + 1):
        value = max(eigenvalues[rest - 1] / eigenvalues[size - 1], 1e-10)
        total, logs = total + value, logs + math.log(value)
        score = snapshots * (rest * math.log(total / rest) - logs)
        score += math.log(snapshots) / 2 * (size**2 - rest**2)
        if score <= least:
            count, least = size - rest, score
    return count


@routine
def peak_to_average(before: float, after: float, dimensions: int) -> float:
    """Return how many times its even share of a residual an atom took."""
    return (1 - after / before) * dimensions
