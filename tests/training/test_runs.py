import math
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchdoa as td
from torchdoa.cli import main
from torchdoa.evaluation import read_table

FIXTURES = Path(__file__).parents[1] / "fixtures"


def weights(folder, name="checkpoints/last.ckpt"):
    return torch.cat([values.detach() for values in td.load(folder / name).parameters()])


def score(folder, solver, metric):
    return read_table(folder / "results.csv").set_index(["solver", "metric"]).value[solver, metric]


def test_a_run_leaves_its_files(finished):
    for name in ("solver.pt", "checkpoints/best.ckpt", "checkpoints/last.ckpt"):
        assert torch.load(finished / name, weights_only=True)["torchdoa"]["kind"] == "FISTA"
    for name in ("results.png", "schedules.png"):
        assert (finished / name).read_bytes().startswith(b"\x89PNG")
    log = pd.read_csv(finished / "logs/version_0/metrics.csv")
    assert (log["train/loss"].count(), log["val/resolved"].count()) == (12, 3)


@pytest.mark.slow
def test_the_saved_solver_is_that_of_the_best_epoch(train, tmp_path):
    # At this rate the validation loss is erratic, and the last epoch is not the best.
    folder = train(tmp_path, "optimizer.learning_rate=1", "trainer.max_epochs=6", "monitor=rmse")
    log = pd.read_csv(folder / "logs/version_0/metrics.csv").dropna(subset="val/rmse")
    best = torch.load(folder / "checkpoints/best.ckpt", weights_only=True)
    assert best["epoch"] == log["epoch"][log["val/rmse"].idxmin()] < 5
    assert torch.equal(weights(folder, "solver.pt"), weights(folder, "checkpoints/best.ckpt"))
    assert torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["epoch"] == 5

    # Lightning alone would forget the best epoch of a folder that has moved.
    moved = Path(shutil.move(folder, tmp_path.with_name(tmp_path.name + "-moved")))
    before = weights(moved, "solver.pt")
    train(moved, "optimizer.learning_rate=1", "trainer.max_epochs=6", "monitor=rmse")
    assert torch.equal(weights(moved, "solver.pt"), before)


def test_the_estimate_command_takes_the_saved_solver(finished, tmp_path, capsys):
    scene = td.simulate(td.ULA(8), [24], snapshots=10, snr_db=30, seed=0)
    np.save(tmp_path / "capture.npy", scene.data.numpy())
    words = ["estimate", tmp_path / "capture.npy", "--solver", finished / "solver.pt"]
    assert main([*map(str, words), "--sources", "1"]) == 0
    expected = float(td.load(finished / "solver.pt")(scene.data, 1).angles)
    assert expected == pytest.approx(24, abs=1)
    numbers = [word for word in capsys.readouterr().out.split() if word[:2] in ("23", "24")]
    assert float(numbers[0]) == pytest.approx(expected, abs=0.06)


@pytest.mark.slow
def test_the_seed_alone_decides_the_result(finished, train, tmp_path):
    again = train(tmp_path / "again", "data.workers=1", "trainer.enable_progress_bar=true")
    assert torch.equal(weights(again), weights(finished))
    assert (again / "results.csv").read_text() == (finished / "results.csv").read_text()
    assert not torch.equal(weights(train(tmp_path / "other", "seed=1")), weights(finished))


KILLED = """
import os, signal
from torchdoa.training import SolverModule, commands

def die(self, *_):
    if self.global_step == 6:
        os.kill(os.getpid(), signal.SIGKILL)

SolverModule.on_train_batch_end = die
commands.train()
"""


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(finished, train, train_apart, tmp_path):
    folder = tmp_path / "run"
    assert train_apart(["-c", KILLED], folder) == -signal.SIGKILL
    assert not (folder / "solver.pt").exists()
    assert not torch.equal(weights(folder), weights(finished))
    train(folder)
    assert pd.read_csv(folder / "logs/version_1/metrics.csv")["step"].min() == 4
    assert torch.equal(weights(folder), weights(finished))
    assert torch.equal(weights(folder, "solver.pt"), weights(finished, "solver.pt"))


@pytest.mark.slow
def test_a_version_1_checkpoint_resumes(train, tmp_path):
    start = FIXTURES / "checkpoint_v1.ckpt"
    train(tmp_path, f"resume='{start}'", "solver.iterations=4", "trainer.max_epochs=3")
    assert pd.read_csv(tmp_path / "logs/version_0/metrics.csv")["step"].min() == 8
    assert 0 < (weights(tmp_path) - weights(FIXTURES, start.name)).abs().max() < 0.1


@pytest.mark.slow
def test_another_run_in_the_folder_is_replaced_on_request_only(finished, train, tmp_path, capsys):
    folder = Path(shutil.copytree(finished, tmp_path / "run"))
    for resume in ("true", finished):
        with pytest.raises(SystemExit):
            train(folder, "seed=1", f"resume={resume}")
        assert "differs in seed" in capsys.readouterr().err
        assert torch.equal(weights(folder), weights(finished))
    train(folder, "seed=1", "resume=false")
    assert not torch.equal(weights(folder), weights(finished))


