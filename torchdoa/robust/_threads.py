"""Fits of several samples side by side, each on one thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from torchdoa.kernels.runtime import run_batch

Result = TypeVar("Result")

_lock, _limit, _callers = threading.Lock(), ExitStack(), 0


def each(function: Callable[..., Result], *columns: list) -> list[Result]:
    """Map a function over samples. Its time in kernels is shared among torch's threads."""
    results: list[Any] = [None] * len(columns[0])
    errors: Any = np.geterr()

    def run(start: int, stop: int) -> None:
        with np.errstate(**errors):
            results[start:stop] = map(function, *(column[start:stop] for column in columns))

    run_batch(run, len(results), torch.get_num_threads())
    return results


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """On small matrices BLAS's threads only wait for each other, at up to five times the cost.

    The limit is the whole process's, so the last of several callers lifts it.
    """
    global _callers
    with _lock:
        if not _callers:
            _limit.enter_context(_libraries().limit(limits=1))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
