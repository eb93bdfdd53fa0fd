"""What the name of a column says: its role, its unit and the sensor that it belongs to."""

import math
import re
from typing import NamedTuple

# The first role with a word in the name wins: "gain_real" is a real part, "phase angle" a phase.
_ROLES = {
    "time": "time timestamp date datetime",
    "real": "re real i inphase",
    "imag": "im imag imaginary q quadrature",
    "x": "x east easting xpos posx",
    "y": "y north northing ypos posy",
    "z": "z up height zpos posz",
    "phase": "phase ph pha arg",
    "elevation": "elevation el elev",
    "angle": "angle angles azimuth az theta phi bearing doa aoa",
    "latitude": "lat lats latitude lattitude latitudes latitud latitudine stla",
    "longitude": "lon lons long lng longitude longtitude longitudes longitud longitudine stlo",
    "altitude": "alt altitude stel",
    "polar": "r radius rho range",
    "magnitude": "magnitude mag amplitude amp ampl abs gain gains db",
}
_ROLE_WORDS = {role: set(words.split()) for role, words in _ROLES.items()}
_NOTE_WORDS = {"note", "comment", "remark", "description", "desc", "memo", "info", "name", "label"}
_SENSOR_WORDS = {"sensor", "element", "antenna", "ant", "mic", "microphone", "channel", "ch", "rx"}
_INDEX_WORDS = {"index", "idx", "id", "no", "nr", "n", "num", "number", "row"}
# Only by themselves: "station_x" is a coordinate.
_STATION_WORDS = {"station", "stations", "sta", "stat", "stn", "stnm", "kstnm", "site", "nslc"}
_CODE_WORDS = {*_STATION_WORDS, "network", "net", "code"}
_JOINED_CODE = re.compile(r"\b(station|sta|stn|site|network|net)(id|code|name|no|nr|num|number)\b")
_JOINED_DEGREES = re.compile(
    r"(?<![a-z])(gps|sta|stn|station|site|north|south|east|west|[nwxy])?(latt?itude|longt?itude"
    r"|lat|long?)(dd|deg|degrees?)?(n|e|w|north|south|east|west)?(?![a-z])"
)
_LOOSE_AXES = {"x": "x|e|east|ew", "y": "y|n|north|ns", "z": "z|u|up|h"}
_COMPASS_ROLES = {"y": "latitude", "x": "longitude"}
_TIME_NAMES = (["t"], ["t", "s"], ["sample"], ["snapshot"], ["sample", "index"])
METRES = {"mm": 1e-3, "cm": 1e-2, "km": 1e3, "inch": 0.0254, "inches": 0.0254, "ft": 0.3048}
METRES |= {"millimetres": 1e-3, "millimeters": 1e-3, "centimetres": 1e-2, "centimeters": 1e-2}
DEGREES = dict.fromkeys(("deg", "degree", "degrees"), 1.0)
DEGREES |= dict.fromkeys(("rad", "radian", "radians"), 180 / math.pi)
METRES |= dict.fromkeys(("m", "metres", "meters"), 1.0)
WAVELENGTHS = {"wavelength", "wavelengths", "lambda", "λ", "wl"}
UNITS = {*METRES, *DEGREES, *WAVELENGTHS, "db", "s"}
# The reference of a level is a factor that all sensors share.
_DECIBELS = re.compile("db(i|ic|d|c|m|w|fs|spl|u|[mµμu]?v)?|decibels?")


class Name(NamedTuple):
    text: str = ""
    role: str | None = None
    unit: str | None = None
    # What is left without the role and the unit, such as ("ch", 3).
    owner: tuple[str | int, ...] = ()

    @property
    def is_station(self) -> bool:
        """Whether the column holds station codes, as "Station ID" does."""
        return self.role == "note" and _names_a_code(words_of(self.text), _STATION_WORDS)


def _names_a_code(words: list[str], kinds: set[str]) -> bool:
    others = _CODE_WORDS | _INDEX_WORDS | {"name"}
    return not kinds.isdisjoint(words) and set(words) <= others


def _names_an_index(text: str, words: list[str]) -> bool:
    # "Unnamed: 0" is what pandas calls an index that it has read back.
    if text == "#" or words[:1] == ["unnamed"]:
        return True
    return bool(words) and set(words) <= _SENSOR_WORDS | _INDEX_WORDS


