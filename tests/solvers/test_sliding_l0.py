import math

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdoa as td
from benchmarks.accuracy import SCENES, is_fair, random_trials, score
from tests.solvers.catalogue import ANGLES, ARRAY, assert_same_angles, draw


def share(outcomes):
    return float(torch.as_tensor(outcomes).double().mean())


@pytest.mark.parametrize("scene", SCENES)
def test_count_error_and_coverage_on_the_seven_scenes(scene):
    result = score(scene, trials=1000, seed=1)
    assert result["count"] >= (0.92 if isinstance(scene[0], td.UCA) else 0.97)
    assert result["rmse"] <= 1.25 * result["bound"]
    assert 0.9 <= result["coverage"] <= 0.98


@pytest.mark.filterwarnings("ignore:the array is ambiguous")
def test_random_arrays_and_scenes():
    trials = list(filter(is_fair, random_trials(arrays=24, scenes=20, seed=1)))
    assert len(trials) > 200
    assert share([trial["right"] and trial["close"] for trial in trials]) >= 0.97


@pytest.mark.parametrize("snapshots", [1, 10, 1000])
def test_noise_alone_has_no_source(snapshots):
    noise = draw(angles=[], snapshots=snapshots, batch=1000, dtype=torch.complex64)
    assert share(td.estimate(noise, ARRAY).count == 0) >= 0.99


def test_false_alarms_follow_the_setting():
    noise = draw(angles=[], snapshots=10, batch=2000)
    assert 0.04 < share(td.estimate(noise, ARRAY, false_alarm=0.1).count > 0) < 0.13


@given(
    st.sampled_from([td.ULA(8), td.UCA(9, 0.7), td.Array([0, 0.4, 1.1, 1.5, 2.3, 2.6, 3.4, 3.9])]),
    st.floats(1, 30),
    st.lists(st.floats(6, 25), max_size=2),
    st.sampled_from([(1, 0), (20, 0), (20, 1)]),
)
def test_noiseless_data_gives_the_exact_count_and_angles(array, first, gaps, signals):
    angles = np.cumsum([first, *gaps])
    data = draw(array, angles, snr_db=None, snapshots=signals[0], correlation=signals[1])
    assert td.estimate(data, array).angles.tolist() == pytest.approx(angles, abs=1e-4)


def test_it_is_the_maximum_likelihood_fit_by_exhaustive_search():
    data = draw(angles=[10, 20], snapshots=8, snr_db=8, correlation=0.9, batch=10)
    pairs = torch.combinations(torch.arange(-89.0, 90, dtype=torch.float64))
    bases = torch.linalg.qr(ARRAY.steering(pairs)).Q
    explained = torch.einsum("pmk,bml->bpkl", bases.conj(), data).norm(dim=(2, 3)).amax(1)
    least = (data.norm(dim=(1, 2)) ** 2 - explained**2) / 2
    assert (td.estimate(data, ARRAY, 2).objective <= least).all()


@pytest.mark.parametrize("snapshots", [1, 50, 1000])
def test_model_error_breeds_no_ghosts(snapshots):
    errors = torch.randn(2, 300, 8, 1, generator=torch.Generator().manual_seed(0))
    gains = torch.polar(1 + 0.03 * errors[0], math.radians(2) * errors[1])
    data = gains * draw(snapshots=snapshots, snr_db=30, batch=300)
    assert share(td.estimate(data, ARRAY, robust=False).count == 2) >= 0.9


@pytest.mark.parametrize(("weaker_db", "setting"), [(15, {}), (40, {"dynamic_range_db": 45})])
def test_weak_sources_within_the_dynamic_range(weaker_db, setting):
    data = draw(powers=[1, 10 ** (-weaker_db / 10)], snr_db=weaker_db + 10, batch=100)
    found = td.estimate(data, ARRAY, **setting)
    assert share(found.count == 2) >= 0.97
    assert (found.angles[found.count == 2, :2] - torch.tensor(ANGLES)).abs().max() < 1


