"""Compiling kernels, and spreading a batch over threads."""

import hashlib
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from torchdoa.kernels.linking import RoutineCompiler
from torchdoa.kernels.waiting import before_compiling, if_compiled

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # Everything but the assumption of finite values: a hard threshold has an infinite gain.
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}


@cache
def source_digest() -> str:
    """Return a fingerprint of every kernel's source, and of the one flag that Numba ignores."""
    digest = hashlib.sha256(str(bool(numba.config.BOUNDSCHECK)).encode())
    folder = Path(__file__).parent
    for path in sorted(folder.rglob("*.py")):
        digest.update(path.relative_to(folder).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:16]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point on first use, and cache it on disk if any cache folder is writable."""
    # Numba watches only the entry point's own file, and unpickles an entry before it checks even
    # that. It names entries by this attribute, so those of other sources are never opened.
    function.__qualname__ += f"_{source_digest()}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It is cached as part of them."""
    # It cannot allocate, which spares it the reference counting of every array it touches.
    only_called = {"no_cpython_wrapper": True, "pipeline_class": RoutineCompiler}
    return numba.njit(_nrt=False, **only_called, **_OPTIONS)(function)


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a routine that makes arrays."""
    only_called = {"no_cpython_wrapper": True, "pipeline_class": RoutineCompiler}
    return numba.njit(**only_called, **_OPTIONS)(function)


def run_batch(function: Callable[[int, int], None], batch: int, threads: int) -> None:
    """Call ``function(start, stop)`` on ranges that cover the batch.

    Kernels release the GIL, so plain threads do. Unlike Numba's own pools they are safe after a
    fork and when several callers run at once.
    """
    threads, first = min(threads, batch), 0
    if threads <= 1:
        function(0, batch)
        return

    def reaches_kernel() -> bool:
        function(first, first)
        return True

    # Only compiled code can share the work.
    while first < batch and not if_compiled(reaches_kernel):
        function(first, first + 1)
        first += 1
    # Samples stop at different times, so threads take small ranges as they become free.
    size = max(1, batch // (16 * threads))

    def run(start: int) -> None:
        function(start, min(start + size, batch))

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(run, range(first, batch, size)))


class _Gate(event.Listener):
    """Stops a compilation that can wait, or explains the pause. The cache raises no event."""

    def on_start(self, event: Any) -> None:
        # This hears every compilation in the process, also of functions that have no module.
        dispatcher = event.data["dispatcher"]
        function = dispatcher.py_func
        is_ours = str(getattr(function, "__module__", None)).startswith("torchdoa.kernels")
        if is_ours and not dispatcher.targetoptions.get("no_cpython_wrapper"):
            before_compiling((dispatcher, tuple(event.data["args"])))
            logging.getLogger("torchdoa").warning(
                "torchdoa: compiling the %s kernel. This takes some seconds, once.",
                function.__name__.replace("_", " "),
            )

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Gate())
