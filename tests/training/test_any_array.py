"""Scenes on any array, the posterior loss, and the runs that use them."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdoa as td
from torchdoa.evaluation import read_table
from torchdoa.training import AnyArrayScenes, trapezoid
from torchdoa.training._posterior import _pinball, _Truth, posterior_terms

SCENES = AnyArrayScenes(array=td.ULA(8), sensors=(3, 24), snapshots=(1, 300))
SMALL = ["solver.iterations=4", "~solver.backend", "data.sensors=[3,10]", "data.snapshots=[1,40]"]
TUNING = ["experiment=tune", "solver.iterations=10", "trainer.max_epochs=1", "array.sensors=5"]


@given(st.integers(0, 10**6))
def test_a_batch_depends_on_its_number_and_its_labels_are_in_order(number):
    first, again = (SCENES.training_batch(number, 12, 0) for _ in range(2))
    assert torch.equal(first.batch.data, again.batch.data)
    assert first.batch.data.isfinite().all()
    present = first.batch.angles.isfinite()
    assert torch.equal(present, present.int().sort(1, descending=True).values.bool())
    assert present.sum(1).max() <= first.max_sources <= first.mesh.identifiable
    spots = first.mesh.embedded(first.places)
    gaps = (spots[:, :, None] - spots[:, None]).norm(dim=3) + torch.eye(spots.shape[1])
    assert not (gaps < 0.2199).any()


def test_the_batches_have_every_kind_of_array_and_scene():
    parts = [SCENES.training_batch(number, 8, 0) for number in range(60)]
    counts = torch.cat([part.batch.angles.isfinite().sum(1) for part in parts])
    assert len({part.dictionary.array.positions.sum().item() for part in parts}) > 40
    assert {part.mesh.axes for part in parts} == {1, 2}
    assert {0, 1, 2, 3, 4, 5} <= set(counts.tolist())
    assert 1 in {part.batch.data.shape[2] for part in parts}


def test_without_faults_the_labels_explain_the_data():
    scenes, checked = (
        AnyArrayScenes(array=td.ULA(8), sensors=(8, 16), snapshots=(200, 200), rough=0),
        0,
    )
    for part in scenes.held_out("test", 150, 0):
        columns = part.dictionary.array.manifold().response(*part.places.nan_to_num().unbind(2))
        for data, steering, present in zip(
            part.batch.data, columns, part.batch.angles.isfinite(), strict=True
        ):
            if present.sum() < len(data) - 2:
                rest = torch.linalg.qr(steering[:, present], mode="complete").Q[:, present.sum() :]
                values = torch.linalg.svdvals(rest.mH @ data.to(rest.dtype)).square()
                # Marchenko and Pastur's edge, for 16 sensors and 200 snapshots, is 1.65.
                assert values[0] / values.mean() < 1.9
                checked += 1
    assert checked > 100


def test_scores_pair_the_sources_in_any_order():
    (part,) = AnyArrayScenes(array=td.ULA(8), vary_array=False, with_elevation=0).held_out(
        "test", 4, 0
    )
    nan = float("nan")
    truth = torch.tensor([[30, -10], [30, -10], [5, nan], [nan, nan]]).double()
    angles = torch.tensor([[-10.5, 31], [-10, 34], [5, 40], [nan, nan]])
    found = td.Estimate(angles, angles, angles.isfinite().sum(1), angles, angles[0])
    scores = SCENES.scores(found, part._replace(batch=part.batch._replace(angles=truth)))
    assert {name: values.tolist() for name, values in scores.items()} == {
        "correct": [1, 0, 0, 1],
        "count": [1, 1, 0, 1],
        "too_many": [0, 0, 1, 0],
    }


def test_of_two_copies_the_likelier_is_paired():
    truth = _Truth(td.SBLNet(td.ULA(8)).mesh, torch.tensor([[[10.0], [-40.0]]]))
    places = torch.tensor([[[10.0], [10.1], [-39.0], [60.0]]])
    sources, paired = truth.pairing(places, torch.tensor([[-2.0, 2, 0, 5]]))
    assert paired.tolist() == [[False, True, True, False]]
    assert sources[paired].tolist() == [0, 1]
    assert truth.intensity.sum() == pytest.approx(2)


def test_the_pinball_loss_is_least_at_the_quantile():
    values, bars = torch.linspace(0, 1, 1001), torch.linspace(0, 1, 101)
    assert bars[_pinball(values - bars[:, None], 0.93).mean(1).argmin()] == pytest.approx(0.93)


def test_trained_weights_have_the_lower_loss():
    part = SCENES.held_out("validation", 32, 0)[0]
    told = torch.zeros(len(part.places), dtype=torch.long)
    fresh, trained = (
        sum(
            posterior_terms(
                net.for_dictionary(part.dictionary), part.batch.data, part.places, told
            ).values()
        )
        for net in (td.SBLNet(td.ULA(8)), td.pretrained(td.ULA(8)))
    )
    assert trained.mean() < 0.8 * fresh.mean()


def test_the_trapezoid():
    optimizer, rates = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=1), []
    scheduler = trapezoid(optimizer, 8, rise=2, fall=0.5)
    for _ in range(9):
        rates.append(scheduler.get_last_lr()[0])
        optimizer.step()
        scheduler.step()
    assert rates == [0.5, 1, 1, 1, 1, 0.75, 0.5, 0.25, 0]


@pytest.mark.slow
def test_a_resumed_run_ends_where_an_unbroken_one_does(train, tmp_path):
    words = "experiment=any_array", "scheduler=constant", *SMALL
    train(tmp_path / "whole", *words, "trainer.max_epochs=2", "+compare.music=MUSIC")
    for epochs in (1, 2):
        train(tmp_path / "parts", *words, f"trainer.max_epochs={epochs}")
    whole, parts = (
        td.load(tmp_path / name / "checkpoints/last.ckpt") for name in ("whole", "parts")
    )
    torch.testing.assert_close(whole.state_dict(), parts.state_dict())
    assert set(read_table(tmp_path / "whole/results.csv").solver) == {
        "untrained",
        "trained",
        "music",
    }


@pytest.mark.slow
@pytest.mark.parametrize("data", ["wide", "doa", "file"])
def test_tuning_starts_from_the_shipped_weights(data, train, tmp_path):
    scene = td.simulate(
        td.ULA(5), np.linspace(-50, 50, 40)[:, None], snapshots=8, snr_db=15, seed=0
    )
    np.savez(tmp_path / "mine.npz", data=scene.data.numpy(), angles=scene.angles.numpy())
    path = [f"data.path={tmp_path / 'mine.npz'}"] * (data == "file")
    tuned = td.load(
        train(tmp_path / "run", *TUNING, "~solver.backend", f"data={data}", *path) / "solver.pt"
    )
    pairs = zip(tuned.parameters(), td.pretrained(td.ULA(5)).parameters(), strict=True)
    assert 0 < max((mine - theirs).abs().max() for mine, theirs in pairs) < 0.01
    assert (tuned(scene.data, 1).angles - scene.angles).abs().max() < 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["loss=posterior"], "needs solver=sbl_net"),
        (["data=any_array"], "need solver=sbl_net loss=posterior"),
        (["loss=posterior", "loss.angles=1"], "stands alone"),
        (["data=wide", "calibrate=true"], "no one calibration"),
        (["+compare.net=SBLNet"], "random weights"),
        (["data=any_array", "data.sensors=[2,8]"], "sensors"),
        (["data=any_array", "data.grid=[-60,60,1]"], "grid of its own"),
    ],
)
def test_refusals(words, cause, train, tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        train(tmp_path, *words)
    assert cause in f"{stop.value}{capsys.readouterr().err}"
