"""Running a kernel's own source as plain Python, so that no rule is written a second time."""

import math
import sys
from collections.abc import Callable
from functools import cache
from types import FunctionType, SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

from torchdoa.kernels.waiting import GivenUp, check_time, soonest

# Arrays of more bytes than this are no small job, and not worth a copy to go back to.
_LARGE = 2**24

# Outside their domains these give NaN or an infinity, as in a kernel, where Python's raise.
_TOTAL = "sqrt", "log", "log1p", "log2", "exp", "expm1", "sin", "cos"
_MATH = SimpleNamespace(**vars(math) | {name: getattr(np, name) for name in _TOTAL})
_stand_ins: dict[int, Any] = {id(math): _MATH}


def interpret_as(original: Any, stand_in: Callable[..., Any]) -> None:
    """Name NumPy's equal of an intrinsic, or of linear algebra that Python is slow to loop over."""
    _stand_ins[id(original)] = stand_in


def interpreted(value: Any) -> Any:
    """Return something that Python can run in place of what is compiled, and all else as it is."""
    if id(value) in _stand_ins:
        return _stand_ins[id(value)]
    if not isinstance(value, Dispatcher):
        return value
    code, module = value.py_func.__code__, value.py_func.__module__

    def call(*arguments: Any) -> Any:
        check_time()
        return FunctionType(code, _names(module))(*arguments)

    return call


class Interpretable:
    """A kernel that runs in the interpreter until compiling it pays."""

    def __init__(self, compiled: Any) -> None:
        self.compiled, self.__doc__ = compiled, compiled.__doc__

    def __call__(self, *arguments: Any) -> Any:
        return soonest(lambda: self.compiled(*arguments), lambda: self.interpret(*arguments))

    def entry_point(self, *arguments: Any) -> Callable[..., Any] | None:
        """Return the code for arguments of these types, which checks none, if it is compiled."""
        code = self.compiled.overloads.get(tuple(map(numba.typeof, arguments)))
        return None if code is None else code.entry_point

    def interpret(self, *arguments: Any) -> Any:
        """Return the kernel's result, or raise ``GivenUp`` with the arguments as they were."""
        arrays: list[np.ndarray] = []
        arguments = _viewed(arguments, arrays)
        if sum(array.nbytes for array in arrays) > _LARGE:
            raise GivenUp
        kept = [(array, array.copy()) for array in arrays if array.flags.writeable]
        try:
            with np.errstate(all="ignore"):
                return interpreted(self.compiled)(*arguments)
        # Python raises these in corners where machine code goes on with a NaN.
        except (GivenUp, ArithmeticError, ValueError) as cause:
            for array, before in kept:
                array[...] = before
            raise GivenUp from cause


def _viewed(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return an argument as a kernel sees it, and add the arrays within it to ``arrays``."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(_viewed(member, arrays) for member in value)
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return value.view((np.record, value.dtype)) if value.dtype.names else value
    # Unlike Python's own, NumPy's numbers can be divided by zero.
    return np.float64(value) if isinstance(value, float) else value


@cache
def _names(module: str) -> dict[str, Any]:
    return {name: interpreted(value) for name, value in vars(sys.modules[module]).items()}
