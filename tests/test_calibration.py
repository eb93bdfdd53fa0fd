import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdoa as td
from torchdoa import ModelWarning, calibrate
from torchdoa.arrays import short_way

LINE, RING = td.ULA(6), td.UCA(5, 0.45)
FRONT, AROUND = np.array([-41.0, 3.5, 32.0]), np.array([20.0, 115.0, 190.0, 301.0])
pytestmark = pytest.mark.filterwarnings("ignore::torchdoa.checks.ModelWarning")


def true_gains(array, phase=180, seed=0):
    rng = np.random.default_rng(seed)
    turns = np.radians(rng.uniform(-phase, phase, array.sensors))
    gains = rng.uniform(0.5, 2, array.sensors) * np.exp(1j * turns)
    return torch.tensor(gains / gains[0])


def record(array, gains, angles, *, snapshots=200, snr_db=20, seed=0, **options):
    """Captures whose channels amplify their noise with the signal, as a receiver's do."""
    angles = np.reshape(angles, (len(angles), -1))
    scene = td.simulate(array, angles, snapshots=snapshots, snr_db=snr_db, seed=seed, **options)
    return gains[:, None] * scene.data


def error(fit, gains):
    return (fit.gains / gains - 1).abs().max()


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from([1, 3, 50]), st.sampled_from([1e-20, 1, 1e20]))
def test_noiseless_captures_give_the_gains_exactly(seed, snapshots, scale):
    gains = true_gains(RING, seed=seed)
    data = scale * record(RING, gains, AROUND, snapshots=snapshots, snr_db=None, seed=seed)
    for angles in AROUND, None, [20, math.nan, math.nan, math.nan]:
        fit = calibrate(data, RING, angles)
        assert error(fit, gains) < 1e-5
        assert short_way(fit.angles[:, 0] - torch.tensor(AROUND)).abs().max() < 1e-3
        assert not fit.notes


@pytest.mark.slow
@pytest.mark.parametrize(("array", "angles", "told"), [(LINE, FRONT, FRONT), (RING, AROUND, None)])
def test_error_bars_are_the_scatter_at_low_snr_with_unequal_noise(array, angles, told):
    gains, scores = true_gains(array), []
    for seed in range(16):
        fit = calibrate(
            record(array, gains, angles, snapshots=500, snr_db=0, seed=seed), array, told
        )
        miss = (fit.gains / gains).log()[1:]
        scores += [miss.real / fit.gain_errors[1:], miss.imag.rad2deg() / fit.phase_errors[1:]]
        if told is None:
            scores.append((fit.angles[:, 0] - torch.tensor(angles)) / fit.angle_errors[:, 0])
    assert torch.cat(scores).square().mean().sqrt() == pytest.approx(1, abs=0.25)


def test_error_bars_grow_with_what_the_model_leaves_out():
    gains, angles = true_gains(LINE), np.linspace(-50, 50, 12)
    faults = td.simulation.Faults(gain=0.05, phase=3)
    fit = calibrate(record(LINE, gains, angles, snr_db=40, faults=faults), LINE, angles)
    assert fit.phase_errors[1:].mean() == pytest.approx(3 * math.sqrt(2 / 12), rel=0.3)


def test_a_line_at_unknown_angles_has_no_ramp_and_says_so():
    gains = true_gains(LINE, phase=25)
    with pytest.warns(ModelWarning, match="phase ramp"):
        fit = calibrate(record(LINE, gains, FRONT, snr_db=40), LINE)
    index, phases = np.arange(6), gains.angle().numpy()
    expected = phases - np.polyfit(index, phases, 1)[0] * index
    np.testing.assert_allclose(fit.gains.angle(), expected, atol=0.005)
    np.testing.assert_allclose(fit.gains.abs(), gains.abs(), rtol=0.005)
    assert fit.angle_errors.isinf().all()


def test_one_known_angle_fixes_the_ramp_and_the_array_then_resolves():
    gains = true_gains(LINE)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = calibrate(record(LINE, gains, FRONT), LINE, [math.nan, 3.5, math.nan])
    assert fit.angles[:, 0].tolist() == pytest.approx(FRONT, abs=0.2)
    assert (fit.angle_errors[:, 0] > 0).tolist() == [True, False, True]
    found = td.MUSIC(fit.array)(record(LINE, gains, [[10.0, 22.0]], snr_db=30)[0], 2)
    assert found.angles.tolist() == pytest.approx([10, 22], abs=0.5)


@pytest.mark.parametrize("told", [True, False])
def test_several_sources_in_each_capture(told):
    array, angles = td.UCA(8, 0.6), np.array([[30.0, 140.0], [95.0, 260.0]])
    gains = true_gains(array, phase=180 if told else 20)
    fit = calibrate(record(array, gains, angles), array, angles if told else None, num_sources=2)
    assert error(fit, gains) < 0.04
    assert not fit.notes


