"""Patterns such as ``*.sac``, which the shells of Windows pass on as they are."""

import glob
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from torchdoa.cli._inputs import Inputs, flag

_Flags = TypeVar("_Flags", bound=Inputs)
_SEVERAL_FILES = ("files", "noise")
_ONE_FILE = ("array", "calibration", "gains", "solver")


def with_patterns_expanded(options: _Flags) -> _Flags:
    changes: dict[str, Any] = {}
    for name in _SEVERAL_FILES:
        if paths := getattr(options, name, None):
            changes[name] = [match for path in paths for match in _matches(path)]
    for name in _ONE_FILE:
        if (value := getattr(options, name, None)) and _is_pattern(value):
            first, *others = _matches(Path(value))
            if others:
                raise ValueError(
                    f"{flag(name)} takes one file, but {value} matches {len(others) + 1} "
                    f"({first}, {others[0]}{', ...' * (len(others) > 1)}): name one"
                )
            changes[name] = first if isinstance(value, Path) else str(first)
    return replace(options, **changes)


def _is_pattern(path: Path | str) -> bool:
    return bool(re.search(r"[*?]|\[.+\]", str(path))) and not os.path.lexists(path)


def _matches(path: Path) -> list[Path]:
    """Return the files that a name stands for, with ch2 before ch10."""
    if not _is_pattern(path):
        return [path]
    # A folder that exists is meant as it is written too, brackets and all.
    folder = next((parent for parent in path.parents if os.path.isdir(parent)), Path())
    found = glob.glob(str(path.relative_to(folder)), root_dir=folder)
    files = [
        folder / name for name in sorted(found, key=_by_number) if os.path.isfile(folder / name)
    ]
    if not files:
        raise ValueError(f"no file matches {path}: check the folder and the pattern")
    return files


def _by_number(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], name
