"""A user's modules, in Python and through the commands."""

import math
import sys
from functools import partial

import lightning
import pytest
import torch
from torch import nn

import torchdoa as td
from torchdoa.evaluation import MonteCarlo, SourceScenes, read_table
from torchdoa.training import Loss, SceneDataModule, SolverModule

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers|logging interval|logger)")

SCENES = SourceScenes(array=td.ULA(8), sources=1, snr_db=30)
QUIET = "hydra/job_logging=none", "hydra/hydra_logging=none"

MINE = """
import torch
import torchdoa as td
from torch import nn

class Net(nn.Module):
    def __init__(self, array, hidden=4):
        super().__init__()
        self.array, self.hidden = array, hidden
        self.layers = nn.Sequential(
            nn.Linear(2 * array.sensors, hidden), nn.BatchNorm1d(hidden), nn.Dropout(0.2),
            nn.Linear(hidden, 2),
        )

    def forward(self, data):
        first_row = (data * data[:, :1].conj()).mean(2)
        return 30 * self.layers(torch.view_as_real(first_row).flatten(1))

class Lazy(nn.Module):
    def __init__(self, lam=0.1, iterations=3, tol=0.5):
        super().__init__()
        self.given = lam, iterations, tol
        self.layers = nn.Sequential(nn.LazyLinear(3), nn.BatchNorm1d(3))

    def forward(self, data):
        return self.layers(data.abs().mean(2))

class Unrolled(td.FISTA):
    pass
"""


class PhaseStep(nn.Module):
    """One source from the phase between neighbours, which is right once ``scale`` is 1."""

    def __init__(self, scale=0.7):
        super().__init__()
        self.scale, self.noise = nn.Parameter(torch.tensor(scale)), nn.Dropout(0.0)

    def forward(self, data):
        step = (data[:, 1:] * data[:, :-1].conj()).sum((1, 2)).angle() / math.pi
        return self.noise(self.scale * step.asin().rad2deg()[:, None])


class Answers(nn.Module):
    def __init__(self, answer):
        super().__init__()
        self.answer = answer

    def forward(self, data, scale=1.0, *, num_sources=None):
        return self.answer(data, scale, num_sources)


def scores(network, folder, scenes=SCENES):
    table = MonteCarlo(scenes=scenes, solvers={"net": network}, trials=50).run(folder)
    return table[table["solver"] == "net"].set_index("metric")["value"]


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A user's folder, which is the current one and not yet importable."""
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "conf/solver").mkdir(parents=True)
    (tmp_path / "conf/solver/net.yaml").write_text("_target_: mine.Net\nhidden: 6\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    yield tmp_path
    sys.modules.pop("mine", None)


@pytest.mark.slow
def test_a_module_of_angles_trains_with_lightnings_defaults(tmp_path):
    network = PhaseStep()
    module = SolverModule(network, SCENES, Loss(rmspe=1))
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, default_root_dir=tmp_path)
    trainer.fit(module, SceneDataModule(SCENES, batches=40, validation_size=8, test_size=1))
    assert network.scale.item() == pytest.approx(1, abs=0.01)
    assert scores(network, tmp_path)["resolved"] == 1
    stored = torch.load(trainer.checkpoint_callback.best_model_path, weights_only=True)
    assert stored["state_dict"]["solver.scale"] == network.scale


def test_scoring_switches_dropout_off_and_notices_an_edit(tmp_path):
    network = PhaseStep(1.0)
    network.noise.p = 0.9
    assert scores(network, tmp_path)["resolved"] == 1
    assert network.noise.training
    # Neither the weights nor the repr show this edit.
    network.forward = lambda data: torch.full((len(data), 1), 89.0)
    assert scores(network, tmp_path)["resolved"] == 0


def test_spare_guesses_earn_nothing(tmp_path):
    def everything(data, scale, count):
        assert scale == 1
        told.append(count)
        return torch.arange(-90.0, 90).expand(len(data), -1)

    told, uncounted = [], SourceScenes(array=SCENES.array, known_count=False)
    assert scores(Answers(everything), tmp_path)["resolved"] == 0
    found = scores(Answers(everything), tmp_path, uncounted)
    assert (found["resolved"], found["correct"], told) == (1, 0, [1, None])


@pytest.mark.parametrize("output", [torch.zeros(50), torch.zeros(50, 1).long(), (1, 2)])
def test_other_outputs_are_refused(output, tmp_path):
    with pytest.raises(ValueError, match=r"Answers must return an Estimate or real angles"):
        scores(Answers(lambda *_: output), tmp_path)


