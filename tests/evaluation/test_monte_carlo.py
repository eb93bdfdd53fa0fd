"""The Monte Carlo study: its scores, its search for lambda, and resuming."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchdoa as td
from torchdoa import metrics
from torchdoa.evaluation import MonteCarlo, SourceScenes, _monte_carlo
from torchdoa.evaluation._results import Row
from torchdoa.evaluation._trials import best_index

ARRAY = td.ULA(8)
SCENES = SourceScenes(array=ARRAY, angles=[10, 20], snapshots=10, snr_db=10, grid=[-30, 60, 1])
DICTIONARY = td.SteeringDictionary(ARRAY, np.arange(-30.0, 61))
LAMS = [0.1, 2.0, 6.0, 100.0]


@pytest.fixture(autouse=True)
def no_figure(monkeypatch):
    """Drawing takes longer than these studies, and the reproductions test it."""
    monkeypatch.setattr(_monte_carlo, "plot_results", lambda *_: None)


def run(folder, **options):
    return MonteCarlo(**{"scenes": SCENES, "trials": 20, "tuning_trials": 10} | options).run(folder)


def value(table, solver, metric):
    return table.query("solver == @solver and metric == @metric")["value"].item()


class Spy(nn.Module):
    """MUSIC that keeps the data it sees, and is interrupted on a chosen call."""

    def __init__(self, stop_at=None):
        super().__init__()
        self.music, self.seen, self._stop_at = td.MUSIC(ARRAY), [], stop_at

    def forward(self, data, count):
        if len(self.seen) == self._stop_at:
            raise KeyboardInterrupt
        self.seen.append(data)
        return self.music(data, count)


def test_scores_equal_the_public_metrics(tmp_path):
    wanted = ["rmse", "unresolved", "resolved_rmse"]
    scenes = replace(SCENES, snr_db=4)
    table = run(tmp_path, scenes=scenes, solvers="MUSIC", metrics=wanted, trials=60)
    batch = scenes.held_out("test", 60, 0)
    found = td.MUSIC(DICTIONARY)(batch.data, 2).angles
    kept = (metrics.matched_errors(found, batch.angles).abs() <= 2).all(1)
    assert 30 <= kept.sum() < 60
    expected = (
        metrics.rmse(found, batch.angles),
        metrics.outlier_rate(found, batch.angles, tolerance=2),
        metrics.rmse(found[kept], batch.angles[kept]),
    )
    assert [value(table, "MUSIC", name) for name in wanted] == pytest.approx(
        [*map(float, expected)], rel=1e-5
    )
    assert ((table["low"] <= table["value"]) & (table["value"] <= table["high"])).all()
    assert pd.read_csv(tmp_path / "results.csv")["value"].tolist() == pytest.approx(table["value"])


def test_an_rmse_of_a_resolved_minority_is_withheld(tmp_path):
    scenes = replace(SCENES, snr_db=-1)
    table = run(tmp_path, scenes=scenes, solvers="MUSIC", metrics=["resolved", "resolved_rmse"])
    assert 0 < value(table, "MUSIC", "resolved") < 0.5
    assert math.isnan(value(table, "MUSIC", "resolved_rmse"))


def test_the_bound_of_one_snapshot_is_the_one_that_maximum_likelihood_reaches(tmp_path):
    scenes = replace(SCENES, angles=[0, 5], snapshots=1, snr_db=50)
    table = run(tmp_path, scenes=scenes, solvers="estimate", metrics="rmse", trials=500)
    bound = value(table, "Cramer-Rao bound", "rmse")
    assert value(table, "estimate", "rmse") == pytest.approx(bound, rel=0.15)


def test_solvers_see_the_same_data(tmp_path):
    spies = {"first": Spy(), "second": Spy()}
    run(tmp_path, solvers=spies, parameter="snr_db", values=[0, 10])
    first, second = (torch.stack(spy.seen) for spy in spies.values())
    assert torch.equal(first, second)
    assert not torch.equal(*first)


def test_a_separation_moves_the_second_fixed_angle(tmp_path):
    spy, scenes = Spy(), replace(SCENES, snr_db=60)
    run(tmp_path, scenes=scenes, solvers={"spy": spy}, parameter="separation", values=[5, 30])
    found = [td.RootMUSIC(ARRAY)(data[0], 2).angles.round().tolist() for data in spy.seen]
    assert found == [[10, 15], [10, 40]]


@pytest.mark.parametrize("shared", [False, True])
def test_lambda_is_the_best_on_other_draws(tmp_path, shared):
    def error(lam, snr_db, split, size):
        batch = replace(SCENES, snr_db=snr_db).held_out(split, size, 0)
        found = td.FISTA(DICTIONARY, lam=lam, iterations=300)(batch.data, 2).angles
        return float(metrics.rmse(found, batch.angles))

    snrs, solver = [0, 40], {"kind": "FISTA", "lam": LAMS, "iterations": 300}
    options = {"parameter": "snr_db", "values": snrs, "metrics": "rmse", "shared_lam": shared}
    rows = run(tmp_path, solvers=solver, **options).query("solver == 'FISTA'")
    errors = np.array([[error(lam, snr, "validation", 10) for lam in LAMS] for snr in snrs])
    assert len(set(errors.argmin(1))) == 2
    best = [errors.prod(0).argmin()] * 2 if shared else errors.argmin(1)
    assert rows["lam"].tolist() == [LAMS[index] for index in best]
    reported = [error(LAMS[index], snr, "test", 20) for index, snr in zip(best, snrs, strict=True)]
    assert rows["value"].tolist() == pytest.approx(reported, rel=1e-4)
    searched = pd.read_csv(tmp_path / "search.csv")["value"]
    assert searched.tolist() == pytest.approx(errors.ravel(), rel=1e-4)


@pytest.mark.parametrize(
    ("metric", "values", "best"),
    [
        ("support", [[0.2, 1, 1, 1, 0]], 2),
        ("resolved_rmse", [[math.nan, 3, 2]], 2),
        ("tap_error", [[100, 110], [1, 0.1]], 1),
    ],
)
def test_choice_among_ties_gaps_and_scales(metric, values, best):
    assert best_index([[Row("a", metric, v, v, v, 1) for v in line] for line in values]) == best


def test_lambda_follows_the_snapshots(tmp_path):
    solver = {"kind": "FISTA", "lam": 2, "snapshot_exponent": 0.5, "iterations": 5}
    table = run(tmp_path, solvers=solver, parameter="snapshots", values=[4, 25], metrics="resolved")
    assert table["lam"].tolist() == [4, 10]


def test_an_interrupted_run_resumes_at_the_first_unfinished_point(tmp_path):
    sweep = {"parameter": "snr_db", "values": [0, 10, 20]}
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, solvers={"spy": Spy(stop_at=2)}, **sweep)
    assert set(pd.read_csv(tmp_path / "results.csv")["point"]) == {0, 10}
    resumed = run(tmp_path, solvers={"spy": (spy := Spy())}, **sweep)
    assert len(spy.seen) == 1
    pd.testing.assert_frame_equal(resumed, run(tmp_path / "new", solvers={"spy": Spy()}, **sweep))
    run(tmp_path, solvers={"spy": (spy := Spy())}, seed=1, **sweep)
    assert len(spy.seen) == 3


def test_a_stated_noise_power_reaches_the_dictionary(tmp_path):
    def error(noise_power):
        solver = {"kind": "FISTA", "dictionary": "covariance", "noise_power": noise_power}
        return value(run(tmp_path, solvers=solver | {"iterations": 200}), "FISTA", "rmse")

    assert error(0.1) < error(100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solvers": []}, "solvers is empty"),
        ({"solvers": {"kind": "FISTA", "lam": []}}, "empty list"),
        ({"solvers": {"kind": "FISTA", "noise_power": 1}}, "no key 'noise_power'"),
        ({"solvers": {"kind": "FISTA", "snapshot_exponent": "L"}}, "snapshot_exponent must"),
        ({"parameter": "snr", "values": [0]}, "did you mean 'snr_db'"),
        ({"parameter": "snr_db"}, "values is empty"),
        ({"parameter": "separation", "values": [-1]}, "each separation"),
        ({"metrics": ["seconds"]}, "each metric"),
        ({"trials": 0}, "trials must"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "out", **{"solvers": "MUSIC"} | options)
    assert not (tmp_path / "out").exists()
