import importlib
import pkgutil

from numba.core.dispatcher import Dispatcher

import torchdoa.kernels
from torchdoa.cli import _compile


def kernels():
    for module in pkgutil.walk_packages(torchdoa.kernels.__path__, "torchdoa.kernels."):
        for value in vars(importlib.import_module(module.name)).values():
            if isinstance(value, Dispatcher) and not value.targetoptions.get("no_cpython_wrapper"):
                yield value


def test_compiling_ahead_calls_every_kernel(monkeypatch):
    called, entry_points = set(), set(kernels())

    def watched(kernel):
        def call(*arguments):
            called.add(kernel)
            return kernel(*arguments)

        return call

    with monkeypatch.context() as patch:
        for kernel in entry_points:
            patch.setattr(f"{kernel.__module__}.{kernel.__name__}", watched(kernel))
        assert list(_compile.compile_kernels())
    assert len(called) > 10
    assert called == entry_points
