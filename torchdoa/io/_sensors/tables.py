"""The tables that describe an array: positions, gains and measured responses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdoa.io._formats import CONTAINERS, format_of
from torchdoa.io._guards import (
    MAX_CHANNELS,
    MAX_LOADED_BYTES,
    PathLike,
    Refusal,
    check_size,
    file_size,
    reading,
)
from torchdoa.io._recording import Recording
from torchdoa.io._seismic.geographic import local_positions
from torchdoa.io._seismic.traces import station_positions
from torchdoa.io._sensors.gains import check_version
from torchdoa.io._stored import Variable, choose
from torchdoa.io._text.columns import complex_columns, pair_columns
from torchdoa.io._text.names import DEGREES, METRES, WAVELENGTHS, Name
from torchdoa.io._text.table import Table, read_table


def read_positions(path: PathLike, *, recording: Recording | None = None) -> np.ndarray:
    """Return sensor positions: ``(M,)`` along y, ``(M, 2)`` or ``(M, 3)``.

    The file is a text table or a NumPy, MAT or HDF5 file, with one row per sensor. Columns named
    x, y and z may come in any order. A unit in their names, as in ``x_mm``, is converted to
    metres; other values are returned as written.

    A StationXML file, or a table of latitude and longitude, gives metres east, north and up from
    the array's middle. With a seismic ``recording``, the positions are those of its channels,
    found by their codes if the file has any.
    """
    path = Path(path)
    with reading(path):
        variables = _variables(path)
        names = recording.names if recording else None
        if _is_station_xml(path):
            positions = station_positions(path, names, recording.start_time if recording else None)
        elif variables is None:
            positions = _table_positions(_named_rows(read_table(path), names or ()))
        else:
            positions = _oriented(_load(variables, "positions"))
        if np.iscomplexobj(positions):
            raise Refusal("it holds complex numbers, but positions are real")
        return _per_sensor(positions)


def read_gains(path: PathLike) -> np.ndarray:
    """Return the complex gain of each sensor, ``(M,)``.

    The file is a NumPy, MAT or HDF5 vector, or a text table with one row per sensor: a complex
    column, real and imaginary (I and Q) columns, or magnitude and phase columns.
    """
    path = Path(path)
    with reading(path):
        variables = _variables(path)
        if variables is None:
            check_version(path)
            table = read_table(path)
            # An error may be infinite, and is no part of a gain.
            for place in reversed(range(len(table.names))):
                table = table.without(place) if "error" in table.names[place].owner else table
            table = table.without(0) if table.numbered else table
            table.require_filled()
            # Beside a magnitude, "angle" or "deg" can only mean the phase.
            names = [n._replace(role="phase") if _is_angle(n) else n for n in table.names]
            gains, named = complex_columns(replace(table, names=names))
            gains = _in_index_order(gains, table)
        else:
            gains, named = _load(variables, "gains"), False
        if not named and np.isrealobj(gains) and gains.shape[1:] == (2,) and len(gains) > 1:
            gains = pair_columns(gains, path)
        if gains.size != max(gains.shape):
            raise Refusal(
                f"it holds {gains.shape} values, not one gain per sensor; keep one complex "
                "column, or name two columns real,imag or magnitude,phase_deg"
            )
        return _per_sensor(gains.reshape(-1).astype(np.complex128))


def read_calibration(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending angles ``(G,)`` in degrees and the complex responses ``(M, G)`` to them.

    The table has one row per angle: the angle, then each sensor's response in any form that
    :func:`read_gains` takes. Empty and NaN cells are gaps and come back as NaN. A .npz, MAT or
    HDF5 file may instead hold the variables ``angles`` and ``responses``.
    """
    path = Path(path)
    with reading(path):
        variables = _variables(path)
        if variables is None:
            angles, responses = _table_calibration(read_table(path), path)
        elif {"angles", "responses"} <= set(variables):
            angles = _load(variables, "angles").reshape(-1)
            responses = _load(variables, "responses")
            if responses.ndim != 2 or len(angles) not in responses.shape:
                raise Refusal(f"it has {len(angles)} angles, but responses of {responses.shape}")
            responses = responses if responses.shape[1] == len(angles) else responses.T
        else:
            values = _load(variables, "responses", "name them 'angles' and 'responses'")
            if values.ndim != 2:
                raise Refusal(f"its shape is {values.shape}, not one row per angle")
            table = Table([Name()] * values.shape[1], list(values.T), [])
            angles, responses = _table_calibration(table, path)
        if angles.imag.any() or not np.isfinite(angles).all():
            raise Refusal("an angle is missing or complex; start each row with its angle")
        if np.isinf(responses).any():
            raise Refusal("a response is infinite; leave its cell empty to mark a gap")
        _check_sensor_count(len(responses))
        order = np.argsort(angles.real, kind="stable")
        return angles.real[order], responses[:, order].astype(np.complex128)


