"""Where the sensors are: from a table, an array of numbers, or station metadata."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdoa.io._guards import PathLike, Refusal, reading
from torchdoa.io._recording import Recording
from torchdoa.io._seismic.channels import channel_positions, time_span
from torchdoa.io._seismic.geographic import local_positions, project
from torchdoa.io._seismic.stations import lists_stations, station_places
from torchdoa.io._sensors.degrees import (
    is_geographic,
    look_like_degrees,
    read_position_table,
    signed_degrees,
)
from torchdoa.io._sensors.station_rows import rows_of
from torchdoa.io._sensors.values import in_index_order, load, per_sensor, variables_in
from torchdoa.io._text.names import DEGREES, METRES, WAVELENGTHS, Name
from torchdoa.io._text.table import Table

_BACKWARDS = {"west", "westing", "south", "southing"}
_ORIENTATIONS = {"dip", "cmpinc", "cmpaz", "polarity"}


def read_positions(path: PathLike, *, recording: Recording | None = None) -> np.ndarray:
    """Return sensor positions: ``(M,)`` along y, ``(M, 2)`` or ``(M, 3)``.

    The file is a text table or a NumPy, MAT, HDF5 or Octave file, with one row per sensor. Columns
    named x, y and z may come in any order. A unit in their names, as in ``x_mm``, is converted to
    metres; other values are returned as written.

    StationXML, FDSN station text or a table of latitude and longitude gives metres east, north and
    up from the array's middle. With a seismic ``recording``, the positions are those of its
    channels, found by their codes if the file has any.
    """
    path = Path(path)
    with reading(path):
        variables = variables_in(path)
        if variables is None and lists_stations(path):
            return per_sensor(_station_positions(path, recording))
        channels = (recording.names if recording else None) or ()
        if variables is not None:
            names, positions = [], _oriented(load(variables, "positions"))
        else:
            table = rows_of(read_position_table(path), channels)
            if channels:
                _warn_of_orientations(table, path)
            if is_geographic(table):
                return per_sensor(in_index_order(_geographic_positions(table, path), table))
            names, positions = table.names, _table_positions(table)
        positions = per_sensor(_real(positions))
        # One unit is not enough: it may be a height's, or the lambda that stands for longitude.
        is_length = names and all(_unit([name]) for name in _horizontal(names))
        is_outdoors = bool(channels) or any("lat" in name.owner for name in names)
        if not is_length and look_like_degrees(positions, is_outdoors=is_outdoors):
            _doubt_degrees(path, names, positions, is_seismic=bool(channels))
        return positions


def position_unit(path: PathLike) -> str | None:
    """Return "metres" or "wavelengths" if the header of a file of positions says which."""
    path = Path(path)
    with reading(path):
        if variables_in(path) is not None:
            return None
        if lists_stations(path):
            return "metres"
        table = read_position_table(path)
    return "metres" if is_geographic(table) else _unit(table.names)


def _unit(names: list[Name]) -> str | None:
    units = {name.unit for name in names if name.role in ("x", "y", "z", None)}
    return "wavelengths" if units & WAVELENGTHS else "metres" if units & set(METRES) else None


def _horizontal(names: list[Name]) -> list[Name]:
    return [name for name in names if name.role in ("x", "y")] or names[:2]


def _station_positions(path: Path, recording: Recording | None) -> np.ndarray:
    if recording is None or not recording.names:
        return project(station_places(path))
    clock = recording.start_time, recording.sample_rate, recording.snapshots, recording.gaps
    return channel_positions(path, recording.names, time_span(*clock), recording.inverted)


def _doubt_degrees(path: Path, names: list[Name], values: np.ndarray, *, is_seismic: bool) -> None:
    """Refuse values that may be degrees, or warn where lengths are as likely."""
    doubt = (
        "look like degrees; head the columns latitude and longitude, "
        "or if they are lengths, give their unit, as in x_m and y_m"
    )
    is_named = any(name.role in ("x", "y") for name in names)
    # Under x and y, only the size tells: no seismic array fits in a metre.
    is_tiny = is_seismic and np.ptp(values[:, :2], axis=0).max() < 1
    if is_tiny or (not is_named and (is_seismic or any(name.text for name in names))):
        raise Refusal(f"its values {doubt}")
    warnings.warn(f"{path} is read as x and y, but its values {doubt}", stacklevel=3)


def _warn_of_orientations(table: Table, path: Path) -> None:
    labels = ((name, np.array(cells)) for name, cells in table.labels)
    for name, values in [*zip(table.names, table.columns, strict=True), *labels]:
        if _ORIENTATIONS.intersection(name.owner) and len(np.unique(values)) > 1:
            warnings.warn(
                f"the channels differ in the column {name.text!r} of {path}, which is not applied: "
                "give StationXML or FDSN station text, or -1 in --gains for a reversed channel",
                stacklevel=3,
            )


def _real(values: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values):
        raise Refusal("it holds complex numbers, but positions are real")
    return values


def _oriented(positions: np.ndarray) -> np.ndarray:
    if positions.size == max(positions.shape):
        return positions.reshape(-1)
    if positions.ndim != 2 or min(positions.shape) > 3:
        raise Refusal(
            f"its shape is {positions.shape}, but a position has 1 to 3 coordinates; "
            "keep only those, or name them x, y and z in a header"
        )
    return positions if positions.shape[1] <= 3 else positions.T


def _geographic_positions(table: Table, path: Path) -> np.ndarray:
    columns = [signed_degrees(table, role, path) for role in ("latitude", "longitude")]
    heights = table.having("z") or table.having("altitude") or table.having("elevation")
    if len(heights) > 1:
        raise Refusal("it has several columns for the height; keep one")
    columns += [_in_metres(table, place) for place in heights]
    replace(table, columns=columns).require_filled()
    return local_positions(*map(_real, columns))


def _table_positions(table: Table) -> np.ndarray:
    if any(table.having(axis) for axis in "xyz"):
        return in_index_order(_named_positions(table), table)
    for name in table.names:
        is_length = name.unit not in DEGREES and _BACKWARDS.isdisjoint(name.owner)
        if name.role not in (None, "sensor") or not is_length:
            raise Refusal(
                f"the column {name.text!r} is not a Cartesian coordinate; "
                "give x, y, z or latitude, longitude"
            )
    if table.index is not None and (table.index % 1 > 0).any():
        raise Refusal("a column is named as an index, but holds fractions; name the coordinates")
    if table.numbered and len(table.columns) <= 3:
        raise Refusal(
            "its first column may be an index or x; add a header such as index,x,y or x,y,z"
        )
    table = table.without(0) if table.numbered and len(table.columns) == 4 else table
    table.require_filled()
    if len(table.columns) > 3 and any(name.text and not name.role for name in table.names):
        raise Refusal("none of its columns is named x, y or z; rename the coordinates")
    columns = [_in_metres(table, place) for place in range(len(table.columns))]
    return _oriented(in_index_order(np.stack(columns, axis=1), table))


def _named_positions(table: Table) -> np.ndarray:
    """Return the coordinates that the header names, with zeros for those that it leaves out."""
    coordinates = {}
    for axis in "xyz":
        places = table.having(axis)
        # "x" wins over "x_error".
        places = [place for place in places if not table.names[place].owner] or places
        if len(places) > 1:
            raise Refusal(f"several columns are named {axis}; keep one")
        if places:
            coordinates[axis] = _in_metres(table, places[0])
    replace(table, columns=list(coordinates.values())).require_filled()
    unknown = [name.text for name in table.names if name.role is None]
    if unknown and not {"x", "y"} <= set(coordinates):
        raise Refusal(
            f"the column {unknown[0]!r} may be a coordinate; name it x, y or z, or drop it"
        )
    if list(coordinates) == ["y"]:
        return coordinates["y"]
    zeros = np.zeros(len(table.lines))
    axes = "xyz" if "z" in coordinates else "xy"
    return np.stack([coordinates.get(axis, zeros) for axis in axes], axis=1)


def _in_metres(table: Table, place: int) -> np.ndarray:
    return table.columns[place] * METRES.get(table.names[place].unit or "m", 1.0)
