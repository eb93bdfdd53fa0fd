"""MAT files. SciPy decodes version 5, after a check of the sizes and types that it trusts."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from torchdoa.io._containers.hdf5 import hdf5_variables
from torchdoa.io._guards import Refusal, check_loadable, file_size
from torchdoa.io._stored import Stored, Variable, in_memory

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_VERSION_5 = 0x0100
# Types of data elements, and classes of arrays, as the MAT-file format numbers them.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_STRUCT, _DOUBLE, _NUMERIC = 2, 6, range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_CORRUPT = "it is truncated or corrupt: a variable does not match its own header"


def mat_variables(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    order = _BYTE_ORDERS.get(header[126:])
    if order and struct.unpack(f"{order}H", header[124:126]) == (_VERSION_5,):
        return _version_5(path, order)
    if order or header.startswith(b"\x89HDF"):
        return hdf5_variables(path)
    raise Refusal("it is truncated, or not a MAT v5 or v7.3 file; save it with -v7 or -v7.3")


def _version_5(path: Path, order: str) -> dict[str, Variable]:
    stored = file_size(path)
    check_loadable(stored, stored)
    content = memoryview(path.read_bytes())
    header = bytes(content[:_HEADER_BYTES])
    variables, unpacked = {}, 0
    for kind, body in _elements(content[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body, 8))
            unpacked += size
            check_loadable(unpacked, stored)
            stream = zlib.decompressobj()
            element = stream.decompress(body, size + 16)
            if not stream.eof:
                raise Refusal(_CORRUPT)
            kind, body = next(_elements(memoryview(element), order))
        if kind != _MATRIX:
            raise Refusal(_CORRUPT)
        for name, shape, matrix in _numeric_arrays(body, order):
            variables[name] = Variable(shape, partial(_decode, header, matrix, order))
    return variables


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and body of each data element."""
    position = 0
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, position)
        if kind >> 16:  # A body of up to four bytes shares the tag's eight.
            kind, size, start, position = kind & 0xFFFF, kind >> 16, position + 4, position + 8
        else:
            start = position + 8
            position = start + size + (0 if kind == _COMPRESSED else -size % 8)
        known = kind in _PLAIN_TYPES or kind in (_MATRIX, _COMPRESSED)
        if not known or start + size > min(position, len(content)):
            raise Refusal(_CORRUPT)
        yield kind, content[start : start + size]


def _numeric_arrays(
    matrix: memoryview, order: str, name: str | None = None
) -> Iterator[tuple[str, tuple[int, ...], memoryview]]:
    """Yield the name, shape and body of a numeric array, or of those in a 1 x 1 struct."""
    if not matrix:
        return
    (_, flags), (_, dimensions), (_, own_name), *parts = _elements(matrix, order)
    (flag_bits,) = struct.unpack_from(f"{order}I", flags)
    array_class = flag_bits & 0xFF
    name = name or bytes(own_name).decode("latin-1")
    if not name or flag_bits & _LOGICAL_FLAG or array_class not in (_STRUCT, *_NUMERIC):
        return
    shape = tuple(np.frombuffer(dimensions, f"{order}i4").tolist())
    if array_class in _NUMERIC:
        # SciPy crashes the process on a missing part or one of an unknown type.
        whole = len(parts) == (2 if flag_bits & _COMPLEX_FLAG else 1) and len(flags) == 8
        plain = all(kind in _PLAIN_TYPES and len(part) >= math.prod(shape) for kind, part in parts)
        if not (whole and plain):
            raise Refusal(_CORRUPT)
        yield name, shape, matrix
    elif math.prod(shape) == 1:
        (_, name_length), (_, names), *fields = parts
        (length,) = struct.unpack(f"{order}i", name_length)
        for index, (_, field) in enumerate(fields):
            label = bytes(names[index * length : (index + 1) * length]).partition(b"\0")[0]
            yield from _numeric_arrays(field, order, f"{name}.{label.decode('latin-1')}")


def _decode(header: bytes, matrix: memoryview, order: str) -> Stored:
    """Hand SciPy a file that holds one checked array and nothing else."""
    from scipy.io import loadmat

    tag = struct.pack(f"{order}II", _MATRIX, len(matrix))
    loaded = loadmat(io.BytesIO(b"".join((header, tag, matrix))))
    (array,) = (value for value in loaded.values() if isinstance(value, np.ndarray))
    _, flags = next(_elements(matrix, order))
    if struct.unpack_from(f"{order}I", flags)[0] & 0xFF == _DOUBLE:
        # MATLAB stores a double array of whole numbers in the smallest type that holds them.
        array = array.astype(np.result_type(array, np.float64), copy=False)
    return in_memory(array)
