"""``td.estimate`` on real receivers: right, or not reliable and saying why."""

import math

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._pytree import tree_leaves

import torchdoa as td
from benchmarks import rough
from torchdoa.robust import Doubt, Summary, causes, remarks

pytestmark = pytest.mark.filterwarnings("ignore::torchdoa.ModelWarning")

LINE, RING, ANGLES = td.ULA(8), td.UCA(8), [-20.0, 25.0]


def draw(array=LINE, angles=ANGLES, *, seed=0, faults=None, **scene):
    scene = {"snapshots": 300, "snr_db": 20, "dtype": torch.complex128, **scene}
    return td.simulate(array, angles, seed=seed, faults=faults and td.Faults(**faults), **scene)


def share(flags):
    return float(np.mean(np.asarray(flags)))


def assert_right(found, angles, least=0.9):
    right, reliable, _ = rough.score(found, angles)
    assert share(right & reliable) >= least


@pytest.mark.parametrize("name", rough.TO_SOLVE)
def test_each_fault_is_solved_with_honest_error_bars(name):
    scores = []
    for array, angles, _ in rough.SETUPS[:3]:
        data = rough.draw(rough.TO_SOLVE[name], (array, angles, 400), trials=12, seed=1)
        scores.append(rough.score(td.estimate(data, array), angles))
    right, reliable, deviations = map(np.concatenate, zip(*scores, strict=True))
    assert share(right & reliable) >= 0.88
    assert share(~right & reliable) <= 0.06
    assert share(deviations < 1.96) >= 0.8
    # Coupling is symmetric, so it turns a source less than its size suggests.
    assert np.median(deviations) > 0.25 or name.startswith("Coupling")


@pytest.mark.parametrize("snapshots", [5, 50, 2000])
def test_an_idle_receiver_with_unequal_floors_has_no_source(snapshots):
    data = draw(angles=[], snapshots=snapshots, faults={"noise_floor_db": 3}, batch=100).data
    assert share(td.estimate(data, LINE).count == 0) >= 0.98


def test_an_ideal_scene_gets_the_answer_of_the_search():
    data = draw(snr_db=10, correlation=1, batch=50).data
    found, search = td.estimate(data, LINE), td.estimate(data, LINE, robust=False)
    assert found.reliable.all()
    assert search.reliable is None
    torch.testing.assert_close(found.angles, search.angles, equal_nan=True)


@pytest.mark.parametrize(
    ("array", "angles", "snr_db"),
    [
        (LINE, [-55.0, -33.0, -12.0, 8.0, 30.0, 55.0], 10),
        (td.ULA(4), [-40.0, 0.0, 35.0], 15),
        (td.ULA(6), [-45.0, -15.0, 12.0, 45.0], 10),
        (td.ULA(3), [-20.0, 30.0], 10),
        (LINE, [0.0, 3.0], 20),
    ],
)
def test_a_crowd_is_no_fault_and_a_close_pair_no_spread(array, angles, snr_db):
    found = td.estimate(draw(array, angles, snr_db=snr_db, batch=10).data, array)
    assert share(rough.score(found, angles).right) >= 0.9


def test_a_source_30_db_down_on_a_rough_array():
    faults = {"gain": 0.1, "phase": 10}
    data = draw(powers=[1, 1e-3], snr_db=40, faults=faults, fluctuating=True, batch=20).data
    assert_right(td.estimate(data, LINE, dynamic_range_db=60), ANGLES, 0.95)
    usual = td.estimate(data, LINE)
    assert (usual.count == 1).all()
    assert share(usual.beyond_dynamic_range) >= 0.95


def test_a_scattered_source_on_a_long_line_is_one_source_with_its_spread():
    array, angles = td.ULA(16), [-35.0, 5.0, 28.0]
    found = td.estimate(draw(array, angles, faults={"spread": 2}, batch=10).data, array)
    assert_right(found, angles)
    assert found.spreads.nanmedian() == pytest.approx(2, rel=0.1)


def test_a_source_above_a_planar_array_is_one_source():
    data = draw(RING, [40.0, 150.0], elevations=[35, 50], batch=10).data
    assert_right(td.estimate(data, RING), [40, 150])


