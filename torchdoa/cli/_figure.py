"""The picture that --plot saves."""

import math
from itertools import zip_longest
from pathlib import Path

import numpy as np

from torchdoa import plots
from torchdoa.cli._results import Record
from torchdoa.estimates import Estimate

_MOST_BLOCKS = 20_000


class Track:
    """Evenly spaced records for a bearing-time plot, in bounded memory."""

    def __init__(self) -> None:
        self.records: list[Record] = []
        self._seen, self._stride = 0, 1

    def add(self, record: Record) -> None:
        if self._seen % self._stride == 0:
            self.records.append(record)
        self._seen += 1
        if len(self.records) > _MOST_BLOCKS:
            self.records, self._stride = self.records[::2], 2 * self._stride

    def save(self, path: Path) -> None:
        labels = {"time": "Time (s)", "start": "Snapshot", "index": "Index in the batch"}
        clock = next(name for name in labels if name in self.records[0])
        times = [record[clock] for record in self.records]
        ax = plots.bearing_time(self._table("angles"), times, powers=self._table("powers"))
        ax.set_xlabel(labels[clock])
        ax.figure.savefig(path)  # type: ignore[union-attr]

    def _table(self, name: str) -> np.ndarray:
        columns = zip_longest(*(record[name] for record in self.records), fillvalue=math.nan)
        table = np.array(list(columns), dtype=float)
        return table.reshape(len(table), len(self.records)).T


def save_spectrum(estimate: Estimate, path: Path, polar: bool) -> None:
    flat = estimate.elevations is None
    ax = plots.spectrum(estimate, polar=polar) if flat else plots.sky_map(estimate)
    ax.figure.savefig(path)  # type: ignore[union-attr]