def _names_a_sensor(words: list[str]) -> bool:
    """Match names such as "ch3", "Antenna 12" and "a0"."""
    numbered = len(words) == 2 and words[1].isdecimal()
    return numbered and (words[0] in _SENSOR_WORDS or len(words[0]) == 1)


def _spaced(text: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text[:200]).lower()
    spaced = re.sub(r"[°º˚⁰]", " deg ", _JOINED_CODE.sub(r"\1 \2", spaced))
    spaced = _JOINED_DEGREES.sub(lambda match: " ".join(filter(None, match.groups())), spaced)
    spaced = re.sub(r"(deg|degrees?)(n|e|w|north|south|east|west)\b", r"\1 \2", spaced)
    return re.sub(r"[(\[]in[)\]]|_in$", " inch", re.sub("in[-_ ]phase", "inphase", spaced))


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", _spaced(text))


def _role(words: list[str], unit: str | None) -> str | None:
    roles = [role for role, known in _ROLE_WORDS.items() if known.intersection(words)]
    geographic = [role for role in roles if role in _COMPASS_ROLES.values()]
    if roles and roles[0] in ("x", "y", "z") and unit not in {*METRES, *WAVELENGTHS}:
        # "latitude (degrees_north)" is no y, but "x_long" may be the long side of a car.
        is_abbreviation = {"x", "y", "z"} & set(words) and {"lat", "lon", "long"} & set(words)
        if geographic and (unit in DEGREES or not is_abbreviation):
            return geographic[0]
        # Degrees are never a length: "azimuth (deg from north)", or "north (deg)" itself.
        if unit in DEGREES:
            return roles[1] if roles[1:] else _COMPASS_ROLES.get(roles[0], roles[0])
    if not roles and unit in DEGREES:
        sides = set(words) - {*DEGREES, "decimal"}
        if sides in ({"n"}, {"s"}, {"south"}, {"e"}, {"w"}, {"west"}):
            return "latitude" if sides.pop()[0] in "ns" else "longitude"
    return roles[0] if roles else None


def parse_names(header: list[str]) -> list[Name]:
    """Parse a whole header, in which N beside E is north, and dy beside dx is y."""
    if any(re.fullmatch("(?i)long?[ew]", text) for text in header):  # Then LATS is no plural.
        header = [re.sub("(?i)^(lat)(s)$", r"\1 \2", text) for text in header]
    names = list(map(parse_name, header))
    axes = list(map(_loose_axis, names))
    if axes.count("y") > 1:
        axes = [axis if name.role is None else None for name, axis in zip(names, axes, strict=True)]
    if not {"x", "y"} <= set(axes) or any(name.role in ("x", "latitude") for name in names):
        return names
    return [
        name._replace(role=axis, owner=()) if axis else name
        for name, axis in zip(names, axes, strict=True)
    ]


def _loose_axis(name: Name) -> str | None:
    letters = "".join(map(str, name.owner)) if name.role in (None, "index") else ""
    forms = {axis: f"(d|delta|p)?({own})(coord|off|offset)?" for axis, own in _LOOSE_AXES.items()}
    return next((axis for axis, form in forms.items() if re.fullmatch(form, letters)), None)


def parse_name(text: str) -> Name:
    spaced = _spaced(text)
    words = ["db" if _DECIBELS.fullmatch(word) else word for word in words_of(text)]
    units = [word for word in reversed(words) if word in UNITS]
    # After degrees, an S is south.
    unit = next((word for word in units if word != "s" or DEGREES.keys().isdisjoint(units)), None)
    role = _role(words, unit)
    # "gain note" is a note, but "label_x" and "x (see note)" are coordinates.
    telling = (
        words if role is None else re.findall(r"[^\W\d_]+", re.split(r"[(\[]", spaced)[0])[-1:]
    )
    if any(word.removesuffix("s") in _NOTE_WORDS for word in telling):
        role = "note"
    elif words in _TIME_NAMES:
        role = "time"
    elif role is None and _names_a_code(words, _CODE_WORDS):
        role = "note"
    elif role is None and _names_an_index(text, words):
        role = "index"
    elif role is None and _names_a_sensor(words):
        role = "sensor"
    rest = [word for word in words if word != unit and word not in _ROLE_WORDS.get(role or "", ())]
    return Name(text, role, unit, tuple(int(word) if word.isdecimal() else word for word in rest))
