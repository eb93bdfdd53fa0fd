import functools

import numpy as np
import pytest
import torch
from doa_py import algorithm as peer
from doa_py.arrays import UniformLinearArray
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat
from scipy.optimize import minimize

import torchdoa as td
from torchdoa.metrics import matched_errors, oracle_crb, resolution_rate, rmse, stochastic_crb
from torchdoa.simulation import pilot_matrix, simulate_channel

SUBSPACE = [td.MUSIC, td.MinNorm, td.RootMUSIC, td.ESPRIT]
ANY_ARRAY = [td.Bartlett, td.Capon, td.MUSIC, td.WSF, td.OMP, td.SBL]
ALL = [*ANY_ARRAY, td.MinNorm, td.RootMUSIC, td.ESPRIT]
LINE, PAIR = td.ULA(8), np.array([-20.3, 25.6])

NEAR = td.SteeringDictionary(LINE, ranges=[5.0, 8, 12, 20, np.inf])


def draw(angles=PAIR, array=LINE, snapshots=50, snr_db=15, seed=0, **options):
    return td.simulate(array, angles, snapshots=snapshots, snr_db=snr_db, seed=seed, **options).data


def assert_near(found, expected, tolerance):
    assert found.shape[-1] == len(expected)
    assert (found - torch.as_tensor(expected)).abs().max() < tolerance


@pytest.mark.parametrize("snapshots", [20, 200])
@pytest.mark.parametrize(
    ("kind", "circular"), [(kind, False) for kind in ALL] + [(kind, True) for kind in ANY_ARRAY]
)
def test_defaults_find_two_separated_sources(kind, circular, snapshots):
    rng, array = np.random.default_rng(snapshots), td.UCA(8) if circular else LINE
    first = rng.uniform(*((0, 360) if circular else (-50, 20)), 25)
    second = first + rng.uniform(70, 290, 25) if circular else rng.uniform(first + 30, 50)
    angles = np.stack([first, second], axis=1)
    estimate = kind(array)(draw(angles, array, snapshots))
    assert (estimate.count == 2).all()
    assert resolution_rate(estimate.angles, angles, tolerance=1, circular=circular) > 0.95


def test_subspace_methods_agree_with_doa_py():
    data = draw([-40.0, 10, 22], snr_db=5, dtype=torch.complex128).numpy()
    # doa_py removes the mean, and its steering vector is the conjugate of ours.
    data -= data.mean(1, keepdims=True)
    arguments = data.conj(), 3, UniformLinearArray(m=8, dd=0.5), 3e8
    assert_near(td.RootMUSIC(LINE)(data, 3).angles, peer.root_music(*arguments), 1e-7)
    assert_near(td.ESPRIT(LINE)(data, 3).angles, peer.esprit(*arguments), 1e-7)
    estimate = td.MUSIC(LINE)(data, 3)
    theirs = peer.music(*arguments, estimate.grid.numpy())
    np.testing.assert_allclose(estimate.spectrum / estimate.powers.max(), theirs / theirs.max())


def test_beamformers_are_the_textbook_formulas():
    data = draw()
    covariance, a = data @ data.mH / 50, LINE.steering(np.arange(-90.0, 91))
    bartlett = td.Bartlett(LINE, refine=False)(data)
    torch.testing.assert_close(bartlett.spectrum, (a.mH @ covariance @ a).diag().real / 64)
    assert_near(bartlett.angles, [bartlett.spectrum[:90].argmax() - 90, PAIR[1]], 1)
    loaded = covariance + 0.1 * covariance.diag().mean() * torch.eye(8)
    for options, matrix in ({}, covariance), ({"loading": 0.1}, loaded):
        expected = 1 / (a.mH @ matrix.inverse() @ a).diag().real
        torch.testing.assert_close(td.Capon(LINE, **options)(data).spectrum, expected)


def test_min_norm_is_the_shortest_null_vector():
    data, grid = draw(), np.arange(-90.0, 91)
    signal = np.linalg.svd(data.numpy())[0][:, :2]
    # Kumaresan and Tufts: the least-norm solution of U^H w = 0 with w_1 = 1.
    rest = np.linalg.lstsq(signal[1:].conj().T, -signal[0].conj())[0]
    expected = abs(np.r_[1, rest].conj() @ LINE.steering(grid).numpy()) ** -2
    estimate = td.MinNorm(LINE)(data)
    np.testing.assert_allclose(estimate.spectrum / estimate.powers.max(), expected / expected.max())


