"""Small jobs do not wait for the compiler, and give the kernels' results without it."""

import itertools
import json
import math
import os
import subprocess
import sys
import warnings
from collections import defaultdict
from functools import partial
from types import ModuleType, SimpleNamespace

import numba
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdoa as td
from tests.solvers.catalogue import ARRAY, SOLVERS, assert_same_angles, draw, each, short
from torchdoa.kernels import interpreter, runtime, waiting
from torchdoa.kernels.linear import cholesky, products
from torchdoa.kernels.robust import algebra
from torchdoa.kernels.sliding import rows
from torchdoa.robust import _ideal


def interpreted(call):
    """Return ``call()`` with every kernel that can be interpreted so. Giving up is an error."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interpreter.Interpretable, "__call__", interpreter.Interpretable.interpret)
        patch.setattr(interpreter.Interpretable, "entry_point", lambda *_: None)
        _ideal._kernel.cache_clear()  # It keeps its entry point.
        return call()


SCENES = {
    "clean": (partial(td.ULA, 8), {}, {}),
    "one snapshot": (partial(td.ULA, 12), {"snapshots": 1, "snr_db": 30}, {}),
    "noiseless": (partial(td.ULA, 6), {"snr_db": math.inf}, {}),
    "noise": (partial(td.ULA, 6), {"snr_db": -60}, {}),
    "lattice": (partial(td.ULA, 64), {"snapshots": 2}, {}),
    "elevation": (partial(td.UCA, 7), {"elevations": [20, 50]}, {"elevations": "auto"}),
    "near": (partial(td.ULA, 10), {"ranges": [20, 30]}, {"ranges": (10, math.inf)}),
    "gains": (partial(td.ULA, 8), {"faults": td.Faults(gain=0.1, phase=10)}, {}),
    "coupling": (partial(td.UCA, 5), {"faults": td.Faults(coupling=0.2, diffuse=0.3)}, {}),
    "spread": (partial(td.ULA, 6), {"faults": td.Faults(spread=4, failed=1)}, {}),
}


@pytest.mark.parametrize("name", SCENES)
def test_the_interpreter_gives_the_estimate_of_the_kernels(name):
    array, scene, search = SCENES[name]
    data = draw(array(), [10.3, 60.4], **scene)

    def estimate():
        with warnings.catch_warnings(action="ignore", category=td.ModelWarning):
            return td.RobustML(td.SteeringDictionary(array(), **search))(data)

    found, expected = interpreted(estimate), estimate()
    assert (expected.count > 0) == (name != "noise")
    assert_same_angles(found, expected, 1e-4)
    for field in ("powers", "standard_errors", "noise_power", "sensor_gains", "reliable"):
        torch.testing.assert_close(
            getattr(found, field), getattr(expected, field), rtol=1e-3, atol=1e-6
        )


def test_the_interpreter_takes_zeros_and_the_other_kernels():
    data = draw(batch=2) * torch.arange(2)[:, None, None]
    for make in td.SlidingL0, partial(td.SlidingL0, backend="torch"), td.FISTA:
        found = interpreted(lambda make=make: make(td.ULA(8))(data))
        assert found.count.tolist() == [0, 2]
        assert_same_angles(found, make(ARRAY)(data), 1e-6)


def complex_numbers(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def assert_stands_in(routine, *arguments):
    """Compare what a routine and its stand-in return, and leave in their arguments."""
    results = []
    for function in interpreter.interpreted(routine), ENTRIES[routine]:
        copies = [np.copy(a) if isinstance(a, np.ndarray) else a for a in arguments]
        result = function(*copies)
        results.append([*(result if isinstance(result, tuple) else [result]), *copies])
    for ours, theirs in zip(*results, strict=True):
        if ours is not None:
            np.testing.assert_allclose(ours, theirs, atol=1e-11)


def entry(routine):
    return numba.njit(lambda *arguments: routine(*arguments))


ENTRIES = {
    routine: entry(routine)
    for routine in (
        *(rows.combine, rows.correlate, rows.inner, products.multiply),
        *(cholesky.factorise, cholesky.substitute),
        *(algebra.adjoint, algebra.transposed, algebra.inner, algebra.whitener),
    )
}


@pytest.mark.slow
@given(st.integers(0, 99), st.integers(1, 6), st.integers(0, 10), st.integers(1, 20))
def test_each_stand_in_does_what_its_routine_does(seed, count, terms, length):
    left, right = complex_numbers(seed, 7, length), complex_numbers(seed + 1, 10, length)
    packed, other, weights = map(rows.pack, (left, right, complex_numbers(seed, 7, 10)))
    for base in packed[:0], 2 * packed:
        assert_stands_in(rows.combine, packed, count, weights, other, terms, base)
    assert_stands_in(rows.correlate, np.ones((7, 10), complex), packed, count, other, terms, False)
    assert_stands_in(rows.inner, left, count, right, count, min(terms, length))
    tall = np.tile(other, (2, 1))[:16].copy()
    assert_stands_in(products.multiply, packed, weights, tall, 16, 8)
    assert_stands_in(algebra.adjoint, left)
    assert_stands_in(algebra.transposed, left)
    assert_stands_in(algebra.inner, left, right[:7])
    gram = left @ left.conj().T + np.eye(7)
    for matrix in gram, np.triu(gram), -gram, gram * np.nan, gram[:0, :0].copy():
        assert_stands_in(algebra.whitener, matrix)
    for matrix, vector in (gram, left[:, 0].copy()), (gram.real.copy(), left[:, 0].real.copy()):
        assert_stands_in(cholesky.factorise, matrix, count - 1)
        assert_stands_in(cholesky.substitute, np.linalg.cholesky(matrix), vector, count - 1)
        assert not interpreter.interpreted(cholesky.factorise)(-matrix, count)
        assert not interpreter.interpreted(cholesky.factorise)(matrix * np.nan, count)


def add_roots(start, stop, values):
    for n in range(start, stop):
        values[n] += root(values[n])


@runtime.routine
def root(value):
    return math.sqrt(value) + 0 * int(value)


@pytest.fixture
def clock(monkeypatch):
    """An allowance of 100 looks at the time."""
    monkeypatch.setattr(waiting, "time", SimpleNamespace(thread_time=itertools.count().__next__))
    monkeypatch.setattr(waiting, "ALLOWANCE", 100)
    monkeypatch.setattr(waiting, "_spent", defaultdict(float))


@pytest.fixture
def fresh(clock, monkeypatch):
    """A kernel that nothing has compiled or cached."""
    module = ModuleType("torchdoa.kernels.of_a_test")
    vars(module).update(root=root, math=math)
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for function in add_roots, root.py_func:
        monkeypatch.setattr(function, "__module__", module.__name__)
    return interpreter.Interpretable(numba.njit(nogil=True)(add_roots))


def test_a_loop_of_small_jobs_ends_up_compiled(fresh):
    is_compiled = []
    for _ in range(12):
        fresh(0, 10, values := np.full(10, 4.0))
        assert values.tolist() == [6] * 10
        is_compiled.append(fresh.entry_point(0, 10, values) is not None)
    # A call takes 13 ticks of the clock.
    assert is_compiled == [False] * 7 + [True] * 5


@pytest.mark.parametrize("threads", [1, 3])
def test_a_large_job_is_done_again_compiled_from_its_inputs(fresh, threads):
    values = np.full(500, 4.0)
    runtime.run_batch(lambda start, stop: fresh(start, stop, values), len(values), threads)
    assert fresh.compiled.signatures
    assert values.tolist() == [6] * 500


def test_a_small_batch_on_threads_stays_uncompiled(fresh):
    values = np.full(5, 4.0)
    runtime.run_batch(lambda start, stop: fresh(start, stop, values), len(values), 3)
    assert not fresh.compiled.signatures
    assert values.tolist() == [6] * 5


def test_each_range_of_a_batch_is_the_last_to_start_where_it_does(clock):
    """The gradients of the reverse kernel are kept by the start of their range."""
    ranges = {}

    def solve(start, stop):
        if start == 0 and not ranges:
            waiting.before_compiling("kernel")
        ranges[start] = range(start, stop)

    runtime.run_batch(solve, 40, 2)
    assert sorted(n for part in ranges.values() for n in part) == list(range(40))


def test_what_python_refuses_is_left_to_the_kernel(fresh):
    fresh(0, 2, values := np.array([4, math.nan]))
    assert fresh.compiled.signatures
    np.testing.assert_array_equal(values, [6, math.nan])


def test_an_interrupt_leaves_no_deadline_behind(clock):
    def interrupted():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        waiting.soonest(partial(waiting.before_compiling, "kernel"), interrupted)
    assert [waiting.check_time() for _ in range(200)] == [None] * 200


@pytest.fixture
def compilations(clock, monkeypatch):
    """Make every kernel seem uncompiled, and list each call that would have compiled one."""
    calls, run_batch = [], runtime.run_batch

    def gated(*arguments):
        waiting.before_compiling("kernel")
        calls.append(arguments)
        run_batch(*arguments)

    monkeypatch.setattr(runtime, "run_batch", gated)
    return calls


@each([kind for kind in SOLVERS if kind is not td.SlidingL0])
def test_torch_stands_in_for_a_kernel_until_that_takes_too_long(kind, compilations):
    data = draw(batch=2)
    first = short(kind, iterations=2)(data, 2)
    assert not compilations
    expected = short(kind, iterations=2, backend="fused")(data, 2)
    assert len(compilations) == 1
    assert_same_angles(first, expected, 1e-4)
    late = short(kind, iterations=200)(data, 2)
    assert len(compilations) == 2
    assert_same_angles(late, short(kind, iterations=200, backend="fused")(data, 2), 0)


FIRST_MINUTE = """
import json, torch, torchdoa as td

array = td.ULA(8)
scene = dict(snapshots=200, snr_db=20, seed=0, dtype=torch.complex128)
clean = td.simulate(array, [-20, 30], **scene).data
rough = td.simulate(array, [-20, 30], faults=td.Faults(gain=0.1, phase=10), **scene).data
network = td.FISTA(array, learnable=True)
network(clean, 2).spectrum.sum().backward()
found = td.estimate(clean, array), td.estimate(rough, array), td.FISTA(array)(clean)
found += td.FISTA(array, lam_ratio=0.05)(clean), td.SlidingL0(array)(torch.stack([clean, clean]))[1]
print(json.dumps([f.angles.tolist() for f in found] + [network.step.log_factors.grad[:2].tolist()]))
"""


@pytest.mark.slow
def test_the_first_minute_compiles_nothing(tmp_path, capsys):
    empty = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "OMP_NUM_THREADS": "2"}
    command = [sys.executable, "-c", FIRST_MINUTE]
    done = subprocess.run(command, env=empty, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    assert not list(tmp_path.rglob("*.nb?"))
    exec(FIRST_MINUTE, {})
    compiled = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(json.loads(done.stdout), compiled, rtol=1e-5)