def test_elevations_and_ranges_on_a_rough_array():
    faults, array = {"gain": 0.05, "phase": 3, "noise_floor_db": 3}, td.URA(4, 4, 0.4)
    data = draw(array, [60.0], elevations=[40], faults=faults).data
    found = td.estimate(data, array, elevations="auto")
    assert found.elevations.tolist() == pytest.approx([40], abs=3 * found.elevation_errors.item())
    array = td.ULA(24)
    found = td.estimate(draw(array, [10.0], ranges=[25], faults=faults).data, array, ranges="auto")
    assert found.ranges.tolist() == pytest.approx([25], abs=3 * found.range_errors.item())
    assert found.reliable


def test_a_tone_at_0_hz_is_a_source_and_an_offset_is_not():
    noise = draw(angles=[], snr_db=10, batch=20, faults={"gain": 0.1, "phase": 10})
    tones = noise.sensor_gains[..., None] * LINE.steering(np.array(ANGLES)).sum(1, keepdim=True)
    assert_right(td.estimate(noise.data + tones, LINE), ANGLES)
    offset = draw(angles=[], faults={"dc_offset": 1}, batch=40).data
    assert share(td.estimate(offset, LINE).count == 0) >= 0.95


def test_a_short_burst_is_not_taken_for_impulsive_noise():
    data = draw(angles=[], snapshots=2000, snr_db=0).data
    data[:, 500:530] += 10 * draw(angles=[12.0], snapshots=30, snr_db=None).data
    found = td.estimate(data, LINE)
    assert found.angles.tolist() == pytest.approx([12], abs=0.1)
    assert found.powers.tolist() == pytest.approx([1.5], rel=0.1)


@pytest.mark.parametrize("form", ["known", "unknown", "no diagonal"])
def test_a_covariance(form):
    scene = draw(faults={"gain": 0.05, "phase": 5, "noise_floor_db": 3}, snr_db=5, batch=20)
    matrix = scene.covariance(diagonal=form != "no diagonal")
    assert_right(
        td.estimate(td.Covariance(matrix, None if form == "unknown" else 300), LINE), ANGLES
    )


def test_it_reports_the_faults_that_were_simulated():
    faults = {"gain": 0.2, "phase": 10, "noise_floor_db": 4, "failed": 1}
    scene = draw(snapshots=4000, faults=faults)
    found, live = td.estimate(scene.data, LINE), scene.sensor_gains != 0
    assert found.left_out.equal(~live)
    torch.testing.assert_close(found.sensor_noise, scene.sensor_noise, rtol=0.1, atol=0)
    assert (found.sensor_gains / scene.sensor_gains)[live].abs().log().std() < 0.01
    assert f"channel {int(live.int().argmin())} carries only noise, and was left out" in remarks(
        found
    )


@pytest.mark.parametrize(("sensors", "snapshots"), [(32, 1), (32, 4), (160, 20)])
def test_a_loud_sensor_with_few_snapshots_or_many_sensors(sensors, snapshots):
    array, faults = td.ULA(sensors), {"noisy_sensor_db": 35, "gain": 0.05, "phase": 3}
    found = td.estimate(draw(array, snapshots=snapshots, faults=faults, batch=6).data, array)
    assert_right(found, ANGLES, 0.8)


@pytest.mark.parametrize(
    ("array", "angles", "order"),
    [
        (LINE, [25.0], [0, 1, 5, 3, 4, 2, 6, 7]),
        (LINE, ANGLES, [0, 2, 1, 3, 4, 5, 6, 7]),
        (RING, [40.0, 170.0], [0, 2, 1, 3, 4, 5, 6, 7]),
    ],
)
def test_swapped_channels_are_named_in_one_warning(array, angles, order):
    with pytest.warns(td.ModelWarning, match="3 of 3 .* two channels seem to be swapped") as caught:
        found = td.estimate(draw(array, angles, batch=3).data[:, order], array)
    assert len(caught) == 1
    assert not found.reliable.any()
    assert "swapped_channels" in causes(int(found.doubts[0]))


