"""Checked input, as snapshots or as a covariance, and its reduction to at most M columns."""

import cmath
import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdoa.checks import Values, as_array, as_tensor, complex_dtype, integer
from torchdoa.dictionaries._diagonal import complete_diagonal, lacks_diagonal
from torchdoa.modules import carries_derivative, once

Numbers = TypeVar("Numbers", Tensor, np.ndarray)

# Long captures are converted to double precision this many numbers at a time.
_BLOCK = 2**17
# An estimate keeps a copy of data up to this size, for its coefficients.
_COPIED = 2**16


class Covariance:
    """Marks ``(..., M, M)`` input as the covariance R = Y Y^H / L. Accepted wherever data is.

    Args:
        matrix: Hermitian, as a tensor or a NumPy array. A diagonal of zeros, as interferometers
            give it, is filled in from the other entries.
        snapshots: L, if known. Detection tests use it, and ``lam`` then means what it does for
            the snapshots themselves. Without it, ``lam`` refers to data with Y Y^H = R.
    """

    def __init__(self, matrix: Values, snapshots: int | None = None) -> None:
        self.snapshots = None if snapshots is None else integer(snapshots, "snapshots")
        self.matrix = as_tensor(matrix, "the covariance").to(complex_dtype(matrix))
        values = self.matrix.detach()
        if values.ndim < 2 or values.shape[-1] != values.shape[-2] or not values.shape[-1]:
            raise ValueError(
                f"a covariance must be square, (..., M, M), not {tuple(values.shape)}: "
                "pass snapshots as they are, without Covariance"
            )
        if not values.isfinite().all():
            raise ValueError("the covariance holds NaN or infinite values: remove or replace them")
        # Loose enough for a matrix that was accumulated in single precision or printed as text.
        slack = 1e-3 * values.abs().amax((-2, -1), keepdim=True)
        if ((values - values.mH).abs() > slack).any():
            raise ValueError("the covariance is not Hermitian: form it as Y @ Y.conj().T / L")
        if (values.diagonal(0, -2, -1).real < -slack[..., 0]).any():
            raise ValueError("the covariance has negative powers on its diagonal: check its sign")

    def __repr__(self) -> str:
        return f"Covariance(shape={tuple(self.matrix.shape)}, snapshots={self.snapshots})"


Data = Values | Covariance


