import math
from dataclasses import replace
from types import SimpleNamespace

import lightning
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdoa as td
from torchdoa.evaluation._scenes import Batch
from torchdoa.training import LabelledScenes, Loss, SceneDataModule, SourceScenes

ARRAY = td.ULA(8)


@given(seed=st.integers(0, 2**40), most=st.integers(1, 4), on_grid=st.booleans())
def test_scenes_keep_to_their_ranges(seed, most, on_grid):
    scenes = SourceScenes(
        array=ARRAY, sources=[1, most], sector=[-40, 50], separation=[5, 20], on_grid=on_grid
    )
    groups = dict(scenes.training_batch(0, 128, seed).by_count())
    assert list(groups) == list(range(1, most + 1))
    for batch in groups.values():
        gaps, slack = batch.angles.diff(), 1 if on_grid else 1e-4
        assert ((batch.angles >= -40) & (batch.angles <= 50)).all()
        assert ((gaps >= 5 - slack) & (gaps <= 20 + slack)).all()
        assert torch.equal(batch.angles, batch.angles.round()) == on_grid


def test_the_labels_explain_the_data_down_to_the_noise():
    scenes = SourceScenes(array=ARRAY, snr_db=10, correlation=0.8, gain_error=0.2, phase_error=20)
    batch = scenes.training_batch(0, 1000, seed=0)
    noise = batch.data - scenes.actual_array.steering(batch.angles) @ batch.signals
    assert float(noise.abs().square().mean()) == pytest.approx(0.1, rel=0.03)
    product = batch.signals[:, 0] * batch.signals[:, 1].conj()
    assert float(product.mean().abs()) == pytest.approx(0.8, abs=0.04)


def test_ranks_epochs_and_splits_share_no_scene():
    sizes = {"batch_size": 4, "batches": 3, "validation_size": 5, "test_size": 5}
    data = SceneDataModule(SourceScenes(array=ARRAY), **sizes)
    loop = lightning.Trainer(barebones=True).fit_loop
    seen = [data.validation.data, data.test.data]
    for epoch, rank in np.ndindex(2, 2):
        place = {"current_epoch": epoch, "global_rank": rank, "world_size": 2}
        data.trainer = SimpleNamespace(fit_loop=loop, **place)
        seen += [batch.data for batch in data.train_dataloader()]
    assert len(torch.cat(seen)[:, 0, 0].real.unique()) == 10 + 4 * 3 * 4


def saved(tmp_path, **changes):
    arrays = {"data": np.ones((20, 8, 2), complex), "angles": np.arange(20.0)} | changes
    np.savez(tmp_path / "set.npz", **{k: v for k, v in arrays.items() if v is not None})
    return LabelledScenes(array=ARRAY, path=tmp_path / "set.npz")


def test_a_pass_over_a_file_takes_each_training_example_once(tmp_path):
    scenes = saved(tmp_path)
    batches = [scenes.training_batch(number, 4, seed=3) for number in range(4)]
    batches += [scenes.held_out(split, 100, seed=5) for split in ("validation", "test")]
    assert sorted(torch.cat([batch.angles for batch in batches])[:, 0].tolist()) == list(range(20))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"angles": None}, "named data and angles"),
        ({"data": np.ones((20, 2, 8), complex)}, "transposed"),
        ({"data": np.full((20, 8, 2), math.nan)}, "example 0 holds NaN"),
        ({"angles": np.arange(19.0)}, r"shape \(20, K\)"),
        ({"angles": np.full(20, math.nan)}, "example 0 has no angle"),
        ({"angles": np.arange(20.0) * 9}, "example 11 .*field of view"),
        ({"powers": -np.ones((20, 1))}, "not decibels"),
    ],
)
def test_bad_files_are_refused(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        saved(tmp_path, **changes).held_out("test", 1, seed=0)


def one_source(angle):
    signals = torch.ones(1, 1, 1, dtype=torch.complex128)
    angles = torch.tensor([[angle]], dtype=torch.float64)
    return Batch(ARRAY.steering(angles) @ signals, angles, signals.real[..., 0], signals)


def test_the_losses_have_their_closed_forms():
    # A source at 10 degrees, labelled as at 13.
    solver, batch = td.OMP(ARRAY), one_source(13.0)._replace(data=one_source(10.0).data)
    estimate = solver(batch.data, 1)
    estimate = replace(estimate, angles=estimate.angles.round())
    overlap = float((one_source(13.0).data.mH @ batch.data).abs()) / 8
    expected = {
        "spectrum": 2 - 2 * math.exp(-(3**2) / (4 * 2**2)),
        "coefficients": 2,
        "angles": math.log(1 + 1.5**2),
        "array_fit": 1 - overlap**2,
    }
    for term, value in expected.items():
        loss = Loss(**{term: 1})
        assert float(loss(estimate, batch, solver.dictionary)) == pytest.approx(value, rel=1e-3)
        assert float(loss(estimate, one_source(10.0), solver.dictionary)) < 1e-3


@given(power=st.integers(-8, 8))
def test_the_losses_ignore_the_scale_of_the_data(power):
    batch, scale = SourceScenes(array=ARRAY).training_batch(0, 3, seed=0), 10.0**power
    scaled = Batch(batch.data * scale, batch.angles, batch.powers * scale**2, batch.signals * scale)
    solver = td.FISTA(ARRAY, iterations=4, backend="torch")
    loss = Loss(spectrum=1, coefficients=1, angles=1, array_fit=1)
    values = [loss(solver(one.data, 2), one, solver.dictionary) for one in (batch, scaled)]
    torch.testing.assert_close(*values, rtol=1e-3, atol=0)
