"""Octave's text format, which its ``save`` writes by default whatever the file's extension."""

import math
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdoa.io._guards import MAX_TEXT_BYTES, Refusal, check_expansion, check_size, file_size
from torchdoa.io._stored import Stored, Variable, in_memory
from torchdoa.io._text.cells import decode, head

# The type is spelled out, since a table's own comments may give a name and a type too.
_SIGNATURE = re.compile(
    r"^[#%] name: \S+\s*\n[#%] type: [a-z\d_ ]*"
    r"(scalar|bool|(matrix|string|range|struct|cell|handle|class|object)\s*\n[#%@])",
    re.MULTILINE,
)
_START = re.compile(rb"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_FIELD = re.compile(rb"^[#%] (rows|columns|length|elements): *(\d+)", re.MULTILINE)
_DIMENSIONS = re.compile(rb"[#%] ndims: *\d+\s*\n([ \d]+)\n?")
_STRING_LENGTH = re.compile(rb"[#%] length: *(\d+) *\n")
_NUMERIC = re.compile(r"(float )?(complex )?(diagonal )?(u?int\d+ )?(matrix|scalar)")


class _Record(NamedTuple):
    """One value. The members of a struct or cell are the records that follow it."""

    name: str
    kind: str
    shape: tuple[int, ...]
    members: int
    text: bytes


def is_octave_text(path: Path) -> bool:
    return bool(_SIGNATURE.search(head(path)))


def octave_variables(path: Path) -> dict[str, Variable]:
    check_size(file_size(path), MAX_TEXT_BYTES, "the text", "save it with -v7 or -hdf5")
    content = path.read_bytes()
    # The length of a string counts bytes, so only UTF-16 and UTF-32 are decoded.
    content = decode(content).encode() if 0 in content[:8] else content
    records = _records(content.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n"))
    return {name: array for record in records for name, array in _arrays(record, records)}


def range_variable(base: float, limit: float, step: float) -> Variable:
    """Return the row ``base:step:limit``."""
    count = max(math.floor((limit - base) / step + 1e-9) + 1, 0) if step else 0

    def open_range() -> Stored:
        check_expansion(8 * count, 0)
        return in_memory(base + step * np.arange(count)[None])

    return Variable((1, count), open_range)


def _records(content: bytes) -> Iterator[_Record]:
    start = _START.search(content)
    while start:
        name, kind = (text.decode("latin-1").strip() for text in start.groups())
        first = start.end()
        last = _after_string(content, first) if kind.endswith("string") else first
        start = _START.search(content, last)
        text = content[first : start.start() if start else None]
        fields = {key.decode(): int(value) for key, value in _FIELD.findall(text[:4096])}
        if dimensions := _DIMENSIONS.match(text):
            shape = tuple(map(int, dimensions[1].split()))
        else:
            shape = fields.get("rows", 1), fields.get("columns", 1)
        members = math.prod(shape) if kind == "cell" else fields.get("length", 0)
        yield _Record(name, kind, shape, 0 if kind.endswith("string") else members, text)


def _after_string(content: bytes, position: int) -> int:
    """Return the end of a string, whose own lines may look like a variable."""
    if dimensions := _DIMENSIONS.match(content, position):
        return dimensions.end() + math.prod(map(int, dimensions[1].split()))
    position = content.find(b"\n", position) + 1 or len(content)
    while length := _STRING_LENGTH.match(content, position):
        position = length.end() + int(length[1]) + 1
    return position


def _arrays(record: _Record, rest: Iterator[_Record]) -> Iterator[tuple[str, Variable]]:
    """Yield the numbers in a value or in the fields of a struct, and pass over other members."""
    for member in islice(rest, record.members):
        for name, array in _arrays(member, rest):
            if record.kind == "scalar struct":
                yield f"{record.name}.{name}", array
    if record.kind.endswith("range"):
        yield record.name, range_variable(*_numbers(record)[:3].tolist())
    elif _NUMERIC.fullmatch(record.kind) and math.prod(record.shape):
        yield record.name, Variable(record.shape, partial(_open, record))


def _numbers(record: _Record) -> np.ndarray:
    text = re.sub(rb"(?m)^[#%].*", b"", _DIMENSIONS.sub(b"", record.text, 1))
    words = text.translate(bytes.maketrans(b"(,)", b"   ")).replace(b"NA", b"NaN").split()
    return np.fromiter(map(float, words), float, len(words))


def _open(record: _Record) -> Stored:
    kind, shape, values = record.kind, record.shape, _numbers(record)
    needed = (min(shape) if "diagonal" in kind else math.prod(shape)) * (1 + ("complex" in kind))
    if len(values) != needed:
        raise Refusal(
            f"{record.name!r} has {len(values):,} numbers where its shape {shape} needs "
            f"{needed:,}; the file is truncated or was edited"
        )
    if "float" in kind or "int" in kind:
        values = values.astype(np.float32 if "float" in kind else kind.split()[0])
    if "complex" in kind:
        values = values.view(np.result_type(values, np.complex64))
    if "diagonal" in kind:
        check_expansion(math.prod(shape) * values.itemsize, len(record.text))
        matrix = np.zeros(shape, values.dtype)
        np.fill_diagonal(matrix, values)
        return in_memory(matrix)
    # A matrix is written row by row, but an array with "ndims" in the order of its memory.
    return in_memory(values.reshape(shape, order="F" if _DIMENSIONS.match(record.text) else "C"))
