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
_MOST_COMPARED = 1500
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
    def _unambiguous(self) -> tuple[float, float]:
        """The widest run of azimuths, in degrees, in which no response has a twin."""
        if len(self.cover.places) > _MOST_COMPARED:
            return 0.0, 0.0
        atoms, spots = (table.numpy() for table in self.directions[:2])
        atoms = atoms / np.sqrt(energy(atoms) + 1e-300)[:, None]
        is_apart = np.square(spots[:, None] - spots).sum(2) > _APART**2
        twinned = ((np.abs(atoms @ atoms.conj().T) ** 2 > _ALIKE) & is_apart).any(1)
        if not twinned.any():
            return -np.inf, np.inf
        edges, azimuths = np.r_[-1, np.flatnonzero(twinned), len(atoms)], self.cover.places[:, 0]
        widest = int(np.diff(edges).argmax())
        run = azimuths[edges[widest] + 1 : edges[widest + 1]]
        return (run[0], run[-1]) if len(run) and self.cover.axes == 1 else (0.0, 0.0)

    def could_object(self, findings: Findings, row: int) -> bool:
        """Whether loud, distinct sources that leave white noise may still be lobes or harmonics."""
        sources, (low, high) = findings.sources, self._unambiguous
        if not (count := sources.count[row]):
            return False
        azimuths, powers = (
            sources.points[row, :count, 0].tolist(),
            sources.powers[row, :count].tolist(),
        )
        if not low < min(azimuths) <= max(azimuths) < high:
            return True
        if min(powers) > STRONG * max(powers):
            return False
        atoms = self.layout.responses(as_directions(sources.points[row, :count]))
        first = powers.index(max(powers))
        overlaps = np.abs(atoms @ np.array([atoms[first], atoms[first] ** 3]).T).max(1)
        overlaps[first] = 0
        return bool((overlaps > _ALIKE * energy(atoms)).any())

    def __call__(
        self, terms: Terms, batch: Batch, findings: Findings, rows: np.ndarray
    ) -> tuple[np.ndarray, Clutter]:
        """Return the doubts about the samples in ``rows``, and their clutter in NumPy."""
        if not findings.sources.points.shape[1]:
            findings.make_room(1)
        width = int(findings.sources.count[rows].max(initial=1))
        size = max(1, _MOST_BEAMS // (len(self.cover.places) * (batch.factor.shape[2] + 2 * width)))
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
