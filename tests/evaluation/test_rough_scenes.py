import math

import pandas as pd
import pytest
import torch

import torchdoa as td
from torchdoa import metrics
from torchdoa.evaluation import MonteCarlo, SourceScenes, _gather, as_table, write_table
from torchdoa.evaluation._results import Row

LINE = td.ULA(8)


def draw(size=2000, **options):
    return SourceScenes(array=LINE, **options).held_out("test", size, seed=0)


def test_gaussian_sources_have_the_power_of_a_gamma_variable():
    assert draw().powers.std() < 1e-6
    assert float(draw(fluctuating=True).powers.std()) == pytest.approx(8**-0.5, rel=0.05)


def test_each_length_is_handed_over_without_its_padding():
    scenes = SourceScenes(array=LINE, snapshots=[2, 5], sources=[1, 2], snr_db=200)
    groups = list(scenes.held_out("test", 80, seed=0).take(slice(40)).by_count())
    assert {(k, group.data.shape[2]) for k, group in groups} == {
        (k, length) for k in (1, 2) for length in range(2, 6)
    }
    assert sum(len(group.data) for _, group in groups) == 40
    for _, group in groups:
        clean = LINE.steering(group.angles).cfloat() @ group.signals
        torch.testing.assert_close(group.data, clean, rtol=0, atol=1e-4)
        assert group.data[..., -1].all()
    lengths = {scenes.training_batch(number, 2, seed=0).data.shape[2] for number in range(30)}
    assert lengths == {2, 3, 4, 5}


def test_array_errors_are_new_in_every_scene():
    data = draw(angles=[0], snr_db=200, faults={"phase": 10}).data[..., 0]
    spread = (data[:, 1] / data[:, 0]).angle().rad2deg().std()
    assert float(spread) == pytest.approx(10 * math.sqrt(2), rel=0.05)


def test_noise_can_be_coloured_and_then_has_no_bound():
    batch = draw(power_db=-200, snr_db=0, faults={"noise_correlation": 0.9})
    row = (batch.data * batch.data[:, :1].conj()).mean((0, 2))
    torch.testing.assert_close(row.real, 0.9 ** torch.arange(8.0), rtol=0, atol=0.03)
    assert batch.bound is None


def test_sources_can_be_high_or_near():
    data = draw(1, angles=[30], snr_db=200, elevation=60).data[0, :, 0]
    assert float((data[1] / data[0]).angle()) == pytest.approx(math.pi / 4, abs=1e-4)
    data = draw(1, angles=[0], snr_db=200, distance=5).data[0, :, 0]
    extra_path = math.hypot(5, 1.75) - math.hypot(5, 0.25)
    assert float((data[3] / data[0]).angle()) == pytest.approx(2 * math.pi * extra_path, abs=1e-3)


def test_a_study_sweeps_one_fault(tmp_path):
    scenes = SourceScenes(array=LINE, snr_db=40, sources=1)
    options = {"parameter": "faults.phase", "values": [0, 20], "metrics": "rmse", "trials": 30}
    table = MonteCarlo(scenes=scenes, solvers="RootMUSIC", **options).run(tmp_path)
    clean, rough = table[table["solver"] == "RootMUSIC"]["value"]
    assert clean < 0.05 < 0.5 < rough
    with pytest.raises(ValueError, match="did you mean 'phase'"):
        SourceScenes(array=LINE, faults={"phases": 3})


def test_success_needs_the_count_and_the_angles():
    nan = math.nan
    found = [[10, 20, nan], [10, 20, 50], [10, 25, nan], [10, nan, nan], [nan] * 3, [1, nan, nan]]
    truth = [[20, 10]] * 4 + [[nan, nan]] * 2
    rates = [metrics.success_rate(*pair, tolerance=2) for pair in zip(found, truth, strict=True)]
    assert rates == [1, 0, 0, 0, 1, 0]
    assert float(metrics.success_rate(found, truth, tolerance=2)) == pytest.approx(1 / 3)


def test_a_sweep_is_drawn_against_its_key_with_a_curve_per_solver(tmp_path, monkeypatch):
    jobs = [(solver, depth) for solver in ("fista", "cel0") for depth in (16, 4, 8)]
    for number, (solver, depth) in enumerate(jobs):
        (tmp_path / f"{number}/.hydra").mkdir(parents=True)
        overrides = f"- solver={solver}\n- solver.iterations={depth}\n- seed=0"
        (tmp_path / f"{number}/.hydra/overrides.yaml").write_text(overrides)
        values = {"trained": len(solver) / depth, "MUSIC": 2.0}
        rows = [Row(name, "rmse", value, value, value, 1) for name, value in values.items()]
        write_table(as_table(rows), tmp_path / f"{number}/results.csv")
    figures = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda f, *_, **__: figures.append(f))
    _gather.gather(tmp_path)
    (ax,) = figures[0].axes
    assert ax.get_xlabel() == "solver.iterations"
    assert {line.get_label(): line.get_xydata().tolist() for line in ax.lines} == {
        "trained, solver=fista": [[4, 1.25], [8, 0.625], [16, 0.3125]],
        "trained, solver=cel0": [[4, 1], [8, 0.5], [16, 0.25]],
        "MUSIC": [[4, 2], [8, 2], [16, 2]],
    }
    assert len(pd.read_csv(tmp_path / "sweep.csv")) == 12
