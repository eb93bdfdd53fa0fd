"""Complex values from the columns of a table: as written, as I and Q, or in polar form."""

import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from torchdoa.io._guards import Refusal
from torchdoa.io._text.names import DEGREES, Name
from torchdoa.io._text.table import Table

_Owner = tuple[tuple[str | int, ...], int]


def complex_columns(table: Table) -> tuple[np.ndarray, bool]:
    """Return (rows, quantities), and whether the header says what the columns are.

    Quantities whose names carry a number are put in the order of those numbers.
    """
    if table.having("real") and table.having("imag"):
        quantities = {
            owner: table.columns[real] + 1j * table.columns[imag]
            for owner, (real, imag) in _pairs(table, "real", "imag").items()
        }
    elif table.having("phase"):
        for place in table.having("magnitude"):
            if table.names[place].unit != "db" and (table.columns[place].real < 0).any():
                raise Refusal(
                    f"the magnitudes in {table.names[place].text!r} are negative; "
                    "if they are decibels, add _db to the name"
                )
        quantities = {
            owner: _magnitude(table.names[size], table.columns[size]) * _phasor(table, phase)
            for owner, (size, phase) in _pairs(table, "magnitude", "phase").items()
        }
    else:
        if lone := table.having("imag"):
            raise Refusal(f"the column {table.names[lone[0]].text!r} has no real part beside it")
        if len(table.having("real")) == len(table.names) and np.isrealobj(table.columns[0]):
            raise Refusal(
                f"the column {table.names[0].text!r} has no imaginary part beside it; "
                "add that, or rename the column if the values are real"
            )
        quantities = {
            (name.owner, place): _magnitude(name, column)
            for place, (name, column) in enumerate(zip(table.names, table.columns, strict=True))
        }
    owners = list(quantities)
    stems = {tuple("#" if isinstance(x, int) else x for x in words) for words, _ in owners}
    if len(stems) == 1:
        owners.sort()
    named = all(name.role for name in table.names) or len(owners) < len(table.columns)
    return np.stack([quantities[owner] for owner in owners], axis=1), named


def pair_columns(values: np.ndarray, path: Path) -> np.ndarray:
    """Read unnamed real columns as I, Q, I, Q, ..., and say so."""
    warnings.warn(
        f"{path} does not name its columns: reading them as real, imaginary pairs; "
        "a header such as re0,im0 or mag0,phase0_deg settles it",
        stacklevel=3,
    )
    return values[:, 0::2] + 1j * values[:, 1::2]


def _pairs(table: Table, first: str, second: str) -> dict[_Owner, tuple[int, int]]:
    """Match two kinds of column by the rest of their names, and by their order if those repeat."""
    one_pair = len(table.having(first)) == len(table.having(second)) == 1

    def by_owner(role: str) -> dict[_Owner, int]:
        seen: Counter[tuple[str | int, ...]] = Counter()
        places = {}
        for place in table.having(role):
            if np.iscomplexobj(table.columns[place]):
                raise Refusal(f"the column {table.names[place].text!r} must hold real numbers")
            words = table.names[place].owner
            words = tuple(word for word in words if isinstance(word, int)) or words
            words = () if one_pair else words
            places[words, seen[words]] = place
            seen[words] += 1
        return places

    firsts, seconds = by_owner(first), by_owner(second)
    for places, others, missing in ((firsts, seconds, second), (seconds, firsts, first)):
        for owner, place in places.items():
            if owner not in others:
                raise Refusal(f"the column {table.names[place].text!r} has no {missing} column")
    return {owner: (place, seconds[owner]) for owner, place in firsts.items()}


def _magnitude(name: Name, column: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return 10 ** (column / 20) if name.unit == "db" else column


def _phasor(table: Table, place: int) -> np.ndarray:
    name = table.names[place]
    if name.unit not in DEGREES:
        phases = np.abs([table.columns[other] for other in table.having("phase")])
        # Past a full turn of radians, only degrees are plausible.
        if 0 < np.nan_to_num(phases).max() <= 2 * np.pi:
            raise Refusal(
                f"the column {name.text!r} may be in degrees or radians; "
                "add _deg or _rad to its name"
            )
    degrees = table.columns[place] * DEGREES.get(name.unit or "deg", 1.0)
    with np.errstate(invalid="ignore"):
        return np.exp(1j * np.radians(degrees))
