"""The picture that --plot saves."""

import math
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from torchdoa import plots
from torchdoa.cli._records import Record
from torchdoa.estimates import Estimate, updated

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
        compass, has_speeds = "compass" in self.records[0], "speeds" in self.records[0]
        angles, powers = self._table("angles"), self._table("powers")
        ax = plots.bearing_time(
            90 - angles
            if compass
            else angles,  # It takes azimuths from an x axis that points east.
            times,
            powers=powers if np.isfinite(powers).any() else None,
            speeds=self._table("speeds") if has_speeds else None,
            compass=compass,
        )
        for panel in ax.figure.axes:
            if panel.get_xlabel():
                panel.set_xlabel(labels[clock])
        _save(ax, path)

    def _table(self, name: str) -> np.ndarray:
        columns = zip_longest(*(record[name] for record in self.records), fillvalue=math.nan)
        table = np.array(list(columns), dtype=float)
        return table.reshape(len(table), len(self.records)).T


def save_spectrum(
    estimate: Estimate, path: Path, *, polar: bool, is_wideband: bool, heading: float | None
) -> None:
    compass = heading is not None
    if heading is not None:  # The plots take the x axis to point east.
        turn = 90 - heading
        estimate = updated(estimate, angles=estimate.angles + turn, grid=estimate.grid + turn)
    if estimate.grid_speeds is not None:
        ax = plots.slowness_plane(estimate, compass=compass)
    elif estimate.elevations is not None:
        ax = plots.sky_map(estimate, compass=compass)
    else:
        span = 20 if is_wideband else 40
        ax = plots.spectrum(estimate, polar=polar, dynamic_range_db=span, compass=compass)
    for labelled in ax.figure.axes:
        if is_wideband:
            labelled.set_ylabel(labelled.get_ylabel().replace("power", "evidence"))
    _save(ax, path)


def _save(ax: Any, path: Path) -> None:
    # A half circle leaves half of its figure empty.
    ax.figure.savefig(path, bbox_inches="tight")
