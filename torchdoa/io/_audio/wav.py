"""Where the samples of a WAV file lie, whatever its length field says.

That field is written last and has 32 bits. So a pipe leaves a placeholder in it, a recorder that
is cut off leaves an old value, and past 4 GiB it wraps. libsndfile believes it.
"""

import re
import warnings
from pathlib import Path
from typing import IO, Literal

from torchdoa.io._guards import Refusal, file_size

_Order = Literal["little", "big"]

_BYTE_ORDERS: dict[bytes, _Order] = {b"RIFF": "little", b"RF64": "little", b"RIFX": "big"}
_BYTE_ORDERS[b"BW64"] = "little"
_PLACEHOLDERS = (range(1), range(0x7FFF0000, 0x80000001), range(0xFFFF0000, 0x100000000))
_CHUNK_NAME = re.compile(rb"[\w ]{4}")
# What editors and taggers put behind the samples, not always with a true length.
_TRAILER = re.compile(rb"\0?(LIST|id3 |ID3[ \2-\4]|TAG|APETAGEX)")
_MOST_CHUNKS, _TAIL_BYTES = 1000, 1 << 16


def locate_samples(path: Path, frame: int) -> tuple[int, int] | None:
    """Return the offset and the number of the frames, or ``None`` for another container."""
    size = file_size(path)
    with path.open("rb") as file:
        order = _BYTE_ORDERS.get(file.read(4))
        if order is None:
            return None
        start, claimed = _data_chunk(file, order)
        for length in range(claimed, size - start + 1, 1 << 32):
            if _ends_samples(file, start + length, size, order):
                return start, length // frame
        if any(claimed in span for span in _PLACEHOLDERS):
            return start, (_end_of_samples(file, start, size, order) - start) // frame
        file.seek(min(start + claimed, size))
        if 0 < size - file.tell() <= _TAIL_BYTES and not any(file.read()):  # Padding.
            return start, claimed // frame
        found = (_end_of_samples(file, start, size, order) - start) // frame
    if found != claimed // frame:
        cause = "is truncated" if found < claimed // frame else "was not closed properly"
        warnings.warn(
            f"{path} {cause}: its header claims {claimed // frame:,} samples per channel, "
            f"and the {found:,} that are there are read",
            stacklevel=2,
        )
    return start, found


def _data_chunk(file: IO[bytes], order: _Order) -> tuple[int, int]:
    """Return the offset of the samples, and the bytes that the header claims for them."""
    position, long_length = 12, None
    for _ in range(_MOST_CHUNKS):
        file.seek(position)
        name, length = file.read(4), int.from_bytes(file.read(4), order)
        if name == b"data":
            in_ds64 = long_length is not None and length == 0xFFFFFFFF
            return position + 8, (long_length or 0) if in_ds64 else length
        if name == b"ds64":
            long_length = int.from_bytes(file.read(16)[8:], order, signed=True)
            long_length = max(long_length, 0)
        position += 8 + length
        file.seek(position)
        position += length % 2 and file.read(1) == b"\0"  # Some writers forget the padding.
    raise Refusal("it is truncated or corrupt: it has no data chunk")


def _ends_samples(file: IO[bytes], position: int, size: int, order: _Order) -> bool:
    """Tell whether only whole chunks or a tag lie between ``position`` and the end."""
    file.seek(position)
    if _TRAILER.match(file.read(9)):
        return True
    return _only_chunks(file, position + position % 2, size, order)


def _only_chunks(file: IO[bytes], position: int, size: int, order: _Order) -> bool:
    for _ in range(_MOST_CHUNKS):
        if position >= size:
            return position <= size + 1
        file.seek(position)
        if not _CHUNK_NAME.fullmatch(file.read(4)):
            return False
        length = int.from_bytes(file.read(4), order)
        position += 8 + length + length % 2
    return False


def _end_of_samples(file: IO[bytes], start: int, size: int, order: _Order) -> int:
    """Return the end of the file, less the tags that a streaming writer appended."""
    first = file.seek(max(start, size - _TAIL_BYTES))
    tail = file.read()
    for tag in re.finditer(rb"LIST|id3 |ID3 |cue ", tail):
        if _only_chunks(file, first + tag.start(), size, order):
            return first + tag.start()
    return size
