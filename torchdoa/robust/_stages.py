"""Which samples need more than the search for plane waves, and what each of them gets."""

from collections.abc import Callable

import numpy as np

from torchdoa.robust._doubts import Doubt
from torchdoa.robust._findings import Findings
from torchdoa.robust._ideal import energy, is_correlated, outliers, review
from torchdoa.robust._inputs import Batch, Terms
from torchdoa.robust._layout import Layout
from torchdoa.robust._near import near_samples, near_to_one

# The fit with faults takes some hundred steps of order M^3. Beyond this size it would take minutes,
# and errors at single sensors average out so well that they make no ghosts.
MOST_REFITTED = 128
# Without that fit, a source must have this many times the energy of what is neither it nor white.
_CLEARANCE = 3.0
# It must also have no more than this variance inflation factor, from overlap with the others.
_OVERLAPPING = 1.25

_CANCELLING = 20.0  # sources with this many times the sensors' power mostly cancel each other
# A sensor with this share of the mean energy, over M, may have failed; and has, if sources then
# leave only this share unexplained.
_HOLE = 0.05

# Searches one sample's row of the batch again on the sensors in a mask.
Search = Callable[[int, np.ndarray], Findings]


def examine(layout: Layout, terms: Terms, batch: Batch, findings: Findings, search: Search) -> None:
    """Verify the ``findings`` of the search, and correct them in place where they do not hold."""
    factor, white = batch.factor, layout
    if terms.whitener is not None:
        factor, white = terms.whitener @ factor, layout.behind(terms.whitener)
    if batch.snapshots == 1 or layout.sensors > MOST_REFITTED:
        _screen(white, factor, batch.snapshots, findings, search, terms)
    else:
        _refit_suspects(layout, terms, batch, findings)
    if layout.ranged or terms.wanted:
        # A source nearer than the grid reaches, or a count that is too high, makes such ghosts.
        power = energy(batch.factor).mean(1) / (batch.snapshots or 1)
        total = np.where(findings.used, findings.sources.powers, 0).sum(1)
        cancelling = total > _CANCELLING * power
        findings.doubts[cancelling] |= Doubt.NEAR_SOURCE if layout.ranged else Doubt.UNEXPLAINED


def doubt_the_nearest(findings: Findings, most_curvature: float) -> None:
    """Flag sources that came to rest at the least range of the search, and so lie nearer."""
    at_edge = np.isclose(findings.sources.points[..., 2], most_curvature, rtol=1e-3, atol=0)
    findings.doubts[(at_edge & findings.used).any(1) & (most_curvature > 0)] |= Doubt.NEAR_SOURCE


def _refit_suspects(layout: Layout, terms: Terms, batch: Batch, findings: Findings) -> None:
    checks = review(findings, batch.snapshots)
    clear = checks.clear
    # A silent channel has a row of zeros, which one column nearly always rules out.
    if np.count_nonzero(column := batch.factor[..., 0]) < column.size:
        clear = clear & ~((energy(batch.factor) == 0).any(1) & (findings.sources.residual > 0))
    for row, fits in enumerate(checks.fits.tolist()):
        if fits and clear[row] and (batch.head is None or not is_correlated(batch.head[row])):
            continue
        # Importing this loads a kernel, which ideal scenes never wait for.
        from torchdoa.robust._refit import refit

        with np.errstate(all="ignore"):  # A fit that fails scores minus infinity, and loses.
            refit(layout, terms, batch, fits, findings, row)


