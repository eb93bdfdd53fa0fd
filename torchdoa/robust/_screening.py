"""What stands in for the fit with faults, with one snapshot or very many sensors."""

from collections.abc import Callable

import numpy as np

from torchdoa.audit import Clutter
from torchdoa.estimates import Doubt
from torchdoa.robust._auditor import Auditor
from torchdoa.robust._findings import Findings
from torchdoa.robust._ideal import energy, outliers, review
from torchdoa.robust._inputs import Batch, Terms
from torchdoa.robust._layout import Layout
from torchdoa.robust._near import near_samples, near_to_one

# In a rough scene, a source must have this many times the energy of what is not white.
_CLEARANCE = 3.0
# It must also have no more than this variance inflation factor, from overlap with the others.
_OVERLAPPING = 1.25
# A sensor with this share of the mean energy, over M, may have failed; and has, if sources then
# leave only this share unexplained.
_HOLE = 0.05

# Searches one sample's row of the batch again, on the sensors in a mask and with any count.
Search = Callable[[int, np.ndarray, int | None], Findings]


def screen(
    auditor: Auditor, terms: Terms, batch: Batch, findings: Findings, search: Search
) -> None:
    """Verify the ``findings`` of the search, and correct them in place where they do not hold."""
    factor, white = batch.factor, auditor.layout
    if terms.whitener is not None:
        factor, white = terms.whitener @ factor, white.behind(terms.whitener)
    _screen_sensors(white, factor, batch.snapshots, findings, search, terms)
    _allow_for_clutter(auditor, terms, batch, findings, search)


def _allow_for_clutter(
    auditor: Auditor, terms: Terms, batch: Batch, findings: Findings, search: Search
) -> None:
    """Audit the batch. Search again where clutter has made ghosts, or has hidden a source."""
    rows = _open_to_doubt(auditor, batch, findings)
    for is_last in False, True:
        if not len(rows):
            return
        doubts, clutter = auditor(terms, batch, findings, rows)
        counts = np.maximum(clutter.distinct.sum(1), clutter.spreads.any(1))
        changes = (counts != findings.sources.count[rows]) & (not is_last)
        changes &= terms.wanted is None and terms.whitener is None
        findings.add_doubts(rows[~changes], doubts[~changes])
        for n in np.flatnonzero((clutter.level > 1).any(1) & ~changes).tolist():
            _widen(auditor.layout, findings, rows[n], Clutter._make(v[n] for v in clutter))
        rows = rows[changes]
        for row, count in zip(rows.tolist(), counts[changes].tolist(), strict=True):
            findings.put_from(row, search(row, ~findings.left_out[row], count).sources)
            findings.sensor_noise[row, ~findings.left_out[row]] = findings.sources.noise_power[row]


def _open_to_doubt(auditor: Auditor, batch: Batch, findings: Findings) -> np.ndarray:
    """Return the samples to which an audit could object. It costs several times the search."""
    if batch.snapshots == 1:
        return np.flatnonzero(auditor.could_object_to_one_snapshot(batch.factor[..., 0], findings))
    checks = review(findings, batch.snapshots)
    is_clean = (checks.fits & checks.clear & ~findings.left_out.any(1)).tolist()
    return np.flatnonzero(
        [not clean or auditor.could_object(findings, row) for row, clean in enumerate(is_clean)]
    )


def _widen(layout: Layout, findings: Findings, row: int, clutter: Clutter) -> None:
    """Allow for one sample's clutter in its standard errors and spreads."""
    count = findings.sources.count[row]
    directions, errors = findings.directions[row, :count], findings.sources.errors[row, :count]
    errors *= np.sqrt(clutter.level[:count, None])
    for axis in reversed(range(layout.axes)):
        rates = np.radians(layout.turns(directions, axis).std(1)) + 1e-12
        errors[:, axis] = np.hypot(errors[:, axis], clutter.glint[:count] / rates).clip(max=180)
    findings.spreads[row, :count] = (clutter.spreads[:count] / rates).clip(max=180)


def _screen_sensors(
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
            left = search(row, ~hole[row], terms.wanted).sources.residual[0]
            bad[row] |= hole[row] & (left < _HOLE * findings.sources.residual[row])
    bad &= (bad.sum(1) <= layout.sensors - 2)[:, None]
    doubts = _doubts(layout, factor, snapshots, findings, terms)
    findings.beyond_dynamic_range[:] = found.too_weak
    for row in np.flatnonzero(bad.any(1)).tolist() if terms.whitener is None else ():
        kept = ~bad[row]
        for _ in range(4):  # A loud sensor hides the next.
            again, part = search(row, kept, terms.wanted), layout.of_sensors(kept)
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
        findings.allow_for_leakage(rough, snapshots)
    findings.sensor_noise[rough] = found.sensor_residuals[rough] / (snapshots or 1)
    inflation = np.where(used, found.inflation[:, : used.shape[1]], 1)
    alone = np.where(used, found.energies[:, : used.shape[1]] / inflation, np.inf)
    # The norm of the part of the residual's covariance that is not white.
    uneven = sources.residual * np.sqrt(np.fmax(found.sphericity, 0) / (layout.sensors - count))
    unclear = ((alone < _CLEARANCE * uneven[:, None]) | (inflation > _OVERLAPPING)).any(1)
    doubts[rough & unclear & (doubts == 0)] |= Doubt.UNEXPLAINED
    return doubts
