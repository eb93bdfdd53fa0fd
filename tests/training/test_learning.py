"""Each solver, as its file in conf/solver configures it."""

import inspect

import hydra
import lightning
import pytest
import torch
from omegaconf import OmegaConf

import torchdoa as td
from torchdoa.evaluation._contenders import build
from torchdoa.training import Loss, SceneDataModule, SolverModule, SourceScenes
from torchdoa.training._network import _own_keys
from torchdoa.training._probes import probed
from torchdoa.training.commands import CONFIGS

FILES = sorted(path.stem for path in (CONFIGS / "solver").glob("*.yaml"))
# That one has no schedules and no fixed form, and has tests of its own.
NAMES = [name for name in FILES if name != "sbl_net"]
SCENES = SourceScenes(array=td.ULA(8), grid=[-70, 70, 2])
# The sliding solvers have something to learn where their defaults pass over weak sources.
UNEQUAL = SourceScenes(
    array=td.ULA(8), grid=[-70, 70, 2], snr_db=40, power_db=[-35, 0], known_count=False
)
LOSS = Loss(spectrum=1)


@pytest.fixture(scope="module")
def configs():
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return {name: hydra.compose("train", [f"solver={name}"]) for name in FILES}


@pytest.fixture(scope="module")
def specs(configs):
    # Other tests hold the kernels to the torch path.
    chosen = {name: OmegaConf.to_container(config.solver) for name, config in configs.items()}
    return {name: _own_keys(spec) | {"backend": "torch"} for name, spec in chosen.items()}


def scenes_for(name):
    return UNEQUAL if name.startswith("sliding") else SCENES


def mean_loss(solver, scenes, batch):
    estimate = solver(batch.data, 2 if scenes.known_count else None)
    return LOSS(estimate, batch, solver.dictionary).mean()


@pytest.mark.slow
def test_every_solver_has_a_file(specs):
    kinds = [getattr(td, name) for name in td.ROOMS["solvers"] + td.ROOMS["baselines"]]
    layered = {kind.__name__ for kind in kinds if "learnable" in inspect.signature(kind).parameters}
    assert {spec["kind"] for spec in specs.values()} == layered | {"SBLNet"}


@pytest.mark.parametrize("name", NAMES)
def test_the_untrained_network_is_the_fixed_solver(name, specs):
    data = SCENES.training_batch(0, 4, seed=0).data.to(torch.complex128)
    net, fixed = (build(specs[name] | {"learnable": flag}, SCENES) for flag in (True, False))
    assert not list(fixed.parameters())
    ours, theirs = net(data), fixed(data)
    assert theirs.count.all()
    for field in ("angles", "spectrum", "objective"):
        torch.testing.assert_close(getattr(ours, field), getattr(theirs, field), equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_every_schedule_gets_a_gradient_and_changes_the_result(name, specs):
    scenes = scenes_for(name)
    net, batch = build(specs[name], scenes), scenes.training_batch(0, 8, seed=0)
    batch.data[0] = 0
    before = mean_loss(net, scenes, batch)
    before.backward()
    for schedule, values in net.named_parameters():
        assert values.grad.isfinite().all(), schedule
        assert values.grad.abs().max() > 1e-7, schedule
        with torch.no_grad():
            # A test on the count has to move far before a decision flips.
            values += 12 if name == "sliding_l0" else -0.3
            assert abs(mean_loss(net, scenes, batch) - before) > 1e-6, schedule
            values.zero_()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(barebones|LeafSpec|many workers)")
@pytest.mark.parametrize("name", NAMES)
def test_a_short_run_lowers_the_validation_loss(name, specs, configs):
    scenes, probes = scenes_for(name), configs[name].optimizer.probes
    net = build(specs[name] | ({"backend": "auto"} if probes else {}), scenes)
    module = SolverModule(net, scenes, LOSS, probes=probes, learning_rate=0.05)
    data = SceneDataModule(
        scenes, batch_size=32, batches=50 if probes else 10, validation_size=256, test_size=1
    )
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, barebones=True)
    with torch.no_grad():
        before = mean_loss(net, scenes, data.validation)
    trainer.fit(module, data)
    with torch.no_grad():
        assert mean_loss(net, scenes, data.validation) < 0.99 * before


def test_probes_average_to_the_gradient_and_leave_the_parameters_alone():
    net = td.FISTA(td.CalibratedArray(td.ULA(2), learnable=["gains"]), iterations=1, learnable=True)
    before = [values.detach().clone() for values in net.parameters()]

    def loss():
        return (net.step.log_factors - 1).square().sum() + 10 * net.dictionary.array.gains[0]

    exact = torch.autograd.grad(loss(), list(net.parameters()), materialize_grads=True)
    found = torch.autograd.grad(probed(net, loss, 1000, seed=0), list(net.parameters()))
    # The gains' probes are ten times shorter, and their gradient ten times noisier.
    for ours, theirs in zip(found, exact, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=2.5 if len(ours) == 2 else 0.25)
    assert all(map(torch.equal, before, net.parameters()))


def test_lam_ratio_is_a_share_of_the_lambda_that_empties_the_solution():
    data, array = SCENES.training_batch(0, 1, seed=0).data[0], SCENES.array
    solver = td.FISTA(array, lam_ratio=0.3, iterations=20, backend="torch")
    largest = (array.steering(solver.dictionary.grid).mH.cfloat() @ data).norm(dim=1).max() / 8**0.5
    same = td.FISTA(array, lam=0.3 * float(largest), lam_ratio=0.9, iterations=20, backend="torch")
    torch.testing.assert_close(solver(data).spectrum, same(data).spectrum)