@pytest.mark.parametrize(
    ("array", "angles", "scene", "doubt"),
    [
        (LINE, ANGLES, {"faults": {"flipped": 1}}, Doubt.FLIPPED_CHANNEL),
        (RING, [40.0, 150.0], {"faults": {"stretch": 0.3}}, Doubt.WRONG_WAVELENGTH),
        (td.ULA(16), [10.0], {"ranges": [15]}, Doubt.NEAR_SOURCE),
        (td.ULA(86), [10.0], {"ranges": [257], "snapshots": 1}, Doubt.NEAR_SOURCE),
        (td.ULA(4), [-50.0, -20.0, 5.0, 30.0], {}, Doubt.TOO_MANY_SOURCES),
        (
            td.UCA(5),
            [0.0, 60.0, 130.0, 170.0, 280.0],
            {},
            Doubt.TOO_MANY_SOURCES | Doubt.UNEXPLAINED,
        ),
    ],
)
def test_data_that_does_not_fit_is_flagged_with_its_cause(array, angles, scene, doubt):
    found = td.estimate(draw(array, angles, batch=4, **scene).data, array)
    assert (found.doubts & doubt).all()


@pytest.mark.parametrize("snapshots", [1, 300])
def test_calibration_error_covers_a_phase_ramp(snapshots):
    data = draw(angles=[0.0], snapshots=snapshots, snr_db=60).data
    # Of independent errors of 5 degrees, this much is a ramp, with sum (m - 3.5)^2 = 42.
    expected = 5 / (math.pi * math.sqrt(42))
    found = td.estimate(data, LINE, calibration_error=5)
    assert found.standard_errors.tolist() == pytest.approx([expected], rel=0.01)


@pytest.mark.parametrize("snapshots", [1, 300])
def test_an_idle_capture_removes_an_interferer(snapshots):
    idle = draw(angles=[50.0], snapshots=3000, seed=1).data
    data = draw(angles=[*ANGLES, 50.0], snapshots=snapshots, batch=10).data
    assert_right(td.estimate(data, LINE, noise=5 * idle), ANGLES)
    assert_right(td.estimate(data, LINE, noise=idle @ idle.mH), ANGLES)


def test_pooling_is_one_capture_of_all_the_snapshots():
    data = draw(snapshots=5, snr_db=-5, batch=60).data
    whole = td.estimate(torch.cat(list(data), dim=1), LINE)
    assert whole.count == 2
    for batch in data.view(6, 10, 8, 5), td.Covariance(data @ data.mH / 5, 5):
        torch.testing.assert_close(td.estimate(batch, LINE, pool=True).angles, whole.angles)


def test_coefficients_are_the_waveforms():
    scene = draw(faults={"noise_floor_db": 6}, snr_db=30)
    rows = td.estimate(scene.data, LINE).coefficients
    torch.testing.assert_close(rows[rows.abs().sum(1) > 0], scene.signals, rtol=0, atol=0.1)


@pytest.mark.parametrize(("array", "angle"), [(td.ULA(4), 20.0), (td.UCA(4, 0.3), 130.0)])
def test_four_antennas_with_a_second_component_that_is_no_plane_wave(array, angle):
    """It lies 7 to 14 dB down, as on real receivers."""
    rng, faults = np.random.default_rng(0), {"gain": 0.2, "phase": 12, "noise_floor_db": 3}
    shapes, waves = (
        rng.normal(size=(*size, 2)).view(complex)[..., 0] for size in ((40, 4, 1), (40, 1, 300))
    )
    second = shapes * waves / 2 * 10 ** (-rng.uniform(7, 14, (40, 1, 1)) / 20)
    found = td.estimate(draw(array, [angle], faults=faults, batch=40).data.numpy() + second, array)
    right, reliable, deviations = rough.score(found, [angle])
    assert share(found.count == 1) >= 0.85
    assert share(~right & reliable) <= 0.1
    assert share(deviations < 1.96) >= 0.85


def test_two_sensors_keep_their_source():
    array = td.ULA(2)
    found = td.estimate(draw(array, [20.0], snr_db=0, snapshots=1000, batch=5).data, array)
    assert found.angles[:, 0].tolist() == pytest.approx([20] * 5, abs=2)


