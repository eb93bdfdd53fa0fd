"""What the readers of positions, gains and responses share."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchdoa.io._formats import CONTAINERS, format_in, format_of
from torchdoa.io._guards import MAX_CHANNELS, MAX_LOADED_BYTES, Refusal, check_size, file_size
from torchdoa.io._stored import Variable, choose
from torchdoa.io._text.table import Table


def variables_in(path: Path) -> dict[str, Variable] | None:
    """Return the arrays of a file of variables, or ``None`` for a text table."""
    file_size(path)
    lister = CONTAINERS.get(format_in(path, format_of(path)) or "")
    return lister(path) if lister else None


def load(variables: Mapping[str, Variable], name: str, remedy: str | None = None) -> np.ndarray:
    """Return the variable called ``name``, or else the only array, in double precision."""
    remedy = remedy or f"name the right one {name!r}"
    stored = choose(variables, name if name in variables else None, remedy)
    check_size(stored.size * 16, MAX_LOADED_BYTES, "the table", "check that it is the right file")
    values = stored.load()
    return values.astype(np.complex128 if np.iscomplexobj(values) else np.float64)


def check_sensor_count(count: int) -> None:
    if count > MAX_CHANNELS:
        raise Refusal(f"it describes {count:,} sensors, past the limit of {MAX_CHANNELS:,}")


def per_sensor(values: np.ndarray) -> np.ndarray:
    check_sensor_count(len(values))
    if not np.isfinite(values).all():
        raise Refusal("it holds NaN or infinite values; fill them in")
    return np.ascontiguousarray(values)


def in_index_order(values: np.ndarray, table: Table) -> np.ndarray:
    """Sort the rows by a named index column, if that counts them from 0 or 1."""
    if table.index is None:
        return values
    order = np.argsort(table.index)
    counts = table.index[order[0]] in (0, 1) and (np.diff(table.index[order]) == 1).all()
    return values[order] if counts else values
