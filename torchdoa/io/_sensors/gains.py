"""The table of gains that ``torchdoa calibrate`` writes for ``read_gains``."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from torchdoa.io._guards import Refusal
from torchdoa.io._text.cells import decode

VERSION = 1
_MARK = "torchdoa gains format version"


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


def check_version(path: Path) -> None:
    with path.open("rb") as file:
        mark = re.search(rf"{_MARK} (\d+)", decode(file.read(200)))
    if mark and int(mark[1]) > VERSION:
        raise Refusal(
            f"it has format version {mark[1]}, newer than version {VERSION} "
            "that this torchdoa reads; upgrade torchdoa"
        )
