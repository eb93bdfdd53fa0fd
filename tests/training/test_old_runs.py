"""Folders that the releases 0.1.0 (runs_v1) and 0.2.0 (runs_v2) left when stopped in epoch 2.

Beside each is the solver that the same command gave there without a break.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

import torchdoa as td
from torchdoa import evaluation, training
from torchdoa.evaluation import construct, read_table

RUNS = Path(__file__).parents[1] / "fixtures" / "runs_v1"
COMMANDS = {
    "fista": ["experiment=unrolled_fista", "compare.fixed_16=null", "compare.fixed_500=null"],
    "calibration": ["experiment=calibration"],
}
RUNS_V2 = RUNS.with_name("runs_v2")
COMMANDS_V2 = {
    # Beside fixed angles, data.sources has no effect, and a new run would refuse it.
    "fista": [
        *("calibrate=true", "optimizer=sgd", "scheduler=plateau", "monitor=resolved"),
        *("data.phase_error=10", "data.angles=[-20,15]", "data.sources=3"),
    ],
    "sbl": [
        *("experiment=unrolled_sbl", "solver.correction=2"),
        *("compare.SlidingL0=null", "compare.estimate=null"),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_the_same_command_ends_where_the_first_release_did(name, train, tmp_path, capsys):
    folder = shutil.copytree(RUNS / name, tmp_path / "run")
    for _ in range(2):
        train(folder, *COMMANDS[name])
        assert "Resuming" in capsys.readouterr().out
        ours, theirs = (td.load(path) for path in (folder / "solver.pt", RUNS / f"{name}.pt"))
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=1e-4)
    assert "fluctuating" not in OmegaConf.load(folder / "results.config.yaml").data


@pytest.mark.slow
@pytest.mark.parametrize("added", [[], ["callbacks=early_stopping"]], ids=["same", "stopping"])
@pytest.mark.parametrize("name", COMMANDS_V2)
def test_the_same_command_ends_where_the_second_release_did(name, added, train, tmp_path, capsys):
    folder = train(shutil.copytree(RUNS_V2 / name, tmp_path / "run"), *COMMANDS_V2[name], *added)
    said = capsys.readouterr()
    assert "Resuming" in said.out
    assert ("warning: data.sources has no effect" in said.err) == (name == "fista")
    assert list(pd.read_csv(folder / "logs/version_0/metrics.csv")["epoch"].unique()) == [1, 2]
    ours, theirs = (td.load(path) for path in (folder / "solver.pt", RUNS_V2 / f"{name}.pt"))
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=1e-4)
    if name == "sbl":
        tables = read_table(folder / "results.csv"), read_table(RUNS_V2 / "sbl.csv")
        pd.testing.assert_frame_equal(*tables, rtol=1e-2)


@pytest.mark.parametrize("file", ["best.ckpt", "last.ckpt"])
@pytest.mark.parametrize("name", COMMANDS_V2)
def test_a_checkpoint_of_the_second_release_opens_whole(name, file):
    path = RUNS_V2 / name / "checkpoints" / file
    stored, solver = torch.load(path, weights_only=True)["state_dict"], td.load(path)
    assert type(solver).__name__.lower() == name
    weights = {f"solver.{key}": values for key, values in solver.state_dict().items()}
    torch.testing.assert_close(weights, dict(stored), rtol=0, atol=0)


@pytest.mark.parametrize("change", ["data.fluctuating=true", "optimizer=sgd", "scheduler=step"])
def test_a_newer_key_on_the_command_line_is_never_ignored(change, train, tmp_path, capsys):
    with pytest.raises(SystemExit):
        train(shutil.copytree(RUNS / "fista", tmp_path / "run"), *COMMANDS["fista"], change)
    assert "holds a run that differs" in capsys.readouterr().err


@pytest.mark.slow
def test_a_new_run_starts_from_an_old_one_and_can_be_repeated(train, tmp_path, capsys):
    for start in (RUNS / "fista", tmp_path):
        train(tmp_path, *COMMANDS["fista"], f"resume='{RUNS / 'fista'}'")
        assert f"Resuming from {start}" in capsys.readouterr().out


def test_studies_keep_their_first_names():
    assert training.MonteCarlo is evaluation.MonteCarlo
    scenes = {"_target_": "torchdoa.training.SourceScenes", "array": td.ULA(4)}
    node = {"_target_": "torchdoa.training.studies.Timing", "scenes": scenes, "solvers": "MUSIC"}
    assert type(construct(node, "study")).__module__.startswith("torchdoa.evaluation.studies")
