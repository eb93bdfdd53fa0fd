"""Estimates as records, and records as JSON lines, CSV and a table."""

import csv
import json
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.table import Table

from torchdoa.estimates import Estimate

FORMAT_VERSION = 1

Record = dict[str, Any]
Writer = Callable[[Record], None]

# Each list of a record, with its CSV column, its heading and its format in a table.
_PER_SOURCE = {
    "angles": ("angle", "Azimuth (deg)", ".3f"),
    "standard_errors": ("standard_error", "Std. error", ".2g"),
    "elevations": ("elevation", "Elevation (deg)", ".3f"),
    "elevation_errors": ("elevation_error", "Std. error", ".2g"),
    "powers": ("power", "Power", ".4g"),
}
_PER_SAMPLE = ("count", "noise_power", "iterations", "converged")


def records(
    estimate: Estimate, labels: Iterable[Record], heading: float | None
) -> Iterator[Record]:
    """Yield a record for each sample of a flat batch, after the label that says where it is.

    With a ``heading``, the bearing of the x axis, the angles are clockwise from north.
    """
    fields = {name: getattr(estimate, name) for name in (*_PER_SOURCE, *_PER_SAMPLE)}
    lists = {name: values.tolist() for name, values in fields.items() if values is not None}
    for sample, (count, label) in enumerate(zip(lists["count"], labels, strict=False)):
        record = {"format_version": FORMAT_VERSION, **label}
        for name, values in lists.items():
            value = values[sample]
            record[name] = (
                list(map(_finite, value[:count])) if name in _PER_SOURCE else _finite(value)
            )
        yield record if heading is None else _with_bearings(record, heading)


def _with_bearings(record: Record, heading: float) -> Record:
    # Rounding can make the first remainder 360.
    turned = record | {"angles": [(heading - angle) % 360 % 360 for angle in record["angles"]]}
    order = sorted(range(record["count"]), key=turned["angles"].__getitem__)
    lists = {name: [turned[name][at] for at in order] for name in _PER_SOURCE if name in record}
    return turned | lists | {"compass": True}


def _finite(value: float) -> float | None:
    """JSON has no word for the infinite error of a source at endfire."""
    return value if math.isfinite(value) else None


def json_writer(file: TextIO) -> Writer:
    return lambda record: print(json.dumps(record, allow_nan=False), file=file)


def csv_writer(file: TextIO) -> Writer:
    """Write a row for each source, and one with empty cells for a sample that has none."""
    rows, has_header = csv.writer(file, lineterminator="\n"), False

    def write(record: Record) -> None:
        nonlocal has_header
        if not has_header:
            rows.writerow(_PER_SOURCE[name][0] if name in _PER_SOURCE else name for name in record)
            has_header = True
        for source in range(max(record["count"], 1)):
            rows.writerow(
                (value or [None])[source] if name in _PER_SOURCE else value
                for name, value in record.items()
            )

    return write


def print_table(record: Record) -> None:
    if not record["count"]:
        print("No source found.")
        return
    shown = {name: details for name, details in _PER_SOURCE.items() if name in record}
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for heading in ("Source", *(heading for _, heading, _ in shown.values())):
        heading = heading.replace("Azimuth", "Bearing") if "compass" in record else heading
        table.add_column(heading, justify="right")
    for source in range(record["count"]):
        values = ((record[name][source], style) for name, (_, _, style) in shown.items())
        table.add_row(str(source + 1), *("-" if v is None else format(v, s) for v, s in values))
    # A narrow terminal may wrap a line, but must not shorten a number.
    Console(width=120).print(table)
