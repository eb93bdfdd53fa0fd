"""The responses of an array, measured by angle."""

from pathlib import Path

import numpy as np

from torchdoa.io._guards import PathLike, Refusal, reading
from torchdoa.io._sensors.values import check_sensor_count, load, variables_in
from torchdoa.io._text.columns import complex_columns, pair_columns
from torchdoa.io._text.names import DEGREES, Name
from torchdoa.io._text.table import Table, read_table


def read_calibration(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending angles ``(G,)`` in degrees and the complex responses ``(M, G)`` to them.

    The table has one row per angle: the angle, then each sensor's response in any form that
    :func:`read_gains` takes. Empty and NaN cells are gaps and come back as NaN. A .npz, MAT or
    HDF5 file may instead hold the variables ``angles`` and ``responses``.
    """
    path = Path(path)
    with reading(path):
        variables = variables_in(path)
        if variables is None:
            angles, responses = _table_calibration(read_table(path), path)
        elif {"angles", "responses"} <= set(variables):
            angles = load(variables, "angles").reshape(-1)
            responses = load(variables, "responses")
            if responses.ndim != 2 or len(angles) not in responses.shape:
                raise Refusal(f"it has {len(angles)} angles, but responses of {responses.shape}")
            responses = responses if responses.shape[1] == len(angles) else responses.T
        else:
            values = load(variables, "responses", "name them 'angles' and 'responses'")
            if values.ndim != 2:
                raise Refusal(f"its shape is {values.shape}, not one row per angle")
            table = Table([Name()] * values.shape[1], list(values.T), [])
            angles, responses = _table_calibration(table, path)
        if angles.imag.any() or not np.isfinite(angles).all():
            raise Refusal("an angle is missing or complex; start each row with its angle")
        if np.isinf(responses).any():
            raise Refusal("a response is infinite; leave its cell empty to mark a gap")
        check_sensor_count(len(responses))
        order = np.argsort(angles.real, kind="stable")
        return angles.real[order], responses[:, order].astype(np.complex128)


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
