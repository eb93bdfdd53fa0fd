"""Layers compile, transform and export, and never wait for a device."""

import copy
import subprocess
import sys
from collections import Counter

import numpy as np
import onnxruntime
import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchdoa as td
from tests.solvers.catalogue import ON_GRID, TORCH_ONLY, draw, each, shaken, short
from tests.solvers.test_extending import ElasticNet
from tests.training import test_devices as devices
from torchdoa.io import export
from torchdoa.solvers import ADMM, LISTA, SBL

aten = torch.ops.aten
ARRAY = td.ULA(5)
DATA = draw(ARRAY, batch=3, snapshots=7, dtype=torch.complex64)
LAYERED = [*ON_GRID, *TORCH_ONLY, td.ASPG, td.LFBF]
OPTIONS = {"correction": 2, "refine": 1, "min_peak": 0.1, "learnable": True}
# On CUDA, the host waits for the result of each of these.
WAITING = aten._local_scalar_dense, aten.nonzero, aten.equal, aten._linalg_check_errors


def layers(kind, model=ARRAY, **settings):
    inner = {"inner_iterations": 2} if kind in (td.GroupMCP, td.ALICE) else {}
    model = copy.deepcopy(model)
    return shaken(kind(model, **{"iterations": 2, "learnable": True, **inner, **settings}), 0.05)


@pytest.fixture
def waits(monkeypatch):
    """Count what would synchronise a GPU, on the stand-in for one."""
    counts, dispatch = Counter(), devices.dispatch

    def counting(func, args, kwargs):
        remote = [t for t in tree_leaves(args) if isinstance(t, devices.Remote)]
        masked = func.overloadpacket in devices.INDEXING and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        copied = kwargs.get("device") == torch.device("cpu")
        if remote and (func.overloadpacket in (*WAITING, aten._linalg_eigh) or masked or copied):
            counts[func.overloadpacket] += 1
        return dispatch(func, args, kwargs)

    monkeypatch.setattr(devices, "dispatch", counting)
    return counts


@pytest.mark.slow
@each(LAYERED)
def test_a_training_step_never_waits(kind, waits):
    options = OPTIONS if kind in TORCH_ONLY else {}
    net = layers(
        kind,
        td.CovarianceDictionary(ARRAY, noise_power=0.03)
        if kind in (td.ALICE, td.ASPG, td.LFBF)
        else ARRAY,
        lam=0.1,
        **options,
    )
    expected = net(DATA, 2).angles
    with devices.stand_in() as device:
        net, data = net.to(device), DATA.to(device)
        net(data, 2)
        waits.clear()
        found = net(data, 2)
        found.spectrum.sum().backward()
        assert not waits
        angles = found.angles.detach().cpu()
    assert waits
    torch.testing.assert_close(angles, expected, atol=1e-3, rtol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("net", "expected"),
    [
        (layers(td.FISTA, lam_ratio=0.1), {}),
        (layers(SBL), {}),
        (layers(td.FISTA), {aten._linalg_eigh: 1}),
    ],
)
def test_only_the_noise_level_of_a_default_lambda_waits(net, expected, waits):
    with devices.stand_in() as device:
        net.to(device)(DATA.to(device), 2)
        waits.clear()
        net(DATA.to(device), 2)
    assert waits == expected


@pytest.mark.slow
def test_a_device_is_seldom_asked_for_convergence(waits):
    solver, data = td.FISTA(td.ULA(5), tol=1e-3, backend="torch"), DATA.to(torch.complex128)
    expected = solver(data, 2)
    with devices.stand_in() as device:
        found = solver.to(device)(data.to(device), 2)
        looks = waits[aten._local_scalar_dense]
        iterations, spectrum = found.iterations.cpu(), found.spectrum.cpu()
    assert len(set(iterations.tolist())) > 1
    assert looks <= 5 + iterations.max() / 40
    torch.testing.assert_close((iterations, spectrum), (expected.iterations, expected.spectrum))


@pytest.mark.slow
@pytest.mark.parametrize(
    "net",
    [layers(td.FISTA, **OPTIONS), layers(SBL, noise_from="evidence"), layers(td.ASPG)],
    ids=lambda net: type(net).__name__,
)
def test_a_call_compiles_as_one_graph(net):
    found, expected = torch.compile(net, backend="eager", fullgraph=True)(DATA, 2), net(DATA, 2)
    torch.testing.assert_close(found.angles, expected.angles, atol=1e-3, rtol=0)
    gradients = [
        torch.autograd.grad(one.spectrum.sum(), net.step.log_factors) for one in (found, expected)
    ]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-3)