def test_min_norm_passes_over_its_spurious_nulls_on_a_circle():
    array, first = td.UCA(8), np.arange(0.3, 360, 7)
    angles = np.stack([first, first + 130], axis=1)
    found = td.MinNorm(array)(draw(angles, array, 200, snr_db=25)).angles
    assert resolution_rate(found, angles, tolerance=1, circular=True) == 1


def test_min_norm_resolves_closer_pairs_than_music():
    angles = np.array([0.0, 5])
    data = draw(angles, snapshots=100, snr_db=5, batch=100)
    music, min_norm = (
        resolution_rate(k(LINE)(data, 2).angles, angles, tolerance=2.5)
        for k in (td.MUSIC, td.MinNorm)
    )
    assert min_norm > music + 0.1


@pytest.mark.parametrize(("array", "angles"), [(LINE, [-5.0, 7]), (td.UCA(6), [40.0, 75])])
def test_wsf_finds_the_global_minimum_of_its_criterion(array, angles):
    data = draw(np.array(angles), array, snr_db=5, correlation=0.8)
    values, vectors = np.linalg.eigh((data @ data.mH).numpy())
    weights = (values[-2:] - values[:-2].mean()) ** 2 / values[-2:]
    target = vectors[:, -2:] * weights @ vectors[:, -2:].conj().T

    def criterion(pairs):
        a = array.steering(pairs).numpy()
        return -np.trace(a @ np.linalg.pinv(a) @ target, axis1=-2, axis2=-1).real

    grid = np.linspace(*array.field_of_view, 60, endpoint=False)
    pairs = grid[np.transpose(np.triu_indices(60, 1))]
    start = pairs[criterion(pairs).argmin()]
    best = minimize(criterion, start, method="Nelder-Mead", options={"xatol": 1e-6})
    assert_near(td.WSF(array)(data, 2).angles, best.x, 1e-4)


@pytest.mark.parametrize(("array", "angles"), [(LINE, [10.0, 20]), (td.UCA(7), [40.0, 80])])
@pytest.mark.parametrize("correlation", [0, 1])
def test_wsf_reaches_the_stochastic_bound(array, angles, correlation):
    scene = {"snapshots": 100, "snr_db": 10, "correlation": correlation}
    data = draw(np.array(angles), array, batch=200, fluctuating=True, **scene)
    bound = stochastic_crb(array, angles, **scene).mean().sqrt()
    assert rmse(td.WSF(array)(data, 2).angles, angles) / bound == pytest.approx(1, abs=0.15)


def test_unrefined_omp_is_the_textbook_loop():
    rng = np.random.default_rng(0)
    matrix, data = (rng.normal(size=(12, n, 2)) @ [1, 1j] for n in (40, 3))
    support, residual = [], data
    for _ in range(5):
        scores = np.linalg.norm(matrix.conj().T @ residual, axis=1) / np.linalg.norm(matrix, axis=0)
        support = sorted([*support, scores.argmax()])
        rows = np.linalg.lstsq(matrix[:, support], data)[0]
        residual = data - matrix[:, support] @ rows
    estimate = td.OMP(td.MatrixDictionary(matrix, normalize=False), refine=False)(data, 5)
    assert estimate.angles.tolist() == support
    np.testing.assert_allclose(estimate.coefficients[support], rows)


def test_sbl_reaches_a_stationary_point_of_the_evidence():
    grid, data = np.arange(-60.0, 61, 10), draw(np.array([-20.0, 30]))
    estimate = td.SBL(td.SteeringDictionary(LINE, grid), tol=1e-6)(data)
    a, powers = LINE.steering(grid), estimate.spectrum.clone().requires_grad_()
    model = a * powers @ a.mH + estimate.noise_power * torch.eye(8)
    (model.logdet() + (model.inverse() @ data @ data.mH).trace() / 50).real.backward()
    assert estimate.converged
    assert (powers * powers.grad).abs().max() < 1e-4
    assert (powers.grad / (a.mH @ model.inverse() @ a).diag().real).min() > -1e-3
    assert estimate.noise_power == pytest.approx(10**-1.5, rel=0.2)


