"""Importing the package, and compiling its kernels."""

import logging
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching
from numba.experimental import jitclass

import torchdoa
from torchdoa.kernels.linear.lanes import load, total
from torchdoa.kernels.runtime import kernel


def first_vector_sum(matrix):
    return total(load(matrix, 0, 0))


@pytest.mark.slow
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
    monkeypatch.setattr(first_vector_sum, "__module__", "torchdoa.kernels.proximal.loops")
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


SHARED = """
from typing import NamedTuple
from {runtime} import routine

class {name}(NamedTuple):
    value: int

Settings = {name}

@routine
def answer(settings):
    return settings.value + {offset}
"""
ENTRY = """
from {runtime} import kernel
from torchdoa.kernels.shared import Settings, answer

@kernel
def entry(settings):
    return answer(settings)

def run():
    print(entry(Settings(10)), sum(entry.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_an_upgrade_never_opens_the_cache_of_other_sources(tmp_path):
    package = tmp_path / "torchdoa"
    shutil.copytree(
        Path(torchdoa.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "kernels" / "entry.py").write_text(ENTRY.format(runtime=kernel.__module__))

    def install_and_run(name, offset):
        source = SHARED.format(runtime=kernel.__module__, name=name, offset=offset)
        (package / "kernels" / "shared.py").write_text(source)
        command = [sys.executable, "-B", "-c", "from torchdoa.kernels.entry import run; run()"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert install_and_run("Old", 1) == ["11", "0"]
    assert install_and_run("Old", 1) == ["11", "1"]
    assert install_and_run("Old", 2) == ["12", "0"]
    assert install_and_run("Renamed", 3) == ["13", "0"]
