"""The one parser of text tables: find the header and the body, and return named columns."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdoa.io._guards import MAX_TEXT_BYTES, Refusal, check_size, file_size
from torchdoa.io._text.cells import (
    SPACES,
    Row,
    decode,
    is_number,
    number,
    split,
    split_lines,
    split_rows,
)
from torchdoa.io._text.names import UNITS, Name, parse_name, parse_names
from torchdoa.io._text.notes import SUMMARIES, Notes, set_notes_aside

_SAMPLE_ROWS = 200
_LABEL_ROLES = (None, "index", "time", "sensor")
DATE = re.compile(r"\d+[-/:]\d+[-/:]\d|\d\d?(\.\d\d?\.|[ -][A-Za-z]{3,9}[ -])\d\d(\d\d)?\b")
# A word, a date, a time or a tag such as 1A; not a damaged number or one with a unit.
_LABEL = re.compile(rf"[^\d+\-.,(]|{DATE.pattern}|\d+[A-Z]$")
# Negative numbers as accountants write them.
_ACCOUNTING = re.compile(r"\(\d*[.,]\d+\)|\d*[.,]\d+-")
_SIDE = re.compile("[nsew]|north|south|east|west", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class Label(NamedTuple):
    """A column of names or notes."""

    name: Name
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Columns of real or complex numbers, NaN where a cell is empty."""

    names: list[Name]
    columns: list[np.ndarray]
    lines: list[int]
    # The first column has no name and counts the rows, so it may be an index.
    numbered: bool = False
    # The values of a column that the header calls an index.
    index: np.ndarray | None = None
    labels: tuple[Label, ...] = ()

    def having(self, role: str | None) -> list[int]:
        return [place for place, name in enumerate(self.names) if name.role == role]

    def without(self, place: int) -> "Table":
        names = self.names[:place] + self.names[place + 1 :]
        columns = self.columns[:place] + self.columns[place + 1 :]
        return replace(self, names=names, columns=columns, numbered=False)

    def take(self, rows: list[int]) -> "Table":
        """Return some rows, in an order that no index overrides."""
        labels = tuple(Label(name, [cells[row] for row in rows]) for name, cells in self.labels)
        columns, lines = [column[rows] for column in self.columns], [self.lines[r] for r in rows]
        return replace(self, columns=columns, lines=lines, index=None, labels=labels)

    def require_filled(self) -> None:
        gaps = ~np.isfinite(self.columns).all(axis=0)
        if gaps.any():
            line = self.lines[gaps.argmax()]
            raise Refusal(f"line {line} has an empty, NaN or infinite value; fill it in")


def read_table(path: Path, rewrite: Callable[[str], str] = str) -> Table:
    check_size(file_size(path), MAX_TEXT_BYTES, "the text", "save it as .npy")
    return parse_table(path.read_bytes(), rewrite)


def parse_table(content: bytes, rewrite: Callable[[str], str] = str) -> Table:
    lines = split_lines(rewrite(decode(content)))
    known_delimiter, notes = set_notes_aside(lines)
    rows, comments, delimiter = split_rows(lines, known_delimiter)
    width, first = _first_full_row(rows)
    header, start = _find_header(rows, comments, delimiter, width, first)
    body = [row for row in rows[start:] if row.cells != header]
    if delimiter == "," and not (header and len(header) > 1) and _may_be_one_column(body):
        above = rows[start - 1].cells if start else []
        if not _names_one_column(above):
            raise Refusal(
                f"line {body[-1].line} may be two numbers or one with a decimal comma; "
                "add a header that names the columns, such as x,y or y"
            )
        header = above
        body = [Row(row.line, [",".join(row.cells)]) for row in body]
    else:
        _check_decimal_marks(body, delimiter)
    return _to_columns(header, body, notes)


def _filled_width(cells: list[str]) -> int:
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell), 0)


def _numbers_in(row: Row) -> int:
    return sum(map(is_number, row.cells))


def _first_full_row(rows: list[Row]) -> tuple[int, int]:
    """Return the usual width of a row of numbers, and the place of the first such row."""
    sample = rows[:_SAMPLE_ROWS]
    forms = [(_filled_width(row.cells), _numbers_in(row)) for row in sample]
    tally = Counter(form for form in forms if form[1])
    if not tally:
        raise Refusal("it holds no table of numbers")
    usual = max(tally, key=lambda form: (tally[form] * form[1], form[0]))
    return usual[0], forms.index(usual)


