import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchdoa as td
from torchdoa.evaluation import read_table

ROOT = Path(__file__).parents[2]
SCRIPT = [ROOT / "train.py"]


def assert_same_run(folder, other, tolerance=0.0):
    for name in ("solver.pt", "checkpoints/last.ckpt"):
        states = [td.load(run / name).state_dict() for run in (folder, other)]
        torch.testing.assert_close(*states, rtol=0, atol=tolerance)


@pytest.mark.slow
def test_a_two_by_two_sweep_is_gathered(train, command, tmp_path, capsys):
    train(tmp_path, "-m", "solver=fista,cel0", "solver.iterations=2,4", "trainer.max_epochs=1")
    solvers = [td.load(tmp_path / f"{job}/solver.pt") for job in range(4)]
    expected = [("FISTA", 2), ("FISTA", 4), ("CEL0", 2), ("CEL0", 4)]
    assert sorted((type(s).__name__, s.iterations) for s in solvers) == sorted(expected)

    command("gather", tmp_path)
    table = pd.read_csv(tmp_path / "sweep.csv", float_precision="round_trip")
    for job, solver in enumerate(solvers):
        rows = table[table["job"] == job]
        assert set(rows["config.solver"]) == {type(solver).__name__.lower()}
        assert set(rows["config.solver.iterations"]) == {solver.iterations}
        assert list(rows["value"]) == list(read_table(tmp_path / f"{job}/results.csv")["value"])
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")

    (tmp_path / "3/results.csv").unlink()
    command("gather", tmp_path)
    assert "has no results" in capsys.readouterr().err
    assert set(pd.read_csv(tmp_path / "sweep.csv")["job"]) == {0, 1, 2}


@pytest.mark.slow
def test_a_failed_job_is_named_and_the_rest_still_run(train, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        train(tmp_path, "-m", "data.snapshots=0,4", "trainer.max_epochs=1")
    assert f"job {tmp_path / '0'} failed: snapshots" in capsys.readouterr().err
    assert (tmp_path / "1/solver.pt").exists()


@pytest.mark.slow
def test_the_joblib_launcher_gives_the_same_run(finished, train_apart, tmp_path):
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    assert train_apart(SCRIPT, tmp_path / "sweep", "-m", *launcher, "seed=0,1") == 0
    assert_same_run(tmp_path / "sweep/0", finished)
    assert (tmp_path / "sweep/1/results.csv").exists()


@pytest.mark.slow
def test_the_submitit_launcher_gives_the_same_run(finished, train_apart, tmp_path):
    assert train_apart(SCRIPT, tmp_path / "sweep", "-m", "hydra/launcher=submitit_local") == 0
    assert list((tmp_path / "sweep/.submitit").glob("*/*_result.pkl"))
    assert_same_run(tmp_path / "sweep/0", finished)


@pytest.fixture(scope="module")
def accumulated(train, tmp_path_factory):
    """One process that sums the gradients of the batches that two ranks would take."""
    options = "data.batches=8", "trainer.accumulate_grad_batches=2"
    return train(tmp_path_factory.mktemp("accumulated"), *options)


@pytest.mark.slow
@pytest.mark.parametrize("in_sweep", [False, True])
def test_two_ranks_equal_one_with_twice_the_batch(in_sweep, accumulated, train_apart, tmp_path):
    # In a sweep the ranks are spawned, and a worker of joblib is the hardest place for that.
    sweep = ["-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"] if in_sweep else []
    assert train_apart(SCRIPT, tmp_path / "run", *sweep, "trainer=ddp") == 0
    folder = tmp_path / "run" / ("0" if in_sweep else "")
    assert_same_run(folder, accumulated, 1e-4)
    # An odd number of validation scenes shows that none is dropped or counted twice.
    logs = [pd.read_csv(run / "logs/version_0/metrics.csv") for run in (folder, accumulated)]
    ours, theirs = (list(log["val/loss"].dropna()) for log in logs)
    assert ours == pytest.approx(theirs, rel=1e-3)
    assert os.listdir(tmp_path) == ["run"]


@pytest.fixture
def job(tmp_path):
    (tmp_path / "0/.hydra").mkdir(parents=True)
    (tmp_path / "0/.hydra/overrides.yaml").write_text("- seed=0")
    return Path(shutil.copy(ROOT / "tests/fixtures/results_v1.csv", tmp_path / "0/results.csv"))


def test_version_1_results_are_gathered_and_names_stay_text(job, command, tmp_path):
    job.write_text(job.read_text().replace("untrained", "=1+$\\x$[/b]"))
    command("gather", tmp_path)
    table = pd.read_csv(tmp_path / "sweep.csv", float_precision="round_trip")
    assert list(table["value"]) == list(pd.read_csv(job)["value"])
    assert table["solver"][0] == "'=1+$\\x$[/b]"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_text(path.read_text().replace("\n1,", "\n2,")), "newer"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not a table of torchdoa results"),
        (lambda path: path.unlink(), "no job"),
    ],
)
def test_gathering_refuses_bad_tables(damage, message, job, command, tmp_path, capsys):
    damage(job)
    with pytest.raises(SystemExit, match="2"):
        command("gather", tmp_path)
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_refused_sweep_does_not_relabel_earlier_results(train, command, tmp_path):
    train(tmp_path, "-m", "data.snr_db=-5,5", "trainer.max_epochs=1")
    with pytest.raises(SystemExit):
        train(tmp_path, "-m", "data.snr_db=7,8", "trainer.max_epochs=1")
    command("gather", tmp_path)
    assert set(pd.read_csv(tmp_path / "sweep.csv")["config.data.snr_db"]) == {-5, 5}