@pytest.mark.slow
def test_a_labelled_file_trains(train, tmp_path):
    angles = torch.linspace(-50, 20, 60)[:, None] + torch.tensor([0, 30])
    powers = torch.ones(60, 2)
    powers[::3, 0] = 0
    data = td.simulate(td.ULA(8), angles, powers=powers, snapshots=6, snr_db=20, seed=0).data
    np.savez(tmp_path / "mine.npz", data=data, angles=angles.masked_fill(powers == 0, math.nan))
    options = "data=file", f"data.path={tmp_path / 'mine.npz'}", "logger=tensorboard"
    folder = train(tmp_path / "run", *options)
    assert weights(folder).any()
    assert score(folder, "trained", "resolved") > 0.8
    assert set(read_table(folder / "results.csv")["trials"]) == {6}
    assert list(folder.glob("logs/*/events.out.tfevents.*"))


@pytest.mark.slow
def test_calibration_comes_close_to_the_true_array(train, tmp_path):
    sizes = "data.batch_size=32", "data.batches=50", "data.test_size=100", "data.snr_db=15"
    train(tmp_path, "experiment=calibration", "trainer.log_every_n_steps=50", *sizes)
    true = score(tmp_path, "true_array", "rmse")
    assert score(tmp_path, "trained", "rmse") < 1.5 * true < score(tmp_path, "untrained", "rmse")


@pytest.mark.slow
def test_the_unrolling_experiment_searches_lambda(train, tmp_path):
    train(tmp_path, "experiment=unrolled_fista", "compare.fixed_500.iterations=20")
    assert score(tmp_path, "fixed_16", "resolved") > 0.3
    assert len(set(read_table(tmp_path / "results.csv")["solver"])) == 5


@pytest.mark.slow
def test_the_channel_experiment_lowers_the_tap_error(train, tmp_path):
    small = "data.pilots=64", "data.taps=60", "data.profile=[[0,120,400],[0,-3,-6]]"
    train(tmp_path, "experiment=unrolled_channel", "compare.fixed_500=null", *small)
    errors = [score(tmp_path, name, "tap_error") for name in ("trained", "untrained")]
    assert score(tmp_path, "Cramer-Rao bound", "tap_error") < errors[0] < 0.9 * errors[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("solver.iteratons=4", "iteratons"),
        ("+solver.iteratons=4", "did you mean 'iterations'"),
        ("+data.snr=4", "did you mean 'snr_db'"),
        ("+trainer.max_epoch=4", "did you mean 'max_epochs'"),
        ("+sead=4", "did you mean 'seed'"),
        ("solver=fsta", "fsta"),
        ("data=file", "path"),
        ("data.snr_db=[9,3]", "[least, most]"),
        ("monitor=accuracy", "monitor"),
        ("solver.learnable=false", "nothing to train"),
        ("solver.lam_ratio=2", "lam_ratio"),
        ("trainer.accelerator=gpuu", "gpuu"),
        ("trainer.devices=0", "devices"),
        ("trainer.accumulate_grad_batches=0", "accumulate_grad_batches"),
        ("+trainer.max_time=10", "trainer's settings"),
        ("trainer.max_epochs=many", "max_epochs"),
        ("resume=nowhere.ckpt", "no such file"),
        (f"resume='{FIXTURES / 'solver_v1.pt'}'", "is a saved solver"),
        (f"resume='{FIXTURES / 'checkpoint_v1.ckpt'}'", "another solver"),
    ],
)
def test_a_mistake_gets_one_line(override, message, train, tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        train(tmp_path, override)
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2
    assert message in line


def test_the_gpu_needs_one_key(train, tmp_path, capsys):
    if torch.cuda.is_available() or torch.backends.mps.is_available():
        pytest.skip("there is a GPU")
    with pytest.raises(SystemExit):
        train(tmp_path, "trainer.accelerator=gpu")
    assert "gpu" in capsys.readouterr().err


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_a_gpu_run_equals_the_cpu_run(finished, train, tmp_path):
    train(tmp_path, "trainer.accelerator=gpu")
    torch.testing.assert_close(weights(tmp_path), weights(finished), rtol=0, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("optimizer.learning_rate=0.5", "restores its own optimizer"),
        ("array.spacing=0.3", "another solver or array"),
        ("data.snr_db=-5", "raise trainer.max_epochs"),
    ],
)
def test_resuming_never_ignores_a_setting(change, message, finished, train, tmp_path, capsys):
    with pytest.raises(SystemExit):
        train(tmp_path, f"resume={finished}", change)
    assert message in capsys.readouterr().err


def test_a_replacement_that_fails_to_start_loses_nothing(finished, train, tmp_path):
    folder = Path(shutil.copytree(finished, tmp_path / "run"))
    with pytest.raises(SystemExit):
        train(folder, "resume=false", "+trainer.val_check_interval=500")
    assert torch.equal(weights(folder, "replaced/last.ckpt"), weights(finished))


@pytest.mark.parametrize("swept", [False, True])
def test_an_evaluation_refuses_to_overwrite_or_ignore(swept, finished, command, tmp_path, capsys):
    words = [f"hydra.run.dir={tmp_path}", "data.snr_db=5"]
    if not swept:
        words = [f"hydra.run.dir={shutil.copytree(finished, tmp_path / 'run')}"]
    with pytest.raises(SystemExit):
        command("evaluate", "hydra/job_logging=none", "hydra/hydra_logging=none", *words)
    assert ("study.values" if swept else "holds a training run") in capsys.readouterr().err
