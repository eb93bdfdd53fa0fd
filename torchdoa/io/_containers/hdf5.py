"""HDF5 files, including those of MATLAB (v7.3) and Octave, which store their axes reversed."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdoa.io._containers.octave import range_variable
from torchdoa.io._guards import (
    MAX_LOADED_BYTES,
    Refusal,
    check_expansion,
    check_loadable,
    file_size,
)
from torchdoa.io._stored import (
    METADATA_NAMES,
    Stored,
    Variable,
    along,
    holds_numbers,
    in_memory,
    join_parts,
    positive,
)

_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def hdf5_variables(path: Path) -> dict[str, Variable]:
    """Return the arrays, and as scalars ``owner/name`` the attributes that we have a use for."""
    import h5py

    variables: dict[str, Variable] = {}

    def visit(name: str, item: Any) -> None:
        for key in METADATA_NAMES:
            if key in item.attrs and (value := positive(item.attrs[key])):
                scalar = Variable((1,), partial(in_memory, np.array(value)))
                variables.setdefault(f"{name}/{key}".lstrip("/"), scalar)
        if not isinstance(item, h5py.Dataset) or not item.size:
            return
        shape = item.shape or (1,)
        column_major = Variable(shape[::-1], lambda: _open(path, name).transposed())
        if "OCTAVE_NEW_FORMAT" in item.parent.attrs:
            variables.update(_octave_variable(item, column_major))
        elif not holds_numbers(item.dtype):
            return
        elif "MATLAB_class" in item.attrs:
            if _is_matlab_array(name, item.attrs):
                variables[name.replace("/", ".")] = column_major
        elif not _is_part_of_a_variable(item):
            variables[name] = Variable(shape, partial(_open, path, name))

    # The visit follows hard links only, so no other file is ever opened.
    with h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)
    return variables


def _is_part_of_a_variable(dataset: Any) -> bool:
    """Tell the indices of a sparse matrix, or the size of a cell, from an array of its own."""
    return "MATLAB_sparse" in dataset.parent.attrs or (
        "OCTAVE_NEW_FORMAT" in dataset.parent.parent.attrs
    )


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _is_matlab_array(name: str, attributes: Any) -> bool:
    """Tell numbers from text, empty arrays and the contents of cells, all stored as numbers."""
    hidden = name.startswith("#") or attributes.get("MATLAB_empty", 0)
    return _text(attributes["MATLAB_class"]).startswith(_MATLAB_NUMBERS) and not hidden


def _octave_variable(dataset: Any, array: Variable) -> dict[str, Variable]:
    """Name a dataset as Octave does, if it holds numbers outside a cell.

    A variable is a group with a ``type`` and a ``value``. A struct's value is a group of them.
    """
    import h5py

    def kind(group: Any) -> str:
        is_own = isinstance(group.get("type", getlink=True), h5py.HardLink)
        return _text(group["type"][()]) if is_own and group["type"].shape == () else ""

    *groups, last = dataset.name.strip("/").split("/")
    owners = (dataset.file["/".join(groups[:depth])] for depth in range(1, len(groups), 2))
    if last != "value" or any(kind(owner) == "cell" for owner in owners):
        return {}
    name, own = ".".join(groups).replace(".value.", "."), kind(dataset.parent)
    if own.endswith("range") and not dataset.shape:
        bounds = (float(dataset[()][key]) for key in ("base", "limit", "increment"))
        return {name: range_variable(*bounds)}
    is_numeric = own.endswith(("matrix", "scalar")) and "bool" not in own
    # The value of an empty matrix is its shape.
    is_empty = any("OCTAVE_EMPTY_MATRIX" in item.attrs for item in (dataset, dataset.parent))
    return {name: array} if is_numeric and holds_numbers(dataset.dtype) and not is_empty else {}


def _open(path: Path, name: str) -> Stored:
    import h5py

    def fetch(axis: int, start: int, stop: int) -> np.ndarray:
        with h5py.File(path, "r") as file:
            dataset = file[name]
            values = dataset[along(axis, start, stop) if dataset.ndim else ...]
        return join_parts(np.atleast_1d(values))

    with h5py.File(path, "r") as file:
        dataset = file[name]
        if dataset.external or dataset.is_virtual:
            raise Refusal(f"{name!r} is stored in other files; copy its values into one file")
        stored_bytes = min(dataset.id.get_storage_size(), file_size(path))
        size = math.prod(dataset.shape) * dataset.dtype.itemsize
        check_expansion(size, stored_bytes)
        if dataset.chunks:
            check_loadable(math.prod(dataset.chunks) * dataset.dtype.itemsize, stored_bytes)
        if not dataset.id.get_create_plist().get_nfilters():
            return Stored(dataset.shape or (1,), fetch)
        steps = [
            max(min(chunk, MAX_LOADED_BYTES * length // size), 1)
            for chunk, length in zip(dataset.chunks, dataset.shape, strict=True)
        ]
        return Stored(dataset.shape, _WholeChunks(fetch, dataset.shape, steps))


class _WholeChunks:
    """Fetch in whole steps and keep the last, since any part of a chunk costs unpacking it all."""

    def __init__(
        self, fetch: Callable[[int, int, int], np.ndarray], shape: tuple[int, ...], steps: list[int]
    ) -> None:
        self._fetch, self._shape, self._steps = fetch, shape, steps
        self._axis, self._held, self._values = 0, range(0), np.empty(0)

    def __call__(self, axis: int, start: int, stop: int) -> np.ndarray:
        parts: list[np.ndarray] = []
        step = self._steps[axis]
        while start < stop:
            if axis != self._axis or start not in self._held:
                span = range(start - start % step, min(stop + -stop % step, self._shape[axis]))
                if not parts and span == range(start, stop):
                    return self._fetch(axis, start, stop)
                self._held, self._values = range(0), np.empty(0)  # Free these first.
                self._values = self._fetch(axis, span.start, span.stop)
                self._axis, self._held = axis, span
            first, end = self._held.start, min(stop, self._held.stop)
            parts.append(self._values[along(axis, start - first, end - first)].copy())
            start = end
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
