"""Find the row of each seismic channel in a table, by its codes."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from torchdoa.io._guards import Refusal
from torchdoa.io._seismic.codes import Codes
from torchdoa.io._text.table import DATE, Label, Table, counts

_Key = tuple[str, ...]
_QUALIFIERS = {
    "network": {"network", "net", "knetwk"},
    "location": {"location", "loc", "khole"},
    "channel": {"channel", "chan", "cha", "component", "comp", "kcmpnm"},
}
_REMARKS = re.compile("note|comment|remark|desc|memo|info|serial", re.IGNORECASE)


def rows_of(table: Table, names: Sequence[str]) -> Table:
    """Return the row of each channel NET.STA.LOC.CHA, or all rows if the table has no codes."""
    channels = [Codes.parse(name) for name in names]
    if not any(channel.station for channel in channels):
        return table
    numbers = _whole_numbers(table)
    labels = [*table.labels, *numbers.values()]
    labels.sort(key=lambda label: (not label.name.is_station, counts(label.cells)))
    qualifiers = {part: label for label in labels if (part := _qualifier(label))}
    found = [(label, _rows(label, qualifiers, names, channels)) for label in labels]
    for label, rows in found:
        if all(len(own) == 1 for own in rows):
            table = table.take(_distinct([own[0] for own in rows], names, table))
            places = [place for place, other in numbers.items() if other is label]
            return table.without(places[0]) if places else table
        # What a column of stations lacks, no row number or serial number can supply.
        if label.name.is_station and any(rows) and not all(rows):
            break

    for label, rows in found:
        is_number = any(label is other for other in numbers.values())
        if _holds_codes(label, is_matched=any(rows), is_number=is_number):
            name, own = next(pair for pair in zip(names, rows, strict=True) if len(pair[1]) != 1)
            remedy = "keep one" if own else "correct the codes, or drop them to go by row order"
            raise Refusal(
                f"it has {len(own) or 'no'} rows for {name} among {_listing(label)}; {remedy}"
            )
    for label in numbers.values():
        if _identifies(label):
            warnings.warn(
                f"the rows are taken in the order of the channels ({names[0]}, ...), "
                f"as {_listing(label)} match no station code",
                stacklevel=4,
            )
    return table


def _whole_numbers(table: Table) -> dict[int, Label]:
    """Return by their place the columns of unknown meaning that may be codes written in digits."""
    labels = {}
    for place in table.having(None):
        name, column = table.names[place], table.columns[place]
        # With no header, only a first column beside two more can be anything but a coordinate.
        is_spare = name.text or (place == 0 and len(table.columns) > 2)
        filled = column[~np.isnan(column)]
        if is_spare and not name.unit and np.isrealobj(column) and (filled == filled.round()).all():
            labels[place] = Label(name, ["" if np.isnan(x) else f"{x:.0f}" for x in column])
    return labels


def _qualifier(label: Label) -> str | None:
    words = set(re.findall("[a-z]+", label.name.text.lower().replace("code", " "))) - {"id"}
    return next((part for part, own in _QUALIFIERS.items() if words and words <= own), None)


def _key(*texts: str) -> _Key:
    """Return the parts of a code. Spreadsheets and data frames write 007 as 7 and 7.0."""
    text = re.sub(r"^(\d+)\.0$", r"\1", " ".join(texts).upper())
    parts = re.findall(r"[^\s._:/*-]+", text)
    return tuple(part.lstrip("0") or "0" if part.isdecimal() else part for part in parts)


def _spellings(channel: Codes, is_one_station: bool) -> list[_Key]:
    """Return the ways to write a channel, the most specific first."""
    network, station, location, code = channel
    endings = [(location, code), (location,), (code,), ()]
    spellings = [_key(start, station, *end) for end in endings for start in (network, "")]
    spellings.append(_key(network + station))
    return spellings + [_key(*end) for end in endings if is_one_station and any(end)]


def _rows(
    label: Label, qualifiers: dict[str, Label], names: Sequence[str], channels: list[Codes]
) -> list[list[int]]:
    """Return for each channel the rows in which the column names it."""
    has_networks = any(channel.network for channel in channels)
    by_key: dict[_Key, list[int]] = {}
    for row, key in enumerate(map(_key, label.cells)):
        by_key.setdefault(key, []).append(row)
        if not has_networks and len(key) > 1 and len(key[0]) <= 2:
            by_key.setdefault(key[1:], []).append(row)
    # The elements of one station differ in location or channel, which a row number may resemble.
    is_one_station = len({channel[:2] for channel in channels}) == 1 and not counts(label.cells)
    found = []
    for name, channel in zip(names, channels, strict=True):
        keys = (key for key in _spellings(channel, is_one_station) if key and key in by_key)
        rows = by_key.get(next(keys, ("",)), [])
        for part, other in qualifiers.items():
            if len(rows) > 1:
                wanted = _key(getattr(channel, part))
                fitting = [row for row in rows if _key(other.cells[row]) == wanted]
                rows = fitting or (rows if len({other.cells[row] for row in rows}) == 1 else [])
        found.append([row for row in rows if label.cells[row] == name.split(".")[1]] or rows)
    return found


def _distinct(rows: list[int], names: Sequence[str], table: Table) -> list[int]:
    owners: dict[int, str] = {}
    for row, name in zip(rows, names, strict=True):
        if owners.setdefault(row, name) != name:
            raise Refusal(
                f"line {table.lines[row]} is the only row for both {owners[row]} and {name}; "
                "give each a row under its whole identifier, or keep one with --variable"
            )
    return rows


def _identifies(label: Label) -> bool:
    """Tell whether the cells name the rows, and do not merely count them."""
    is_distinct = len(set(label.cells) - {""}) == len(label.cells)
    is_count = counts(sorted(label.cells, key=lambda cell: (len(cell), cell)))
    return is_distinct and not is_count and not all(map(DATE.match, label.cells))


def _holds_codes(label: Label, *, is_matched: bool, is_number: bool) -> bool:
    if label.name.is_station:
        # One name for all the rows is that of the whole site.
        return is_matched or len(set(label.cells)) > 1
    if label.name.role == "time" or (_REMARKS.search(label.name.text) and not is_matched):
        return False
    return is_matched or (_identifies(label) and not is_number)


def _listing(label: Label) -> str:
    cells = ", ".join(repr(cell[:24]) for cell in label.cells[:6])
    column = f" under {label.name.text[:40]!r}" if label.name.text else ""
    return f"{cells}{', ...' * (len(label.cells) > 6)}{column}"
