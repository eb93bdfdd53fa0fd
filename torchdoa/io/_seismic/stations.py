"""StationXML and FDSN station text: where each channel was, and which way it pointed."""

import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from torchdoa.io._guards import MAX_METADATA_BYTES, Refusal, check_size, file_size
from torchdoa.io._seismic.codes import Codes
from torchdoa.io._seismic.geographic import Place, seismic_library
from torchdoa.io._stored import Orientation
from torchdoa.io._text.cells import decode, head, split_lines

_TEXT_COLUMNS = {"network", "station", "latitude", "longitude", "elevation", "starttime"}


class Epoch(NamedTuple):
    """A channel, or with no channel code a station, between two POSIX times."""

    codes: Codes
    start: float
    end: float
    place: Place
    orientation: Orientation = Orientation()

    def agrees_with(self, other: "Epoch") -> bool:
        return (self.place, self.orientation) == (other.place, other.orientation)


def lists_stations(path: Path) -> bool:
    """Tell whether a file is StationXML or FDSN station text."""
    return _is_xml(path) or any(map(_text_header, split_lines(head(path))))


def station_places(path: Path) -> list[Place]:
    """Return the place of every station, or of every location in a list of channels alone."""
    epochs = _epochs(path)
    sites: dict[tuple[str, ...], set[Place]] = {}
    for epoch in [epoch for epoch in epochs if not epoch.codes.channel] or epochs:
        sites.setdefault(epoch.codes[:3], set()).add(epoch.place)
    for codes, places in sites.items():
        if len(places) > 1:
            raise Refusal(
                f"it has {len(places)} positions for {'.'.join(codes).rstrip('.')}, not one; "
                "keep one, or read it with a seismic recording, whose codes and date choose"
            )
    # Instruments that share a place under several location codes are one sensor.
    distinct = dict.fromkeys((codes[:2], place) for codes, (place,) in sites.items())
    return [place for _, place in distinct]


def channel_epochs(path: Path, names: Sequence[str], start: datetime, end: datetime) -> list[Epoch]:
    """Return what the file says of each channel NET.STA.LOC.CHA between two times."""
    stations: dict[str, list[Epoch]] = {}
    for epoch in _epochs(path):
        stations.setdefault(epoch.codes.station, []).append(epoch)
    found: dict[Codes, str] = {}
    epochs = []
    for name in names:
        codes = Codes.parse(name)
        listed = _listed(name, codes, stations.get(codes.station, []))
        epochs.append(_during(name, listed, start.timestamp(), end.timestamp()))
        if (other := found.setdefault(epochs[-1].codes, name)) != name:
            raise Refusal(
                f"it has one position for both {other} and {name}; "
                "give a file that lists the channels, or keep one of them with --variable"
            )
    return epochs


def _listed(name: str, codes: Codes, station: list[Epoch]) -> list[Epoch]:
    """Return the epochs of a channel, or those of its station if that lists no channel at all."""
    station = [epoch for epoch in station if codes.network in ("", epoch.codes.network)]
    channels = [epoch for epoch in station if epoch.codes.channel]
    if not (channels and codes.channel):
        return [epoch for epoch in station if not epoch.codes.channel]
    if own := [epoch for epoch in channels if epoch.codes[2:] == codes[2:]]:
        return own
    others = sorted({".".join(epoch.codes) for epoch in channels})
    raise Refusal(
        f"it has no positions for {name}, only for {', '.join(others[:6])}; "
        "add that channel, or leave it out with --channels"
    )


def _during(name: str, epochs: list[Epoch], start: float, end: float) -> Epoch:
    """Return the epoch that covers most of the time."""

    def shared(*spans: Epoch) -> float:
        return min(end, *(span.end for span in spans)) - max(start, *(span.start for span in spans))

    active = [epoch for epoch in epochs if shared(epoch) > 0]
    if not active:
        raise Refusal(
            f"it has no positions for {name} at {_date(start)}; check the codes and dates"
        )
    best = max(active, key=lambda one: sum(shared(two) for two in active if two.agrees_with(one)))
    for other in (epoch for epoch in active if not epoch.agrees_with(best)):
        if shared(other, best) > 0:
            raise Refusal(
                f"it has 2 positions or orientations for {name} at "
                f"{_date(max(start, other.start, best.start))}, not one; end the older epoch"
            )
        warnings.warn(
            f"{name} is moved or turned at {_date(max(other.start, best.start))}: taking it as it "
            "was for most of the recording, so results from the other side may be wrong",
            stacklevel=2,
        )
    return best


