"""Every estimator and loss on a device that is not the CPU.

Meta and fake tensors hold no values, and solvers branch on values. So the tensors here say that
they are on the meta device, keep real values out of sight, and refuse what CUDA refuses: to meet a
CPU tensor, and to become a NumPy array.
"""

import contextlib
import copy

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchdoa as td
from torchdoa.evaluation._scenes import Batch
from torchdoa.training import ChannelScenes, Loss, SourceScenes

aten, META = torch.ops.aten, torch.device("meta")
ESTIMATORS = [*td.ROOMS["solvers"], "RobustML", *td.ROOMS["baselines"]]
SOLVERS = [name for name in ESTIMATORS if issubclass(getattr(td, name), td.Solver)]
OPTIONS = {
    "GroupMCP": {"inner_iterations": 2},
    "ALICE": {"inner_iterations": 2},
    "ProximalGradient": {"penalty": td.penalties.L1(1.0)},
}
INDEXING = aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=META, **layout
        )
        remote.held = held
        return remote

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


def dispatch(func, args, kwargs):
    # CUDA takes scalars, indices and the source of a copy from the CPU.
    operands = (args[0], args[2:]) if func.overloadpacket in INDEXING else (args, kwargs)
    tensors = [t for t in tree_leaves(operands) if isinstance(t, torch.Tensor)]
    remote = any(isinstance(t, Remote) for t in tree_leaves((args, kwargs)))
    if remote and func is not aten.copy_.default and any(t.is_cpu and t.ndim for t in tensors):
        raise RuntimeError(f"{func} got tensors on two devices")
    if kwargs.get("device") is not None:
        remote, kwargs = kwargs["device"] == META, {**kwargs, "device": torch.device("cpu")}
    given = {id(t.held): t for t in tensors if isinstance(t, Remote)}
    args, kwargs = tree_map_only(Remote, lambda t: t.held, (args, kwargs))
    # Some operators conjugate lazily inside, which torch switches off at this depth.
    with torch._C._SetExcludeDispatchKeyGuard(torch.DispatchKey.Conjugate, False):
        result = func(*args, **kwargs)

    def wrap(held):
        if id(held) in given and func._schema.is_mutable:
            return given[id(held)]
        return Remote(held.resolve_conj().resolve_neg())

    return tree_map_only(torch.Tensor, wrap, result) if remote else result


class Operators(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Conversions(TorchFunctionMode):
    """What goes between Python and a tensor without passing the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        if func is torch.Tensor.numpy and kwargs.get("force"):
            return args[0].detach().cpu().numpy(force=True)
        if func is torch.Tensor.new_tensor:
            return torch.tensor(args[1], dtype=args[0].dtype).to(args[0].device)
        if func in (torch.tensor, torch.as_tensor) and not isinstance(args[0], Remote):
            return func(*args, **{**kwargs, "device": None}).to(kwargs.get("device"))
        return func(*args, **kwargs)


@contextlib.contextmanager
def stand_in():
    with pytest.MonkeyPatch.context() as patch, Operators(), Conversions():
        # Autocast knows real devices only.
        patch.setattr(torch, "autocast", lambda *_, **__: contextlib.nullcontext())
        yield META


NEEDS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
devices = pytest.mark.parametrize(
    "elsewhere",
    [
        pytest.param(stand_in, id="meta"),
        pytest.param(lambda: contextlib.nullcontext("cuda"), id="cuda", marks=NEEDS_GPU),
    ],
)


def assert_same_on_both(work, module, batch, elsewhere):
    """``work(module, batch)`` returns a list of tensors."""
    moved = copy.deepcopy(module)
    expected = work(module, batch)
    with elsewhere() as device:
        batch = Batch(*(None if field is None else field.to(device) for field in batch))
        found = work(moved.to(device), batch)
        assert not any(tensor.is_cpu for tensor in found)
        found = [tensor.detach().cpu() for tensor in found]
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3, equal_nan=True)


def training_step(scenes, loss):
    def work(solver, batch):
        ((count, batch),) = batch.by_count()
        estimate = solver(batch.data, count if scenes.known_count else None)
        value = loss(estimate, batch, solver.dictionary).mean()
        gradients = torch.autograd.grad(value, list(solver.parameters()), materialize_grads=True)
        return [value, estimate.angles, *gradients, *scenes.scores(estimate, batch).values()]

    return work


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(2),
        lambda x: x * torch.from_numpy(x.cpu().numpy()),
        lambda x: torch.ones(2)[x > 0],
        lambda x: x.numpy(),
    ],
)
def test_the_stand_in_catches_mistakes(mistake):
    with stand_in() as device:
        x = torch.ones(2, device=device)
        assert (x + x.new_ones(2)).tolist() == [2, 2]
        with pytest.raises((RuntimeError, TypeError), match=r"two devices|numpy"):
            mistake(x)


@pytest.mark.slow
@devices
@pytest.mark.parametrize("name", SOLVERS)
def test_a_training_step_stays_on_its_device(name, elsewhere):
    scenes = SourceScenes(array=td.ULA(5), separation=[25, 40], snr_db=15, known_count=False)
    array = td.CalibratedArray(scenes.array, learnable=["gains", "phases", "offsets", "coupling"])
    options = OPTIONS.get(name, {})
    if name == "SBLNet":
        solver = td.pretrained(array, max_sources=2).requires_grad_().double()
    else:
        solver = getattr(td, name)(array, iterations=2, learnable=True, backend="torch", **options)
    work = training_step(scenes, Loss(spectrum=1, coefficients=1, angles=1, array_fit=1))
    assert_same_on_both(work, solver, scenes.training_batch(0, 2, seed=0), elsewhere)


@devices
def test_the_other_losses_stay_on_their_device(elsewhere):
    scenes = SourceScenes(array=td.ULA(5), separation=[25, 40], snr_db=15)
    solver = td.FISTA(scenes.array, iterations=2, learnable=True, backend="torch")
    work = training_step(scenes, Loss(cross_entropy=1, count=1, rmspe=1, residual=1))
    assert_same_on_both(work, solver, scenes.training_batch(0, 2, seed=0), elsewhere)


@devices
def test_a_channel_trains_on_its_device(elsewhere):
    scenes = ChannelScenes(pilots=32, taps=40, profile=([0, 120], [0, -3]))
    solver = td.CEL0(scenes.dictionary(), iterations=2, learnable=True)
    work = training_step(scenes, Loss(coefficients=1))
    assert_same_on_both(work, solver, scenes.training_batch(0, 2, seed=0), elsewhere)


@pytest.mark.slow
@devices
@pytest.mark.parametrize("name", ESTIMATORS)
def test_inference_stays_on_its_device(name, elsewhere):
    scenes = SourceScenes(array=td.ULA(5), separation=[25, 40], snr_db=15)
    options = {"iterations": 2} if name in [*SOLVERS, "SBL"] else {}
    options |= OPTIONS.get(name, {})

    @torch.no_grad()
    def work(estimator, batch):
        covariance = td.Covariance(batch.data @ batch.data.mH / 8, snapshots=8)
        estimates = estimator(batch.data, 2), estimator(covariance)
        fields = [value for one in estimates for value in tree_leaves(one)]
        return [estimates[0].coefficients, *filter(torch.is_tensor, fields)]

    if name == "SBLNet":
        # On a device, its results are as wide as this whatever the count.
        estimator = td.pretrained(scenes.array, max_sources=2)
    else:
        estimator = getattr(td, name)(scenes.array, **options)
    assert_same_on_both(work, estimator, scenes.training_batch(0, 2, seed=0), elsewhere)