def counts(cells: list[str]) -> bool:
    """Tell whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(
        all(cell == str(count) for count, cell in enumerate(cells, start)) for start in (0, 1)
    )


def _find_header(
    rows: list[Row], comments: list[Row], delimiter: str, width: int, first: int
) -> tuple[list[str] | None, int]:
    """Return the names of the columns, if there are any, and the place of the first data row."""
    for place in range(min(first + 1, len(rows) - 1)):
        if _numbers_the_columns(rows[place], rows[place + 1 : place + _SAMPLE_ROWS], width):
            corner = rows[place].cells[0]
            return None if is_number(corner) else [corner], place + 1

    units: list[str] = []
    below_units = first
    for place in reversed(range(first)):
        cells = rows[place].cells
        if _numbers_in(rows[place]):
            continue
        if all(map(_ACCOUNTING.fullmatch, cells)):
            raise Refusal(f"line {rows[place].line} has {cells[0][:40]!r} where a number belongs")
        is_units = all(cell.strip("[]()").lower() in {*UNITS, "", "-", "°"} for cell in cells)
        if is_units or (place and _qualifies_degrees(cells, rows[place - 1].cells)):
            units, below_units = cells, place + 1
        elif header := _as_header(rows[place], width, certain=delimiter != SPACES):
            start = next(at for at in range(place + 1, first + 1) if _numbers_in(rows[at]))
            if len(units) == len(header):
                header = [f"{name} {unit}" for name, unit in zip(header, units, strict=True)]
            return header, start
    if len(units) == width and any(units):
        return units, below_units

    # A row that starts like the others or is as wide is data, however damaged: never a title.
    start = first
    for place in reversed(range(first)):
        cells = rows[place].cells
        labelled = not is_number(rows[first].cells[0])
        fits = is_number(cells[0]) or labelled or _filled_width(cells) == width
        words = len(cells) - _numbers_in(rows[place])
        if fits and _numbers_in(rows[place]) and (delimiter != SPACES or words < 2):
            start = place
    for comment in reversed([item for item in comments if item.line < rows[start].line][-20:]):
        for mark in (delimiter, ",", SPACES):
            cells = split(comment.cells[0], mark)
            # The last columns may be empty in most rows, as the end date of a station is.
            if len(cells) in (width, len(rows[first].cells)) and _reads_as_names(cells):
                return cells, start
    return None, start


def _qualifies_degrees(cells: list[str], above: list[str]) -> bool:
    """Tell whether a row such as ``deg N, deg W`` lies under the names latitude and longitude."""
    roles = [parse_name(cell).role for cell in above]
    if len(cells) != len(above) or not {"latitude", "longitude"} <= set(roles):
        return False
    return not re.search("lat|lon", "".join(cells), re.IGNORECASE)


def _numbers_the_columns(row: Row, below: list[Row], width: int) -> bool:
    """Tell whether a row is a header of column numbers, as pandas writes by default."""
    corner, *rest = row.cells[: _filled_width(row.cells)] or [""]
    if len(rest) + 1 != width:
        return False
    if not is_number(corner):
        labelled = not corner or all(is_number(other.cells[0]) for other in below)
        return bool(rest) and counts(rest) and labelled and (not corner or len(rest) > 1)
    cells = [cell for other in below for cell in other.cells if cell]
    if corner != "0" or not counts([corner, *rest]) or not cells:
        return False
    if all(cell.startswith("(") or cell.endswith("j") for cell in cells):
        return True
    if width == 1 or not all("." in cell or "e" in cell for cell in cells):
        return False
    if width <= 3:
        raise Refusal(f"line {row.line} may be values or column numbers; add a header of names")
    return True


def _reads_as_names(cells: list[str]) -> bool:
    """Tell a header from a title or comment that happens to have as many words."""
    roles = [parse_name(cell).role for cell in cells if not re.fullmatch("N/?S|E/?W", cell)]
    telling = any(role not in (None, "index", "time", "note") for role in roles)
    return telling and 2 * roles.count(None) < len(roles)


def _names_one_column(cells: list[str]) -> bool:
    """Tell a name such as "y (mm)" or "position" from a title of several words."""
    return len(cells) == 1 and len(parse_name(cells[0]).owner) < 2


def _as_header(row: Row, width: int, *, certain: bool) -> list[str] | None:
    cells = row.cells[: _filled_width(row.cells)]
    if len(cells) >= width and (certain or _reads_as_names(cells)) and len(cells) > 1:
        return cells if len(cells) == width or _reads_as_names(cells) else None
    if len(cells) == 1 or not _reads_as_names(cells):
        return cells if width == 1 and _names_one_column(cells) else None
    if len(row.cells) == width:  # The last columns have no names.
        return row.cells
    if len(cells) == width - 1:  # R gives no name to its column of row names.
        return ["", *cells]
    raise Refusal(f"line {row.line} names {len(cells)} columns, but the rows have {width}")


def _may_be_one_column(body: list[Row]) -> bool:
    return all(re.fullmatch(r"[+-]?\d+(,\d+)?", ",".join(row.cells)) for row in body) and all(
        "," not in row.cells[0] for row in body
    )


def _check_decimal_marks(body: list[Row], delimiter: str) -> None:
    """Refuse commas that may group thousands."""

    def numbers_with(mark: str) -> list[tuple[int, str]]:
        cells = ((row.line, cell) for row in body for cell in row.cells if mark in cell)
        return [(line, cell) for line, cell in cells if is_number(cell)]

    commas = numbers_with(",")
    if not commas:
        return
    line, cell = commas[0]
    if points := numbers_with("."):
        raise Refusal(
            f"line {line} has {cell!r} and line {points[0][0]} has {points[0][1]!r}; "
            "use one decimal mark and no thousands separator"
        )
    if delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise Refusal(
            f"the comma of {cell!r} on line {line} may mark decimals or thousands; "
            "write decimal points and no thousands separator"
        )


def _to_columns(header: list[str] | None, body: list[Row], notes: Notes) -> Table:
    if not body:
        raise Refusal("it holds no table of numbers")
    width = max(len(header or ()), *(_filled_width(row.cells) for row in body))
    for row in body:
        if row.cells[0].lower().rstrip(":") in SUMMARIES:
            raise Refusal(f"line {row.line} is a summary ({row.cells[0]}), not data; remove it")
        if len(row.cells) < width:
            raise Refusal(
                f"line {row.line} has {len(row.cells)} of {width} columns; the file is truncated, "
                "or the line is a note, which should start with #"
            )
    lines = [row.line for row in body]
    titles = parse_names((header or []) + [""] * width)
    columns: list[np.ndarray] = []
    names, labels, index, numbered = [], [], None, False
    for place in range(width):
        name, cells = titles[place], [row.cells[place] for row in body]
        is_hemisphere = name.role in ("latitude", "longitude") and all(map(_SIDE.fullmatch, cells))
        if (name.role == "note" or is_hemisphere or (lines[0], place) in notes) and width > 1:
            cells = [notes.get((row.line, place), row.cells[place]) for row in body]
            labels.append(Label(name, cells))
            # Names that are numbers order the rows, unless a proper index does.
            is_name = re.search("name|label", name.text, re.IGNORECASE)
            if is_name and index is None and all(map(str.isdecimal, cells)):
                index = np.array(cells, float)
            continue
        values = [number(cell) for cell in cells]
        blank_corner = header and place == 0 and not name.text and counts(cells)
        if (name.role in ("index", "time") or blank_corner) and width > 1:
            if name.role != "time" and None not in values:
                index = np.array(values).real
            labels.append(Label(name, cells))
            continue
        if name.role in _LABEL_ROLES and not any(map(is_number, cells)):
            # With no header, an empty column among the numbers may be a dead sensor's.
            padding = name.role is None and (header or not columns)
            if _are_labels(cells) if any(cells) else padding:
                labels.append(Label(name, cells))
                continue
        if None in values:
            at = values.index(None)
            raise Refusal(f"line {lines[at]} has {cells[at][:40]!r} where a number belongs")
        if not columns:
            numbered = not name.role and not name.text and len(cells) > 1 and counts(cells)
        names.append(name)
        columns.append(np.array(values))
    if not columns:
        raise Refusal("it holds no table of numbers")
    return Table(names, columns, lines, numbered and len(columns) > 1, index, tuple(labels))


def _are_labels(cells: list[str]) -> bool:
    texts = [cell for cell in cells if number(cell) is None]
    return bool(texts) and all(map(_LABEL.match, texts))
