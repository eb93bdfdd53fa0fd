"""Whole modules in one versioned file of tensors and plain values."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchdoa.io import (
    MAX_LOADED_BYTES,
    PathLike,
    Refusal,
    atomic_path,
    check_size,
    file_size,
    reading,
)
from torchdoa.storage._built_in import Record
from torchdoa.storage._records import Reader, Unsavable, Writer

# Saved solvers and training checkpoints both keep their module under this key.
KEY = "torchdoa"
# Version 2 adds users' classes and tensors among the settings. A version 1 file reads as one of it.
VERSION = 2


def save(solver: nn.Module, path: PathLike) -> None:
    """Write a solver, a baseline or a module of your own, with its array and learned values.

    A class of your own is stored by name, with its attributes: modules, penalties, tensors, arrays,
    plain values and containers of those. The file loads with
    ``torch.load(path, weights_only=True)``, and appears whole or not at all.
    """
    record = describe(solver)
    if "obstacle" in record:
        raise ValueError(
            f"load could not rebuild this module, because {record['obstacle']}: change that, or "
            "save its state_dict() instead"
        )
    write({KEY: record}, path)


def load(path: PathLike) -> Any:
    """Return the module in a file from ``save``, or in a training checkpoint, on the CPU.

    Nothing that the file names is imported or run, so import the classes of your own first.
    Parameters require gradients, and modules are in training mode, as when they were saved.
    """
    record = read(path)[KEY]
    with reading(path), warnings.catch_warnings():
        # The stand-in grid of a tilted array is ambiguous, and the real one has had its warning.
        warnings.filterwarnings("ignore", "the array is ambiguous")
        return _rebuild(record)


def write(content: Record, path: PathLike) -> None:
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save(content, file)


def read(path: PathLike) -> Record:
    """Return the content of a file of ours, of a version that we know."""
    with reading(path):
        size = file_size(Path(path))
        check_size(size, MAX_LOADED_BYTES, "it", "check that it is a saved solver")
        with zipfile.ZipFile(path) as archive:
            # torch stores its entries uncompressed, and does not verify their checksums.
            if sum(entry.file_size for entry in archive.infolist()) > size:
                raise _foreign()
            if archive.testzip() is not None:
                raise Refusal("it is corrupt (a checksum fails); copy or save it again")
        try:
            with open(path, "rb") as file:
                content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise _foreign() from error
        if not isinstance(content, dict) or not isinstance(content.get(KEY), dict):
            raise _foreign()
        if content[KEY]["version"] > VERSION:
            raise Refusal(
                f"it has format version {content[KEY]['version']}, newer than version {VERSION} "
                "that this torchdoa reads; upgrade torchdoa"
            )
    return content


def describe(solver: nn.Module) -> Record:
    """Return all that rebuilds ``solver``, or else its state and the ``obstacle`` to that."""
    if not isinstance(solver, nn.Module):
        raise ValueError(
            f"save takes a solver or another module and then a path, not a {type(solver).__name__}"
        )
    writer, name = Writer(), type(solver).__name__
    record: Record = {
        "version": VERSION,
        "trainable": [name for name, values in solver.named_parameters() if values.requires_grad],
        "evaluating": [name for name, module in solver.named_modules() if not module.training],
        "state": writer.state(solver),
    }
    try:
        record |= writer.whole(solver, name)
    except Unsavable as obstacle:
        record |= {"kind": name, "obstacle": str(obstacle)}
    if (diverged := _not_finite(record)) is not None:
        raise ValueError(f"{diverged} is not finite: if training diverged, lower the learning rate")
    return record


def _rebuild(record: Record) -> nn.Module:
    if "obstacle" in record:
        raise Refusal(
            f"it holds weights alone, because {record['obstacle']}; build the module, and give "
            f"torch.load(path)[{KEY!r}]['state'] to its load_state_dict"
        )
    solver = Reader().whole(record)
    if (diverged := _not_finite(record)) is not None:
        raise Refusal(f"it is corrupt: {diverged} does not hold finite values; save it again")
    for name, parameter in solver.named_parameters():
        parameter.requires_grad_(name in record["trainable"])
    for name, module in solver.named_modules():
        module.training = name not in record.get("evaluating", ())
    return solver


def _not_finite(record: Record) -> str | None:
    """Return the name of a broken tensor. A user's buffers may hold anything, and ours infinity."""
    own = "class" in record or "obstacle" in record
    for name, values in record["state"].items():
        unusable = ~values.isfinite() if name in record["trainable"] else values.isnan() & (not own)
        if unusable.any():
            return name
    return None


def _foreign() -> Refusal:
    return Refusal("it is not a torchdoa solver; name a file from td.save or from a training run")
