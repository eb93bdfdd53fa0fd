"""The way from a batch's findings to the audit, and which samples can be spared it."""

from functools import cached_property

import numpy as np
import torch

from torchdoa.audit import STRONG, Answer, Capture, Clutter, Directions, audit
from torchdoa.dictionaries import Cover
from torchdoa.robust._findings import Findings, as_directions
from torchdoa.robust._ideal import energy
from torchdoa.robust._inputs import Batch, Terms
from torchdoa.robust._layout import Layout

_MOST_BEAMS = 2**18  # at once
# Responses that share this much of their energy are twins, if they are this far apart in phase.
_ALIKE, _APART = 0.9, 1.2
_SENSORS_COMPARED, _PROBES = 32, 64
# One snapshot is audited unless each source has this many times the noise's energy, and the
# sensors' powers have this relative variance.
_LOUD, _FLAT = 60.0, 0.2
_HEAD = 64  # snapshots, in which to look for harmonics


class Auditor:
    """Audits answers on one array and grid."""

    def __init__(self, layout: Layout, cover: Cover) -> None:
        self.layout, self.cover = layout, cover

    @cached_property
    def directions(self) -> Directions:
        atoms, spots = map(
            torch.from_numpy, (self.layout.atoms, self._spots(self.layout.directions))
        )
        return Directions(atoms, spots, self.cover.beams, self.cover.straddle)

    @cached_property
    def _unambiguous(self) -> list[tuple[float, float]]:
        """For each angle, the widest run of degrees in which no response has a twin."""
        layout, places = self.layout, self.cover.places
        # A twin is one on any of the sensors, and lobes change slowly with the direction.
        few = np.random.default_rng(0).permutation(layout.sensors) < _SENSORS_COMPARED
        atoms, spots = (
            layout.of_sensors(few).responses(layout.directions),
            self._spots(layout.directions),
        )
        atoms /= np.sqrt(energy(atoms) + 1e-300)[:, None]
        probes = np.unique(np.linspace(0, len(atoms) - 1, _PROBES * self.cover.axes**2).astype(int))
        lobes = (np.flatnonzero(np.abs(atoms @ atoms[n].conj()) ** 2 > _ALIKE) for n in probes)
        reach = [
            energy(spots[lobe] - spots[n]).max(initial=0)
            for n, lobe in zip(probes, lobes, strict=True)
        ]
        twinned = np.array(reach) > _APART**2
        return [_widest_run(angles, twinned) for angles in places[probes].T]

    def could_object(self, findings: Findings, row: int) -> bool:
        """Whether loud, distinct sources that leave white noise may still be lobes or harmonics."""
        sources = findings.sources
        if not (count := sources.count[row]):
            return False
        for point in sources.points[row, :count].tolist():
            runs = zip(self._unambiguous, point, strict=False)
            if not any(low < angle < high for (low, high), angle in runs):
                return True
        powers = sources.powers[row, :count].tolist()
        if min(powers) > STRONG * max(powers):
            return False
        atoms = self.layout.responses(as_directions(sources.points[row, :count]))
        first = powers.index(max(powers))
        overlaps = np.abs(atoms @ np.array([atoms[first], atoms[first] ** 3]).T).max(1)
        overlaps[first] = 0
        return bool((overlaps > _ALIKE * energy(atoms)).any())

    def could_object_to_one_snapshot(self, data: np.ndarray, findings: Findings) -> np.ndarray:
        """Return the same ``(B,)`` for snapshots ``(B, M)``, whose residual always looks white.

        Loud sources pass if they have no twin, if the sensors' powers show their fringes, and if no
        residual turns from sensor to sensor as they do, which clutter around them would.
        """
        sources, used, sensors = findings.sources, findings.used, data.shape[1]
        width, checks = used.shape[1], findings.diagnostics
        atoms = self.layout.responses(findings.directions) * used[..., None]
        gram = atoms.conj() @ atoms.swapaxes(1, 2) + 1e-12 * sensors * np.eye(width)
        amplitudes = np.linalg.solve(gram, atoms.conj() @ data[..., None])
        residual = data - (amplitudes * atoms).sum(1)
        steps = (atoms[..., :-1] * atoms[..., 1:].conj()) @ (
            residual[:, 1:] * residual[:, :-1].conj()
        )[..., None]
        noise = energy(residual)[:, None] / sensors
        # Noise passes this less often on a larger array, whose audit takes longer.
        bound = np.sqrt(sensors * np.log(1 + sensors * sources.count[:, None] / 4))
        is_safe = steps[..., 0].real <= bound * noise
        is_safe &= checks.energies[:, :width] > _LOUD * noise * checks.inflation[:, :width]
        runs = zip(self._unambiguous, np.moveaxis(sources.points, 2, 0), strict=False)
        is_safe &= np.any([(low < angles) & (angles < high) for (low, high), angles in runs], 0)
        powers = np.abs(data) ** 2
        is_flat = (powers.var(1) < _FLAT * powers.mean(1) ** 2) & (
            (sources.count > 1) | (noise[:, 0] > _FLAT / 4 * powers.mean(1))
        )
        return (used & ~is_safe).any(1) | is_flat | (sources.count == 0) | findings.left_out.any(1)

    def __call__(
        self, terms: Terms, batch: Batch, findings: Findings, rows: np.ndarray
    ) -> tuple[np.ndarray, Clutter]:
        """Return the doubts about the samples in ``rows``, and their clutter in NumPy."""
        if not findings.sources.points.shape[1]:
            findings.make_room(1)
        width = int(findings.sources.count[rows].max(initial=1))
        _, sensors, columns = batch.factor.shape
        each = sensors if findings.refits or terms.noise is not None else columns + 2 * width
        size = max(1, _MOST_BEAMS // (len(self.cover.places) * each))
        parts = [rows[start : start + size] for start in range(0, len(rows), size)]
        verdicts = [
            audit(*self._case(terms, batch, findings, part, width), self.directions)
            for part in parts
        ]
        doubts, clutters = zip(*verdicts, strict=True)
        fields = (torch.cat(values).numpy() for values in zip(*clutters, strict=True))
        return torch.cat(doubts).numpy(), Clutter._make(fields)

    def _case(
        self, terms: Terms, batch: Batch, findings: Findings, rows: np.ndarray, width: int
    ) -> tuple[Capture, Answer]:
        kept, gains = ~findings.left_out[rows], findings.sensor_gains[rows]
        given = batch.factor[rows] * (kept / np.sqrt(batch.snapshots or 1))[..., None]
        scales = np.sqrt(energy(given).mean(1) + 1e-300)[:, None, None]
        factor = given = given / scales
        directions = findings.directions[rows, :width]
        snapshots = np.full((len(rows), 1), float(batch.nominal_snapshots))
        refits = {n: findings.refits[row] for n, row in enumerate(rows) if row in findings.refits}
        removed = None
        for n, refit in refits.items():
            snapshots[n] = refit.snapshots
            if refit.directions is not None:
                directions[n, : len(refit.directions)] = refit.directions
        if changed := [n for n, refit in refits.items() if refit.covariance is not None]:
            covariances = np.array([refits[n].covariance for n in changed]) / scales[changed] ** 2
            covariances *= kept[changed, None] * kept[changed, :, None]
            removed = np.zeros((len(rows), *covariances.shape[1:]), complex)
            removed[changed] = given[changed] @ given[changed].conj().swapaxes(1, 2) - covariances
            levels, vectors = np.linalg.eigh(covariances)
            factor[changed] = (vectors * np.sqrt(levels.clip(0))[:, None])[..., -given.shape[2] :]

        powers = np.where(findings.used[rows, :width], findings.sources.powers[rows, :width], 0)
        whitener = findings.whiteners(rows, terms.noise)
        evenness = np.abs(gains.sum(1)) ** 2 / np.maximum(kept.sum(1) * energy(gains), 1e-300)
        capture = (
            factor,
            snapshots,
            removed,
            None if batch.head is None else batch.head[rows, :, :_HEAD] / scales,
        )
        answer = (
            self.layout.responses(directions).swapaxes(1, 2) * gains[..., None],
            powers / scales[:, 0] ** 2,
            self._spots(directions),
            (whitener.T * scales[:, 0, 0]).T,
            1 - evenness[:, None],
        )
        tensors = ([v if v is None else torch.from_numpy(v) for v in t] for t in (capture, answer))
        return Capture._make(next(tensors)), Answer._make(next(tensors))

    def _spots(self, directions: np.ndarray) -> np.ndarray:
        azimuths, elevations = directions[..., 0], directions[..., 1]
        if self.cover.axes == 1:  # An elevation that was not searched makes no other lobe.
            elevations = 0 * azimuths
        level = np.cos(elevations)
        vectors = level * np.cos(azimuths), level * np.sin(azimuths), np.sin(elevations)
        return np.stack(vectors, -1) @ self.cover.metric


def _widest_run(angles: np.ndarray, excluded: np.ndarray) -> tuple[float, float]:
    """Return the longest stretch of ``angles`` with none that is ``excluded``."""
    edges = np.r_[-np.inf, np.sort(angles[excluded]), np.inf]
    widest = int(np.diff(edges.clip(angles.min(), angles.max())).argmax())
    low, high = edges[widest : widest + 2]
    inside = angles[(low < angles) & (angles < high)]
    if 4 * len(inside) < len(angles):
        return 0.0, 0.0
    return inside.min() if low > -np.inf else low, inside.max() if high < np.inf else high