def position_unit(path: PathLike) -> str | None:
    """Return "metres" or "wavelengths" if the header of a file of positions says which."""
    if _is_station_xml(Path(path)):
        return "metres"
    with reading(path):
        names = read_table(Path(path)).names if _variables(Path(path)) is None else []
    if {"latitude", "longitude"} <= {name.role for name in names} and not any(
        name.role in ("x", "y") for name in names
    ):
        return "metres"
    units = {name.unit for name in names if name.role in ("x", "y", "z", None)}
    return "wavelengths" if units & WAVELENGTHS else "metres" if units & set(METRES) else None


def _is_station_xml(path: Path) -> bool:
    return path.suffix.lower() in (".xml", ".stationxml")


def _is_angle(name: Name) -> bool:
    return name.role == "angle" or (name.role is None and name.unit in DEGREES)


def _variables(path: Path) -> dict[str, Variable] | None:
    """Return the arrays of a binary file, or ``None`` for a text table."""
    file_size(path)
    lister = CONTAINERS.get(format_of(path) or "")
    return lister(path) if lister else None


def _load(variables: Mapping[str, Variable], name: str, remedy: str | None = None) -> np.ndarray:
    """Return the variable called ``name``, or else the only array, in double precision."""
    remedy = remedy or f"name the right one {name!r}"
    stored = choose(variables, name if name in variables else None, remedy)
    check_size(stored.size * 16, MAX_LOADED_BYTES, "the table", "check that it is the right file")
    values = stored.load()
    return values.astype(np.complex128 if np.iscomplexobj(values) else np.float64)


def _check_sensor_count(count: int) -> None:
    if count > MAX_CHANNELS:
        raise Refusal(f"it describes {count:,} sensors, past the limit of {MAX_CHANNELS:,}")


def _per_sensor(values: np.ndarray) -> np.ndarray:
    _check_sensor_count(len(values))
    if not np.isfinite(values).all():
        raise Refusal("it holds NaN or infinite values; fill them in")
    return np.ascontiguousarray(values)


def _in_index_order(values: np.ndarray, table: Table) -> np.ndarray:
    """Sort the rows by a named index column, if that counts them from 0 or 1."""
    if table.index is None:
        return values
    order = np.argsort(table.index)
    counts = table.index[order[0]] in (0, 1) and (np.diff(table.index[order]) == 1).all()
    return values[order] if counts else values


def _oriented(positions: np.ndarray) -> np.ndarray:
    if positions.size == max(positions.shape):
        return positions.reshape(-1)
    if positions.ndim != 2 or min(positions.shape) > 3:
        raise Refusal(
            f"its shape is {positions.shape}, but a position has 1 to 3 coordinates; "
            "keep only those, or name them x, y and z in a header"
        )
    return positions if positions.shape[1] <= 3 else positions.T


