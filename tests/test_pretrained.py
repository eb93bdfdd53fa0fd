"""What the shipped weights achieve, on scenes from other code than that of their training."""

import hashlib

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

import torchdoa as td
from benchmarks import accuracy, rough
from benchmarks import pretrained as wide
from tests.solvers.catalogue import ANGLES, ARRAY, assert_same_angles, draw
from torchdoa.trained import WEIGHTS, weights_file

DIGESTS = {"any-array-1": "6d4ce53d0cacdf4c"}


@pytest.mark.parametrize("name", WEIGHTS)
def test_named_weights_never_change_and_stay_small(name):
    content = weights_file(name).read_bytes()
    assert hashlib.sha256(content).hexdigest()[:16] == DIGESTS[name]
    assert len(content) < 1e6


def test_it_comes_frozen_and_leaves_the_generator_alone():
    before = torch.get_rng_state()
    network = td.pretrained(ARRAY)
    assert torch.equal(torch.get_rng_state(), before)
    assert not network.training
    assert not network(draw()).angles.requires_grad
    next(network.parameters()).zero_()
    assert next(td.pretrained(ARRAY).parameters()).any()


@pytest.mark.parametrize("scene", accuracy.SCENES)
def test_it_is_near_the_bound(scene):
    array, angles, correlation, snapshots, snr_db = scene
    noise = {"snapshots": snapshots, "snr_db": snr_db}
    drawn = td.simulate(array, angles, correlation=correlation, batch=400, seed=3, **noise)
    found = td.pretrained(array)(drawn.data)
    right = found.count == len(angles)
    errors = td.metrics.matched_errors(found.angles, drawn.angles, circular=True)[right]
    bound = td.metrics.deterministic_crb(array, angles, signals=drawn.signals, **noise)
    assert right.double().mean() > 0.85
    assert (errors.square().mean() / bound.mean()).sqrt() < 1.25


def test_the_error_keeps_falling_with_the_noise():
    found = td.pretrained(ARRAY)(draw(snr_db=55, batch=20, angles=np.array(ANGLES)))
    bound = td.metrics.stochastic_crb(ARRAY, ANGLES, snapshots=100, snr_db=55).mean().sqrt()
    assert td.metrics.rmse(found.angles, np.array(ANGLES)) < 1.5 * bound
    assert found.noise_power.median() == pytest.approx(10**-5.5, rel=0.2)


@pytest.mark.parametrize(("sensors", "snapshots"), [(5, 1), (8, 10), (16, 200)])
def test_noise_passes_no_more_often_than_asked(sensors, snapshots):
    array = td.ULA(sensors)
    noise = draw(array, [], snapshots=snapshots, snr_db=0, batch=1000)
    strict, lenient = (
        (td.pretrained(array, false_alarm=chance)(noise).count > 0).double().mean()
        for chance in (0.003, 0.1)
    )
    assert strict < 0.01
    assert 0.02 < lenient < 0.15


@pytest.mark.parametrize("gain", [0, 0.01])
def test_powers_are_those_of_the_whole_capture(gain):
    data = draw(snapshots=200, powers=[1, 2])
    data[:, 50:] *= gain
    assert td.pretrained(ARRAY)(data, 2).powers.tolist() == pytest.approx([0.25, 0.5], rel=0.3)


def test_the_power_of_a_clean_source_at_any_angle():
    found = td.pretrained(ARRAY)(draw(angles=np.arange(-60, 60, 0.5)[:, None], snr_db=60), 1)
    assert (found.powers - 1).abs().max() < 0.01


@pytest.mark.parametrize("array", [ARRAY, td.UCA(5)])
def test_noiseless_sources_on_the_points_of_the_mesh(array):
    network = td.pretrained(array)
    angles = network.mesh.places[3:-3]
    found = network(draw(array, angles, snr_db=None))
    torch.testing.assert_close(found.angles, angles, atol=0.05, rtol=0)


def test_more_sources_than_sensors():
    array = td.NestedArray(3, 3)
    angles = np.linspace(-60, 60, 8) + np.random.default_rng(0).uniform(-3, 3, (100, 8))
    found = td.pretrained(array)(draw(array, angles, snapshots=500, snr_db=10, fluctuating=True))
    placed = ((found.angles[:, :8] - torch.tensor(angles)).abs() < 1).all(1)
    assert (placed & (found.count == 8)).double().mean() >= 0.9


def test_more_sources_than_it_has_room_for_are_not_reliable():
    data = draw(angles=[-50, -25, 0, 25, 50], batch=10)
    assert td.pretrained(ARRAY)(data).reliable.all()
    assert not td.pretrained(ARRAY, max_sources=3)(data).reliable.any()


@pytest.mark.parametrize(
    ("array", "angles", "elevations"),
    [
        (td.URA(4, 4), [40.3, 200.6], [25.0, 60.0]),
        (wide.RADAR, [-20.3, 30.4], [-12.0, 8.0]),
        (
            td.Array(td.URA(4, 4).coordinates.numpy() @ [[0.8, 0, 0.6], [0, 1, 0], [0, 0, 0]]),
            [150.0, 230.0],
            [20.0, 50.0],
        ),
    ],
)
def test_elevation(array, angles, elevations):
    found = td.pretrained(array, elevations="auto")(
        draw(array, angles, elevations=elevations, batch=40)
    )
    right = found.count == 2
    assert right.double().mean() > 0.9
    for values, truth, bars in [
        (found.angles, angles, found.standard_errors),
        (found.elevations, elevations, found.elevation_errors),
    ]:
        errors = (values[right, :2] - torch.tensor(truth)).abs()
        assert errors.max() < 1.5
        assert 0.2 < (errors / bars[right, :2]).square().mean().sqrt() < 1.5


