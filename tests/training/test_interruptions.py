"""Runs that are stopped, repeated, or watched through a pipe."""

import os
import shlex
import signal
import subprocess
import sys

import pandas as pd
import pytest
import torch

import torchdoa as td
from torchdoa.training import SolverModule


class Crash(BaseException):
    pass


def weights(folder, name="checkpoints/last.ckpt"):
    return torch.cat([values.detach() for values in td.load(folder / name).parameters()])


def first_step(folder):
    """Return the step at which the latest attempt began."""
    return (
        pd.read_csv(max(folder.glob("logs/*/metrics.csv")))
        .dropna(subset="train/loss")["step"]
        .min()
    )


@pytest.fixture
def after_step(monkeypatch):
    """Have something happen once, after a step of the next run."""

    def arrange(step, event):
        events = [event]

        def hook(module, *_):
            if module.global_step == step and events:
                events.pop()()

        monkeypatch.setattr(SolverModule, "on_train_batch_end", hook)

    return arrange


@pytest.fixture
def crashed(train, after_step):
    def crash():
        raise Crash

    def run(step, folder, *overrides):
        after_step(step, crash)
        with pytest.raises(Crash):
            train(folder, *overrides)
        return folder

    return run


def terminate():
    os.kill(os.getpid(), signal.SIGTERM)


@pytest.mark.slow
def test_workers_resume_with_the_next_batch(finished, crashed, train, tmp_path):
    train(crashed(6, tmp_path, "data.workers=2"), "data.workers=2")
    assert torch.equal(weights(tmp_path), weights(finished))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before")
@pytest.mark.parametrize("workers", [0, 1])
def test_a_checkpoint_within_an_epoch_resumes_with_the_next_batch(
    workers, finished, crashed, train, tmp_path
):
    start = crashed(3, tmp_path / "first", "+trainer.val_check_interval=2")
    train(tmp_path / "run", f"resume={start}/checkpoints/best.ckpt", f"data.workers={workers}")
    assert pd.read_csv(tmp_path / "run/logs/version_0/metrics.csv")["train/loss"].count() == 10
    assert torch.equal(weights(tmp_path / "run"), weights(finished))


@pytest.mark.slow
def test_a_repeated_command_goes_on_from_its_own_checkpoint(finished, crashed, train, tmp_path):
    start, folder = crashed(5, tmp_path / "first"), tmp_path / "run"
    crashed(10, folder, f"resume={start}")
    train(folder, f"resume={start}")
    assert first_step(folder) == 8
    assert torch.equal(weights(folder), weights(finished))

    # Another starting point is another run, and the one that it replaces is kept.
    crashed(6, folder, f"resume={start}/checkpoints/best.ckpt")
    assert first_step(folder) == 4
    assert torch.equal(weights(folder, "replaced/last.ckpt"), weights(finished))


@pytest.mark.slow
def test_a_requeued_job_does_not_replace_its_own_run(crashed, train, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    crashed(10, tmp_path, "resume=false")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert first_step(train(tmp_path, "resume=false")) == 8
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    assert first_step(crashed(2, tmp_path, "resume=false")) == 0


@pytest.mark.slow
@pytest.mark.parametrize("sweep", [[], ["-m", "seed=0,1"]])
def test_sigterm_gives_143_and_the_way_to_resume(
    sweep, finished, train, after_step, tmp_path, capsys
):
    after_step(6, terminate)
    with pytest.raises(SystemExit) as stop:
        train(tmp_path, *sweep)
    assert stop.value.code == 143
    (line,) = capsys.readouterr().err.splitlines()
    assert shlex.split(line)[-1] == f"hydra.{'sweep' if sweep else 'run'}.dir={tmp_path}"
    assert not (tmp_path / "1").exists()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert torch.equal(weights(train(tmp_path / "0" if sweep else tmp_path)), weights(finished))


@pytest.mark.slow
def test_sigterm_is_left_to_a_launcher_that_handles_it(finished, train, after_step, tmp_path):
    # submitit passes over the signal in this way, and requeues the job on a later one.
    seen = []
    signal.signal(signal.SIGTERM, lambda number, _: seen.append(number))
    after_step(6, terminate)
    try:
        train(tmp_path)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    assert seen == [signal.SIGTERM]
    assert torch.equal(weights(tmp_path, "solver.pt"), weights(finished, "solver.pt"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words", "sign"),
    [
        ("train", ["solver.backend=torch", "data.batches=1", "trainer.max_epochs=999"], "epoch 1"),
        ("evaluate", ["study.solvers=MUSIC", f"study.values={list(range(999))}"], "run 1 of 999"),
    ],
)
def test_a_pipe_gets_progress_while_the_command_runs(name, words, sign, tmp_path):
    program = f"from torchdoa.training.commands import {name}; {name}()"
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONUNBUFFERED"}
    with subprocess.Popen(
        [sys.executable, "-c", program, *words, f"hydra.run.dir={tmp_path}"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment | {"OMP_NUM_THREADS": "1"},
    ) as process:
        assert any(line.startswith(sign) for line in process.stdout)
        process.terminate()
        assert "to resume" in process.communicate(timeout=120)[1]
    assert process.returncode == 143
