import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

# In a new process, so that no other test has called a kernel.
SCRIPT = """
import importlib, pkgutil
from numba.core.dispatcher import Dispatcher
import torchdoa.kernels
from torchdoa.cli._compile import compile_kernels

assert list(compile_kernels(processes=1))
values = [
    getattr(value, "compiled", value)
    for module in pkgutil.walk_packages(torchdoa.kernels.__path__, "torchdoa.kernels.")
    for value in vars(importlib.import_module(module.name)).values()
]
kernels = {
    value
    for value in values
    if isinstance(value, Dispatcher) and not value.targetoptions.get("no_cpython_wrapper")
}
assert len(kernels) > 12
print([kernel.__name__ for kernel in kernels if not kernel.signatures])
"""


def test_compiling_ahead_leaves_no_kernel_out():
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).strip() == "[]"


def test_compiling_in_several_processes_names_every_method():
    from torchdoa.cli._compile import compile_kernels

    assert sorted(compile_kernels(processes=2)) == sorted(compile_kernels(processes=1))