@pytest.mark.parametrize(("snr_db", "snapshots"), [(10, 20), (-10, 1000)])
def test_powers_and_noise_power_are_unbiased(snr_db, snapshots):
    data = draw(powers=[1, 3], snr_db=snr_db, snapshots=snapshots, batch=300)
    found = td.estimate(data, ARRAY, 2)
    assert found.powers.mean(0).tolist() == pytest.approx([1, 3], rel=0.03)
    assert found.noise_power.mean() == pytest.approx(10 ** (-snr_db / 10), rel=0.03)


def test_standard_errors_hold_far_below_the_noise():
    found = td.estimate(draw(snapshots=2000, snr_db=-15, batch=300), ARRAY, 2)
    assert share((found.angles - torch.tensor(ANGLES)).abs() < 1.96 * found.standard_errors) >= 0.9


@pytest.mark.parametrize(("sensors", "sources"), [(8, 7), (12, 10), (16, 14)])
def test_nearly_as_many_equal_sources_as_sensors(sensors, sources):
    array, angles = td.ULA(sensors), np.degrees(np.arcsin(np.linspace(-0.77, 0.77, sources)))
    data = draw(array, angles, snapshots=50, snr_db=20, batch=10)
    assert td.estimate(data, array).count.tolist() == [sources] * 10
    assert td.SlidingL0(array, backend="torch")(data[0]).count == sources


@pytest.mark.parametrize("snapshots", [2, 3, 8])
def test_a_noise_covariance_of_few_unknown_snapshots(snapshots):
    noise = draw(angles=[], snapshots=snapshots, batch=300)
    assert share(td.SlidingL0(ARRAY)(td.Covariance(noise @ noise.mH)).count == 0) >= 0.98


def test_a_given_count_keeps_a_close_pair_apart_and_invents_nothing():
    pair = draw(td.ULA(10), [0, 5], snapshots=1, snr_db=20, batch=600)
    assert share(td.estimate(pair, td.ULA(10), 2).count == 2) >= 0.97
    alone = draw(angles=[12.3], snapshots=10, snr_db=30, batch=600)
    assert share(td.estimate(alone, ARRAY, 2).count == 1) >= 0.97


def test_a_dozen_equal_sources_in_one_snapshot():
    array = td.ULA(64)
    data = draw(array, range(-55, 56, 10), snapshots=1, snr_db=20, batch=20)
    assert share(td.estimate(data, array).count == 12) >= 0.95


@pytest.mark.parametrize("snapshots", [20, 20_000])
def test_a_covariance_without_its_snapshot_count(snapshots):
    data = draw(snapshots=snapshots, snr_db=10, batch=40, dtype=torch.complex64)
    found = td.estimate(td.Covariance(data @ data.mH / snapshots), ARRAY)
    assert share(found.count == 2) >= 0.95


@pytest.mark.parametrize("sensors", [10, 16, 32, 86])
def test_the_radar_snapshot(sensors, recordings):
    snapshot = scipy.io.loadmat(recordings / "radar" / "snapshot.mat")["bv_final"][0]
    found = td.estimate(snapshot[:sensors], td.ULA(sensors))
    assert found.angles.tolist() == pytest.approx([0, 7], abs=1)


def test_elevations_up_to_the_zenith():
    array = td.URA(4, 4, 0.4)
    found = td.estimate(
        draw(array, [50, 200], elevations=[90, 30], snr_db=30), array, elevations="auto"
    )
    assert found.elevations.sort().values.tolist() == pytest.approx([30, 90], abs=0.2)
    assert found.angles[found.elevations.argmin()] == pytest.approx(200, abs=0.2)


@pytest.mark.parametrize("num_sources", [None, 3])
def test_both_paths_agree_on_hard_scenes(num_sources):
    data = draw(angles=[-30, 10, 20], snapshots=10, snr_db=5, correlation=0.9, batch=12)
    fused, plain = (td.SlidingL0(ARRAY, backend=b)(data, num_sources) for b in ("fused", "torch"))
    assert_same_angles(fused, plain, 1e-3)
    for name in ("standard_errors", "noise_power", "powers"):
        ours, theirs = getattr(fused, name), getattr(plain, name)
        torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=0, equal_nan=True)


