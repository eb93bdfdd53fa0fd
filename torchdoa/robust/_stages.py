"""Which samples need more than the search for plane waves, and what each of them gets."""

import numpy as np

from torchdoa.estimates import Doubt
from torchdoa.robust._auditor import Auditor
from torchdoa.robust._findings import Findings
from torchdoa.robust._ideal import energy, is_correlated, review
from torchdoa.robust._inputs import Batch, Terms
from torchdoa.robust._layout import Layout
from torchdoa.robust._proposals import Proposer
from torchdoa.robust._screening import Search, screen

# The fit with faults takes some hundred steps of order M^3. Beyond this size it would take minutes,
# and errors at single sensors average out so well that they make no ghosts.
MOST_REFITTED = 128
_FEW = 4.0  # equal sources, or even shares of a residual
_CANCELLING = 20.0  # sources with this many times the sensors' power mostly cancel each other


def examine(
    auditor: Auditor,
    proposer: Proposer,
    terms: Terms,
    batch: Batch,
    findings: Findings,
    search: Search,
) -> None:
    """Verify the ``findings`` of the search, and correct them in place where they do not hold."""
    layout = auditor.layout
    if batch.snapshots == 1 or layout.sensors > MOST_REFITTED:
        screen(auditor, terms, batch, findings, search)
    else:
        suspects, audited = _sorted_out(auditor, batch, findings)
        if suspects:
            # Importing this loads a kernel, which ideal scenes never wait for.
            from torchdoa.robust._refit import refit

            refit(layout, proposer, terms, batch, suspects, findings)
        if audited:
            rows = np.array(audited)
            findings.add_doubts(rows, auditor(terms, batch, findings, rows)[0])
    if layout.ranged or terms.wanted:
        # A source nearer than the grid reaches, or a count that is too high, makes such ghosts.
        power = energy(batch.factor).mean(1) / (batch.snapshots or 1)
        total = np.where(findings.used, findings.sources.powers, 0).sum(1)
        cancelling = total > _CANCELLING * power
        findings.doubts[cancelling] |= Doubt.NEAR_SOURCE if layout.ranged else Doubt.UNEXPLAINED


def least_peak(layout: Layout, proposer: Proposer, batch: Batch) -> float:
    """Return where the search may give up, as coloured noise would lead it to its full depth."""
    has_network = batch.snapshots != 1 and layout.sensors <= MOST_REFITTED
    return min(layout.sensors / _FEW, _FEW) if has_network and proposer.is_available else 0.0


def doubt_the_nearest(findings: Findings, most_curvature: float) -> None:
    """Flag sources that came to rest at the least range of the search, and so lie nearer."""
    at_edge = np.isclose(findings.sources.points[..., 2], most_curvature, rtol=1e-3, atol=0)
    findings.doubts[(at_edge & findings.used).any(1) & (most_curvature > 0)] |= Doubt.NEAR_SOURCE


def _sorted_out(
    auditor: Auditor, batch: Batch, findings: Findings
) -> tuple[dict[int, bool], list[int]]:
    """Return the samples that may have a fault, and all to which an audit could object.

    Each of the first comes with whether its plane waves leave only white noise.
    """
    checks, sources = review(findings, batch.snapshots), findings.sources
    clear, suspects, audited = checks.clear, {}, []
    # A silent channel has a row of zeros, which one column nearly always rules out.
    if np.count_nonzero(column := batch.factor[..., 0]) < column.size:
        clear = clear & ~((energy(batch.factor) == 0).any(1) & (sources.residual > 0))
    for row, fits in enumerate(checks.fits.tolist()):
        if not (fits and clear[row]) or (batch.head is not None and is_correlated(batch.head[row])):
            suspects[row] = fits
        if row in suspects or auditor.could_object(findings, row):
            audited.append(row)
    return suspects, audited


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
