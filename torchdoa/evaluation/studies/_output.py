"""The files that the studies of single scenes write."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from torch import Tensor

from torchdoa.evaluation._results import VERSION, Row, as_table, write_table
from torchdoa.io import atomic_path

RECOMMENDED = "td.estimate"


def fact(solver: str, metric: str, value: Tensor | float, lam: float | None = None) -> Row:
    """Return the row of a value that has no sampling error."""
    return Row(solver, metric, float(value), float(value), float(value), 1, lam)


@contextmanager
def panel_grid(
    folder: Path, rows: int, columns: int, size: tuple[float, float]
) -> Iterator[tuple[Figure, np.ndarray]]:
    """Yield ``results.png`` and its panels of ``size`` inches, and save it with their legend."""
    figure = Figure(figsize=(size[0] * columns + 1, size[1] * rows + 1), layout="constrained")
    axes = figure.subplots(rows, columns, sharey=True, squeeze=False)
    yield figure, axes
    entries: dict[str, Artist] = {}
    for ax in axes.flat:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=4, frameon=False)
    with atomic_path(folder / "results.png") as temporary:
        figure.savefig(temporary, dpi=110)


def write_tables(
    folder: Path, summary: Iterable[Row], name: str, parts: Iterable[pd.DataFrame]
) -> pd.DataFrame:
    """Write the figure's data as ``name`` and the summary as ``results.csv``, which is returned."""
    details, table = pd.concat(parts, ignore_index=True), as_table(summary)
    details.insert(0, "version", VERSION)
    write_table(details, folder / name)
    write_table(table, folder / "results.csv")
    return table