def test_near_and_raised_sources_and_mixed_kinds_of_capture():
    gains, places = true_gains(RING), {"elevations": 35, "ranges": 3.0}
    data = record(RING, gains, AROUND, snr_db=30, **places)
    captures = [data[0], data[1, :, :50].numpy(), td.Covariance(data[2:] @ data[2:].mH / 200, 200)]
    for angles in AROUND, None:
        assert error(calibrate(captures, RING, angles, **places), gains) < 0.02
    assert calibrate(captures, RING, AROUND).misfit_db.min() > -15


def test_a_noisy_sensor_is_not_taken_for_the_source():
    gains = true_gains(LINE)
    data = record(LINE, gains, FRONT, snapshots=2000, snr_db=10)
    data[:, 2] += 5 * record(LINE, gains, FRONT, snapshots=2000, snr_db=0, powers=0, seed=1)[:, 2]
    assert error(calibrate(data, LINE, FRONT), gains) < 0.15


def test_a_calibrated_array_needs_no_further_correction():
    built = td.simulation.perturb(RING, gain=0.2, phase=30, coupling=0.2, seed=0)
    assert error(calibrate(record(built, torch.ones(5), AROUND, snr_db=40), built), 1) < 0.01


def test_silent_sensors_and_captures_are_left_out():
    gains, angles = true_gains(LINE), [*FRONT, 50, 60]
    data = record(LINE, gains, angles, powers=[[1], [1], [1], [0], [1]])
    data[:, 0], data[4] = 0, 0
    data[:4, 3] = record(LINE, gains, angles, powers=0, seed=1)[:4, 3]
    fit, live = calibrate(data, LINE, angles), [1, 2, 4, 5]
    assert (fit.gains[live] / (gains / gains[1])[live] - 1).abs().max() < 0.02
    assert not fit.gains[[0, 3]].any()
    assert fit.angles[:, 0].isnan().tolist() == [False, False, False, True, True]
    assert "sensors 0, 3" in fit.notes[0]
    assert "captures 3, 4" in fit.notes[1]


@pytest.mark.parametrize(
    ("array", "angles", "told", "note"),
    [
        (LINE, [10.0], [10], "Nothing is left to check"),
        (LINE, [10.0, 10.0], [10, 10], "Nothing is left to check"),
        (RING, [10.0], None, "cannot tell the phases from the angles"),
        (RING, [10.0, 130.0], None, "Other angles fit"),
        (RING, [10.0, 10.3, 10.6], None, "known only to"),
        (LINE, FRONT, -FRONT, "conjugated"),
        (LINE, [*FRONT, 50, -20], [*FRONT, 35, -20], "capture 3"),
        (LINE, [[-40.0, 10], [0, 30]], [-40, 0], "further source shows"),
    ],
)
def test_doubts_are_put_in_words(array, angles, told, note):
    with pytest.warns(ModelWarning, match=note) as caught:
        fit = calibrate(record(array, true_gains(array, 20), angles), array, told)
    assert len(caught) == 1
    assert note in str(fit)


def test_real_captures_give_back_the_phases_that_were_added(recordings):
    data, angles = np.load(recordings / "radio" / "captures.npy")[1:-1], np.arange(-50.0, 51, 20)
    array = td.ULA(4)
    spoilt = true_gains(array)[:, None] * torch.tensor(data)
    fit = calibrate(spoilt[::2], array, angles[::2])
    assert (td.MUSIC(array)(spoilt[1::2], 1).angles[:, 0].numpy() - angles[1::2]).std() > 10
    assert td.MUSIC(fit.array)(spoilt[1::2], 1).angles[:, 0].tolist() == pytest.approx(
        angles[1::2], abs=7
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"angles": [0, 10]}, "3 captures"),
        ({"angles": [0, 10, math.inf]}, "finite"),
        ({"angles": [[0, math.nan]] * 3}, "all known or all NaN"),
        ({"angles": FRONT, "num_sources": 2}, "num_sources is 2"),
        ({"num_sources": 6}, "num_sources"),
        ({"ranges": [1, 2]}, "ranges"),
        ({"captures": []}, "no captures"),
        ({"captures": np.ones((3, 6, 5))}, "real-valued"),
        ({"captures": np.zeros((3, 6, 5), complex)}, "fewer than 2 sensors carry a signal"),
        (
            {"captures": record(LINE, torch.ones(6), FRONT, powers=0)},
            "fewer than 2 sensors carry a signal",
        ),
        ({"captures": np.full((3, 6, 5), 1j * np.nan)}, "NaN"),
        ({"array": RING}, "sensors"),
        ({"array": "ula"}, "expected an array"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(ValueError, match=cause):
        calibrate(**{"captures": record(LINE, torch.ones(6), FRONT), "array": LINE, **change})


def test_an_offset_is_no_gain_but_a_tone_at_0_hz_is_a_source():
    gains = true_gains(LINE)
    offset = 0.7 * true_gains(LINE, seed=1)[:, None]
    shifted = record(LINE, gains, [-30], snapshots=500) + offset
    tone = record(LINE, gains, [-30], snapshots=500, signals=np.ones((1, 500)))
    for data in shifted, tone:
        assert error(calibrate(data, LINE, [-30]), gains) < 0.02
