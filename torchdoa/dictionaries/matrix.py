"""Any linear model."""

import torch
from torch import Tensor, nn

from torchdoa.checks import MAX_DICTIONARY_ENTRIES, Values, as_tensor, limit_size
from torchdoa.dictionaries._grid import Grid, check_axis
from torchdoa.dictionaries.dictionary import Dictionary
from torchdoa.modules import keep


class MatrixDictionary(Dictionary):
    """Y = A X + N for a given matrix, such as the pilots of a channel estimate.

    Args:
        matrix: A, ``(M, N)``, real or complex. Coefficients refer to it as given. An
            ``nn.Parameter`` is kept as ``weight``, and trains with the solver.
        grid: a label for each column, such as its delay, reported as ``angles``. The default is
            the column index.
        normalize: scale the columns to unit norm in the objective.
    """

    parts: Tensor
    weight: Tensor

    def __init__(
        self, matrix: Values, grid: Values | None = None, *, normalize: bool = True
    ) -> None:
        limit_size(matrix, "the matrix", MAX_DICTIONARY_ENTRIES)
        checked = as_tensor(matrix, "matrix")
        if checked.ndim != 2 or not checked.numel():
            raise ValueError(f"matrix must have shape (M, N), not {tuple(checked.shape)}")
        if not checked.isfinite().all() or not checked.any():
            raise ValueError("matrix must be finite and not all zero: check it for NaN or infinity")
        rows, columns = checked.shape
        labels = check_axis(range(columns) if grid is None else grid, "grid", checked.device)
        if len(labels) != columns:
            raise ValueError(f"grid has {len(labels)} labels for {columns} columns: give one each")
        super().__init__(Grid(labels, angular=False), sensors=rows, rows=rows)
        self.normalize = normalize
        if checked.requires_grad or isinstance(checked, nn.Parameter):
            keep(self, "weight", checked)
        else:
            # Complex buffers are mishandled by some DDP back ends.
            checked = checked.to(torch.complex128)
            self.register_buffer("parts", torch.stack([checked.real, checked.imag]))

    @property
    def matrix(self) -> Tensor:
        """A as given, ``(M, N)`` complex128."""
        if hasattr(self, "weight"):
            return self.weight.to(torch.complex128)
        return torch.complex(*self.parts.double())

    @property
    def max_sources(self) -> int:
        return min(self.sensors, len(self.grid))

    def columns(self) -> Tensor:
        return self.matrix

    def extra_repr(self) -> str:
        return f"shape={(self.sensors, len(self.grid))}, normalize={self.normalize}"
