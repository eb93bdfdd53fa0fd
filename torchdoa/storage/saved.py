"""Whole modules in one versioned file of tensors and plain values."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchdoa.io import PathLike, Refusal, atomic_path, reading
from torchdoa.storage._archive import dense_parts, tensors_in, unpack_file
from torchdoa.storage._built_in import Record
from torchdoa.storage._pickle import corrupt, foreign
from torchdoa.storage._reader import Reader, check_state, names_in
from torchdoa.storage._writer import Unsavable, Writer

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
        raise _unsavable(record["obstacle"])
    with atomic_path(path) as temporary:
        _write({KEY: record}, temporary)
        # Better to hear now, while the module is at hand, that the file would be of no use.
        try:
            with warnings.catch_warnings(action="ignore"):
                _load(temporary)
        except Exception as error:
            cause = " ".join(str(error).split()).removeprefix("it is corrupt: ").partition("; ")[0]
            raise _unsavable(f"reading it back fails ({cause})") from error


def load(path: PathLike) -> Any:
    """Return the module in a file from ``save``, or in a training checkpoint, on the CPU.

    Nothing that the file names is imported, and no module is run, so import the classes of your
    own first. A file that ``save`` would not have written raises a ``ValueError``.
    Parameters require gradients, and modules are in training mode, as when they were saved.
    """
    with reading(path):
        return _load(Path(path))


def write(content: Record, path: PathLike) -> None:
    with atomic_path(path) as temporary:
        _write(content, temporary)


def read(path: PathLike) -> Record:
    """Return the content of a file of ours, of a version that we know."""
    with reading(path):
        return _checked(*unpack_file(Path(path)))


def read_any(path: PathLike) -> Any:
    """Return the tensors and plain values in a file from ``torch.save``, under the same limits."""
    with reading(path):
        return unpack_file(Path(path))[0]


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
    except RecursionError:
        record |= {"kind": name, "obstacle": f"{name} has a container that holds itself"}
    if (diverged := _not_finite(record)) is not None:
        raise ValueError(f"{diverged} is not finite: if training diverged, lower the learning rate")
    return record


def _write(content: Record, path: Path) -> None:
    with path.open("wb") as file:
        torch.save(content, file)


def _checked(content: Any, size: int) -> Record:
    if not isinstance(content, dict) or not isinstance(record := content.get(KEY), dict):
        raise foreign()
    if type(record.get("version")) is not int or record["version"] < 1:
        raise foreign()
    if record["version"] > VERSION:
        raise Refusal(
            f"it has format version {record['version']}, newer than version {VERSION} "
            "that this torchdoa reads; upgrade torchdoa"
        )
    # The writer copies each tensor, so none is expanded, and no two overlap.
    if sum(part.nbytes for tensor in tensors_in(record) for part in dense_parts(tensor)) > size:
        raise corrupt("its tensors are larger than the file")
    check_state(record["state"])
    return content


def _load(path: Path) -> nn.Module:
    content, size = unpack_file(path)
    record = _checked(content, size)[KEY]
    if "obstacle" in record:
        raise Refusal(
            f"it holds weights alone, because {record['obstacle']}; build the module, and give "
            f"torch.load(path)[{KEY!r}]['state'] to its load_state_dict"
        )
    if (diverged := _not_finite(record)) is not None:
        raise corrupt(f"{diverged} does not hold finite values")
    return Reader(size).module(record)


def _not_finite(record: Record) -> str | None:
    """Return the name of a broken tensor. A user's buffers may hold anything, and ours infinity."""
    own, trainable = "class" in record or "obstacle" in record, names_in(record["trainable"])
    for name, tensor in record["state"].items():
        values = dense_parts(tensor)[-1]
        # torch cannot test every type of one byte.
        with suppress(NotImplementedError):
            if name in trainable and not values.isfinite().all():
                return name
            if not own and values.isnan().any():
                return name
    return None


def _unsavable(obstacle: object) -> ValueError:
    return ValueError(
        f"load could not rebuild this module, because {obstacle}: change that, or save its "
        "state_dict() instead"
    )