def _screen(
    layout: Layout,
    factor: np.ndarray,
    snapshots: int | None,
    findings: Findings,
    search: Search,
    terms: Terms,
) -> None:
    """Leave out failed sensors, widen the error bars and raise doubts, with no further model.

    In one snapshot the array's errors cannot be told from noise, so the search allows for them.
    """
    length, found = snapshots or layout.sensors, findings.diagnostics
    energies = energy(factor)
    bad = outliers(found.sensor_residuals, findings.sources.count, length) | (energies == 0)
    if snapshots == 1 and not findings.sources.count.all():
        # A hole in the array can hide every source. It is tried where none was found.
        hole = (energies == energies.min(1, keepdims=True)) & (findings.sources.count == 0)[:, None]
        hole &= energies < _HOLE * energies.mean(1, keepdims=True) / layout.sensors
        for row in np.flatnonzero(hole.any(1) & (hole.sum(1) < layout.sensors - 2)).tolist():
            left = search(row, ~hole[row]).sources.residual[0]
            bad[row] |= hole[row] & (left < _HOLE * findings.sources.residual[row])
    bad &= (bad.sum(1) <= layout.sensors - 2)[:, None]
    doubts = _doubts(layout, factor, snapshots, findings, terms)
    findings.beyond_dynamic_range[:] = found.too_weak
    for row in np.flatnonzero(bad.any(1)).tolist() if terms.whitener is None else ():
        kept = ~bad[row]
        for _ in range(4):  # A loud sensor hides the next.
            again, part = search(row, kept), layout.of_sensors(kept)
            more = outliers(again.diagnostics.sensor_residuals, again.sources.count, length)[0]
            left_out = ~kept
            if not more.any() or (~more).sum() < 3:
                break
            kept[kept] = ~more
        doubts[row] = _doubts(part, factor[row, ~left_out][None], snapshots, again, terms)[0]
        findings.beyond_dynamic_range[row] = again.diagnostics.too_weak[0]
        findings.put_from(row, again.sources)
        findings.sensor_noise[row] = energy(factor[row]) / (snapshots or 1)
        findings.sensor_noise[row, ~left_out] = again.sensor_noise[0]
        findings.left_out[row], findings.sensor_gains[row] = left_out, ~left_out
    findings.doubts[:] = doubts


def _doubts(
    layout: Layout, factor: np.ndarray, snapshots: int | None, findings: Findings, terms: Terms
) -> np.ndarray:
    """Return the doubts ``(B,)`` about fits that were not refitted, and widen their errors."""
    sources = findings.sources
    doubts, count = np.zeros(len(sources.count), np.int64), sources.count
    doubts[near_samples(layout, factor, findings)] = Doubt.NEAR_SOURCE
    if terms.wanted:
        doubts[near_to_one(layout, factor, findings)] = Doubt.NEAR_SOURCE
    if snapshots == 1:
        if terms.wanted is None:
            # Each source takes three of the 2 M real numbers, and too few are left to test.
            doubts[2 * layout.sensors - 3 * count < np.minimum(count + 1, 2 * count - 1)] |= (
                Doubt.TOO_MANY_SOURCES
            )
        return doubts
    rough, found, used = ~review(findings, snapshots).fits, findings.diagnostics, findings.used
    if snapshots is not None:
        # The residual's correlation with the sources, over that of noise.
        leakage = found.shared * snapshots / np.clip(count, 1, snapshots)
        sources.errors[rough] *= np.sqrt(np.maximum(leakage[rough], 1))[:, None, None]
    findings.sensor_noise[rough] = found.sensor_residuals[rough] / (snapshots or 1)
    inflation = np.where(used, found.inflation[:, : used.shape[1]], 1)
    alone = np.where(used, found.energies[:, : used.shape[1]] / inflation, np.inf)
    # The norm of the part of the residual's covariance that is not white.
    uneven = sources.residual * np.sqrt(np.fmax(found.sphericity, 0) / (layout.sensors - count))
    unclear = ((alone < _CLEARANCE * uneven[:, None]) | (inflation > _OVERLAPPING)).any(1)
    doubts[rough & unclear & (doubts == 0)] |= Doubt.UNEXPLAINED
    return doubts


def allow_for_calibration(layout: Layout, findings: Findings, deviation: float) -> None:
    """Widen the errors for phases that are off by ``deviation`` radians rms, seen or not."""
    unseen = np.maximum(deviation**2 - findings.phase_variance, 0)
    axes = layout.searched
    directions, kept = findings.directions, ~findings.left_out[:, None, None]
    turns = np.stack([layout.turns(directions, axis) for axis in axes], axis=2) * kept
    turns -= kept * turns.sum(3, keepdims=True) / kept.sum(3, keepdims=True)
    information = turns @ turns.swapaxes(2, 3) + 1e-12 * np.eye(len(axes))
    variances = np.einsum("bkii->bki", np.linalg.inv(information)) * unseen[:, None, None]
    for n, axis in enumerate(axes):
        added = np.sqrt(variances[..., n]) * (1 if axis == 3 else 180 / np.pi)
        errors = findings.sources.errors[..., min(axis, 2)]
        errors[:] = np.hypot(errors, added).clip(max=180)
