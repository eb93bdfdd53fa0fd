"""WAV and FLAC files."""

import io
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdoa.io._audio.wav import locate_samples
from torchdoa.io._guards import Refusal
from torchdoa.io._stored import Stored, along

_SAMPLE_BYTES = {"PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3}
_SAMPLE_BYTES |= {"PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
# libsndfile accepts a short file of another kind, and reports it only in its log.
_SHORTFALL = re.compile(r"^(?:data|riff)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)
_UNKNOWN_LENGTH = 2**63 - 1
# From the mark "fLaC" to the last 32 of the 36 bits that count the samples.
_FLAC_LENGTH_OFFSET = 22

_Frames = Callable[[int, int], np.ndarray]


def open_audio(path: Path) -> Stored:
    import soundfile

    with path.open("rb") as file:  # libsndfile would not say why a file cannot be opened.
        # BW64 is RF64 under a name that libsndfile does not know.
        is_bw64 = file.read(4) == b"BW64"
        info = soundfile.info(io.BytesIO(b"RF64" + file.read(1 << 20)) if is_bw64 else str(path))
    frame = info.channels * _SAMPLE_BYTES.get(info.subtype, 0)
    located = locate_samples(path, frame) if frame else None
    decode: _Frames
    if located:
        length, decode = located[1], partial(_uncompressed, path, info, located[0], frame)
    else:
        length, decode = _compressed(path, info)

    def frames(start: int, stop: int) -> np.ndarray:
        values = decode(start, stop)
        if len(values) != stop - start:
            raise Refusal("it is truncated: it ends before the length in its header")
        return values

    def fetch(axis: int, start: int, stop: int) -> np.ndarray:
        return frames(0, length)[along(axis, start, stop)] if axis else frames(start, stop)

    if length:  # Only a seek to the end shows that a FLAC file is whole.
        frames(length - 1, length)
    return Stored((length, info.channels), fetch, sensor_axis=1, sample_rate=float(info.samplerate))


def _uncompressed(
    path: Path, info: Any, offset: int, frame: int, start: int, stop: int
) -> np.ndarray:
    import soundfile

    with path.open("rb") as file:
        endian = "BIG" if file.read(4) == b"RIFX" else "LITTLE"
        file.seek(offset + start * frame)
        content = io.BytesIO(file.read((stop - start) * frame))
    layout = (info.samplerate, info.channels, info.subtype, endian, "RAW")
    with soundfile.SoundFile(content, "r", *layout) as sound:
        return sound.read(dtype=_precision(info), always_2d=True)


def _precision(info: Any) -> str:
    return "float64" if info.subtype == "DOUBLE" else "float32"


def _compressed(path: Path, info: Any) -> tuple[int, _Frames]:
    """Return the number of frames, and a function that decodes some of them."""
    import soundfile

    shortfall = _SHORTFALL.search(info.extra_info)
    if shortfall and int(shortfall[1]) < 0x7FFF0000:
        claimed, found = map(int, shortfall.groups())
        raise Refusal(f"it is truncated: its header claims {claimed:,} bytes, but {found:,} follow")
    is_unknown = info.format == "FLAC" and info.frames == _UNKNOWN_LENGTH
    length = _count_frames(path) if is_unknown else info.frames

    def decode(start: int, stop: int) -> np.ndarray:
        with _FlacWithLength(path, length) if is_unknown else path.open("rb") as file:
            return soundfile.read(file, stop - start, start, None, _precision(info), True)[0]

    return length, decode


def _count_frames(path: Path) -> int:
    import soundfile

    class Sequential(soundfile.SoundFile):
        # soundfile seeks after each read, which fails at an end that the header does not give.
        def seekable(self) -> bool:
            return False

    total = 0
    with Sequential(path) as sound:
        while count := len(sound.read(1 << 16, "int16")):
            total += count
    return total


class _FlacWithLength(io.FileIO):
    """A FLAC file that was written to a pipe, as it would be with its length filled in."""

    def __init__(self, path: Path, length: int) -> None:
        super().__init__(path)
        head = self.read(10)
        # An ID3 tag may come first. Its size has seven bits in each byte.
        tag = 10 + sum(byte << 7 * place for place, byte in enumerate(head[:5:-1]))
        self._at = self.seek((tag if head.startswith(b"ID3") else 0) + _FLAC_LENGTH_OFFSET - 1)
        self._field = (self.read(1)[0] << 32 | length).to_bytes(5, "big")
        self.seek(0)

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        for place, byte in enumerate(self._field, self._at - start):
            if 0 <= place < count:
                buffer[place : place + 1] = bytes([byte])
        return count
