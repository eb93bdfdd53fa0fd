"""Building every kernel ahead of time, by making each kind of call once."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from multiprocessing import get_context
from typing import Any

import torch

import torchdoa as td
from torchdoa.kernels.waiting import compiling

_ARRAY = td.ULA(6)
# Each holds torch and a compiler, in about half a gigabyte.
_MOST_PROCESSES = 4


def compile_kernels(processes: int | None = None) -> Iterator[str]:
    """Compile all kernels into the cache, and yield the name of each method as it becomes ready."""
    processes = processes or min(torch.get_num_threads(), _MOST_PROCESSES)
    if processes == 1:
        yield from map(_compile, _CALLS)
        return
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        for done in as_completed([pool.submit(_compile, name) for name in _CALLS]):
            yield done.result()


def _compile(name: str) -> str:
    with compiling():
        _CALLS[name]()
    return name


def _scene(**settings: Any) -> torch.Tensor:
    return td.simulate(_ARRAY, [-20, 30], snapshots=200, snr_db=20, seed=0, **settings).data


def _estimate() -> None:
    for data in (_scene(), _scene()[:, :1], _scene(faults=td.Faults(gain=0.1, phase=10))):
        td.estimate(data, _ARRAY)
    td.SlidingL0(_ARRAY, backend="torch")(_scene())


def _solve(kind: type[td.Solver], **settings: Any) -> None:
    for dtype in (torch.complex64, torch.complex128):
        estimate = kind(_ARRAY, iterations=2, **settings)(_scene(dtype=dtype))
        if estimate.spectrum.requires_grad:
            estimate.spectrum.sum().backward()


def _proximal() -> None:
    _solve(td.FISTA, newton=True)
    _solve(td.FISTA, learnable=True)


# The longest come first. No two share a kernel, whose cache only one process may write.
_CALLS: dict[str, Callable[[], None]] = {
    "td.estimate and SlidingL0": _estimate,
    "ISTA, FISTA, IHT and CEL0": _proximal,
    **{
        kind.__name__: partial(_solve, kind)
        for kind in (td.SlidingFrankWolfe, td.GroupMCP, td.ALICE, td.ASPG, td.JLZA, td.LFBF)
    },
}
