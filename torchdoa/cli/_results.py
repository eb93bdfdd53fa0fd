"""Records as JSON lines, CSV and a table."""

import csv
import json
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.table import Table

from torchdoa.cli._records import PER_SOURCE, Record

Writer = Callable[[Record], None]


def json_writer(file: TextIO) -> Writer:
    return lambda record: print(json.dumps(record, allow_nan=False), file=file)


def csv_writer(file: TextIO) -> Writer:
    """Write a row for each source, and one with empty cells for a sample that has none."""
    rows, has_header = csv.writer(file, lineterminator="\n"), False

    def write(record: Record) -> None:
        nonlocal has_header
        if not has_header:
            rows.writerow(PER_SOURCE[name].name if name in PER_SOURCE else name for name in record)
            has_header = True
        for source in range(max(record["count"], 1)):
            rows.writerow(
                (value or [None])[source] if name in PER_SOURCE else _cell(value)
                for name, value in record.items()
            )

    return write


def _cell(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    # Without its brackets, a list that starts with a minus would be a formula to a spreadsheet.
    return "; ".join(value) if all(isinstance(item, str) for item in value) else json.dumps(value)


def print_table(record: Record) -> None:
    """Print the sources, and below them what else was found."""
    renamed = {"Range": f"Range ({record.get('range_unit')})"}
    if "compass" in record:
        renamed["Azimuth (deg)"] = "Bearing (deg)"
    shown = [
        (renamed.get(column.heading, column.heading), column.style, record[name])
        for name, column in PER_SOURCE.items()
        if name in record and (name != "spreads" or any(record[name]))
    ]
    if record["count"]:
        print_columns([("Source", "d", range(1, record["count"] + 1)), *shown])
    else:
        print("No source found.")
    notes = [f"{line[0].upper()}{line[1:]}." for line in record.get("findings", ())]
    if None in record.get("ranges", ()):
        notes.append("A source with no range cannot be told from a far one.")
    if record.get("reliable") is False:
        doubts = ", ".join(record.get("doubts", ())).replace("_", " ")
        notes.append(f"This result is not reliable{f' ({doubts})' if doubts else ''}.")
    if notes:
        print("", *notes, sep="\n")


def print_columns(columns: Sequence[tuple[str, str, Iterable[Any]]]) -> None:
    """Print a table from each column's heading, number format and values."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    cells = []
    for heading, style, values in columns:
        table.add_column(heading, justify="right")
        cells.append(
            [
                "-"
                if v is None or not math.isfinite(v)
                else format(v, style if style == "d" else f"z{style}")
                for v in values
            ]
        )
    for row in zip(*cells, strict=True):
        table.add_row(*row)
    # A narrow terminal may wrap a line, but must not shorten a number.
    Console(width=200).print(table)