def _named_rows(table: Table, names: Sequence[str]) -> Table:
    """Return the row of each channel NET.STA.LOC.CHA, if a column has its code or its station's."""
    spellings = [(name, *name.rsplit(".", 2)[:1], *name.split(".")[1:2]) for name in names]
    for labels in table.labels:
        rows = [
            [at for at, label in enumerate(labels) if label and label in own] for own in spellings
        ]
        if not any(rows):
            continue
        for name, found in zip(names, rows, strict=True):
            if len(found) != 1:
                raise Refusal(f"it has {len(found) or 'no'} rows for {name}; give each channel one")
        order = [found[0] for found in rows]
        columns = [column[order] for column in table.columns]
        return replace(table, columns=columns, lines=[table.lines[at] for at in order], index=None)
    return table


def _geographic_positions(table: Table) -> np.ndarray:
    heights = table.having("z") or table.having("altitude") or table.having("elevation")
    places = [table.having("latitude"), table.having("longitude"), *([heights] if heights else [])]
    if max(map(len, places)) > 1:
        raise Refusal("it has several columns for one coordinate; keep one, in decimal degrees")
    columns = [table.columns[place] for (place,) in places]
    replace(table, columns=columns).require_filled()
    if any(map(np.iscomplexobj, columns)):
        raise Refusal("it holds complex numbers, but positions are real")
    latitudes, longitudes = (
        table.columns[place] * DEGREES.get(table.names[place].unit or "deg", 1.0)
        for (place,) in places[:2]
    )
    return local_positions(
        latitudes, longitudes, _in_metres(table, heights[0]) if heights else None
    )


def _table_positions(table: Table) -> np.ndarray:
    is_cartesian = table.having("x") or table.having("y")
    if table.having("latitude") and table.having("longitude") and not is_cartesian:
        return _in_index_order(_geographic_positions(table), table)
    if any(table.having(axis) for axis in "xyz"):
        return _in_index_order(_named_positions(table), table)
    for name in table.names:
        if name.role not in (None, "sensor"):
            raise Refusal(f"the column {name.text!r} is not a Cartesian coordinate; give x, y, z")
    if table.numbered and len(table.columns) <= 3:
        raise Refusal(
            "its first column may be an index or x; add a header such as index,x,y or x,y,z"
        )
    table = table.without(0) if table.numbered and len(table.columns) == 4 else table
    table.require_filled()
    if len(table.columns) > 3 and any(name.text and not name.role for name in table.names):
        raise Refusal("none of its columns is named x, y or z; rename the coordinates")
    columns = [_in_metres(table, place) for place in range(len(table.columns))]
    return _oriented(_in_index_order(np.stack(columns, axis=1), table))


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


def _table_calibration(table: Table, path: Path) -> tuple[np.ndarray, np.ndarray]:
    for place in reversed(table.having("elevation")):
        if len(np.unique(table.columns[place])) > 1:
            raise Refusal("it has several elevations, but a calibration is by azimuth alone")
        table = table.without(place)
    named_angles = table.having("angle")
    if len(named_angles) > 1:
        raise Refusal("several columns are named as angles; keep one, and call phases phase_deg")
    if table.numbered and (named_angles or _second_is_angle(table)):
        return _table_calibration(table.without(0), path)
    if len(table.columns) < 2:
        raise Refusal("it needs a column of angles and one response for each sensor")
    place = named_angles[0] if named_angles else 0
    if table.names[place].role not in ("angle", None):
        raise Refusal("none of its columns is named angle or azimuth; add one")
    angles = table.columns[place] * DEGREES.get(table.names[place].unit or "deg", 1.0)
    responses, named = complex_columns(table.without(place))
    if not named and np.isrealobj(responses):
        if responses.shape[1] % 2:
            raise Refusal("its responses are neither complex nor pairs of real columns")
        responses = pair_columns(responses, path)
    return angles, responses.T


def _second_is_angle(table: Table) -> bool:
    """Tell an index before the angles from angles that happen to be 0, 1, 2, ..."""
    _, second, *rest = table.columns
    if np.iscomplexobj(second) or len(np.unique(second)) < len(second):
        return False
    return any(map(np.iscomplexobj, rest)) or len(rest) % 2 == 0