@pytest.mark.parametrize("criterion", ["mdl", "aic"])
def test_counts_follow_wax_and_kailath(criterion):
    data, k = draw(snapshots=20, snr_db=-4, batch=40), np.arange(8)
    values = np.linalg.eigvalsh(data @ data.mH)
    tails = [values[:, : 8 - count] for count in k]
    misfit = np.stack([np.log(t.mean(1, keepdims=True) / t).sum(1) for t in tails], axis=1)
    price = np.log(20) / 2 if criterion == "mdl" else 1
    expected = (20 * misfit + price * k * (16 - k)).argmin(1)
    assert len(set(expected)) > 1
    assert td.ESPRIT(LINE, criterion=criterion)(data).count.tolist() == expected.tolist()


@pytest.mark.parametrize("kind", [td.Capon, *SUBSPACE])
def test_smoothing_separates_coherent_sources(kind):
    angles = np.array([-35.0, 0, 20])
    data = draw(angles, correlation=1, snr_db=25)
    assert kind(LINE)(data).count == 1
    assert_near(kind(LINE, subarray=5)(data).angles, angles, 0.5)
    assert_near(kind(LINE, subarray=6, forward_backward=True)(data).angles, angles, 0.5)


def test_forward_backward_averaging_on_a_circle():
    array, angles = td.UCA(8), [40.0, 150.0]
    data = draw(angles, array, signals=[[1] * 50, [1j] * 50])
    assert td.MUSIC(array)(data).count == 1
    assert_near(td.MUSIC(array, forward_backward=True)(data).angles, angles, 1)


@pytest.mark.parametrize("kind", SUBSPACE)
def test_a_co_array_finds_more_sources_than_sensors(kind):
    array, angles = td.NestedArray(3, 3), np.linspace(-55, 60, 8)
    estimate = kind(td.CovarianceDictionary(array))(draw(angles, array, 2000), 8)
    assert_near(estimate.angles, angles, 1)
    assert_near(estimate.powers, np.ones(8), 0.2)


@pytest.mark.parametrize("kind", ANY_ARRAY)
def test_azimuth_and_elevation(kind):
    array, angles, elevations = td.URA(4, 4), [[359.0, 130.0], [10, 200]], [[35.0, 60.0], [90, 40]]
    solver = kind(td.SteeringDictionary(array, elevations="auto"))
    estimate = solver(draw(angles, array, 100, elevations=elevations))
    errors = matched_errors(estimate.angles, angles, elevations=(estimate.elevations, elevations))
    assert estimate.count.tolist() == [2, 2]
    assert errors.max() < 1


@pytest.mark.parametrize("kind", [td.Bartlett, td.Capon, td.MUSIC, td.MinNorm, td.OMP])
@pytest.mark.parametrize("snapshots", [1, 50])
def test_range_on_the_grid(kind, snapshots):
    estimate = kind(NEAR)(draw([20.0], snapshots=snapshots, snr_db=50, ranges=8), 1)
    assert_near(estimate.angles, [20], 0.2)
    assert_near(estimate.ranges, [8], 0.5)


@pytest.mark.parametrize("kind", [td.OMP, td.SBL])
def test_channel_taps(kind):
    profile = [0, 50, 60, 400], [0, -1, -3, -7]
    matrix = pilot_matrix(64, taps=60)
    channel = simulate_channel(matrix, snr_db=25, batch=20, seed=0, profile=profile)
    estimate = kind(td.MatrixDictionary(matrix, channel.grid))(channel.data)
    assert estimate.angles.tolist() == 20 * [profile[0]]
    bound = oracle_crb(matrix, channel.taps, noise_power=channel.noise_power).sum()
    assert (estimate.coefficients - channel.taps).abs().square().sum() < 1.5 * bound


