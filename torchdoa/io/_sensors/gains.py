"""The gain of each sensor, and the table of them that ``torchdoa calibrate`` writes."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdoa.io._guards import PathLike, Refusal, reading
from torchdoa.io._recording import Recording
from torchdoa.io._sensors.station_rows import rows_of
from torchdoa.io._sensors.values import in_index_order, load, per_sensor, variables_in
from torchdoa.io._text.cells import decode
from torchdoa.io._text.columns import complex_columns, pair_columns
from torchdoa.io._text.names import DEGREES, Name
from torchdoa.io._text.table import counts, read_table

VERSION = 1
_MARK = "torchdoa gains format version"


def read_gains(path: PathLike, *, recording: Recording | None = None) -> np.ndarray:
    """Return the complex gain of each sensor, ``(M,)``.

    The file is a NumPy, MAT or HDF5 vector, or a text table with one row per sensor: a complex
    column, real and imaginary (I and Q) columns, or magnitude and phase columns. With a seismic
    ``recording``, the gains are those of its channels, found by their codes if the table has any.
    """
    path = Path(path)
    with reading(path):
        variables = variables_in(path)
        if variables is None:
            _check_version(path)
            table = read_table(path)
            # An error may be infinite, and is no part of a gain.
            for place in reversed(range(len(table.names))):
                table = table.without(place) if "error" in table.names[place].owner else table
            table = table.without(0) if table.numbered else table
            # Sensors that are merely counted, as write_gains does, are not stations 1, 2 and 3.
            labels = tuple(
                one for one in table.labels if one.name.is_station or not counts(one.cells)
            )
            table = rows_of(replace(table, labels=labels), (recording and recording.names) or ())
            table.require_filled()
            # Beside a magnitude, "angle" or "deg" can only mean the phase.
            names = [n._replace(role="phase") if _is_angle(n) else n for n in table.names]
            gains, named = complex_columns(replace(table, names=names))
            gains = in_index_order(gains, table)
        else:
            gains, named = load(variables, "gains"), False
        if not named and np.isrealobj(gains) and gains.shape[1:] == (2,) and len(gains) > 1:
            gains = pair_columns(gains, path)
        if gains.size != max(gains.shape):
            raise Refusal(
                f"it holds {gains.shape} values, not one gain per sensor; keep one complex "
                "column, or name two columns real,imag or magnitude,phase_deg"
            )
        return per_sensor(gains.reshape(-1).astype(np.complex128))


def write_gains(
    path: Path, gains: np.ndarray, errors: Mapping[str, np.ndarray], notes: Sequence[str]
) -> None:
    """Write a row for each sensor, with further named columns, below the notes as comments."""
    with path.open("w", encoding="utf-8", newline="") as file:
        # A spreadsheet would make a cell, and perhaps a formula, of what follows a comma.
        comments = [f"{_MARK} {VERSION}", *(" ".join(note.split()) for note in notes)]
        rows = csv.writer(file, lineterminator="\n")
        rows.writerows([f"# {comment}"] for comment in comments)
        rows.writerow(["sensor", "real", "imag", *errors])
        columns = [column.tolist() for column in (gains.real, gains.imag, *errors.values())]
        rows.writerows(zip(range(len(gains)), *columns, strict=True))


def _is_angle(name: Name) -> bool:
    return name.role == "angle" or (name.role is None and name.unit in DEGREES)


def _check_version(path: Path) -> None:
    with path.open("rb") as file:
        mark = re.search(rf"{_MARK} (\d+)", decode(file.read(200)))
    if mark and int(mark[1]) > VERSION:
        raise Refusal(
            f"it has format version {mark[1]}, newer than version {VERSION} "
            "that this torchdoa reads; upgrade torchdoa"
        )
