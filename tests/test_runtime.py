"""Importing the package, and compiling its kernels."""

import logging
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core import caching
from numba.experimental import jitclass

from torchdoa.kernels._lanes import load, total
from torchdoa.kernels._runtime import kernel


def first_vector_sum(matrix):
    return total(load(matrix, 0, 0))


def test_import_loads_no_heavy_library():
    code = (
        "import sys, torchdoa as td; td.FISTA(td.ULA(4)); td.save, td.MUSIC, td.metrics;"
        "print({'lightning', 'hydra', 'matplotlib', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_kernel_compiles_with_nowhere_to_cache_and_says_so(monkeypatch, caplog):
    def refuse(self):
        raise PermissionError("read-only file system")

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    monkeypatch.setattr(first_vector_sum, "__module__", "torchdoa.kernels.proximal")
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(first_vector_sum)
    with caplog.at_level(logging.WARNING, "torchdoa"):
        assert kernel(first_vector_sum)(np.ones((1, 8))) == 8
    assert "compiling the first vector sum kernel" in caplog.text


def test_other_numba_code_compiles_in_silence(caplog):
    @jitclass([("value", numba.float64)])
    class Box:
        def __init__(self, value):
            self.value = value

    assert Box(2.0).value == 2
    assert "compiling" not in caplog.text


def test_bounds_checking_sees_a_vector_that_overhangs_its_row():
    with pytest.raises(IndexError):
        numba.njit(boundscheck=True)(first_vector_sum)(np.ones((2, 7)))