def test_angles_are_differentiable_in_the_data_and_the_positions():
    def angles(data, positions):
        return td.SlidingL0(td.Array(positions), tol=1e-14)(data, 2).angles

    inputs = draw(snapshots=10).requires_grad_(), ARRAY.positions.clone().requires_grad_()
    assert torch.autograd.gradcheck(angles, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


def test_repeated_calls_prepare_the_search_once(monkeypatch):
    array, built = td.ULA(8), []
    prepare = td.SlidingL0._prepare_kernel

    def counted(self):
        built.append(self)
        return prepare(self)

    monkeypatch.setattr(td.SlidingL0, "_prepare_kernel", counted)
    for seed in range(3):
        td.estimate(draw(seed=seed), array)
    assert len(built) == 1


def test_second_derivatives_in_the_data():
    solver, data = td.SlidingL0(td.ULA(4), tol=1e-14), draw(td.ULA(4), snapshots=6, snr_db=25)
    assert torch.autograd.gradgradcheck(
        lambda data: solver(data, 2).angles, data.requires_grad_(), eps=1e-5, fast_mode=True
    )


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_count_holds_at_extreme_scales_in_single_precision(scale):
    for snapshots in 1, 50:
        data = draw(snapshots=snapshots, snr_db=25, dtype=torch.complex64) * scale
        assert td.SlidingL0(ARRAY)(data).angles.tolist() == pytest.approx(ANGLES, abs=1)


def test_a_larger_lambda_is_trained_towards_fewer_sources():
    data = draw(powers=[1, 0.3])
    lam = torch.tensor(100.0, dtype=torch.float64, requires_grad=True)
    td.SlidingL0(ARRAY)(data, lam=lam).spectrum.sum().backward()
    assert lam.grad < 0


@pytest.mark.parametrize("snapshots", [3, 40])
def test_the_diagnostics_are_those_of_the_residual(snapshots):
    data, solver = draw(snapshots=snapshots, correlation=0.5), td.SlidingL0(ARRAY)
    found, checks = solver.find(solver.dictionary.check(data)[0].in_numpy(), 2)
    atoms = ARRAY.steering(found.points[0, :, 0]).numpy()
    signals = np.linalg.pinv(atoms) @ data.numpy()
    rest = data.numpy() - atoms @ signals
    energy, spread = np.linalg.norm(rest) ** 2, np.linalg.inv(atoms.conj().T @ atoms).diagonal()
    expected = {
        "sensor_residuals": np.linalg.norm(rest, axis=1) ** 2,
        "sphericity": 6 * np.linalg.norm(rest @ rest.conj().T) ** 2 / energy**2 - 1,
        "shared": np.linalg.norm(rest @ np.linalg.pinv(signals) @ signals) ** 2 / energy,
        "energies": 8 * np.linalg.norm(signals, axis=1) ** 2,
        "inflation": 8 * spread.real,
        "independent": 1 / (np.linalg.inv(signals @ signals.conj().T).diagonal() * spread).real,
    }
    for name, values in expected.items():
        ours = np.ravel(getattr(checks, name)[0])[: np.size(values)]
        np.testing.assert_allclose(ours, values, rtol=1e-7, err_msg=name)


def test_one_snapshot_tells_of_a_source_beyond_the_dynamic_range():
    array = td.ULA(32)
    for powers, beyond in ([1, 1e-3], True), ([1, 0.1], False):
        found = td.estimate(draw(array, powers=powers, snapshots=1, snr_db=45), array)
        assert (found.count, found.beyond_dynamic_range) == (2 - beyond, beyond)


def test_two_faint_sources_that_hide_each_other_in_one_snapshot():
    array, faint = td.ULA(12), 10**-1.8
    data = draw(array, [-40, 5, 50], powers=[faint, 1, faint], snapshots=1, snr_db=70, batch=100)
    assert share(td.SlidingL0(array)(data).count == 3) >= 0.99


def test_a_warning_points_at_the_caller():
    array = td.ULA(64)
    with pytest.warns(td.ModelWarning, match="ranges") as caught:
        td.estimate(draw(array, [10], ranges=[150], snapshots=1, snr_db=30), array)
    assert caught[0].filename == __file__
