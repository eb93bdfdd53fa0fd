"""What our constructors may not be made to do by the values in a file.

Both checks leave a user's own code alone, such as the ``columns`` that a solver asks for its shape.
"""

import inspect
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchdoa.storage._classes import is_ours_or_torchs
from torchdoa.storage._pickle import corrupt

_FACTORIES = {
    *(torch.zeros, torch.ones, torch.empty, torch.full, torch.rand, torch.randn),
    *(Tensor.new_zeros, Tensor.new_ones, Tensor.new_empty, Tensor.new_full),
}


class Allocations(TorchFunctionMode):
    """Calls ``spend`` with the length of each tensor that is made from a shape, before it is."""

    def __init__(self, spend: Callable[[int], None]) -> None:
        super().__init__()
        self._spend = spend

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES and _is_reader_at_work():
            sizes = [
                size for size in (*args, kwargs.get("size")) if isinstance(size, int | tuple | list)
            ]
            shape = sizes[0] if sizes and not isinstance(sizes[0], int) else sizes
            self._spend(math.prod(shape))  # type: ignore[arg-type]
        return func(*args, **kwargs)


@contextmanager
def no_module_runs() -> Iterator[None]:
    """Refuse a file that has put a module where our code or torch's expects a method."""

    def refuse(module: nn.Module, inputs: Any) -> None:
        if not torch.compiler.is_compiling() and _is_reader_at_work():
            raise corrupt(f"loading it would run a {type(module).__name__}")

    with nn.modules.module.register_module_forward_pre_hook(refuse):
        yield


def _is_reader_at_work() -> bool:
    """Whether the calls that led here came from the reader, with no code of a user's between."""
    frame = inspect.currentframe()
    while frame is not None:
        home = frame.f_globals.get("__name__", "")
        if home == f"{__package__}._reader":
            return True
        if not is_ours_or_torchs(home) and home.partition(".")[0] not in sys.stdlib_module_names:
            break
        frame = frame.f_back
    return False
