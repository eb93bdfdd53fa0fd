"""NumPy's .npy and .npz files. Only headers and plain numbers are read, never pickles."""

import math
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from torchdoa.io._guards import Refusal, check_loadable, file_size
from torchdoa.io._stored import Stored, Variable, holds_numbers, in_memory, on_disk

_MAX_HEADER_BYTES = 10_000
_ZIP_LOCAL_HEADER = struct.Struct("<26xHH")


class _Header(NamedTuple):
    shape: tuple[int, ...]
    column_major: bool
    dtype: np.dtype
    length: int

    def describe(self, size: int, row_major: Callable[[tuple[int, ...]], Stored]) -> Stored:
        """Return the array of a .npy stream of ``size`` bytes."""
        needed = math.prod(self.shape) * self.dtype.itemsize
        if needed > size - self.length or min(self.shape) < 0:
            raise Refusal(
                f"it is truncated or corrupt: its header claims shape {self.shape}, "
                f"{needed:,} bytes, but {size - self.length:,} follow"
            )
        if self.column_major:
            return row_major(self.shape[::-1]).transposed()
        return row_major(self.shape)


def _header(file: IO[bytes]) -> _Header:
    if npy.read_magic(file) == (1, 0):
        shape, column_major, dtype = npy.read_array_header_1_0(file)
    else:
        # NumPy reads as many bytes as the header claims before it applies its own limit.
        if int.from_bytes(file.read(4), "little") > _MAX_HEADER_BYTES:
            raise Refusal(f"it is corrupt: its header claims over {_MAX_HEADER_BYTES:,} bytes")
        file.seek(npy.MAGIC_LEN)
        shape, column_major, dtype = npy.read_array_header_2_0(file)
    return _Header(shape or (1,), column_major, dtype, file.tell())


def npy_variables(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        header = _header(file)
    if not holds_numbers(header.dtype):
        content = "pickled objects" if header.dtype.hasobject else f"values of type {header.dtype}"
        raise Refusal(f"it holds {content}, which are not read; save a plain array of numbers")
    row_major = partial(on_disk, path, header.length, dtype=header.dtype)
    stored = header.describe(file_size(path), row_major)
    return {path.stem: Variable(header.shape, lambda: stored)}


def npz_variables(path: Path) -> dict[str, Variable]:
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise Refusal("it is not compressed as NumPy does it; save it with numpy.savez")
            with archive.open(member) as file:
                header = _header(file)
            if holds_numbers(header.dtype):
                opener = partial(_open_member, path, member, header)
                variables[member.filename.removesuffix(".npy")] = Variable(header.shape, opener)
    return variables


def _open_member(path: Path, member: zipfile.ZipInfo, header: _Header) -> Stored:
    size = file_size(path)

    def unpack(shape: tuple[int, ...]) -> Stored:
        check_loadable(member.file_size, min(member.compress_size, size))
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            content = file.read(member.file_size)
        values = np.frombuffer(content, header.dtype, math.prod(shape), header.length)
        return in_memory(values.reshape(shape))

    # Unpacking verifies the checksum, so it is preferred wherever memory is no concern.
    if member.compress_type != zipfile.ZIP_STORED or member.file_size < 1 << 26:
        return header.describe(member.file_size, unpack)
    with path.open("rb") as file:
        file.seek(member.header_offset)
        name_and_extra = sum(_ZIP_LOCAL_HEADER.unpack(file.read(_ZIP_LOCAL_HEADER.size)))
        start = file.tell() + name_and_extra
    row_major = partial(on_disk, path, start + header.length, dtype=header.dtype)
    return header.describe(min(member.file_size, size - start), row_major)
