"""Folders that the first release left when it was stopped in its second epoch.

Beside each is the solver that the same command gave there without a break.
"""

import shutil
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

import torchdoa as td
from torchdoa import evaluation, training
from torchdoa.evaluation import construct

RUNS = Path(__file__).parents[1] / "fixtures" / "runs_v1"
COMMANDS = {
    "fista": ["experiment=unrolled_fista", "compare.fixed_16=null", "compare.fixed_500=null"],
    "calibration": ["experiment=calibration"],
}


@pytest.mark.parametrize("name", COMMANDS)
def test_the_same_command_ends_where_the_first_release_did(name, train, tmp_path, capsys):
    folder = shutil.copytree(RUNS / name, tmp_path / "run")
    for _ in range(2):
        train(folder, *COMMANDS[name])
        assert "Resuming" in capsys.readouterr().out
        ours, theirs = (td.load(path) for path in (folder / "solver.pt", RUNS / f"{name}.pt"))
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=1e-4)
    assert "fluctuating" not in OmegaConf.load(folder / "results.config.yaml").data


@pytest.mark.parametrize("change", ["data.fluctuating=true", "optimizer=sgd", "scheduler=step"])
def test_a_newer_key_on_the_command_line_is_never_ignored(change, train, tmp_path, capsys):
    with pytest.raises(SystemExit):
        train(shutil.copytree(RUNS / "fista", tmp_path / "run"), *COMMANDS["fista"], change)
    assert "holds a run that differs" in capsys.readouterr().err


def test_a_new_run_starts_from_an_old_one_and_can_be_repeated(train, tmp_path, capsys):
    for start in (RUNS / "fista", tmp_path):
        train(tmp_path, *COMMANDS["fista"], f"resume='{RUNS / 'fista'}'")
        assert f"Resuming from {start}" in capsys.readouterr().out


def test_studies_keep_their_first_names():
    assert training.MonteCarlo is evaluation.MonteCarlo
    scenes = {"_target_": "torchdoa.training.SourceScenes", "array": td.ULA(4)}
    node = {"_target_": "torchdoa.training.studies.Timing", "scenes": scenes, "solvers": "MUSIC"}
    assert type(construct(node, "study")).__module__.startswith("torchdoa.evaluation.studies")
