"""Complex operations as real ones, since ONNX runtimes have no complex numbers."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from torchdoa.exporting import _onnx_linalg as linalg

# These move, pick or add up entries, so they act on the two parts alike.
_LINEAR = frozenset(
    "alias cat clone constant_pad_nd copy cumsum diagonal expand flip gather index index_put "  # noqa: SIM905
    "index_select mean neg permute repeat scatter_add select select_scatter slice slice_scatter "
    "split_with_sizes squeeze sum unsqueeze view where".split()
)


@dataclass(frozen=True)
class Pair:
    real: Tensor
    imag: Tensor


def is_complex(args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether an operation is given anything complex, or is asked for a complex type."""
    leaves = tree_leaves((args, kwargs))
    types = (leaf.dtype if isinstance(leaf, Tensor) else leaf for leaf in leaves)
    return any(
        isinstance(t, Pair | complex) or getattr(t, "is_complex", None) is True for t in types
    )


def call_on_parts(name: str, operation: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """Apply an ATen operation to arguments that ``is_complex``."""
    args = tree_map_only(Tensor, lambda t: _pair(t) if t.is_complex() else t, args)
    kwargs = tree_map_only(torch.dtype, torch.dtype.to_real, kwargs)
    if name in _RULES:
        return _RULES[name](operation, *args, **kwargs)
    if name not in _LINEAR:
        raise NotImplementedError(f"ONNX has no {name} of complex numbers")
    args = tree_map_only(Tensor, lambda t: _pair(t) if t.is_floating_point() else t, args)
    operation = torch.reshape if name == "view" else operation
    parts = (tree_map_only(Pair, operator.attrgetter(part), args) for part in ("real", "imag"))
    return tree_map(Pair, *(operation(*part, **kwargs) for part in parts))


def cosine(angle: Tensor) -> Tensor:
    """Older versions of onnxruntime have the sine in double precision, but not the cosine."""
    return 1 - 2 * (angle / 2).sin().square() if angle.dtype == torch.float64 else angle.cos()


def _parts(value: Any) -> tuple[Any, Any]:
    """Return the real part, and the imaginary part or None."""
    return (value.real, value.imag) if isinstance(value, Pair | complex) else (value, None)


def _pair(value: Any) -> Pair:
    if isinstance(value, Pair):
        return value
    if value.is_complex():
        return Pair(value.real, value.imag)
    return Pair(value, torch.zeros_like(value))


def _product(multiply: Callable[..., Tensor], left: Any, right: Any) -> Pair:
    (a, b), (c, d) = _parts(left), _parts(right)
    if b is None:
        return Pair(multiply(a, c), multiply(a, d))
    if d is None:
        return Pair(multiply(a, c), multiply(b, c))
    return Pair(multiply(a, c) - multiply(b, d), multiply(a, d) + multiply(b, c))


def _sum(add: Callable[..., Tensor], left: Any, right: Any, alpha: float = 1) -> Pair:
    (a, b), (c, d) = _parts(left), _parts(right)
    real = add(a, c, alpha=alpha)
    b = torch.zeros_like(real) if b is None else b.expand_as(real).to(real.dtype)
    return Pair(real, b if d is None else add(b, d, alpha=alpha))


def _quotient(_: Any, left: Any, right: Any) -> Pair:
    c, d = _parts(right)
    if d is None:
        return Pair(left.real / c, left.imag / c)
    return _product(operator.mul, left, Pair(c / (c * c + d * d), -d / (c * c + d * d)))


def _magnitude(_: Any, z: Pair) -> Tensor:
    return (z.real * z.real + z.imag * z.imag).sqrt()


def _converted(convert: Callable[..., Tensor], value: Any, **kwargs: Any) -> Pair:
    return Pair(*(convert(part, **kwargs) for part in _parts(_pair(value))))


def _filled(fill: Callable[..., Tensor], like: Any, value: Any, **kwargs: Any) -> Pair:
    return Pair(*(fill(_parts(like)[0], part, **kwargs) for part in (value.real, value.imag)))


def _as_real_matrix(z: Any) -> Tensor:
    """Replace each entry a + jb by the block [[a, -b], [b, a]]."""
    z = _pair(z)
    blocks = _columns(z), _columns(Pair(-z.imag, z.real))
    return torch.stack(blocks, dim=-1).flatten(-2)


def _columns(z: Pair) -> Tensor:
    return torch.stack([z.real, z.imag], dim=-2).flatten(-3, -2)


def _from_columns(values: Tensor) -> Pair:
    return Pair(values[..., 0::2, :], values[..., 1::2, :])


def _solved(_: Any, matrix: Any, targets: Any, *, left: bool = True, **__: Any) -> list[Pair]:
    if not left or _parts(targets)[0].ndim < _parts(matrix)[0].ndim:
        raise NotImplementedError("ONNX solves for a matrix of columns only")
    return [_from_columns(linalg.solve(_as_real_matrix(matrix), _columns(_pair(targets))))]


def _inverted(_: Any, matrix: Pair, **__: Any) -> list[Pair]:
    return _solved(None, matrix, linalg.identity_like(matrix.real))


def _factored(_: Any, matrix: Pair, *, upper: bool = False, **__: Any) -> list[Pair]:
    lower = _from_columns(linalg.cholesky(_as_real_matrix(matrix))[..., 0::2])
    return [Pair(lower.real.mT, -lower.imag.mT) if upper else lower]


# Each takes the operation and its arguments. A list stands for the first of several results.
_RULES: dict[str, Callable[..., Any]] = {
    "add": _sum,
    "sub": _sum,
    "mul": lambda _, left, right: _product(operator.mul, left, right),
    "mm": _product,
    "bmm": _product,
    "div": _quotient,
    "abs": _magnitude,
    "any": lambda reduce, z, *a, **k: reduce((z.real != 0) | (z.imag != 0), *a, **k),
    "_to_copy": _converted,
    "full": _filled,
    "full_like": _filled,
    "_conj": lambda _, z: Pair(z.real, -z.imag),
    "conj_physical": lambda _, z: Pair(z.real, -z.imag),
    "exp": lambda _, z: Pair(z.real.exp() * cosine(z.imag), z.real.exp() * z.imag.sin()),
    "scalar_tensor": lambda make, z, **kwargs: Pair(make(z.real, **kwargs), make(z.imag, **kwargs)),
    "sym_size": lambda size, z, axis: size(z.real, axis),
    "view_as_real": lambda _, z: torch.stack([z.real, z.imag], dim=-1),
    "linalg_vector_norm": lambda norm, z, *a, **k: norm(_magnitude(None, z), *a, **k),
    "linalg_cholesky_ex": _factored,
    "linalg_inv_ex": _inverted,
    "_linalg_solve_ex": _solved,
    "_linalg_eigh": lambda _, z, *a: [linalg.eigenvalues(_as_real_matrix(z))[..., 0::2]],
}
