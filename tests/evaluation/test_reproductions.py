"""Every experiment of the papers at a tiny size, and what the studies of single scenes report."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from PIL import Image
from scipy.ndimage import minimum_filter

import torchdoa as td
from torchdoa.evaluation import read_table
from torchdoa.evaluation._config import construct
from torchdoa.evaluation.studies import LossSurfaces, PairLandscapes, Paths, Spectra, Timing
from torchdoa.training import ChannelScenes, SourceScenes, commands

DOCS = Path(__file__).resolve().parents[2] / "docs"
NAMES = sorted(
    path.stem
    for pattern in ("*20*.yaml", "frank_wolfe_*.yaml")
    for path in (commands.CONFIGS / "experiment").glob(pattern)
)
BOUND = "Cramer-Rao bound"
PAIR = {"array": td.UCA(7), "angles": [32, 62], "grid": [0, 358, 2]}
SCENES = SourceScenes(array=td.ULA(8), angles=[13.2, 28.6], snapshots=100, snr_db=0)


def settings(name):
    with initialize_config_dir(str(commands.CONFIGS), version_base="1.3"):
        config = compose("evaluate", [f"experiment={name}"])
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)["study"]


def tiny(study):
    for key in {"trials", "tuning_trials"} & set(study):
        study[key] = 2
    for key in {"values", "second_angles"} & set(study):
        study[key] = study[key][-2:]
    for spec in study.get("solvers", {}).values():
        if isinstance(spec, dict):
            spec["iterations"] = 3
            if isinstance(spec.get("lam"), list):
                spec["lam"] = spec["lam"][:2]
    return study


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_experiment_runs_at_a_tiny_size(name, tmp_path):
    study = tiny(settings(name))
    table = construct(study, "study").run(tmp_path)
    written = read_table(tmp_path / "results.csv")
    np.testing.assert_allclose(written["value"], table["value"])
    assert np.isfinite(written.query("metric != 'resolved_rmse'")["value"]).all()
    assert not ((written["low"] > written["value"]) | (written["value"] > written["high"])).any()
    assert set(written["solver"]) >= set(study.get("solvers", ["l0", "CEL0"]))
    if "values" in study:
        assert set(written["point"]) == set(study["values"])
        assert (BOUND in set(written["solver"])) == (study["metrics"] != ["support"])
    if "solvers" in study and name != "chinatto2015_channel":
        assert "td.estimate" in set(written["solver"])
    with Image.open(tmp_path / "results.png") as image:
        assert np.asarray(image.convert("L")).std() > 10


def test_the_docs_show_every_experiment():
    shown = re.findall(r"\(figures/(\w+)\.png\)", (DOCS / "reproductions.md").read_text())
    assert sorted(shown) == NAMES
    assert all((DOCS / "figures" / f"{name}.png").exists() for name in NAMES)
    assert "soubies2021_snr" in NAMES


@pytest.mark.slow
def test_a_sweep_from_the_command_line_refreshes_the_figures(tmp_path, monkeypatch):
    arguments = ["experiment=soubies2021_snr", "study.values=[30]", "study.trials=5"]
    arguments += ["study.solvers.GroupMCP.lam=2.3", "study.tuning_trials=1"]
    monkeypatch.setattr(sys, "argv", ["evaluate", "-m", *arguments, f"hydra.sweep.dir={tmp_path}"])
    commands.evaluate()
    row = read_table(tmp_path / "0" / "results.csv").set_index("solver").loc["GroupMCP"]
    assert (row["value"], row["lam"]) == pytest.approx((1, 115))
    refresh = runpy.run_path(str(DOCS / "figures" / "refresh.py"))["refresh"]
    (figure,) = refresh(tmp_path, tmp_path)
    assert figure.name == "soubies2021_snr.png"
    assert figure.stat().st_size < (tmp_path / "0" / "results.png").stat().st_size


@pytest.mark.slow
def test_local_minima_are_those_of_the_tabulated_surfaces(tmp_path):
    study = LossSurfaces(**PAIR, lam=9.5, second_angles=[47, 52, 62])
    summary = study.run(tmp_path).set_index(["solver", "point", "metric"])["value"]
    surfaces = pd.read_csv(tmp_path / "surfaces.csv").groupby(["penalty", "second_angle"])
    assert len(surfaces) == 6
    for key, rows in surfaces:
        heights = rows["objective"].to_numpy().reshape(81, 81)
        assert summary[*key, "minima"] == (heights == minimum_filter(heights, 3)).sum()
        assert 0 <= heights.min() - summary[*key, "least"] + 1e-9 < 0.1


def test_paths_end_at_the_solvers_result(tmp_path):
    solver = {"kind": "IHT", "lam": 0.3, "iterations": 30, "dictionary": "covariance"}
    Paths(**PAIR, solvers=solver | {"noise_power": 0}).run(tmp_path)
    last = pd.read_csv(tmp_path / "paths.csv").query("iteration == 30")
    steering = PAIR["array"].steering(np.array([32.0, 62.0]))
    model = td.CovarianceDictionary(PAIR["array"], np.arange(0.0, 360, 2), noise_power=0)
    found = td.IHT(model, lam=0.3, iterations=30)(td.Covariance(steering @ steering.mH))
    assert len(last) > 2
    np.testing.assert_allclose(last["angle"], found.grid[found.spectrum > 0])
    np.testing.assert_allclose(last["power"], found.spectrum[found.spectrum > 0], rtol=1e-6)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_alice_goes_on_when_its_first_hard_threshold_removes_every_atom(backend):
    array = PAIR["array"]
    model = td.CovarianceDictionary(array, np.arange(0, 360, 0.5), noise_power=0)
    steering = array.steering(np.array([32.0, 67.0]))
    data, options = td.Covariance(steering @ steering.mH), {"lam": 1.2, "backend": backend}
    first = td.ALICE(model, iterations=1, **options)(data)
    assert (first.count, first.converged) == (0, False)
    assert td.ALICE(model, iterations=1, **options | {"lam": 1000})(data).converged
    if backend == "fused":
        assert td.ALICE(model, **options)(data).angles.tolist() == pytest.approx([32, 67], abs=1)


def test_spectra_are_those_of_the_first_test_draws(tmp_path):
    solver = {"kind": "FISTA", "lam": [1000, 15]}
    Spectra(scenes=SCENES, solvers=solver, draws=2, tuning_trials=3).run(tmp_path)
    expected = td.FISTA(SCENES.array, lam=15)(SCENES.held_out("test", 2, 0).data).spectrum
    written = pd.read_csv(tmp_path / "spectra.csv")["power"]
    np.testing.assert_allclose(written, expected.flatten(), atol=1e-4)


def test_cvxpy_is_timed_on_the_problem_of_aspg(tmp_path):
    solvers = {"cvxpy": "cvxpy", "exact": {"kind": "ASPG", "smoothing": "none", "tol": 1e-9}}
    errors = Timing(scenes=SCENES, solvers=solvers, trials=3).run(tmp_path).query("metric=='rmse'")
    assert errors["value"].iloc[0] == pytest.approx(errors["value"].iloc[1], abs=2e-3)


def test_timing_goes_on_without_cvxpy(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.warns(UserWarning, match="install cvxpy"):
        table = Timing(scenes=SCENES, solvers=["cvxpy", "MUSIC"], trials=2).run(tmp_path)
    assert set(table["solver"]) == {"MUSIC", BOUND}


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (Paths(**PAIR, solvers="MUSIC"), "no iterations to trace"),
        (PairLandscapes(**PAIR, lam=1, view=[400, 500]), "grid points in view"),
        (LossSurfaces(**PAIR, lam=1, second_angles=[]), "second_angles"),
        (LossSurfaces(**PAIR, lam=1, second_angles=[40], coefficients=[1, 1]), "coefficients"),
        (Spectra(scenes=ChannelScenes(), solvers="ISTA"), "needs an array"),
        (Spectra(scenes=SCENES, solvers="MUSIC", view=[3, 1]), "view must be"),
        (Timing(scenes=ChannelScenes(), solvers="ISTA"), "needs an array"),
    ],
)
def test_bad_settings(study, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        study.run(tmp_path)
