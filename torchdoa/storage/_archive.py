"""What ``torch.save`` wrote, read back in time and memory that are in proportion to the file."""

import io
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

from torchdoa.io import MAX_LOADED_BYTES, Refusal, check_size, file_size
from torchdoa.storage._pickle import check_pickle, corrupt, foreign

_BY_ROWS, _BY_COLUMNS = (torch.sparse_csr, torch.sparse_bsr), (torch.sparse_csc, torch.sparse_bsc)


def unpack_file(path: Path) -> tuple[Any, int]:
    """Return the content of a file, and its size in bytes."""
    size = file_size(path)
    check_size(size, MAX_LOADED_BYTES, "it", "td.load reads no larger file")
    with path.open("rb") as file:
        return unpack(file, size), size


def unpack(file: IO[bytes], size: int) -> Any:
    checked = _checked_copy(file, size)
    try:
        content = torch.load(checked, map_location="cpu", weights_only=True, mmap=False)
    except Exception as error:
        raise foreign() from error
    for tensor in tensors_in(content):
        _check_indices(tensor)
    return content


def tensors_in(content: Any) -> Iterator[Tensor]:
    """Yield each tensor within containers once."""
    seen, waiting = set(), [content]
    while waiting:
        value = waiting.pop()
        if isinstance(value, Tensor | dict | list | tuple | set) and id(value) not in seen:
            seen.add(id(value))
            if isinstance(value, Tensor):
                yield value
            else:
                waiting += [*value, *value.values()] if isinstance(value, dict) else value


def dense_parts(tensor: Tensor) -> tuple[Tensor, ...]:
    """Return the tensors in which one of any layout is stored. The last holds its values."""
    if tensor.is_sparse:
        return tensor._indices(), tensor._values()  # noqa: SLF001
    if tensor.layout in _BY_ROWS:
        return tensor.crow_indices(), tensor.col_indices(), tensor.values()
    if tensor.layout in _BY_COLUMNS:
        return tensor.ccol_indices(), tensor.row_indices(), tensor.values()
    return (tensor.values() if tensor.is_nested else tensor,)


def _checked_copy(file: IO[bytes], size: int) -> io.BytesIO:
    """Return a new archive of the entries that were checked.

    torch has a zip reader of its own, to which a crafted file can show other entries.
    """
    copy = io.BytesIO()
    with zipfile.ZipFile(file) as archive, zipfile.ZipFile(copy, "w") as checked:
        entries = archive.infolist()
        folder = entries[0].filename.partition("/")[0] if entries else ""
        names = {entry.filename.lower() for entry in entries}
        if len(names) < len(entries) or f"{folder}/data.pkl" not in archive.namelist():
            raise foreign()
        # torch stores its entries side by side and uncompressed.
        compressed = any(entry.compress_type != zipfile.ZIP_STORED for entry in entries)
        if compressed or sum(entry.file_size for entry in entries) > size:
            raise foreign()
        for entry in entries:
            with archive.open(entry) as source, checked.open(entry.filename, "w") as target:
                try:
                    shutil.copyfileobj(source, target)
                except zipfile.BadZipFile:
                    raise Refusal(
                        "it is corrupt (a checksum fails); copy or save it again"
                    ) from None
        check_pickle(checked.read(f"{folder}/data.pkl"), size)
    copy.seek(0)
    return copy


def _check_indices(tensor: Tensor) -> None:
    """torch loads those of a sparse tensor unchecked, and then reads wherever they point."""
    *indices, values = dense_parts(tensor)
    try:
        if tensor.is_sparse:
            flags = {"check_invariants": True, "is_coalesced": tensor.is_coalesced()}
            torch.sparse_coo_tensor(indices[0], values, tensor.shape, **flags)  # type: ignore[arg-type]
        elif indices:
            torch.sparse_compressed_tensor(
                indices[0],
                indices[1],
                values,
                tensor.shape,
                layout=tensor.layout,
                check_invariants=True,
            )
    except RuntimeError:
        raise corrupt("the indices of a sparse tensor do not fit its shape") from None
