"""WAV and FLAC files."""

import re
from pathlib import Path

import numpy as np

from torchdoa.io._guards import Refusal
from torchdoa.io._stored import Stored, along

# libsndfile accepts a short WAV file and reports the shortfall only in its log.
_SHORTFALL = re.compile(r"^data\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)
# Recorders that write to a pipe leave a length of about 2 or 4 GiB in the header.
_PLACEHOLDERS = (range(0x7FFF0000, 0x80000001), range(0xFFFF0000, 0x100000000))


def open_audio(path: Path) -> Stored:
    import soundfile

    with path.open("rb"):  # libsndfile would not say why a file cannot be opened.
        info = soundfile.info(str(path))
    shortfall = _SHORTFALL.search(info.extra_info)
    if shortfall and not any(int(shortfall[1]) in span for span in _PLACEHOLDERS):
        claimed, found = map(int, shortfall.groups())
        raise Refusal(f"it is truncated: its header claims {claimed:,} bytes, but {found:,} follow")
    precision = "float64" if info.subtype == "DOUBLE" else "float32"

    def frames(start: int, stop: int) -> np.ndarray:
        values, _ = soundfile.read(path, stop - start, start, dtype=precision, always_2d=True)
        if len(values) != stop - start:
            raise Refusal("it is truncated: it ends before the length in its header")
        return values

    def fetch(axis: int, start: int, stop: int) -> np.ndarray:
        return frames(0, info.frames)[along(axis, start, stop)] if axis else frames(start, stop)

    if info.frames:  # Only a seek to the end shows that a FLAC file is whole.
        frames(info.frames - 1, info.frames)
    shape = (info.frames, info.channels)
    return Stored(shape, fetch, sensor_axis=1, sample_rate=float(info.samplerate))
