"""HDF5 files, and MAT v7.3 files, which are HDF5 with MATLAB's axes reversed."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdoa.io._guards import Refusal, check_expansion, check_loadable, file_size
from torchdoa.io._stored import Stored, Variable, along, holds_numbers, join_parts, with_metadata

_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def hdf5_variables(path: Path) -> dict[str, Variable]:
    import h5py

    variables = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.size or not holds_numbers(item.dtype):
            return
        shape = item.shape or (1,)
        if "MATLAB_class" not in item.attrs:
            if "MATLAB_sparse" not in item.parent.attrs:
                variables[name] = Variable(shape, partial(_open, path, name))
        elif _is_matlab_array(name, item.attrs):
            variables[name.replace("/", ".")] = Variable(
                shape[::-1], lambda: _open(path, name).transposed()
            )

    # The visit follows hard links only, so no other file is ever opened.
    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return variables


def _is_matlab_array(name: str, attributes: Any) -> bool:
    """Tell numbers from text, empty arrays and the contents of cells, all stored as numbers."""
    kind = attributes["MATLAB_class"]
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    hidden = name.startswith("#") or attributes.get("MATLAB_empty", 0)
    return kind.startswith(_MATLAB_NUMBERS) and not hidden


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
        check_expansion(math.prod(dataset.shape) * dataset.dtype.itemsize, stored_bytes)
        if dataset.chunks:
            check_loadable(math.prod(dataset.chunks) * dataset.dtype.itemsize, stored_bytes)
        owners = (dataset, dataset.parent, file)
        return with_metadata(
            Stored(dataset.shape or (1,), fetch),
            lambda key: next((item.attrs[key] for item in owners if key in item.attrs), None),
        )
