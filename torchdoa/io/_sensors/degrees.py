"""Latitude and longitude in a table: their hemispheres, and degrees that no header declares."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdoa.io._guards import Refusal
from torchdoa.io._text.cells import head
from torchdoa.io._text.names import DEGREES, METRES, Name, parse_name, words_of
from torchdoa.io._text.table import Table, read_table

_HEMISPHERES = {
    "latitude": dict.fromkeys(("n", "north"), 1)
    | dict.fromkeys(("s", "south", "sud", "süd", "sur"), -1),
    "longitude": dict.fromkeys(("e", "east"), 1)
    | dict.fromkeys(("w", "west", "ouest", "oeste", "ovest"), -1),
}
_SIGNS = {"positive": 1, "pos": 1, "plus": 1, "negative": -1, "neg": -1, "minus": -1}
# "O" is east in German, and west in French and Spanish.
_UNREAD = re.compile("(arc)?(min(ute)?|sec(ond)?)s?|d+m+s*|gon|grads?|(micro|milli)deg.*|o")
_UNCERTAINTY = {"err", "error", "sigma", "std", "sd", "uncertainty", "accuracy"}
_HEMISPHERE_COLUMN = re.compile("[nsew]{1,2}|hem.*|dir.*|quad.*|ref|north|south|east|west")
# Codes such as NW are no quadrants here.
_OTHER_COLUMN = re.compile("net.*|cha.*|comp.*|state")
_SIDES = {"latitude": "south", "longitude": "west"}
_NAMED = re.compile(r"(?<![a-z])(lat|stla)", re.IGNORECASE)
# 39.47N, 110.74° W, W110.74 and 39°28'21.7"N. A bare 12N is a station's name.
_ANGLE = re.compile(
    r"""(?<![\w.+-])(?:(?P<before>[NSEW])\ ?(?=\d+[.°º]))?
    (?P<degrees>\d+(?:\.\d+|(?=\ ?[°º])))
    (?:\ ?[°º](?:\ ?(?P<minutes>\d+(?:\.\d+)?)['\u2019\u2032]
    (?:\ ?(?P<seconds>\d+(?:\.\d+)?)(?:""|"|''|\u2033))?)?)?
    (?(before)|(?:\ (?=[NSEW][ \t]*(?:[,;|"\t\r\n]|$)|[NSEW]\ +[\d+-]))?(?P<after>[NSEW]))
    (?![\w.+-])""",
    re.VERBOSE,
)
_DEGREE_SIGN = re.compile(r"(?<=\d)[°º](?![ ]?\d+['\u2019\u2032])(?![\w.])")


def read_position_table(path: Path) -> Table:
    """Read a table in which latitudes and longitudes may carry their hemisphere."""
    try:
        table = read_table(path)
    except Refusal:
        # Only now, since in a table that can be read as it is, a lone N is a cell of its own.
        if not _NAMED.search(head(path)):
            raise
        table = read_table(path, lambda text: _DEGREE_SIGN.sub("", _ANGLE.sub(_as_number, text)))
    return _with_degrees_named(table)


def _with_degrees_named(table: Table) -> Table:
    """Take x and y for degrees if they look so and the header agrees, as x_long or X,Y,lat,lon."""
    places = table.having("x")[:1] + table.having("y")[:1]
    if len(places) < 2 or any(table.names[at].unit for at in places):
        return table
    values = np.stack([table.columns[at].real for at in places], axis=1)
    if not look_like_degrees(values, is_outdoors=False):
        return table
    names = list(table.names)
    for at in places:
        role = parse_name(" ".join(map(str, names[at].owner))).role
        names[at] = names[at]._replace(role=role)
    renamed = replace(table, names=names)
    is_named = all(map(renamed.having, _SIDES))
    # Beside columns of degrees, x and y may be the corner of a survey's grid.
    is_copy = any(np.allclose(values[:, 0], renamed.columns[at]) for at in _degree_places(renamed))
    return renamed if is_named and is_copy else table


def _degree_places(table: Table) -> list[int]:
    return table.having("latitude") + table.having("longitude")


def _as_number(angle: re.Match[str]) -> str:
    digits = angle["degrees"]
    if angle["minutes"]:
        seconds = 60 * float(angle["minutes"]) + float(angle["seconds"] or 0)
        digits = repr(float(digits) + seconds / 3600)
    return "-" * ((angle["before"] or angle["after"]) in "SW") + digits


def is_geographic(table: Table) -> bool:
    """Tell whether the table places the sensors by degrees. With both kinds, x and y are used."""
    return bool(_degree_places(table)) and not (table.having("x") and table.having("y"))


def signed_degrees(table: Table, role: str, path: Path) -> np.ndarray:
    """Return the "latitude" in degrees north, or the "longitude" in degrees east."""
    places = [at for at in table.having(role) if _UNCERTAINTY.isdisjoint(table.names[at].owner)]
    if not places:
        raise Refusal(f"none of its columns is named {role}; name that one, or give x and y")
    if len(places) > 1:
        raise Refusal(f"it has several columns for the {role}; keep one, in decimal degrees")
    name, values = table.names[places[0]], table.columns[places[0]]
    if name.unit in METRES or any(map(_UNREAD.fullmatch, words_of(name.text))):
        raise Refusal(f"the unit of {name.text!r} is not understood; give signed decimal degrees")
    sign, is_spelled_out = _header_sign(name.text, _HEMISPHERES[role])
    signs = _row_signs(table, role, values.real)
    if signs is None and sign > 0 and not is_spelled_out and (values.real > 0).all():
        _warn_of_remarks(path, name, _SIDES[role])
    if signs is not None:
        is_doubtful = (values.real < 0).any() and ((values.real < 0) != (signs < 0)).any()
        values = abs(values) * signs
    else:
        # -110 under "Longitude (W)" is as often a sign said twice as it is 110 east.
        is_doubtful = sign < 0 and not is_spelled_out and (values.real < 0).all()
        values = sign * values
    if is_doubtful:
        raise Refusal(
            f"the values under {name.text!r} have both a minus sign and a hemisphere; keep one"
        )
    return values * DEGREES.get(name.unit or "deg", 1.0)


def _warn_of_remarks(path: Path, name: Name, side: str) -> None:
    """Warn of a hemisphere in a comment or a title, or in units that fit under no column."""
    said = (
        rf"(?<![\d.] )(?<!\d)(°|\bdeg(ree)?s?|positive)[ _]*({side}|(?-i:{side[0].upper()}))\b"
        rf"|\b{side} (is )?positive"
    )
    if remark := re.search(said, head(path), re.IGNORECASE):
        warnings.warn(
            f"{path} says {remark[0]!r}, but the positive values under {name.text!r} are not "
            f"taken as {side}: if they are, add ({side[0].upper()}) to that name",
            stacklevel=4,
        )


def _header_sign(text: str, hemispheres: dict[str, int]) -> tuple[int, bool]:
    """Return -1 if a header counts south or west, and whether it does so in so many words."""
    # A minus touches one word, as in "+E/-W", where a hyphen touches two or none.
    spelled = re.sub(r"(?<![\w-])-(?=[^\W\d])|(?<=[^\W\d])-(?![\w-])|(?<!\w)-1\b", " minus ", text)
    spelled = re.sub(r"['\u2019]s\b|(?<=itude)\(s\)|\+/-|(?i:wgs?|w) ?84", " ", spelled)
    words = list(map(_plain_side, words_of(spelled.replace("+", " plus "))))
    sides = [hemispheres[word] for word in words if word in hemispheres]
    signs = [_SIGNS[word] for word in words if word in _SIGNS]
    if not signs or (not sides and 1 in signs):
        return -1 if set(sides) == {-1} else 1, False
    stated = {side * sign for side, sign in zip(sides, signs, strict=False)}
    if len(sides) != len(signs) or len(stated) > 1:
        raise Refusal(f"the sign of {text!r} is not understood; give degrees north and east")
    return stated.pop(), True


def _plain_side(word: str) -> str:
    """Return the side in "westward", or after a typed degree sign or "dd", as in oW."""
    return re.sub("^(?:(north|south|east|west).*|(?:o|dd)([sw]))$", r"\1\2", word)


def _row_signs(table: Table, role: str, values: np.ndarray) -> np.ndarray | None:
    """Return the signs in a column of hemispheres, such as N and S, if there is one."""
    sides = _HEMISPHERES[role]
    for name, cells in table.labels:
        # A quadrant such as NW has a letter for each coordinate.
        rows = ([*cell] if len(cell) == 2 else [_plain_side(cell.lower())] for cell in cells)
        signs = np.array([sum(sides.get(part.lower(), 0) for part in parts) for parts in rows])
        words = words_of(name.text)
        # The arms of an array are called north and south too, but it spans no two continents.
        is_torn = np.ptp(signs) and 5 < abs(values).min() < 175
        if (abs(signs) != 1).any() or is_torn or any(map(_OTHER_COLUMN.fullmatch, words)):
            continue
        if not words or name.role == role or any(map(_HEMISPHERE_COLUMN.fullmatch, words)):
            return signs
        if (signs < 0).all() and (values > 0).all():
            raise Refusal(
                f"the column {name.text!r} may give the hemisphere of the {role}; "
                "name it hemisphere, or drop it"
            )
    return None


def look_like_degrees(positions: np.ndarray, *, is_outdoors: bool) -> bool:
    """Tell whether the first two coordinates are a small cluster far from the origin.

    So is an array that is given in the coordinates of a room, but rooms are seldom 10 m long.
    """
    columns = positions.reshape(len(positions), -1).T
    if len(columns) < 2:
        return False
    if len(columns) > 2 and (columns[0] == columns[0].round()).all():
        columns = columns[1:]  # Stations numbered in digits.
    sizes, span = abs(columns[:2]), np.ptp(columns[:2], axis=1).max()
    is_in_range = sizes.all() and sizes.max() <= 360 and sizes.max(axis=1).min() <= 180
    is_far = sizes.min(axis=1).max() > max(3 * span, 0 if is_outdoors else 10)
    return bool(is_in_range and is_far and 0 < span <= 10)
