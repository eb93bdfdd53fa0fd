"""SAC files, with the precision that ObsPy rounds away or leaves in the footer of version 7."""

import io
import math
import struct
from typing import Any

import numpy as np

from torchdoa.io._seismic.geographic import Place, seismic_library
from torchdoa.io._stored import Orientation

_HEADER_BYTES = 632
# NVHDR, two identifiers and NPTS.
_VERSION_OFFSET = 304
_FOOTER_BYTES = 22 * 8
_FOOTER_FIELDS = {"delta": 0, "b": 1, "stlo": 18, "stla": 19}


def read_sac(content: bytes) -> Any:
    """Return the one trace of a file."""
    content, footer = _without_footer(content)
    (trace,) = seismic_library("obspy").read(
        io.BytesIO(content), "SAC", check_compression=False, round_sampling_interval=False
    )
    header = trace.stats.sac
    # A program that knows only version 6 may have edited the header and left the footer behind.
    finer = {
        key: value
        for key, value in footer.items()
        if key in header
        and value != float(header[key])
        and math.isclose(value, header[key], rel_tol=2e-7)
    }
    trace.stats.sampling_rate = 1 / finer["delta"] if "delta" in finer else _rate(header["delta"])
    if "b" in finer:
        trace.stats.starttime += finer["b"] - float(header["b"])
    header.update(finer)
    return trace


def _without_footer(content: bytes) -> tuple[bytes, dict[str, float]]:
    for order in "<>":
        version, _, _, samples = struct.unpack_from(f"{order}4i", content, _VERSION_OFFSET)
        end = _HEADER_BYTES + 4 * samples
        if version == 7 and len(content) == end + _FOOTER_BYTES:
            values = struct.unpack_from(f"{order}22d", content, end)
            return content[:end], {key: values[at] for key, at in _FOOTER_FIELDS.items()}
    return content, {}


def _rate(interval: np.float32) -> float:
    """Return the rate with the fewest digits, in hertz or in seconds, that the header can mean.

    Single precision holds neither 0.01 s nor 1/120 s, and its error grows to a sample in a day.
    """
    # A whole step, since some writers round towards zero.
    seconds, step = float(interval), float(np.spacing(np.float32(interval)))
    for digits in range(1, 7):
        for rate in (float(f"{1 / seconds:.{digits}g}"), 1 / float(f"{seconds:.{digits}g}")):
            if abs(1 / rate - seconds) <= step:
                return rate
    return 1 / seconds


def place(trace: Any) -> Place | None:
    header = trace.stats.get("sac", {})
    if "stla" not in header or "stlo" not in header:
        return None
    height = float(header["stel"]) - float(header.get("stdp", 0)) if "stel" in header else None
    return Place(float(header["stla"]), float(header["stlo"]), height)


def orientation(trace: Any) -> Orientation:
    header = trace.stats.get("sac", {})
    return Orientation(
        float(header["cmpaz"]) if "cmpaz" in header else None,
        float(header["cmpinc"]) - 90 if "cmpinc" in header else None,
        bool(header.get("scale", 1) < 0),
    )
