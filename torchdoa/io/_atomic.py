"""Write a file so that it appears whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty temporary file that replaces ``path`` if the block ends without an error.

    It lies in the same folder, so that the rename is atomic, and has the same suffix, so that
    writers which choose their format by suffix work on it.
    """
    # Resolving first writes through a symbolic link instead of replacing it.
    target = Path(os.path.realpath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"cannot write {path}: it is a folder or a device, so name a file")
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{Path(path).suffix}")
    try:
        temporary.touch(exist_ok=False)
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(
            f"cannot write {path}: the folder {target.parent} does not exist, so create it first"
        ) from None
    except OSError as error:
        raise _unwritable(path, error) from None
    try:
        yield temporary
        try:
            temporary.replace(target)
        except OSError as error:
            raise _unwritable(path, error) from None
    finally:
        temporary.unlink(missing_ok=True)


def _unwritable(path: str | os.PathLike[str], error: OSError) -> ValueError:
    return ValueError(f"cannot write {path}: {error.strerror}; choose another place")
