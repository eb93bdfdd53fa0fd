"""Explicit SIMD values for Numba.

The loops of a working set are 16 to 64 numbers long. At that length an auto-vectorised loop spends
its time in alias checks and remainders, so the kernels pad their rows to whole vectors and use
these instead. LLVM maps a vector onto whatever registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from torchdoa.kernels.interpreter import interpret_as

VECTOR_BYTES = 64
_FLAGS = ("contract", "reassoc", "nsz")


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return a pointer to the vector that starts at matrix[row, column]."""
    kind, lanes = signature.args[0], Lanes(signature.args[0].dtype)
    matrix = context.make_array(kind)(context, builder, arguments[0])
    row, column = (
        context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (1, 2)
    )
    if context.enable_boundscheck:
        last = builder.add(column, column.type(lanes.count - 1))
        cgutils.get_item_pointer(context, builder, kind, matrix, [row, last], boundscheck=True)
    pointer = cgutils.get_item_pointer(context, builder, kind, matrix, [row, column])
    return builder.bitcast(pointer, context.get_value_type(lanes).as_pointer())


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    vector = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    index = ir.IntType(32)
    vector = builder.insert_element(
        vector, context.cast(builder, value, kind, lanes.dtype), index(0)
    )
    return builder.shuffle_vector(vector, vector, ir.VectorType(index, lanes.count)(None))


def _is_matrix(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.ndim == 2 and kind.layout == "C"


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Return the vector that starts at matrix[row, column]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (Lanes(matrix.dtype)(matrix, row, column), emit) if _is_matrix(matrix) else None


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    """Write a vector, starting at matrix[row, column]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)

    return (types.void(matrix, row, column, vector), emit) if _is_matrix(matrix) else None


@intrinsic
def zero(_: Any, like: Any) -> Any:
    """Return a vector of zeros with the precision of an array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return Lanes(like.dtype)(like), emit


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        name = f"llvm.sqrt.v{vector.count}f{vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, arguments)

    return vector(vector), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of the lanes, in double precision."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, count, index = arguments[0], vector.count, ir.IntType(32)
        while count > 1:
            count //= 2
            low, high = (
                builder.shuffle_vector(value, value, ir.VectorType(index, count)(list(half)))
                for half in (range(count), range(count, 2 * count))
            )
            value = builder.fadd(low, high)
        scalar = builder.extract_element(value, index(0))
        return context.cast(builder, scalar, vector.dtype, types.float64)

    return types.float64(vector), emit


def _binary(operation: Callable[[Any, Any, Any], Any]) -> Any:
    """Make an operation on two vectors, or on a vector and a number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, Lanes) else right

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return operation(builder, *(_broadcast(context, builder, *p, lanes) for p in pairs))

        return lanes(left, right), emit

    return apply


def _overload(operators: list[Any], instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))

    def select(left: Any, right: Any) -> Any:
        is_ours = isinstance(left, Lanes) or isinstance(right, Lanes)
        return (lambda left, right: apply(left, right)) if is_ours else None

    # Numba compares these signatures, annotations included.
    select.__annotations__ = {}
    for symbol in operators:
        overload(symbol)(select)


_overload([operator.add, operator.iadd], "fadd")
_overload([operator.sub, operator.isub], "fsub")
_overload([operator.mul, operator.imul], "fmul")
_overload([operator.truediv], "fdiv")

# Both return their second argument where the first is NaN.
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _load_in_numpy(matrix: np.ndarray, row: int, column: int) -> np.ndarray:
    return matrix[row, column : column + VECTOR_BYTES // matrix.itemsize].copy()


def _store_in_numpy(matrix: np.ndarray, row: int, column: int, vector: np.ndarray) -> None:
    matrix[row, column : column + len(vector)] = vector


interpret_as(load, _load_in_numpy)
interpret_as(store, _store_in_numpy)
interpret_as(zero, lambda like: np.zeros(VECTOR_BYTES // like.itemsize, like.dtype))
interpret_as(sqrt, np.sqrt)
interpret_as(total, lambda vector: np.float64(vector.sum()))
interpret_as(maximum, lambda first, second: np.where(first > second, first, second))
interpret_as(minimum, lambda first, second: np.where(first < second, first, second))
