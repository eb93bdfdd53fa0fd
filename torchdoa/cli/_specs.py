"""The small languages of the flags' values."""

import math
import os
import re

import numpy as np

from torchdoa import io
from torchdoa.arrays import UCA, ULA, URA, Array, CoprimeArray, NestedArray
from torchdoa.checks import MAX_GRID_POINTS, MAX_SENSORS, integer

_LAYOUTS: dict[str, tuple[type[Array], str]] = {
    "ula": (ULA, "M[:spacing]"),
    "uca": (UCA, "M[:radius]"),
    "ura": (URA, "RxC[:spacing]"),
    "nested": (NestedArray, "N1xN2[:spacing]"),
    "coprime": (CoprimeArray, "MxN[:spacing]"),
}


def is_layout(spec: str) -> bool:
    return spec.partition(":")[0].lower() in _LAYOUTS and not os.path.isfile(spec)


def parse_array(
    spec: str, *, needs_length: bool = False, recording: io.Recording | None = None
) -> Array:
    """Return a named layout, or the positions in a file with a wavelength of 1."""
    if not is_layout(spec):
        if not os.path.exists(spec):
            forms = ", ".join(f"{name}:{form}" for name, (_, form) in _LAYOUTS.items())
            raise ValueError(f"--array {spec} is no file: give a file of positions, or {forms}")
        return Array(io.read_positions(spec, recording=recording))
    name, _, rest = spec.lower().partition(":")
    fields = re.split("[:x]", rest)
    layout, form = _LAYOUTS[name]
    counts = 2 if "x" in form else 1
    try:
        sizes, lengths = list(map(int, fields[:counts])), list(map(float, fields[counts:]))
    except ValueError:
        sizes, lengths = [], []
    if len(sizes) != counts or len(lengths) > 1:
        raise ValueError(f"--array {spec} does not have the form {name}:{form}")
    if needs_length and not lengths:
        raise ValueError(f"a band has no one wavelength: give --array {spec}:METRES")
    try:
        return layout(*sizes, *lengths)
    except ValueError as error:
        raise ValueError(f"--array {spec}: {error}") from None


def parse_grid(text: str) -> np.ndarray:
    """Return the azimuths of ``LO:HI:STEP``. HI is included, unless it is a full turn from LO."""
    low, high, step = _numbers(text, "--grid", "LO:HI:STEP", "-60:60:0.5")
    if not (0 < step <= high - low <= 360):
        raise ValueError(f"--grid {text} must rise, by at least one step and at most 360 degrees")
    steps = int(min((high - low) / step + 1e-9, 1e18))
    count = integer(steps + 1, "the size of --grid", most=MAX_GRID_POINTS)
    grid = (low + step * np.arange(count)).round(9)
    return grid[grid < low + 360]


def parse_band(text: str) -> list[float]:
    return _numbers(text, "--band", "LO:HI", "1000:3700")


def parse_speed(text: str) -> list[float]:
    """Return one speed, or the least and the most of a search."""
    form, example = ("LO:HI", "250:700") if ":" in text else ("M/S", "343")
    speeds = _numbers(text, "--speed", form, example)
    if speeds[0] <= 0 or (len(speeds) == 2 and speeds[0] >= speeds[1]):
        raise ValueError(f"--speed {text} must be positive, and rise if it is a range")
    return speeds


def parse_block(text: str, sample_rate: float | None) -> int:
    """Return the snapshots in a block of ``N``, or of a time such as ``0.5s``."""
    if not text.endswith("s"):
        if not re.fullmatch(r"\+?[\d_]{1,30}", text) or not int(text):
            raise ValueError(
                f"--block {text} must be a positive whole number, or seconds as in 10s"
            )
        return int(text)
    (seconds,) = _numbers(text[:-1], "--block", "SECONDS", "10s")
    if sample_rate is None:
        raise ValueError(f"--block {text} needs the sample rate: give --sample-rate")
    if not 0.5 < seconds * sample_rate < math.inf:
        raise ValueError(f"--block {text} must hold a snapshot, at {sample_rate:g} a second")
    return round(seconds * sample_rate)


def parse_directions(text: str, flag: str, captures: int) -> np.ndarray:
    """Return ``(captures, K)`` values from a list such as ``-20,?,10/35``, NaN where unknown."""
    try:
        rows = [
            [math.nan if field.strip() in ("?", "") else float(field) for field in item.split("/")]
            for item in text.split(",")
        ]
        directions = np.array(rows)
    except ValueError:
        raise ValueError(
            f"{flag} {text} must give a number for each capture, as in -20,?,35, "
            "or equally many for each, as in -20/10,5/40"
        ) from None
    if len(directions) != captures:
        raise ValueError(f"{flag} lists {len(directions)} captures, but the files hold {captures}")
    return directions


def parse_channels(text: str) -> list[int]:
    """Return the channels of a list such as ``0,2,4-7``. A range may run downwards."""
    channels: list[int] = []
    for item in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", item)
        if not match:
            raise ValueError(f"--channels {text} must be numbers from 0 and ranges, as in 0,2,4-7")
        first, last = int(match[1]), int(match[2] or match[1])
        integer(max(first, last), "a channel in --channels", least=0, most=MAX_SENSORS - 1)
        step = 1 if last >= first else -1
        channels += range(first, last + step, step)
        integer(len(channels), "the length of --channels", most=MAX_SENSORS)
    return channels


def _numbers(text: str, flag: str, form: str, example: str) -> list[float]:
    try:
        numbers = [float(field) for field in text.split(":")]
    except ValueError:
        numbers = []
    if len(numbers) != len(form.split(":")) or not all(map(math.isfinite, numbers)):
        raise ValueError(f"{flag} {text} does not have the form {form}, as in {example}")
    return numbers