def _date(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}"


def _is_xml(path: Path) -> bool:
    return path.suffix.lower() in (".xml", ".stationxml") or "<FDSNStationXML" in head(path)


def _epochs(path: Path) -> list[Epoch]:
    check_size(file_size(path), MAX_METADATA_BYTES, "it", "leave out the responses")
    epochs = list((_xml_epochs if _is_xml(path) else _text_epochs)(path.read_bytes()))
    if not epochs:
        raise Refusal("it lists no station")
    return epochs


def _xml_epochs(content: bytes) -> Iterator[Epoch]:
    # Responses are slow to read, and matter only for the sign of the sensitivity.
    level = "response" if re.search(rb"Value>\s*-", content) else "channel"
    # ObsPy drops a channel with no depth, which would then take its station's place and polarity.
    content = re.sub(rb"</Elevation>(?!\s*<Depth)", rb"\g<0><Depth>0</Depth>", content)
    obspy = seismic_library("obspy")
    for network in obspy.read_inventory(io.BytesIO(content), "STATIONXML", level=level):
        for station in network:
            yield _xml_epoch(Codes.of(network.code, station.code), station)
            for channel in station:
                codes = Codes.of(network.code, station.code, channel.location_code, channel.code)
                sensitivity = getattr(channel.response, "instrument_sensitivity", None)
                is_negative = (getattr(sensitivity, "value", None) or 0) < 0
                orientation = Orientation(channel.azimuth, channel.dip, is_negative)
                yield _xml_epoch(codes, station, channel)._replace(orientation=orientation)


def _xml_epoch(codes: Codes, *nodes: Any) -> Epoch:
    """Return the epoch of the last of a station and its channel."""
    starts = [node.start_date.timestamp for node in nodes if node.start_date is not None]
    ends = [node.end_date.timestamp for node in nodes if node.end_date is not None]
    # A channel's elevation is that of the sensor, so its depth is already taken off.
    place = Place(*map(float, (nodes[-1].latitude, nodes[-1].longitude, nodes[-1].elevation)))
    return Epoch(codes, max(starts, default=-math.inf), min(ends, default=math.inf), place)


def _text_header(line: str) -> list[str] | None:
    names = [cell.strip().lower() for cell in line.strip().lstrip("#").split("|")]
    return names if set(names) >= _TEXT_COLUMNS else None


def _text_epochs(content: bytes) -> Iterator[Epoch]:
    """ObsPy's reader is not used, as a blank line or a byte-order mark stops it."""
    header = None
    for number, line in enumerate(split_lines(decode(content)), start=1):
        if names := _text_header(line):
            header = names
        elif header and line.strip(" \t|") and not line.lstrip().startswith("#"):
            cells = [cell.strip() for cell in line.split("|")]
            # An open EndTime may be left out, bar and all.
            if len(cells) < len(header) - (header[-1] == "endtime") or any(cells[len(header) :]):
                raise Refusal(f"line {number} has {len(cells)} cells for {len(header)} columns")
            yield _text_epoch(dict(zip(header, cells, strict=False)), number)


def _text_epoch(row: dict[str, str], line: int) -> Epoch:
    obspy = seismic_library("obspy")

    def value(key: str, default: Any = None) -> Any:
        if row.get(key, "").lower() in ("", "none", "null") and key not in (
            "latitude",
            "longitude",
        ):
            return default
        try:
            return obspy.UTCDateTime(row[key]).timestamp if "time" in key else float(row[key])
        except (TypeError, ValueError):
            raise Refusal(f"line {line} has {row[key][:40]!r} where the {key} belongs") from None

    return Epoch(
        Codes.of(*(row.get(key, "") for key in Codes._fields)),
        value("starttime", -math.inf),
        value("endtime", math.inf),
        Place(value("latitude"), value("longitude"), value("elevation")),
        Orientation(value("azimuth"), value("dip"), value("scale", 1) < 0),
    )
