"""Find SigMF recordings: a metadata and data pair, a collection of pairs, or an archive."""

import json
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from torchdoa.io._guards import (
    MAX_CHANNELS,
    MAX_METADATA_BYTES,
    Refusal,
    check_loadable,
    check_size,
    file_size,
    reading,
)
from torchdoa.io._stored import Stored, in_memory, on_disk

Fields = dict[str, Any]


class Content(NamedTuple):
    """The bytes of a file, on disk or in an archive."""

    size: int
    # Gives the array of a shape and type that starts some bytes into the file.
    array: Callable[[int, tuple[int, ...], np.dtype], Stored]

    def load(self) -> np.ndarray:
        return self.array(0, (self.size,), np.dtype(np.uint8)).load()

    def json(self) -> Any:
        check_size(self.size, MAX_METADATA_BYTES, "its metadata", "remove some annotations")
        return json.loads(self.load().tobytes())


class Dataset(NamedTuple):
    """One recording, and the fields of the collection that lists it, if one does."""

    name: str
    metadata: Fields
    content: Content
    collection: Fields


def find_datasets(path: Path) -> list[Dataset]:
    """Return the recordings that a SigMF file of any kind stands for."""
    suffix = path.suffix.lower()
    if suffix == ".sigmf-collection":
        collection = _on_disk(path).json()["collection"]
        names = (f"{name}.sigmf-meta" for name in _stream_names(collection))
        return [_pair(path.with_name(_plain(name)), collection) for name in names]
    if suffix in (".sigmf-meta", ".sigmf-data"):
        return [_pair(path if suffix == ".sigmf-meta" else path.with_suffix(".sigmf-meta"), {})]
    return _archived(path)


def _on_disk(path: Path) -> Content:
    with reading(path):
        return Content(file_size(path), partial(on_disk, path))


def _pair(path: Path, collection: Fields) -> Dataset:
    with reading(path):
        metadata = _on_disk(path).json()
        data = path.with_name(_data_name(path.stem, metadata))
    return Dataset(path.name, metadata, _on_disk(data), collection)


def _data_name(stem: str, metadata: Fields) -> str:
    return _plain(metadata["global"].get("core:dataset") or f"{stem}.sigmf-data")


def _plain(name: str) -> str:
    if Path(name).name != name:
        raise Refusal(f"it names {name!r}, but SigMF allows only files in the same folder")
    return name


def _stream_names(collection: Fields) -> list[str]:
    streams = collection["core:streams"]
    if not 0 < len(streams) <= MAX_CHANNELS:
        raise Refusal(f"a collection takes 1 to {MAX_CHANNELS} streams, not {len(streams)}")
    return [stream["name"] if isinstance(stream, dict) else stream[0] for stream in streams]


def _archived(path: Path) -> list[Dataset]:
    files = _unpack(path)
    metas = [name for name in files if name.suffix == ".sigmf-meta"]
    collections = [name for name in files if name.suffix == ".sigmf-collection"]
    collection = files[collections[0]].json()["collection"] if len(collections) == 1 else {}
    if collection:
        metas = [_only(metas, f"{name}.sigmf-meta") for name in _stream_names(collection)]
    datasets = []
    for meta in metas:
        metadata = files[meta].json()
        data = meta.with_name(_data_name(meta.stem, metadata))
        if data not in files:
            data = _only(list(files), "*.sigmf-data" if len(metas) == 1 else data.name)
        datasets.append(Dataset(meta.name, metadata, files[data], collection))
    indexed = all("spatial:channel_index" in item.metadata["global"] for item in datasets)
    if not datasets or not (len(datasets) == 1 or collection or indexed):
        raise Refusal(
            f"it holds {len(metas)} recordings, and no one collection that lists them; "
            "if it is not truncated, unpack it and name the files to read"
        )
    return datasets


def _only(names: list[PurePosixPath], wanted: str) -> PurePosixPath:
    """Find a file in whichever folder of the archive it lies."""
    found = [name for name in names if wanted in (str(name), name.name, f"*{name.suffix}")]
    if len(found) != 1:
        raise Refusal(
            f"it holds {len(found)} files named {wanted}, not one; "
            "if it is not truncated, unpack it and name the files to read"
        )
    return found[0]


def _unpack(path: Path) -> dict[PurePosixPath, Content]:
    """Index a plain archive, and read a compressed one into memory."""
    files, unpacked = {}, 0
    for name, size, offset, file in _members(path):
        if offset is None:
            unpacked += size
            check_loadable(unpacked, file_size(path))
            content = Content(size, partial(_in_buffer, file.read(size)))
        else:
            content = Content(size, partial(_in_archive, path, offset))
        if not PurePosixPath(name).name.startswith("._"):  # The tar of macOS adds these.
            files[PurePosixPath(name)] = content
    return files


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


def _in_buffer(content: bytes, skip: int, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    return in_memory(np.ndarray(shape, dtype, content, skip))


def _in_archive(path: Path, at: int, skip: int, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    return on_disk(path, at + skip, shape, dtype)
