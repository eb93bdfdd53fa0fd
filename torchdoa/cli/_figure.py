"""The picture that --plot saves."""

import math
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from torchdoa import plots
from torchdoa.cli._results import Record
from torchdoa.estimates import Estimate

_MOST_BLOCKS = 20_000
_BEARING = "Bearing (degrees from north)"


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
        if "compass" in self.records[0]:
            ax.set_ylabel(_BEARING)
        _save(ax, path)

    def _table(self, name: str) -> np.ndarray:
        columns = zip_longest(*(record[name] for record in self.records), fillvalue=math.nan)
        table = np.array(list(columns), dtype=float)
        return table.reshape(len(table), len(self.records)).T


def save_spectrum(
    estimate: Estimate, path: Path, *, polar: bool, votes: bool, heading: float | None
) -> None:
    if estimate.elevations is not None:
        ax = plots.sky_map(estimate)
    else:
        ax = plots.spectrum(estimate, polar=polar, dynamic_range_db=20 if votes else 40)
    for labelled in ax.figure.axes:
        if votes and labelled.get_ylabel():
            labelled.set_ylabel("Votes (dB)")
    if heading is not None:
        _label_bearings(ax, heading)
    _save(ax, path)


def _label_bearings(ax: Any, heading: float) -> None:
    """Turn an axis of azimuths into one of bearings: north is up, or bearings rise to the right."""
    is_polar = ax.name == "polar"
    per_unit = 180 / math.pi if is_polar else 1
    low, high = (round(limit * per_unit, 6) for limit in ax.get_xlim())
    ticks = heading - MaxNLocator(8, steps=[1, 1.5, 3, 4.5, 6, 10]).tick_values(
        heading - high, heading - low
    )
    ticks = ticks[(low <= ticks) & (ticks <= high) & (ticks < low + 360)]
    ax.set_xticks(ticks / per_unit, [f"{(heading - tick).round(6) % 360:g}°" for tick in ticks])
    if is_polar:
        ax.set_theta_offset(math.radians(90 - heading))
        ax.set_xlabel(ax.get_xlabel().replace("Azimuth", "Bearing"))
    else:
        ax.set(xlim=(high, low), xlabel=_BEARING)


def _save(ax: Any, path: Path) -> None:
    # A half circle leaves half of its figure empty.
    ax.figure.savefig(path, bbox_inches="tight")