def test_a_gap_of_zeros_is_not_impulsive_noise():
    data = torch.nn.functional.pad(draw(faults={"gain": 0.05}).data, (0, 400))
    assert td.estimate(data, LINE).powers.tolist() == pytest.approx([1, 1], rel=0.1)


@pytest.mark.parametrize(("snapshots", "snr_db"), [(1, 30), (2, None)])
def test_a_hole_in_the_array_hides_no_source(snapshots, snr_db):
    scene = draw(snapshots=snapshots, snr_db=snr_db, faults={"failed": 1}, batch=10)
    assert share(td.estimate(scene.data, LINE).count == 2) >= 0.8


def test_a_near_source_is_flagged_with_a_given_count_and_inside_the_grid_of_ranges():
    array = td.ULA(86)
    found = td.estimate(draw(array, [10.0], ranges=[257], snapshots=1).data, array, 1)
    assert found.doubts == Doubt.NEAR_SOURCE
    array = td.ULA(16)
    data = draw(array, [10.0], ranges=[4.0], batch=6).data
    for found in td.estimate(data, array, ranges="auto"):
        ranges = found.ranges[: found.count].tolist()
        assert not found.reliable or ranges == pytest.approx([4], rel=0.05)


def test_a_grid_narrows_the_search():
    array = td.ULA(8, 1.0)
    found = td.estimate(draw(array, [10.0], faults={"gain": 0.1}).data, array, grid=range(-25, 26))
    assert found.angles.tolist() == pytest.approx([10], abs=0.1)


