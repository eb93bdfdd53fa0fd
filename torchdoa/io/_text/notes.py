"""Columns of notes and names, whose cells may hold anything and so are set aside first."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from torchdoa.io._guards import Refusal
from torchdoa.io._text.cells import COMMENT, DELIMITERS, SPACES, is_number, split
from torchdoa.io._text.names import UNITS, parse_name

SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
# By line number and column.
Notes = dict[tuple[int, int], str]
_HEADER_LINES = 200
_NO_NAMES = {*UNITS, "", "-", "°"}


class _Header(NamedTuple):
    place: int
    delimiter: str
    width: int
    notes: list[int]


def set_notes_aside(lines: list[str]) -> tuple[str | None, Notes]:
    """Replace each note in ``lines`` by a plain word, and blank the lines that it runs over.

    Returns the delimiter if a header with such a column shows it, and the notes.
    """
    header = _find_header(lines)
    if header is None:
        return None, {}
    records = list(_records(lines, header))
    notes = {}
    for place, end, cells in records:
        is_total = place == records[-1][0] and cells[0].lower().strip(" :") in SUMMARIES
        for column in header.notes:
            notes[place + 1, column] = cells[column].strip()
            cells[column] = cells[column] if is_total and column == 0 else "note"
        line = io.StringIO()
        csv.writer(line, delimiter=header.delimiter, lineterminator="").writerow(cells)
        lines[place:end] = [line.getvalue()] + [""] * (end - place - 1)
    return header.delimiter, notes


def _find_header(lines: list[str]) -> _Header | None:
    """Return the last line of names above the numbers, if it heads a column as notes."""
    found = None
    for place, line in enumerate(lines[:_HEADER_LINES]):
        comment = COMMENT.match(line)
        text = line[comment.end() if comment else 0 :][:10_000]
        delimiter = max(DELIMITERS, key=text.count)
        delimiter = delimiter if delimiter in text else SPACES
        cells = split(text, delimiter)
        numbers = sum(map(is_number, cells))
        if found and numbers and not comment:
            break
        if numbers or len(cells) < 2 or {cell.strip("[]()").lower() for cell in cells} <= _NO_NAMES:
            continue
        names = [parse_name(cell) for cell in cells]
        notes = [column for column, name in enumerate(names) if name.role == "note"]
        # A title has words such as "note" and "x" too, but in phrases.
        is_plain = all(len(name.owner) < 3 for name in names) and not comment
        is_telling = any(n.role not in (None, "note", "index") and len(n.owner) < 2 for n in names)
        is_phrase = delimiter == SPACES and 2 * sum(not name.role for name in names) >= len(names)
        if (is_plain or is_telling) and not is_phrase and (notes or not comment):
            found = _Header(place, delimiter, len(cells), notes)
    return found if found and found.notes else None


def _records(lines: list[str], header: _Header) -> Iterator[tuple[int, int, list[str]]]:
    """Yield the first line of each row of numbers, the line after it, and its cells."""
    end = header.place + 1
    while end < len(lines):
        place, end = end, end + 1
        # A first cell such as #1 or "#a, b" is a name, though it starts like a comment.
        is_name = 0 in header.notes and re.match(r'\s*("|#\d)', lines[place])
        if COMMENT.match(lines[place]) and not is_name:
            if 0 in header.notes and _looks_like_a_row(lines[place], header):
                warnings.warn(
                    f"line {end} is skipped as a comment: if it is a row, quote its first cell",
                    stacklevel=2,
                )
            continue
        cells, end = _record(lines, place, header.delimiter)
        if any(_looks_like_a_row(line, header) for line in lines[place + 1 : end]):
            warnings.warn(
                f"lines {place + 1} to {end} are one row with a quoted note: "
                "if they are several, remove the quotes",
                stacklevel=2,
            )
        last = header.width - 1
        if last in header.notes and len(cells) > header.width:
            # Unquoted delimiters in a last note. After a comma, a number may be a decimal part.
            if header.delimiter == "," and is_number(cells[last].strip()):
                raise Refusal(
                    f"line {place + 1} has {len(cells)} cells for {header.width} columns; "
                    "quote a note that holds commas, and write decimal points"
                )
            cells[last:] = [header.delimiter.join(cells[last:])]
        if set(range(len(cells), header.width)) <= set(header.notes):
            cells += [""] * (header.width - len(cells))
            values = (cell for column, cell in enumerate(cells) if column not in header.notes)
            if any(is_number(cell.strip(" '")) for cell in values):
                yield place, end, cells


def _looks_like_a_row(line: str, header: _Header) -> bool:
    cells = split(line, header.delimiter)
    values = [cell for column, cell in enumerate(cells) if column not in header.notes]
    return len(cells) == header.width and all(map(is_number, values))


def _record(lines: list[str], place: int, delimiter: str) -> tuple[list[str], int]:
    """Return the cells of the row that starts at ``place``, and the place of the next row."""
    if '"' in lines[place]:
        rest = (f"{lines[at].strip(' ')}\n" for at in range(place, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            return next(reader), place + reader.line_num
        except csv.Error:  # A stray quote must not swallow the rows below it.
            pass
    return split(lines[place], delimiter), place + 1
