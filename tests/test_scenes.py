import math

import pytest
import torch

import torchdoa as td

ARRAY = td.ULA(6)


def noise_of(scene):
    return scene.data - ARRAY.steering(scene.angles) @ scene.signals


def power(values):
    return values.abs().square().mean(-1)


def test_snr_is_per_source_and_per_sensor():
    scene = td.simulate(ARRAY, [-10, 25], snapshots=20_000, snr_db=7, seed=0)
    torch.testing.assert_close(power(scene.signals), torch.ones(2))
    assert -10 * power(noise_of(scene)).mean().log10() == pytest.approx(7, abs=0.05)


def test_each_sample_has_its_own_angles_snr_and_powers():
    angles, powers = torch.tensor([[0.0, 9], [-30, 40]]), torch.tensor([[1, 4], [0.5, 0.1]])
    scene = td.simulate(ARRAY, angles, snapshots=5000, snr_db=[0, 20], powers=powers, seed=0)
    torch.testing.assert_close(power(scene.signals), powers)
    assert power(noise_of(scene)).mean(1).tolist() == pytest.approx([1, 0.01], rel=0.03)


@pytest.mark.parametrize("correlation", [0, 0.7, -0.4, 1])
def test_correlation_between_every_pair(correlation):
    signals = td.simulate(
        ARRAY, [0, 10, 20], snapshots=20_000, snr_db=None, correlation=correlation, seed=0
    ).signals
    expected = correlation + (1 - correlation) * torch.eye(3, dtype=torch.complex64)
    torch.testing.assert_close(signals @ signals.mH / 20_000, expected, atol=0.02, rtol=0)


def test_fixed_signals_are_exact_and_only_the_noise_is_redrawn():
    scene = td.simulate(
        ARRAY,
        [10, 20],
        snapshots=5,
        snr_db=0,
        correlation=0.99,
        batch=2,
        fixed_signals=True,
        seed=0,
    )
    first, second = scene.signals
    assert torch.equal(first, second)
    assert not torch.equal(*scene.data)
    torch.testing.assert_close(first @ first.mH / 5, torch.tensor([[1, 0.99], [0.99, 1 + 0j]]))


@pytest.mark.parametrize("snr_db", [None, math.inf])
def test_noiseless(snr_db):
    assert noise_of(td.simulate(ARRAY, [5], snapshots=3, snr_db=snr_db, seed=0)).abs().max() < 1e-6


def test_a_seed_repeats_and_leaves_the_global_state_alone():
    before = torch.get_rng_state()
    a, b, c = (td.simulate(ARRAY, [5], snapshots=3, snr_db=0, seed=seed).data for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(a, b)
    assert not torch.equal(a, c)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"snapshots": 0}, "snapshots"),
        ({"snr_db": math.nan}, "snr_db"),
        ({"correlation": 1.1}, "correlation"),
        ({"powers": [1, -1]}, "powers"),
        ({"batch": 3, "snr_db": [0, 1]}, "batch axes disagree"),
        ({"signals": torch.ones(3, 4)}, "signals"),
    ],
)
def test_bad_settings_are_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        td.simulate(ARRAY, [0, 10], **{"snapshots": 4, "snr_db": 0, **change})
