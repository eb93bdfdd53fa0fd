"""The channels of one array measure the same thing, along the same axis and with the same sign."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from torchdoa.io._guards import Refusal, reading
from torchdoa.io._seismic.codes import Codes
from torchdoa.io._seismic.geographic import project
from torchdoa.io._seismic.stations import Epoch, channel_epochs, lists_stations
from torchdoa.io._stored import Orientation, Stored

# Sensors are aligned in the field to about 10 degrees, which changes a gain but not its sign.
_ALIGNED_DEGREES = 15


def as_one_array(stored: Stored, chosen: list[int] | None, stations: Path | None) -> Stored:
    """Keep the ``chosen`` channels, place them by ``stations``, and give them one polarity.

    Channels that do not belong together are refused, unless the user has listed them.
    """
    assert stored.names is not None
    kept = chosen or list(range(len(stored.names)))
    names = tuple(stored.names[at] for at in kept)
    orientations = [stored.orientations[at] for at in kept]
    positions = None if stored.positions is None else stored.positions[kept]
    doubt = _mixed_codes(names)
    if stations is not None and (chosen or not doubt):
        with reading(stations):
            if not lists_stations(stations):
                raise Refusal("it is neither StationXML nor FDSN station text")
            epochs = _epochs(stations, names, stored)
            positions = project([epoch.place for epoch in epochs])
        orientations = [
            own if epoch.orientation == Orientation() else epoch.orientation
            for own, epoch in zip(orientations, epochs, strict=True)
        ]
    signs, askew = _polarities(names, orientations)
    if doubt := doubt or askew:
        if not chosen:
            raise Refusal(f"{doubt}, or to use them together all the same, list them in --channels")
        warnings.warn(doubt, stacklevel=3)
    elif not chosen:
        _warn_of_instruments(names)

    def fetch(axis: int, start: int, stop: int) -> np.ndarray:
        if axis:
            return fetch(0, 0, stored.shape[0])[:, start:stop]
        values = stored.fetch(0, start, stop)
        return (values[:, chosen] if chosen else values) * signs

    return replace(
        stored,
        shape=(stored.shape[0], len(kept)),
        fetch=fetch,
        names=names,
        positions=positions,
        orientations=(),
        inverted=tuple(np.flatnonzero(signs < 0).tolist()),
    )


def channel_positions(
    stations: Path, names: Sequence[str], span: tuple[datetime, datetime], inverted: Sequence[int]
) -> np.ndarray:
    """Place the channels of an open recording, and warn if their signs are not those needed."""
    epochs = channel_epochs(stations, names, *span)
    orientations = [epoch.orientation for epoch in epochs]
    signs, askew = _polarities(names, orientations)
    signs[list(inverted)] *= -1
    if askew:
        warnings.warn(askew, stacklevel=3)
    elif np.ptp(signs) and set(orientations) != {Orientation()}:
        wrong = ", ".join(name for name, sign in zip(names, signs, strict=True) if sign < 0)
        warnings.warn(
            f"{stations} gives {wrong} the opposite polarity, which spoils the bearings: "
            f"open the recording with read(..., stations={str(stations)!r})",
            stacklevel=3,
        )
    return project([epoch.place for epoch in epochs])


def time_span(
    start: datetime | None, rate: float | None, snapshots: int, gaps: Sequence[tuple[int, int]]
) -> tuple[datetime, datetime]:
    assert start is not None
    assert rate is not None
    return start, start + timedelta(seconds=(snapshots + sum(lost for _, lost in gaps)) / rate)


def _epochs(stations: Path, names: Sequence[str], stored: Stored) -> list[Epoch]:
    span = time_span(stored.start_time, stored.sample_rate, stored.shape[0], stored.gaps)
    return channel_epochs(stations, names, *span)


def _mixed_codes(names: Sequence[str]) -> str | None:
    """Return the cause and a remedy if the channel codes are those of different quantities."""
    codes = [Codes.parse(name) for name in names]
    kinds = {code.channel for code in codes}
    # The inputs of a digitiser, such as CH1 to CH8. Three may be the components of one sensor.
    is_numbering = len({re.sub(r"\d+", "#", kind) for kind in kinds}) == 1 and (
        len(kinds) == len(codes) > 3 or all(code.is_pressure for code in codes)
    )
    # The first of three letters is the band, in which the sensors of an array may differ.
    is_one_quantity = len({kind[1:] if len(kind) == 3 else kind for kind in kinds}) == 1
    is_one_each = len({code[:3] for code in codes}) == len(codes)
    if len(kinds) == 1 or is_numbering or (is_one_quantity and is_one_each):
        return None
    listed = ", ".join(sorted({name.rpartition(".")[2] or "''" for name in names}))
    return (
        "the channels are several components or instruments; "
        f"choose a channel code with --variable ({listed})"
    )


def _warn_of_instruments(names: Sequence[str]) -> None:
    codes = [Codes.parse(name) for name in names]
    seismometers = [code for code in codes if not code.is_pressure]
    stations = {code[:2] for code in seismometers}
    bands = {code.channel[0] for code in seismometers if len(code.channel) == 3}
    if len(bands) > 1 or 1 < len(stations) < len({code[:3] for code in seismometers}):
        kinds = ", ".join(sorted({f"{code.location}.{code.channel}".strip(".") for code in codes}))
        warnings.warn(
            f"the channels ({kinds}) may be different instruments, whose phases differ: "
            "choose one with --variable, or list those that are alike in --channels",
            stacklevel=4,
        )


def _polarities(
    names: Sequence[str], orientations: Sequence[Orientation]
) -> tuple[np.ndarray, str | None]:
    """Return the sign that makes each channel positive up, north or east, and any doubt.

    A sign that all share changes no bearing, and is left as it is.
    """
    axes = np.array([_axis(Codes.parse(n), o) for n, o in zip(names, orientations, strict=True)])
    common = np.linalg.eigh(axes.T @ axes).eigenvectors[:, -1]
    cosines = axes @ common * np.sign(common[abs(common).argmax()])
    known = np.flatnonzero(axes.any(axis=1))
    doubt = None
    if (abs(cosines[known]) < math.cos(math.radians(_ALIGNED_DEGREES))).any():
        one = known[abs(cosines[known]).argmin()]
        apart = abs(axes[known] @ axes[one])
        doubt = (
            f"the axes of {names[one]} and {names[known[apart.argmin()]]} are "
            f"{math.degrees(math.acos(apart.min())):.0f} degrees apart, so they are different "
            "components; rotate them to one direction"
        )
        cosines[:] = 1
    elif not all(name[-1] in "ZNE" or Codes.parse(name).is_pressure for name in names):
        # Nothing says where a component such as BH1 usually points, but for the others.
        cosines[~axes.any(axis=1)] = cosines.sum()
    is_reversed = (cosines < 0) ^ [orientation.is_negative for orientation in orientations]
    return np.where(is_reversed & ~is_reversed.all(), -1, 1).astype(np.int8), doubt


def _axis(codes: Codes, orientation: Orientation) -> tuple[float, float, float]:
    """Return the unit vector (east, north, up) of a positive sample, or zeros if it is unknown."""
    azimuth, dip, _ = orientation
    # Pressure has no direction, but a dip of 90 or -90 degrees states its polarity.
    if codes.is_pressure or azimuth is None or (dip is None and codes.channel.endswith("Z")):
        is_vertical = dip is not None and abs(dip) > 90 - _ALIGNED_DEGREES
        return 0, 0, -math.copysign(1, dip or 0) if is_vertical else 0
    azimuth, dip = math.radians(azimuth), math.radians(dip or 0)
    return math.cos(dip) * math.sin(azimuth), math.cos(dip) * math.cos(azimuth), -math.sin(dip)