def test_a_source_at_the_zenith():
    array = td.URA(4, 4)
    found = td.pretrained(array, elevations="auto")(
        draw(array, [0.0], elevations=[90.0], batch=10), 1
    )
    assert ((found.elevations > 89.5) & (found.elevations <= 90)).all()


def test_a_source_near_endfire():
    array = td.ULA(8, 0.4)
    found = td.pretrained(array)(draw(array, [86.0], batch=40, snr_db=25), 1)
    assert (found.angles - 86).abs().max() < 1


def test_a_measured_array_with_directional_elements():
    table, facing = np.arange(0.0, 360, 5), np.arange(6)[:, None] * 60
    patterns = 1 + 0.6 * np.cos(np.radians(table - facing))
    array = td.MeasuredArray(table, td.UCA(6).steering(table).numpy() * patterns)
    found = td.pretrained(array)(draw(array, [40.3, 200.6], powers=[1, 3], batch=5), 2)
    assert (found.angles - torch.tensor([40.3, 200.6])).abs().max() < 1
    assert (found.powers / torch.tensor([1, 3]) - 1).abs().max() < 0.1


@pytest.mark.parametrize("sensors", [3, 128])
def test_the_ends_of_its_range_of_sensors(sensors):
    array = td.ULA(sensors)
    found = td.pretrained(array)(draw(array, [12.3], snapshots=30))
    assert found.angles.tolist() == pytest.approx([12.3], abs=1)


@pytest.mark.parametrize(
    ("array", "settings", "cause"),
    [
        (td.ULA(2), {}, "3 to 128 sensors, not 2"),
        (td.ULA(130), {}, "not 130"),
        (td.UCA(6, 0.05), {}, "wavelengths across"),
        (td.Array(np.random.default_rng(0).uniform(0, 200, 12)), {}, "beams to search"),
        (ARRAY, {"false_alarm": 1e-9}, "false alarms down to"),
        (td.ULA(32), {"max_sources": 20}, "16 sources, not 20"),
    ],
)
def test_it_warns_outside_its_training(array, settings, cause):
    with pytest.warns(td.ModelWarning, match=cause):
        td.pretrained(array, **settings)


def test_what_is_no_plane_wave_is_not_reliable():
    generator, array = torch.Generator().manual_seed(0), td.ULA(16)
    vectors, signals = (
        torch.randn(s, dtype=torch.complex128, generator=generator)
        for s in [(40, 16, 1), (40, 1, 100)]
    )
    found = td.pretrained(array)(vectors @ signals + draw(array, [], batch=40, snr_db=20))
    assert found.reliable.double().mean() < 0.2
    assert torch.equal(found.doubts > 0, ~found.reliable)


@given(st.permutations(range(8)), st.floats(0, 6.28), st.floats(-5, 5))
def test_order_phase_and_origin_change_nothing(order, phase, shift):
    data, moved = draw(snapshots=12), td.Array(ARRAY.positions[order] + shift)
    found = td.pretrained(moved)(data[order] * np.exp(1j * phase))
    assert_same_angles(found, td.pretrained(ARRAY)(data), 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchdoa.ModelWarning")
@pytest.mark.parametrize("name", list(wide.KINDS)[:5])
def test_it_is_right_as_often_as_the_search(name):
    kind = wide.KINDS[name]
    theirs = wide.shares(wide.searched, kind, 720, seed=2)
    right, too_many = wide.shares(td.pretrained, kind, 720, seed=2)
    assert right > theirs[0] - 0.015
    assert too_many < 0.03


@pytest.mark.parametrize(
    "name", ["A failed sensor", "Impulsive noise", "A DC offset", "Oversampled ten times"]
)
def test_rough_receivers(name):
    setup = rough.SETUPS[0]
    score = rough.score(
        td.pretrained(setup[0])(rough.draw(rough.TO_SOLVE[name], setup, 100)), setup[1]
    )
    assert (score.right & score.reliable).mean() >= 0.9


def test_a_steady_source_is_not_taken_for_an_offset():
    data = ARRAY.steering(np.array([12.3])) + draw(angles=[], snapshots=200, batch=20, snr_db=10)
    found = td.pretrained(ARRAY)(data)
    assert (found.count == 1).double().mean() >= 0.9
    assert found.powers[:, 0].median() == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("sensors", [12, 24, 48, 86])
def test_the_radar_snapshot(recordings, sensors):
    snapshot = loadmat(recordings / "radar" / "snapshot.mat")["bv_final"][0]
    found = td.pretrained(td.ULA(sensors))(snapshot[:sensors])
    assert found.angles.tolist() == pytest.approx([0, 7], abs=0.6)


def test_the_radio_captures_count_one(recordings):
    found = td.pretrained(td.ULA(4))(np.load(recordings / "radio" / "captures.npy")[1:7])
    assert (found.count == 1).sum() >= 5


def test_the_radio_captures_are_right_or_not_reliable(recordings):
    found = td.pretrained(td.ULA(4))(np.load(recordings / "radio" / "captures.npy")[1:7])
    assert (found.count[found.reliable] == 1).all()
    assert found.reliable[2:5].all()  # The phases of the others are off by 25 degrees or more.
    assert (found.angles[:, 0] - torch.arange(-50, 51, 20)).abs().nanmedian() < 5
