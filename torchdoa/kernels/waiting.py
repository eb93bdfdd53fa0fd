"""When to compile a kernel: once going without it has taken a good share of that time.

Nothing has to guess the size of a job. It starts uncompiled, and if the kernel's allowance runs out
on the way, it is done again compiled. This module does not load Numba.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from typing import TypeVar

Result = TypeVar("Result")

# The CPU seconds that a process may spend in place of each kernel. Compiling one takes 5 to 25.
ALLOWANCE = 3.0


class _Need(Enum):
    """What the caller of a kernel wants, if that is neither in memory nor in the cache."""

    COMPILED = auto()  # it has no other way
    INSISTS = auto()  # and no call within may take another way either
    DECLINES = auto()  # it has another way
    ASKS = auto()  # it only wants to know


class _Uncompiled(Exception):
    """Stops a compilation before it begins. Its argument stands for the kernel and its types."""


class GivenUp(Exception):
    """Ends an uncompiled run, which must leave its inputs as they were."""


_need = ContextVar("need", default=_Need.COMPILED)
_deadline = ContextVar("deadline", default=math.inf)
_spent = defaultdict[Hashable, float](float)


def soonest(compiled: Callable[[], Result], uncompiled: Callable[[], Result]) -> Result:
    """Return ``compiled()``, or ``uncompiled()`` while that spares a wait for the compiler.

    ``uncompiled`` must call ``check_time`` often.
    """
    if _need.get() in (_Need.INSISTS, _Need.ASKS):
        return compiled()
    need = _need.set(_Need.DECLINES)
    try:
        return compiled()
    except _Uncompiled as missing:
        (kernel,) = missing.args
    finally:
        _need.reset(need)

    began = time.thread_time()
    deadline = _deadline.set(began + ALLOWANCE - _spent[kernel])
    try:
        if _spent[kernel] < ALLOWANCE:
            return uncompiled()
    except GivenUp:
        pass
    finally:
        _deadline.reset(deadline)
        _spent[kernel] += time.thread_time() - began
    with compiling():
        return compiled()


def check_time() -> None:
    """Give up an uncompiled run that has used up its kernel's allowance."""
    deadline = _deadline.get()
    if deadline < math.inf and time.thread_time() > deadline:
        raise GivenUp


@contextmanager
def compiling() -> Iterator[None]:
    """Compile whatever kernels are called within, however small the job."""
    need = _need.set(_Need.INSISTS)
    try:
        yield
    finally:
        _need.reset(need)


def runs_compiled(call: Callable[[], object]) -> bool:
    """Return whether ``call`` gets its kernel without a wait, and make the call if so."""
    need = _need.set(_Need.ASKS)
    try:
        call()
    except _Uncompiled:
        return False
    finally:
        _need.reset(need)
    return True


def before_compiling(kernel: Hashable) -> None:
    """Stop the compiler, if the caller can do without it."""
    if _need.get() in (_Need.DECLINES, _Need.ASKS):
        raise _Uncompiled(kernel)