@pytest.mark.parametrize("kind", ALL)
class TestConventions:
    @settings(max_examples=3)
    @given(seed=st.integers(0, 1000), snapshots=st.sampled_from([1, 6, 50]))
    def test_scale_and_batch_change_nothing(self, kind, seed, snapshots):
        powers = [[1, 1], [0, 1], [0, 0]]
        data = draw(snapshots=snapshots, seed=seed, powers=powers).to(torch.complex64)
        scales, solver = torch.tensor([1e-8, 1e8, 1]), kind(LINE)
        batch = solver(data * scales[:, None, None] * 1j)
        for index, scale in enumerate(scales):
            alone = solver(data[index])
            assert alone.angles.dtype == alone.spectrum.dtype == torch.float32
            assert batch.count[index] == alone.count
            close = functools.partial(torch.testing.assert_close, rtol=1e-3, atol=1e-3)
            close(batch.angles[index, : alone.count], alone.angles)
            close(batch.powers[index, : alone.count] / scale**2, alone.powers)
            close(batch.spectrum[index] / scale**2, alone.spectrum)

    def test_covariance_input_and_units(self, kind):
        data = draw(powers=[4, 1], fixed_signals=True, snr_db=25)
        for snapshots in 50, None:
            estimate = kind(LINE)(td.Covariance(data @ data.mH / 50, snapshots))
            torch.testing.assert_close(estimate.angles, kind(LINE)(data).angles)
            assert_near(estimate.powers, [4, 1], 0.1)

    @pytest.mark.parametrize("snapshots", [1, 50])
    @pytest.mark.parametrize("num_sources", [None, 2])
    def test_zeros_and_an_empty_batch(self, kind, snapshots, num_sources):
        data = torch.stack([0 * draw(snapshots=snapshots), draw(snapshots=snapshots)])
        estimate = kind(LINE)(data, num_sources)
        assert estimate.count[0] == kind(LINE)(data[0], num_sources).count == 0
        assert not estimate.spectrum[0].any()
        assert kind(LINE)(data[:0], num_sources).angles.shape == (0, num_sources or 0)

    def test_singular_covariances(self, kind):
        clean = draw(snr_db=None).to(torch.complex64)
        single = draw(snapshots=1, snr_db=40, signals=[[1], [1j]])
        dead = draw().repeat(2, 1, 1)
        dead[0, 0] = dead[1, 3] = 0
        for data in clean, td.Covariance(clean @ clean.mH / 50), single, dead:
            estimate = kind(LINE)(data)
            assert estimate.spectrum.isfinite().all()
            assert_near(estimate.angles, PAIR, 1.5 if data is dead else 0.5)

    @pytest.mark.parametrize("snapshots", [1, 50])
    def test_no_tensor_is_made_on_the_default_device(self, kind, snapshots):
        solver, data = kind(LINE), draw(snapshots=snapshots)
        with torch.device("meta"):
            estimate = solver(data)
        assert torch.equal(estimate.angles, solver(data).angles)

    def test_gradients_match_finite_differences(self, kind):
        data, change = draw(snapshots=12).requires_grad_(), draw(snapshots=12, snr_db=-10, seed=1)
        solver = kind(LINE)
        solver(data).angles.sum().backward()
        ahead, back = (solver(data.detach() + h * change).angles.sum() for h in (1e-7, -1e-7))
        slope = (data.grad.conj() * change).real.sum()
        assert slope.item() == pytest.approx((ahead - back).item() / 2e-7, rel=1e-3)

    def test_radar_snapshot(self, kind, recordings):
        snapshot = loadmat(recordings / "radar" / "snapshot.mat")["bv_final"][0]
        assert_near(kind(td.ULA(86))(snapshot).angles, [0, 7], 0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.RootMUSIC(td.UCA(8)), "use MUSIC"),
        (lambda: td.ESPRIT(td.NestedArray(2, 2)), "ULA"),
        (lambda: td.MUSIC(td.UCA(8), subarray=4), "ULA"),
        (lambda: td.MUSIC(td.UCA(7), forward_backward=True), "symmetrically"),
        (lambda: td.MUSIC(td.CovarianceDictionary(td.UCA(7))), "along y"),
        (lambda: td.MUSIC(td.CovarianceDictionary(LINE))(draw()), "give num_sources"),
        (lambda: td.MUSIC(LINE, subarray=4)(draw(), 4), "at most 3"),
        (lambda: td.MUSIC(td.UCA(8))(draw(snapshots=1), 2), "more snapshots"),
        (lambda: td.Bartlett(LINE, criterion="mdl")(draw(snapshots=1)), "one snapshot"),
        (lambda: td.Capon(td.MatrixDictionary(np.eye(3))), "SteeringDictionary"),
        (lambda: td.ESPRIT(NEAR), "plane waves"),
        (lambda: td.WSF(NEAR), "plane waves"),
        (lambda: td.MUSIC(NEAR, forward_backward=True), "plane waves"),
        (lambda: td.Capon(LINE, loading=-1), "loading"),
        (lambda: td.OMP(LINE)(draw() * np.nan), "NaN"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
