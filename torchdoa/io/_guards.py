"""Size limits of files, and the one place where a failure to read becomes a message."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]

MAX_CHANNELS = 4096
MAX_METADATA_BYTES = 64 << 20
MAX_TEXT_BYTES = 128 << 20
MAX_LOADED_BYTES = 2 << 30
MAX_READ_BYTES = 16 << 30
# Measured signals compress by less than ten; only small arrays may compress by more than this.
MAX_EXPANSION = 100
FREE_EXPANSION_BYTES = 128 << 20


class Refusal(ValueError):
    """A cause and its remedy, still without the name of the file."""


class ReadError(ValueError):
    """A message that already names its file."""


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn any failure inside the block into a one-line ``ValueError`` that names ``path``."""
    try:
        yield
    except (ReadError, Warning):
        raise
    # The format libraries raise nearly every built-in exception on damaged input.
    except Exception as error:
        raise ReadError(" ".join(f"cannot read {path}: {_cause(error)}".splitlines())) from error


def _cause(error: Exception) -> str:
    if isinstance(error, Refusal):
        return str(error)
    if isinstance(error, FileNotFoundError):
        return "there is no such file; check the path"
    if isinstance(error, MemoryError):
        return "it does not fit in memory"
    if isinstance(error, OSError) and error.filename:
        return str(error.strerror)
    detail = str(error)[:160] or type(error).__name__
    return f"it is truncated, corrupt or in another format ({detail})"


def file_size(path: Path) -> int:
    """Return the size of a regular file that holds something."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise Refusal("it is a folder, pipe or device; name a regular file")
    if status.st_size == 0:
        raise Refusal("the file is empty")
    return status.st_size


def check_size(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuse ``size`` bytes of ``what`` past ``limit``."""
    if size > limit:
        raise Refusal(
            f"{what} takes {size:,} bytes, past the limit of {limit >> 20:,} MiB; {remedy}"
        )


def check_expansion(size: int, stored: int) -> None:
    """Refuse data that claims far more bytes than the file stores for it."""
    if size > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * stored):
        raise Refusal(
            f"it claims {size:,} bytes of data but stores {stored:,}, past the limit of "
            f"{MAX_EXPANSION} to 1; if it is not corrupt, save it without compression"
        )


def check_loadable(size: int, stored: int) -> None:
    """Refuse data that cannot be streamed and is too large to unpack in memory."""
    check_expansion(size, stored)
    remedy = "save it uncompressed as .npy, HDF5, MAT v7.3 or SigMF, which are streamed"
    check_size(size, MAX_LOADED_BYTES, "its data", remedy)