@each(LAYERED)
def test_functional_gradients_are_those_of_backward(kind):
    net = layers(kind).double()
    held, data = dict(net.named_parameters()), DATA.to(torch.complex128)

    def totals(parameters):
        return torch.func.functional_call(net, parameters, (data, 2)).spectrum.sum(1)

    expected = torch.autograd.grad(totals(held).sum(), [*held.values()], materialize_grads=True)
    gradients = torch.func.grad(lambda parameters: totals(parameters).sum())(held)
    rows = torch.func.jacrev(totals)(held)
    torch.testing.assert_close(tuple(gradients.values()), expected)
    torch.testing.assert_close(tuple(row.sum(0) for row in rows.values()), expected)


RUNNER = """
import sys
import numpy as np, onnxruntime, torch

data = np.load("data.npy")
for name in sys.argv[1:]:
    if name.endswith(".pt2"):
        module = torch.export.load(name).module()
        run = lambda batch: module(torch.from_numpy(batch))
    else:
        session = onnxruntime.InferenceSession(name)
        run = lambda batch: session.run(["angles", "spectrum"], {"data": batch})
    np.savez(name, *run(data), run(data[:1])[0])
    assert run(data[:0])[0].shape == (0, 2)
assert "torchdoa" not in sys.modules
"""


class Own(td.Solver):
    """A user's solver and penalty on complex matrices, with the default lambda."""

    schedules = ("step",)

    def update(self, x, layer):
        a, matrix, step = layer.matrix, layer.unpack(x), layer.step / layer.lipschitz
        moved = layer.pack(matrix + step * a.mH @ (layer.target - a @ matrix))
        return layer.prox(ElasticNet(layer.lam, 0.01), moved, step)


def test_exported_networks_run_without_the_library(tmp_path):
    networks = {
        "own.onnx": layers(Own),
        "sbl.pt2": layers(SBL, noise_from="evidence", coloured_noise=True, **OPTIONS),
    }
    data = torch.cat([DATA, 1e6 * DATA[:1], 0 * DATA[:1]])
    np.save(tmp_path / "data.npy", torch.view_as_real(data))
    for name, net in networks.items():
        export(net, tmp_path / name, snapshots=7, num_sources=2)
        assert all(parameter.requires_grad for parameter in net.parameters())
    subprocess.run([sys.executable, "-I", "-c", RUNNER, *networks], cwd=tmp_path, check=True)
    for name, net in networks.items():
        expected = net(data, 2).detach()
        angles, spectrum, first = np.load(tmp_path / f"{name}.npz").values()
        np.testing.assert_allclose(angles, expected.angles, atol=1e-3)
        np.testing.assert_allclose(first, expected.angles[:1], atol=1e-3)
        assert (1e-4 * spectrum.max(1) >= abs(spectrum - expected.spectrum.numpy()).T).all()


def test_a_covariance_of_few_snapshots_exports(tmp_path):
    net = td.ISTA(td.CovarianceDictionary(ARRAY), iterations=1, tol=0)
    export(net, tmp_path / "a.onnx", snapshots=3, num_sources=2)
    session, data = onnxruntime.InferenceSession(tmp_path / "a.onnx"), DATA[..., :3]
    angles, _ = session.run(None, {"data": torch.view_as_real(data).contiguous().numpy()})
    np.testing.assert_allclose(angles, net(data, 2).angles, atol=1e-3)


@pytest.mark.slow
def test_the_steps_off_the_grid_export_as_onnx(tmp_path):
    net = layers(td.FISTA, iterations=1, lam_ratio=0.1, **OPTIONS)
    export(net, tmp_path / "a.onnx", snapshots=7, num_sources=2)
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    angles, _ = session.run(None, {"data": torch.view_as_real(DATA).numpy()})
    np.testing.assert_allclose(angles, net(DATA, 2).angles.detach(), atol=1e-3)


@pytest.mark.parametrize(
    ("solver", "name", "count", "cause"),
    [
        (short(td.SlidingL0), "a.pt2", 2, "SlidingL0 cannot be exported"),
        (short(td.ASPG), "a.pt2", 2, "ASPG cannot be exported"),
        (td.MUSIC(ARRAY), "a.onnx", 2, "MUSIC cannot be exported"),
        (td.Wideband(td.UCA(6, 0.04), 16000, speed=343), "a.pt2", 1, "cannot be exported"),
        (ADMM(ARRAY), "a.pt2", 2, "tol=0"),
        (td.GroupMCP(ARRAY, learnable=True), "a.pt2", 2, "inner_iterations"),
        (LISTA(ARRAY), "a.pt", 2, "end its name"),
        (LISTA(ARRAY), "a.pt2", 5, "at most 4"),
        (LISTA(ARRAY), "missing/a.pt2", 2, "does not exist"),
        (torch.nn.Identity(), "a.pt2", 2, "how many sensors"),
    ],
)
def test_export_refuses_clearly_and_writes_nothing(solver, name, count, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        export(solver, tmp_path / name, snapshots=7, num_sources=count)
    assert not any(tmp_path.iterdir())
