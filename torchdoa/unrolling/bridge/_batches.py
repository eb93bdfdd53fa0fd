"""What every call of a kernel needs."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdoa.unrolling._loop import Progress


def to_array(tensor: Tensor) -> np.ndarray:
    """Return a C-ordered array, in the tensor's own memory if possible."""
    # Numba compiles anew for each memory layout.
    return np.ascontiguousarray(tensor.numpy(force=True))


def side_by_side(*columns: Tensor | float, rows: int = 1) -> Tensor:
    """Return schedules and constants as one table ``(layers, columns)`` in double precision."""
    rows = max([rows, *(column.numel() for column in columns if isinstance(column, Tensor))])
    table = torch.empty(rows, len(columns), dtype=torch.float64)
    for index, column in enumerate(columns):
        table[:, index] = column
    return table


def new_progress(size: int) -> tuple[Progress, tuple[np.ndarray, np.ndarray]]:
    """Return counts and flags for a kernel to fill, as tensors and as arrays of the same memory."""
    arrays = np.zeros(size, np.int64), np.zeros(size, bool)
    return Progress(*map(torch.from_numpy, arrays)), arrays


def run_batch(solve: Callable[[int, int], None], size: int) -> None:
    """Call ``solve(start, stop)`` on ranges that cover a batch, on torch's number of threads."""
    from torchdoa.kernels import runtime

    runtime.run_batch(solve, size, torch.get_num_threads())