@dataclass(frozen=True, eq=False)
class Samples:
    """A flat batch of B problems. Everything derived from it is in double precision."""

    values: Tensor  # (B, M, L) snapshots, or (B, M, M) covariances
    snapshots: int | None
    is_covariance: bool
    dtype: torch.dtype  # the complex type of results
    checksum: Tensor | None = None  # the energy that the values had, if they are the caller's
    # Nothing may depend on a look at the values, which would stall a device or break a graph.
    unread: bool = False

    def __len__(self) -> int:
        return self.values.shape[0]

    def split(self, size: int) -> list["Samples"]:
        if len(self) <= size:
            return [self]
        return [replace(self, values=part) for part in self.values.split(size)]

    def for_later(self) -> "Samples":
        """Return what ``basis`` will need, without all that was derived from it."""
        if self.unread or self.values.numel() <= _COPIED:
            return replace(self, values=self.values.clone())
        return replace(self, checksum=self.energy.detach())

    def in_numpy(self) -> "Samples":
        """Return the same samples, to be reduced without gradients in fewer and cheaper calls."""
        values = self.values
        is_plain = values.is_cpu and values.dtype in (torch.complex64, torch.complex128)
        if self.is_covariance or not is_plain or math.prod(values.shape[1:]) > _BLOCK:
            return self
        return _NumpySamples(values, self.snapshots, self.is_covariance, self.dtype)

    def of_sensors(self, rows: slice, kept: list[int]) -> "Samples":
        values = self.values[rows, kept]
        return replace(self, values=values[..., kept] if self.is_covariance else values)

    @property
    def weight(self) -> int:
        """The L in Y Y^H = L R."""
        return self.snapshots or 1

    @property
    def nominal_snapshots(self) -> int:
        """The L that statistical tests assume: a modest guess if a covariance came without it."""
        return self.snapshots or max(100, 4 * self.values.shape[1])

    @property
    def is_reduced(self) -> bool:
        return self.is_covariance or self.values.shape[2] > self.values.shape[1]

    @once
    def gram(self) -> Tensor:
        """Y Y^H, ``(B, M, M)``, in one pass over the data."""
        if self.is_covariance:
            matrix = self.values.to(torch.complex128)
            return (matrix + matrix.mH) * (self.weight / 2)
        if self.unread:
            data = self.values.to(torch.complex128)
            return data @ data.mH
        _, sensors, snapshots = self.values.shape
        width = min(snapshots, max(256, _BLOCK // sensors))
        grams = []
        for group in self.values.split(max(1, _BLOCK // (sensors * width))):
            blocks = (block.to(torch.complex128) for block in group.split(width, dim=2))
            first = next(blocks)
            grams.append(sum((block @ block.mH for block in blocks), first @ first.mH))
        return self._finite(grams[0] if len(grams) == 1 else torch.cat(grams))

    @once
    def energy(self) -> Tensor:
        """The squared Frobenius norm of Y, ``(B,)``."""
        if self.is_reduced:
            return self.gram.diagonal(0, 1, 2).real.sum(1)
        return self._finite(squared_magnitude(self.factor).sum((1, 2)))

    @once
    def live(self) -> Tensor:
        """Which sensors ``(B, M)`` gave anything but zeros."""
        return self.gram.diagonal(0, 1, 2).real > 0 if self.is_reduced else self.factor.any(2)

    @once
    def factor(self) -> Tensor:
        """F, ``(B, M, min(L, M))``, with F F^H = Y Y^H.

        Row-sparse problems depend on Y only through Y Y^H, so F stands in for Y without loss
        (Soubies et al. 2021, Proposition 1).
        """
        if not self.is_reduced:
            return self._finite(self.values.to(torch.complex128))
        if self.unread:
            # A load just above rounding error gives every matrix a factor, without a branch.
            heard = self.energy[:, None] > 0
            load = torch.where(heard, 1e-13 * self.energy[:, None], 1).expand(self.gram.shape[:2])
            return torch.linalg.cholesky_ex(self.gram + load.diag_embed()).L * heard[..., None]
        gram = self.gram.detach()
        factor, failed = torch.linalg.cholesky_ex(gram)
        singular = failed != 0
        if singular.any():
            eigenvalues, vectors = torch.linalg.eigh(gram[singular])
            factor[singular] = vectors * eigenvalues.clamp(min=0).sqrt().unsqueeze(1)
        if not carries_derivative(self.gram):
            return factor
        # Neither factorisation has a derivative at a singular matrix. These terms are zero, and
        # their derivative dF solves dF F^H + F dF^H = d(Y Y^H) at any rank. Each makes one more
        # order of derivatives right.
        inverse = _pseudo_inverse(factor)
        projector = factor @ inverse
        for _ in range(2):
            misfit = self.gram - factor @ factor.mH
            change = (misfit - misfit.detach()) @ inverse.mH
            factor = factor + change - projector @ change / 2
        return factor

    @once
    def eigenvalues(self) -> Tensor:
        """The min(L, M) leading eigenvalues of Y Y^H, descending, ``(B, min(L, M))``."""
        gram = self.gram if self.is_reduced else self.factor.mH @ self.factor
        return torch.linalg.eigvalsh(gram).flip(1)[:, : self.nominal_snapshots].clamp(min=0)

    @property
    def host_values(self) -> np.ndarray:
        """The values in NumPy, which has no type for some of half precision."""
        is_native = self.values.dtype not in (torch.bfloat16, torch.complex32)
        return (self.values if is_native else self.values.to(self.dtype)).numpy(force=True)

    @property
    def host_gram(self) -> np.ndarray:
        return self.gram.numpy(force=True)

    @property
    def host_factor(self) -> np.ndarray:
        return self.factor.numpy(force=True)

    def basis(self) -> Tensor | None:
        """V^H, ``(B, M, L)``, with Y = F V^H, or None where F has the columns of the input."""
        if self.is_covariance or not self.is_reduced:
            return None
        if self.checksum is not None and not self.energy.allclose(self.checksum, 1e-10, 0):
            raise ValueError(
                "the data was overwritten after the estimate, and was too large to copy: read "
                "coefficients before you reuse its memory"
            )
        data = self.values.to(torch.complex128)
        # The polar factor has orthonormal rows however ill-conditioned F is.
        left, _, right = torch.linalg.svd((self.factor.mH @ data).detach(), full_matrices=False)
        if not carries_derivative(self.factor):
            return left @ right
        solved = _pseudo_inverse(self.factor) @ data
        return left @ right + (solved - solved.detach())

    def _finite(self, values: Tensor) -> Tensor:
        return values if self.unread else _finite(values)


class _NumpySamples(Samples):
    """Short captures on a CPU. A NumPy call costs a fraction of one in torch."""

    def for_later(self) -> Samples:
        if self.host_values.size > _COPIED:
            return super().for_later()
        copy = torch.from_numpy(self.host_values.copy("K"))
        return _NumpySamples(copy, self.snapshots, self.is_covariance, self.dtype)

    @once
    def host_values(self) -> np.ndarray:
        return self.values.numpy(force=True)

    @once
    def host_gram(self) -> np.ndarray:
        size, sensors, snapshots = self.host_values.shape
        gram, step = np.empty((size, sensors, sensors), complex), _BLOCK // (sensors * snapshots)
        with np.errstate(all="ignore"):
            for start in range(0, size, step):
                group = np.ascontiguousarray(self.host_values[start : start + step], complex)
                np.matmul(group, group.conj().swapaxes(1, 2), out=gram[start : start + step])
            return _finite(gram)

    @once
    def host_factor(self) -> np.ndarray:
        if self.is_reduced:
            # NumPy refuses a whole batch for one singular matrix.
            with contextlib.suppress(np.linalg.LinAlgError):
                return np.linalg.cholesky(self.host_gram)
        return super().factor.numpy(force=True)

    @once
    def gram(self) -> Tensor:
        return torch.from_numpy(self.host_gram)

    @once
    def factor(self) -> Tensor:
        return torch.from_numpy(self.host_factor)


def check_data(data: Data, sensors: int) -> tuple[Samples, torch.Size]:
    """Return ``data`` as a flat batch, and its batch shape. Values are checked on first use."""
    values: Any  # An array stays one until it has its shape, which costs less in NumPy.
    if isinstance(data, Covariance):
        values, snapshots, dtype = data.matrix, data.snapshots, data.matrix.dtype
    else:
        values = data if isinstance(data, Tensor) else as_array(data, "data")
        dtype = complex_dtype(data)
        if values.ndim == 0:
            raise ValueError(f"data must have shape (..., {sensors}, L), not be a single number")
        values = values[:, None] if values.ndim == 1 else values
        snapshots = values.shape[-1]
    if 0 in values.shape[-2:]:
        raise ValueError(f"the data is empty, {tuple(values.shape)}: give at least one snapshot")
    if values.shape[-2] != sensors:
        remedy = "check the array, and that sensors are the second-last axis"
        if values.shape[-1] == sensors:
            remedy = "it looks transposed, so swap its last two axes"
        raise ValueError(
            f"data of shape {tuple(values.shape)} has {values.shape[-2]} sensors, but the model "
            f"has {sensors}: {remedy}"
        )
    shape = torch.Size(values.shape[:-2])
    flat = values.reshape(math.prod(shape), *values.shape[-2:])
    flat = flat if isinstance(flat, Tensor) else torch.from_numpy(flat)
    samples = Samples(flat, snapshots, isinstance(data, Covariance), dtype)
    if samples.is_covariance and (hollow := lacks_diagonal(flat)).any():
        completed = complete_diagonal(flat[hollow], samples.nominal_snapshots)
        samples = replace(samples, values=flat.index_put((hollow,), completed))
    return samples, shape


def squared_magnitude(values: Tensor) -> Tensor:
    """Return |values|^2, faster than through ``abs``."""
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()


def _pseudo_inverse(factor: Tensor) -> Tensor:
    # Below the square root of double precision, a factor of Y Y^H is rounding error.
    return torch.linalg.pinv(factor, rtol=1e-7)


def _finite(values: Numbers) -> Numbers:
    total = (values.detach() if isinstance(values, Tensor) else values).sum()
    if not cmath.isfinite(total.item()):
        raise ValueError(
            "the data holds NaN or infinite samples, or ones too large to square: "
            "remove or replace them"
        )
    return values
