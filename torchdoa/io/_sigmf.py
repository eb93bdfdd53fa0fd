"""SigMF recordings: a metadata and data pair, an archive, or a collection of pairs.

The sigmf package interprets the metadata. The samples are fetched as raw interleaved data,
because the package's own readers round to single precision or keep the whole file mapped.
"""

import hashlib
import json
import re
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchdoa.io._guards import (
    MAX_METADATA_BYTES,
    Refusal,
    check_loadable,
    check_size,
    file_size,
    reading,
)
from torchdoa.io._raw import frame_shape, interleaved
from torchdoa.io._stored import Stored, in_memory, on_disk, positive

_DATATYPE = re.compile(r"[cr](f32|f64|[iu](8|16|32))(_le|_be)?")
_MAX_CHECKSUM_BYTES = 64 << 20

# Gives the array of a shape and type that starts some bytes into the data.
_Layout = Callable[[int, tuple[int, ...], np.dtype], Stored]


def collection_members(path: Path) -> list[Path]:
    """Return the metadata files of a collection's streams, in its order."""
    streams = _load_json(path)["collection"]["core:streams"]
    names = [stream["name"] if isinstance(stream, dict) else stream[0] for stream in streams]
    return [_sibling(path, f"{name}.sigmf-meta") for name in names]


def open_sigmf(path: Path) -> Stored:
    if path.suffix.lower() not in (".sigmf-meta", ".sigmf-data"):
        return _open_archive(path)
    meta_path = path if path.suffix.lower() == ".sigmf-meta" else path.with_suffix(".sigmf-meta")
    with reading(meta_path):
        metadata = _load_json(meta_path)
        dataset = metadata["global"].get("core:dataset")
    data_path = _sibling(path, dataset) if dataset else path.with_suffix(".sigmf-data")
    with reading(data_path):
        size = file_size(data_path)
    return _interpret(metadata, size, partial(on_disk, data_path))


def _load_json(path: Path) -> Any:
    _check_metadata_size(file_size(path))
    return json.loads(path.read_bytes())


def _check_metadata_size(size: int) -> None:
    check_size(size, MAX_METADATA_BYTES, "its metadata", "remove some annotations")


def _sibling(path: Path, name: str) -> Path:
    if Path(name).name != name:
        raise Refusal(f"it names {name!r}, but SigMF allows only files in the same folder")
    return path.with_name(name)


def _members(path: Path) -> Iterator[tuple[str, int, int | None, IO[bytes]]]:
    """Yield the name, size, offset (``None`` if compressed) and content of archived files."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as bundle:
            for entry in bundle.infolist():
                yield entry.filename, entry.file_size, None, bundle.open(entry)
        return
    compression = {".gz": "gz", ".xz": "xz"}.get(path.suffix.lower(), "")
    with tarfile.open(path, f"r:{compression}") as archive:  # type: ignore[call-overload]
        for member in archive:
            if member.isfile() and not member.issparse():
                offset = None if compression else member.offset_data
                yield member.name, member.size, offset, archive.extractfile(member)


def _open_archive(path: Path) -> Stored:
    metadata, datasets, unpacked = [], [], 0
    for name, size, offset, file in _members(path):
        if offset is None:
            unpacked += size
            check_loadable(unpacked, file_size(path))
        if Path(name).name.startswith("._"):  # The tar of macOS adds these.
            continue
        if name.endswith(".sigmf-meta"):
            _check_metadata_size(size)
            metadata.append(json.loads(file.read(size)))
        elif name.endswith(".sigmf-data") and offset is not None:
            datasets.append((size, partial(_in_archive, path, offset)))
        elif name.endswith(".sigmf-data"):
            datasets.append((size, partial(_in_buffer, file.read(size))))
    if len(metadata) != 1 or len(datasets) != 1:
        raise Refusal(
            f"it holds {len(metadata)} .sigmf-meta and {len(datasets)} .sigmf-data files, not "
            "one of each; if it is not truncated, unpack it and name the files to read"
        )
    return _interpret(metadata[0], *datasets[0])


def _in_buffer(content: bytes, skip: int, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    return in_memory(np.ndarray(shape, dtype, content, skip))


def _in_archive(path: Path, at: int, skip: int, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    return on_disk(path, at + skip, shape, dtype)


def _interpret(metadata: dict[str, Any], size: int, layout: _Layout) -> Stored:
    from sigmf.sigmffile import SigMFFile, dtype_info

    recording = SigMFFile(metadata=metadata)
    field, captures = recording.get_global_field, recording.get_captures()
    datatype = field("core:datatype")
    if not _DATATYPE.fullmatch(str(datatype)):
        raise Refusal(f"core:datatype is {datatype!r}, not a SigMF type such as cf32_le")
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise Refusal("it has headers between its samples; convert it to a conforming dataset")
    header = _count(captures[0].get("core:header_bytes", 0) if captures else 0, "header_bytes")
    trailer = _count(field("core:trailing_bytes", 0), "trailing_bytes")
    channels = _count(field("core:num_channels", 1), "num_channels", least=1)

    info = dtype_info(datatype)
    component, parts = info["component_dtype"], 2 if info["is_complex"] else 1
    shape = frame_shape(max(size - header - trailer, 0), component, channels, parts)
    checksum = field("core:sha512")
    if checksum and size <= _MAX_CHECKSUM_BYTES:
        content = layout(0, (size,), np.dtype(np.uint8)).load()
        if hashlib.sha512(content.data).hexdigest() != checksum.lower():
            raise Refusal("its data is truncated or corrupt: it does not match core:sha512")

    frequencies = {positive(capture.get("core:frequency")) for capture in captures} - {None}
    if len(frequencies) > 1:
        warnings.warn("the SigMF captures differ in frequency, so none is used", stacklevel=2)
    zero = 2 ** (8 * component.itemsize - 1) if info["is_unsigned"] else 0
    return replace(
        interleaved(layout(header, shape, component), zero),
        sample_rate=positive(field("core:sample_rate")),
        frequency=frequencies.pop() if len(frequencies) == 1 else None,
    )


def _count(value: object, name: str, *, least: int = 0) -> int:
    if not isinstance(value, int) or value < least:
        raise Refusal(f"core:{name} is {value!r}, not a whole number of at least {least}")
    return value
