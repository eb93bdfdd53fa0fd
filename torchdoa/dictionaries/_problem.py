"""The linear problem that solvers see."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchdoa.dictionaries._samples import Samples, squared_magnitude
from torchdoa.modules import carries_derivative, once


@dataclass(frozen=True, eq=False)
class Atoms:
    """A dictionary's matrix in one precision on one device. It is kept between calls.

    Solvers work on real numbers, since one real matrix product is several times faster than a
    batch of complex ones. X ``(B, N, C)`` is packed as ``(B, C P, N)``, with P = 2 parts for a
    complex problem and 1 for a real one.
    """

    matrix: Tensor  # (D, N)
    gains: Tensor  # (N,), what each column was divided by
    derived: dict[Any, Any] = field(default_factory=dict)  # the forms that kernels ask for

    @property
    def parts(self) -> int:
        return 2 if self.matrix.is_complex() else 1

    @once
    def norms(self) -> Tensor:
        """|a_n|, ``(N,)``. A column of zeros counts as 1, which keeps its row at zero."""
        squares = squared_magnitude(self.matrix).sum(0)
        return torch.where(squares > 0, squares, 1).sqrt()

    @once
    def typical_norm(self) -> Tensor:
        """The root mean square of the column norms."""
        return (squared_magnitude(self.matrix).sum() / self.matrix.shape[1]).sqrt()

    @once
    def lipschitz(self) -> Tensor:
        """|A|_2^2, the Lipschitz constant of the data fit's gradient."""
        wide = self.matrix if len(self.matrix) <= self.matrix.shape[1] else self.matrix.mH
        return torch.linalg.eigvalsh(wide @ wide.mH)[-1]

    @once
    def operator(self) -> Tensor:
        """The real matrix ``(P N, P D)`` that takes a packed column of X to one of A X."""
        rows = self.matrix.T
        if not rows.is_complex():
            return rows.contiguous()
        real, imag = rows.real, rows.imag
        return torch.cat([torch.cat([real, imag], dim=1), torch.cat([-imag, real], dim=1)])

    def pack(self, x: Tensor) -> Tensor:
        """Take ``(B, N, C)`` to ``(B, C P, N)``."""
        if self.parts == 1:
            return x.real.mT.contiguous()
        return torch.stack([x.real.mT, x.imag.mT], dim=2).flatten(1, 2)

    def unpack(self, packed: Tensor) -> Tensor:
        """Take ``(..., C P, N)`` to ``(..., N, C)``."""
        if self.parts == 1:
            return packed.mT
        return torch.complex(packed[..., 0::2, :], packed[..., 1::2, :]).mT

    def apply(self, x: Tensor) -> Tensor:
        """Return A X, packed as ``(B, C, P D)``."""
        return x.reshape(x.shape[0], x.shape[1] // self.parts, len(self.operator)) @ self.operator

    def residual(self, x: Tensor, y: Tensor) -> Tensor:
        """Return Y - A X, packed like ``y`` as ``(B, C, P D)``."""
        columns = x.reshape(-1, len(self.operator))
        return torch.addmm(y.flatten(0, 1), columns, self.operator, alpha=-1).view(y.shape)

    def correlate(self, residual: Tensor) -> Tensor:
        """Return A^H R, packed as ``(B, C P, N)``."""
        batch, columns, _ = residual.shape
        return (residual @ self.operator.T).view(batch, columns * self.parts, len(self.gains))

    def descend(self, x: Tensor, residual: Tensor, step: Tensor | float) -> Tensor:
        """Return X + step A^H R."""
        columns, pull = x.reshape(-1, len(self.operator)), (step * residual).flatten(0, 1)
        return torch.addmm(columns, pull, self.operator.T).view(x.shape)


@dataclass(frozen=True, eq=False)
class Problem:
    """Y = scale * target = A X + N for a flat batch.

    Each target has unit norm (or is zero), so that thresholds and tolerances are relative and
    single precision neither overflows nor underflows.
    """

    atoms: Atoms
    target: Tensor  # (B, D, C)
    scale: Tensor  # (B,), float64, positive
    samples: Samples

    @once
    def y(self) -> Tensor:
        """The packed target, ``(B, C, P D)``."""
        batch, rows, columns = self.target.shape
        return self.atoms.pack(self.target).view(batch, columns, self.atoms.parts * rows)

    @staticmethod
    def scale_of(observed: Tensor) -> Tensor:
        """Return each norm ``(B,)``, or 1 for zeros, even where its square would overflow."""
        largest = observed.detach().abs().amax((1, 2), keepdim=True)
        largest = torch.where(largest > 0, largest, 1)
        energy = squared_magnitude(observed / largest).sum((1, 2))
        return torch.where(energy > 0, energy, 1).sqrt() * largest[:, 0, 0]

    def zeros(self) -> Tensor:
        """Return a packed X of zeros."""
        batch, _, columns = self.target.shape
        return self.y.new_zeros(batch, columns * self.atoms.parts, len(self.atoms.gains))


def root(squares: Tensor) -> Tensor:
    """Return the square root, with a gradient of 0 instead of infinity at 0."""
    if not carries_derivative(squares):
        return squares.sqrt()
    positive = squares > 0
    return torch.where(positive, squares, 1).sqrt() * positive


def row_norms(x: Tensor) -> Tensor:
    """Return the norms ``(B, N)`` of the rows of a packed X, with a gradient of 0 at 0."""
    return root(x.square().sum(1))
