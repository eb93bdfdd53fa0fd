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
ALLOWANCE = 4.0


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
    try:
        return _attempt(compiled, _Need.DECLINES)
    except _Uncompiled as missing:
        (kernel,) = missing.args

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


def if_compiled(call: Callable[[], Result]) -> Result | None:
    """Return ``call()``, or None if any of its kernels has yet to be compiled."""
    if _need.get() is _Need.INSISTS or not ALLOWANCE:
        return call()
    try:
        return _attempt(call, _Need.ASKS)
    except _Uncompiled:
        return None


def before_compiling(kernel: Hashable) -> None:
    """Stop the compiler, if the caller can do without it."""
    if _need.get() in (_Need.DECLINES, _Need.ASKS):
        raise _Uncompiled(kernel)


def _attempt(call: Callable[[], Result], need: _Need) -> Result:
    """Make a call that may be stopped. The time until then is lost for want of that kernel too."""
    began, token = time.thread_time(), _need.set(need)
    try:
        return call()
    except _Uncompiled as missing:
        _spent[missing.args[0]] += time.thread_time() - began
        raise
    finally:
        _need.reset(token)
