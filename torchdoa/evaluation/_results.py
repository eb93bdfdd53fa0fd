"""The tidy table that every job writes: one estimate of one metric in each row."""

import hashlib
import json
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from scipy import stats
from torch import Tensor, nn

from torchdoa.evaluation._modules import fingerprint
from torchdoa.io import Refusal, atomic_path, reading

VERSION = 1
_Z = 1.959964  # of a two-sided 95 % interval


class Metric(NamedTuple):
    label: str
    is_share: bool
    higher_is_better: bool
    power: float = 1.0  # applied to the mean over trials


METRICS = {
    "correct": Metric("share with the count and the angles right", True, True),
    "resolved": Metric("share of scenes resolved", True, True),
    "rmse": Metric("RMSE (degrees)", False, False, 0.5),
    "outliers": Metric("share of sources missed or far off", True, False),
    "count": Metric("share with the right count", True, True),
    "too_many": Metric("share with too many sources", True, False),
    "support": Metric("share with the exact support", True, True),
    "tap_error": Metric("summed squared tap error", False, False),
    "unresolved": Metric("share of scenes not resolved", True, False),
    "resolved_rmse": Metric("RMSE of resolved scenes (degrees)", False, False, 0.5),
    "unexplained": Metric("share of the energy left unexplained", False, False),
    "seconds": Metric("CPU seconds per problem", False, False),
}


class Row(NamedTuple):
    """A metric and its 95 % confidence interval, at one point of a swept parameter if any."""

    solver: str
    metric: str
    value: float
    low: float
    high: float
    trials: int
    lam: float | None = None
    parameter: str | None = None
    point: Any = None


def summarise(solver: str, metric: str, scores: Tensor) -> Row:
    """Return the row for one score ``(trials,)`` of each trial."""
    kind, trials, values = METRICS[metric], len(scores), scores.double()
    mean = low = high = float(values.mean())
    if kind.is_share:
        low, high = stats.binomtest(round(mean * trials), trials).proportion_ci(method="wilson")
        low, high = min(low, mean), max(high, mean)
    elif trials > 1 and 0 < mean < math.inf:
        # Squared errors are skewed, and an interval on the logarithm keeps clear of zero.
        spread = math.exp(_Z * float(values.std()) / math.sqrt(trials) / mean)
        low, high = mean / spread, mean * spread
    return Row(solver, metric, mean**kind.power, low**kind.power, high**kind.power, trials)


def remembered(folder: Path, inputs: Iterable[Any], measure: Callable[[], list[Row]]) -> list[Row]:
    """Return the rows stored in ``folder`` for these very inputs, or measure and store them."""
    digest = hashlib.sha256()
    for item in inputs:
        for part in fingerprint(item) if isinstance(item, nn.Module) else [item]:
            if isinstance(part, Tensor):
                digest.update(part.numpy(force=True).tobytes())
            else:
                digest.update(repr(part).encode())
    path = folder / f"v{VERSION}-{digest.hexdigest()[:24]}.json"
    if path.exists():
        with reading(path):
            return [Row(**fields) for fields in json.loads(path.read_text())]
    rows = measure()
    folder.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps([row._asdict() for row in rows]))
    return rows


def as_table(rows: Iterable[Row]) -> pd.DataFrame:
    table = pd.DataFrame(list(rows), columns=list(Row._fields))
    table.insert(0, "version", VERSION)
    return table


def write_table(table: pd.DataFrame, path: Path) -> None:
    with atomic_path(path) as temporary:
        table.map(_inert).rename(columns=_inert).to_csv(temporary, index=False)


def read_table(path: Path) -> pd.DataFrame:
    with reading(path):
        table = pd.read_csv(path, converters={"solver": str}, float_precision="round_trip")
        if "version" in table and (table["version"] > VERSION).any():
            raise Refusal(f"its format is newer than version {VERSION}; upgrade torchdoa")
        if not {"version", *Row._fields} <= set(table):
            raise Refusal("it is not a table of torchdoa results; move it out of the sweep")
    return table


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")):
        return cell if re.fullmatch(r"-\d+(\.\d*)?([eE][-+]?\d+)?", cell) else "'" + cell
    return cell