@pytest.mark.slow
def test_the_commands_take_a_target(project, train, command, monkeypatch):
    words = "--config-dir=conf", "solver=net", "loss=angles", "solver.backend=auto"
    words += ("solver.iterations=16",)
    whole = td.load(train(project / "whole", *words) / "solver.pt")
    assert (type(whole).__name__, whole.hidden, whole.array.sensors) == ("Net", 6, 8)

    # Initial weights, dropout and batch statistics are all the same after a break.
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):  # noqa: PT012
        patch.setattr(SolverModule, "on_train_batch_end", lambda m, *_: 1 / (m.global_step - 6))
        train(project / "cut", *words)
    resumed = td.load(train(project / "cut", *words) / "solver.pt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)

    del sys.modules["mine"]
    solvers = "+study.solvers={trained:whole/solver.pt,new:{_target_:mine.Net,hidden:3}}"
    study = "~study.solvers", solvers, "study.parameter=null", "study.trials=16", "imports=[mine]"
    command("evaluate", *QUIET, *study, "hydra.run.dir=study")
    ran, studied = (read_table(project / name / "results.csv") for name in ("whole", "study"))
    assert "new" in set(studied["solver"])
    assert list(studied.query("solver == 'trained'")["value"]) == pytest.approx(
        list(ran.query("solver == 'trained'")["value"])
    )


@pytest.mark.slow
def test_a_plain_module_keeps_its_defaults_and_sees_all_counts_at_once(project, train, capsys):
    (project / "conf/solver/lazy.yaml").write_text("_target_: mine.Lazy\ntol: 0\n")
    words = "--config-dir=conf", "solver=lazy", "solver.backend=auto", "solver.iterations=16"
    # Three scenes have a count to themselves in most batches, which BatchNorm cannot take.
    sizes = "data.sources=[1,3]", "data.batch_size=3", "trainer.max_epochs=1"
    folder = train(project / "run", *words, *sizes, "loss=rmspe", "~compare")
    assert td.load(folder / "solver.pt").given == (0.1, 16, 0)
    assert "solver.backend has no effect, because Lazy has" in capsys.readouterr().err


def test_a_count_under_another_name_is_pointed_out(tmp_path):
    network = PhaseStep()
    network.forward = lambda data, k=None: torch.zeros(len(data), 1)
    with pytest.warns(UserWarning, match="'k', call it num_sources"):
        scores(network, tmp_path)


@pytest.mark.slow
def test_a_subclass_of_a_solver_gets_the_shared_keys(project, train):
    folder = train(project / "run", "+solver._target_=mine.Unrolled", "trainer.max_epochs=1")
    solver = td.load(folder / "solver.pt")
    assert (type(solver).__name__, solver.iterations, solver.lam_ratio) == ("Unrolled", 3, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["+solver.hiden=3"], "did you mean 'hidden'"),
        (["solver.tol=0.1"], "has no key 'tol'"),
        (["solver._target_=mine.Nett"], "names nothing"),
        (["imports=[nine]"], "cannot be imported"),
        ([], "use loss=angles"),
        (["optimizer=sgd", "+optimizer.momentun=0"], "did you mean 'momentum'"),
        (["+optimizer.lr=0.1"], "set optimizer.learning_rate"),
    ],
)
def test_a_mistake_gets_one_line(words, message, project, train, capsys):
    plain = "solver.backend=auto", "solver.iterations=16"
    with pytest.raises(SystemExit, match="2"):
        train(project / "run", "--config-dir=conf", "solver=net", *plain, *words)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "state", "rate"),
    [
        (["optimizer=sgd", "scheduler=constant"], "momentum_buffer", 0.5),
        (["optimizer=adamw", "scheduler=step", "scheduler.step_size=2"], "exp_avg", 0.5 * 0.3**2),
        (["scheduler=plateau"], "exp_avg", 0.5),
        ([], "exp_avg", 0),
    ],
)
def test_the_optimiser_and_the_scheduler_are_groups(words, state, rate, train, tmp_path):
    train(tmp_path, *words, "optimizer.learning_rate=0.5", "trainer.max_epochs=1")
    (stored,) = torch.load(tmp_path / "checkpoints/last.ckpt")["optimizer_states"]
    assert state in stored["state"][0]
    assert stored["param_groups"][0]["lr"] == pytest.approx(rate)


def test_weights_have_their_own_rate_and_a_scheduler_gets_the_total():
    network = PhaseStep()
    module = SolverModule(
        network,
        SCENES,
        Loss(angles=1),
        weight_learning_rate=0.001,
        scheduler=lambda optimizer, total_steps: torch.optim.lr_scheduler.ConstantLR(
            optimizer, factor=1 / total_steps, total_iters=99
        ),
        optimizer=partial(torch.optim.Adam, betas=(0.0, 0.0)),
    )
    data = SceneDataModule(SCENES, batches=5, validation_size=1, test_size=1)
    lightning.Trainer(accelerator="cpu", max_epochs=1, barebones=True).fit(module, data)
    # Without averaging, each step of Adam is as long as its rate.
    assert network.scale.item() == pytest.approx(0.701, abs=1e-5)


@pytest.mark.slow
def test_training_starts_from_saved_weights(finished, train, tmp_path):
    start = f"initial_weights={finished / 'solver.pt'}"
    train(tmp_path, start, "calibrate=true", "optimizer.learning_rate=0", "trainer.max_epochs=1")
    ours, theirs = (td.load(folder / "solver.pt") for folder in (tmp_path, finished))
    assert torch.equal(ours.step.log_factors, theirs.step.log_factors)