def test_a_given_count_is_reported_strongest_first():
    data = draw(angles=[-30.0, 0.0, 30.0], powers=[1, 0.3, 1], faults={"noise_floor_db": 5}).data
    assert td.estimate(data, LINE, 2).angles.tolist() == pytest.approx([-30, 30], abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": np.ones((7, 100), complex)}, "noise cannot be used.*7 sensors"),
        ({"noise": np.zeros((8, 100), complex)}, "noise is all zeros"),
        ({"noise": np.ones((8, 3), complex)}, "too few"),
        ({"calibration_error": None}, "calibration_error"),
        ({"calibration_error": -1}, "calibration_error"),
        ({"calibration_error": 1, "robust": False}, "robust=False"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        td.estimate(draw().data, LINE, **arguments)


MIXTURE = {"gain": 0.1, "phase": 8, "dc_offset": 1, "impulsive": 1, "oversampling": 2}


@settings(max_examples=5)
@given(st.lists(st.integers(1, 9999), max_size=6))
def test_a_capture_in_pieces_gives_what_it_gives_whole(cuts):
    data = draw(snapshots=10_000, faults=MIXTURE).data
    whole, streamed = (
        td.estimate(d, LINE) for d in (data, Summary(data.tensor_split(sorted(cuts), 1)))
    )
    assert whole.count == 2
    torch.testing.assert_close(streamed.angles, whole.angles, rtol=0, atol=1e-6)


@settings(max_examples=10)
@given(st.integers(-25, 25), st.integers(0, 1000))
def test_the_scale_of_the_data_changes_nothing(exponent, seed):
    data = draw(faults=MIXTURE, seed=seed, dtype=torch.complex64).data
    found, scaled = td.estimate(data, LINE), td.estimate(data * 10.0**exponent, LINE)
    torch.testing.assert_close(scaled.angles, found.angles, rtol=0, atol=0.02)


def test_degenerate_samples_do_not_disturb_a_batch():
    data = draw(batch=5, faults={"phase": 10}).data
    data[0], data[1, 1:], data[2, :2], data[3] = 0, 0, 0, data[3, :, :1]
    found = td.estimate(data, LINE)
    assert found.count[[0, 1, 2, 4]].tolist() == [0, 0, 2, 2]
    assert found.reliable[:2].tolist() == [True, False]
    assert found.left_out[2].tolist() == [True] * 2 + [False] * 6
    torch.testing.assert_close(found.angles[4, :2], td.estimate(data[4], LINE).angles)


def test_gradients_on_an_ideal_array_are_exact():
    def outputs(data, positions):
        found = td.RobustML(td.Array(positions))(data)
        return found.angles, found.powers

    inputs = draw(snapshots=10).data.requires_grad_(), LINE.positions.clone().requires_grad_()
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-4, atol=2e-3, fast_mode=True)


def test_gradients_on_a_rough_array_follow_a_phase_ramp():
    data = draw(faults={"gain": 0.1, "phase": 5, "noisy_sensor_db": 20}).data
    ramp = torch.zeros((), dtype=torch.float64, requires_grad=True)
    found = td.estimate(data * (1j * math.pi * ramp * torch.arange(8)[:, None]).exp(), LINE)
    (slope,) = torch.autograd.grad(found.angles.deg2rad().sin().sum(), ramp)
    assert slope == pytest.approx(2, rel=0.02)


def test_the_radio_captures(recordings):
    """This line is poor towards its ends, where the authors' MUSIC is over 10 degrees off."""
    found = td.estimate(np.load(recordings / "radio" / "captures.npy"), td.ULA(4))
    errors = (found.angles[:, 0] - torch.arange(-70, 71, 20)).abs()
    assert (found.count == 1).all()
    assert (errors[1:7] < 7).all()
    assert (errors[1:] < 1.96 * found.standard_errors[1:, 0]).all()
    assert errors[0] < 3 * found.standard_errors[0, 0]
    assert found.reliable.sum() >= 5


@pytest.mark.parametrize("sensors", [10, 16, 32, 40, 86])
def test_the_radar_snapshot(sensors, recordings):
    snapshot = scipy.io.loadmat(recordings / "radar" / "snapshot.mat")["bv_final"][0]
    found = td.estimate(snapshot[:sensors], td.ULA(sensors))
    assert found.angles.tolist() == pytest.approx([0, 7], abs=1)
    assert found.reliable


@pytest.mark.slow
def test_the_lofar_sky(recordings):
    positions = np.loadtxt(recordings / "lofar" / "positions.csv", delimiter=",", skiprows=1)
    covariance = td.Covariance(np.load(recordings / "lofar" / "covariance.npy"))
    found = td.estimate(
        covariance, td.Array(positions, 299.792458 / 68.359375), 3, elevations="auto"
    )
    assert found.angles.tolist() == pytest.approx([150.00, 154.00, 352.37], abs=1)
    assert found.elevations.tolist() == pytest.approx([68.94, 32.65, 35.16], abs=1)


def test_the_tables_that_a_call_keeps_follow_an_edit_of_the_array():
    array = td.ULA(8, 0.25)
    with torch.inference_mode():
        assert td.estimate(draw(array).data, array).angles.tolist() == pytest.approx(
            ANGLES, abs=0.3
        )
    array.positions.mul_(2)
    data = draw().data
    assert td.estimate(data, array).angles.tolist() == pytest.approx(ANGLES, abs=0.3)
    array.positions.requires_grad_()
    td.estimate(data, array).angles[1].backward()
    # Stretching a line by 1 + e divides the sine of the angle by it.
    stretch = array.positions.grad @ array.positions.detach()
    assert float(stretch) == pytest.approx(-math.degrees(math.tan(math.radians(25))), rel=0.02)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_an_estimate_shares_no_memory_with_the_data_or_the_next_one(dtype):
    data = draw(dtype=dtype).data
    expected = td.estimate(data.clone(), LINE)
    wanted = [t.clone() for t in (*tree_leaves(expected), expected.coefficients)]
    spoiled = data.clone()
    first = td.estimate(spoiled.numpy(), LINE)
    for values in spoiled, first.count, first.angles, first.powers, first.grid, first.sensor_gains:
        values.zero_()
    assert torch.equal(first.spectrum, expected.spectrum)
    assert torch.equal(first.coefficients, wanted[-1])
    assert all(map(torch.equal, tree_leaves(td.estimate(data, LINE)), wanted))


@pytest.mark.parametrize("call", [lambda y: td.estimate(y, LINE), lambda y: td.RobustML(LINE)(y)])
def test_the_warning_about_real_snapshots_names_the_callers_file(call):
    with pytest.warns(UserWarning, match="real-valued") as caught:
        call(draw(angles=[25.0]).data.real)
    assert {warning.filename for warning in caught} == {__file__}
