"""Whether a cluster of plane waves is one spherical wave, without a fit to the covariance."""

import math

import numpy as np

from torchdoa.robust._findings import Findings
from torchdoa.robust._ideal import energy
from torchdoa.robust._layout import Layout

_NEIGHBOURS = 4.0  # rms radians of phase between two responses: about two beamwidths of a line
_EVEN = 0.6  # the variance of a single wave's power across the sensors, over its mean's square
_FAN = (
    12.0  # rms radians of tilt to scan, around a source that may lie anywhere in a near one's fan
)
_MISSED = 0.2  # a spherical wave must miss less than this part of what a plane one misses


def near_samples(layout: Layout, factor: np.ndarray, findings: Findings) -> list[int]:
    """Return the samples in which neighbouring sources add up to a curved wavefront."""
    used, directions = findings.used, findings.directions
    if used.shape[1] < 2 or layout.ranged or not layout.radius:
        return []
    flat = np.cos(directions[..., 1])
    units = np.stack(
        [
            flat * np.cos(directions[..., 0]),
            flat * np.sin(directions[..., 0]),
            np.sin(directions[..., 1]),
        ],
        axis=2,
    )
    places = units @ layout.moments
    gaps = np.square(places[:, :, None] - places[:, None]).sum(3)
    linked = (gaps < _NEIGHBOURS**2) & used[:, None] & used[..., None]
    rows = np.flatnonzero(linked.sum((1, 2)) > used.sum(1))
    if not len(rows):
        return []
    clusters = linked[rows]
    for _ in range(math.ceil(math.log2(used.shape[1]))):
        clusters = clusters @ clusters
    # Each cluster once, under its first member.
    sample, first = np.nonzero(
        (clusters.sum(2) > 1) & (clusters.argmax(2) == np.arange(used.shape[1]))
    )
    members, rows = clusters[sample, first], rows[sample]
    # The search's own amplitudes have their phase at the origin, not at the layout's centroid.
    atoms = (layout.responses(directions[rows]) * used[rows, :, None]).swapaxes(1, 2)
    gram = atoms.conj().swapaxes(1, 2) @ atoms + 1e-12 * layout.sensors * np.eye(used.shape[1])
    amplitudes = np.linalg.solve(gram, atoms.conj().swapaxes(1, 2) @ factor[rows])
    waves = (atoms * members[:, None]) @ amplitudes
    powers = energy(waves)
    even = powers.var(1) < _EVEN * powers.mean(1) ** 2
    return [
        rows[n]
        for n in np.flatnonzero(even)
        if _is_curved(layout, waves[n], directions[rows[n], members[n]])
    ]


def near_to_one(layout: Layout, factor: np.ndarray, findings: Findings) -> list[int]:
    """Return the samples that are one curved wavefront, of which a given count took only a part."""
    if layout.ranged or not layout.radius:
        return []
    powers = energy(factor)
    poor = (findings.sources.residual > _MISSED * powers.sum(1)) & (findings.sources.count > 0)
    rows = np.flatnonzero(poor & (powers.var(1) < _EVEN * powers.mean(1) ** 2)).tolist()
    directions, used = findings.directions, findings.used
    return [
        row for row in rows if _is_curved(layout, factor[row], directions[row, used[row]], _FAN)
    ]


def _is_curved(layout: Layout, wave: np.ndarray, members: np.ndarray, margin: float = 1.0) -> bool:
    """Scan a cluster's ``wave`` ``(M, C)`` in curvature, and a little in direction."""
    offsets = (members - members[0] + math.pi) % (2 * math.pi) - math.pi
    centre = members[0] + (offsets.min(0) + offsets.max(0)) / 2
    if wave.shape[1] > 1:
        wave = wave @ (wave.conj().T @ wave[:, energy(wave.T).argmax(), None])
    wave = wave[:, 0] * layout.responses(centre).conj()
    slope, bend = layout.turns(centre), layout.turns(centre, 3)
    if not min(slope.std(), bend.std()) > 1e-6:
        return False
    # In rms radians of phase. A curved front fans out over about twice as much tilt.
    width = np.ptp(offsets[:, 0]) * slope.std() / 2 + margin
    tilts, curvatures = np.arange(-width, width, 0.15), np.arange(0, width, 0.15)
    tilted = np.exp(-1j * np.outer(tilts, slope / slope.std())) * wave
    captured = np.abs(tilted @ np.exp(-1j * np.outer(bend / bend.std(), curvatures))) ** 2
    missed = 1 - captured.max(0) / (len(wave) * energy(wave))
    return bool(missed.min() < _MISSED * missed[0])
