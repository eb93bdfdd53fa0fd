"""LISTA, ADMM, SBL and IAA against their definitions, and what any layer can learn."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdoa as td
from tests.solvers.catalogue import ANGLES, ARRAY, draw, each, shaken
from torchdoa.estimates import find_peaks
from torchdoa.solvers import ADMM, IAA, LISTA, SBL
from torchdoa.solvers.lista import analytic_matrix

STRUCTURES = ["tied", "untied", "analytic", "toeplitz"]
DATA = draw(batch=3, snapshots=12)
COARSE = td.SteeringDictionary(ARRAY, np.arange(-87.0, 90, 6))
UNIT_ATOMS = ARRAY.steering(COARSE.grid).numpy() / 8**0.5
OPTIONS = {"correction": 3, "refine": 2, "min_peak": 0.1}
NETWORKS = {
    **{name: (LISTA, {"structure": name}) for name in STRUCTURES},
    "ADMM": (ADMM, OPTIONS),
    "FISTA": (td.FISTA, OPTIONS),
    "IAA": (IAA, OPTIONS),
    "SBL": (SBL, {"coloured_noise": True, "noise_from": "evidence", **OPTIONS}),
}


def network(name, model=ARRAY):
    kind, options = NETWORKS[name]
    return shaken(kind(model, iterations=3, tol=0, learnable=True, **options), 0.05)


def soft(x, threshold):
    return x * np.maximum(1 - threshold / np.linalg.norm(x, axis=1, keepdims=True), 0)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_untrained_lista_is_ista(structure):
    found, expected = LISTA(ARRAY, structure=structure)(DATA), td.ISTA(ARRAY, iterations=16)(DATA)
    torch.testing.assert_close(found.spectrum, expected.spectrum)


@pytest.mark.parametrize("structure", ["tied", "untied", "toeplitz"])
def test_lista_follows_its_recursion(structure):
    model = td.SteeringDictionary(ARRAY, np.degrees(np.arcsin(np.linspace(-0.9, 0.9, 25))))
    net = LISTA(model, structure=structure, iterations=3, tol=0, lam=0.5, learnable="weights")
    weights = shaken(net).weights.detach().double().numpy()
    a, y = ARRAY.steering(model.grid).numpy() / 8**0.5, DATA[0, :, :5].numpy()
    step, x = 1 / np.linalg.norm(a, 2) ** 2, np.zeros((25, 5))
    for k in range(3):
        real, imag = weights[k % len(weights)]
        if structure == "toeplitz":
            taper, kernel = np.split(real + 1j * imag, [8])
            w, lags = a * (1 + taper[:, None]), np.subtract.outer(*2 * [np.arange(25)]) * 0.075
            extra = np.exp(-1j * np.pi * lags[..., None] * np.arange(-4, 12)) @ kernel.conj() / 8
            mutual = w.conj().T @ a + extra
            np.testing.assert_allclose(mutual[1:, 1:], mutual[:-1, :-1], atol=1e-12)
        else:
            w = a + real + 1j * imag
            mutual = w.conj().T @ a
        x = soft(x + step * (w.conj().T @ y - mutual @ x), step * 0.5)
    np.testing.assert_allclose(net(y).coefficients.detach() * 8**0.5, x, atol=1e-9)


def test_alista_has_the_least_coherent_matrix():
    v, a = cp.Variable(UNIT_ATOMS.shape, complex=True), UNIT_ATOMS
    unit = cp.sum(cp.multiply(cp.conj(v), a), axis=0) == 1
    cp.Problem(cp.Minimize(cp.sum_squares(v.H @ a)), [unit]).solve()
    found = analytic_matrix(COARSE.atoms(torch.complex128, DATA.device))
    assert abs(v.value - a).max() > 0.05
    np.testing.assert_allclose(found, v.value, atol=2e-3)


@pytest.mark.parametrize("rho", [0.3, 3])
def test_admm_reaches_the_optimum(rho):
    y, x = DATA[0, :, :3].numpy(), cp.Variable((len(COARSE.grid), 3), complex=True)
    cost = cp.sum_squares(UNIT_ATOMS @ x - y) / 2 + 0.7 * cp.sum(cp.norm(x, 2, axis=1))
    best = cp.Problem(cp.Minimize(cost)).solve()
    solver = ADMM(COARSE, lam=0.7, rho=rho, tol=1e-8)
    found = solver(y)
    assert found.converged
    assert found.objective == pytest.approx(best, rel=1e-6)
    assert solver(y, init=found).iterations < found.iterations / 5


@pytest.mark.parametrize("snapshots", [1, 12])
def test_iaa_follows_the_paper(snapshots):
    a, y = UNIT_ATOMS * 8**0.5, DATA[0, :, :snapshots].numpy()
    powers = (abs(a.conj().T @ y / 8) ** 2).mean(1)
    for _ in range(10):
        filters = np.linalg.solve(a * powers @ a.conj().T, a).conj().T
        powers = (abs(filters @ y / np.diag(filters @ a)[:, None]) ** 2).mean(1)
    found = IAA(COARSE, lam=0, iterations=10, tol=0)(y)
    np.testing.assert_allclose(found.spectrum, powers, rtol=2e-2)


@pytest.mark.parametrize("table", [0, 2**21])
def test_sbl_follows_its_recursion(table, monkeypatch):
    monkeypatch.setattr("torchdoa.solvers._powers._TABLE", table)
    a, y = UNIT_ATOMS, DATA[0].numpy()
    covariance, powers = y @ y.conj().T / 12, (abs(a.conj().T @ y) ** 2).mean(1)
    for _ in range(5):
        filters = np.linalg.solve(a * powers @ a.conj().T + 0.03 * np.eye(8), a).conj().T
        powers = powers * np.diag(filters @ covariance @ filters.conj().T).real
        powers = powers / np.diag(filters @ a).real
    found = SBL(td.SteeringDictionary(ARRAY, COARSE.grid), lam=0.03, iterations=5, tol=0)(y)
    np.testing.assert_allclose(found.spectrum * 8, powers, atol=1e-7)
    model = a * powers @ a.conj().T + 0.03 * np.eye(8)
    evidence = np.linalg.slogdet(model)[1] + np.linalg.solve(model, covariance).trace().real
    assert found.objective == pytest.approx(evidence, rel=1e-5)


@each([td.FISTA, ADMM, SBL, IAA])
def test_untrained_layers_are_the_fixed_solver(kind):
    fixed = kind(ARRAY, iterations=5)(DATA, 2)
    found = kind(ARRAY, iterations=5, learnable=True, correction=4)(DATA, 2)
    torch.testing.assert_close(found.spectrum, fixed.spectrum, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("name", NETWORKS)
class TestEveryNetwork:
    def test_each_parameter_has_the_right_gradient(self, name):
        net = network(name, COARSE).double()

        def loss():
            found = net(DATA, 2)
            return found.spectrum.square().sum() + found.angles.sum()

        loss().backward()
        for key, parameter in net.named_parameters():
            direction = torch.randn(parameter.shape, generator=torch.Generator().manual_seed(1))
            values = []
            with torch.no_grad():
                for shift in (2e-6, -4e-6, 2e-6):
                    parameter += shift * direction.double()
                    values.append(loss().item())
            slope = (parameter.grad * direction).sum().item()
            assert slope != 0, key
            assert slope == pytest.approx((values[0] - values[1]) / 4e-6, rel=1e-2, abs=1e-5), key

    def test_it_is_saved_whole(self, name, tmp_path):
        net = network(name)
        td.save(net, tmp_path / "net.pt")
        found, expected = td.load(tmp_path / "net.pt")(DATA), net(DATA)
        torch.testing.assert_close(found.angles, expected.angles, equal_nan=True)

    def test_scale_silence_and_a_dead_sensor_do_no_harm(self, name):
        net, data = network(name), DATA[:1].repeat(5, 1, 1).to(torch.complex64)
        data = data * torch.tensor([1, 1e-12, 1e12, 0, 1])[:, None, None]
        data[4, 3] = 0
        found = net(data, 2)
        assert found.count.tolist() == [2, 2, 2, 0, 2]
        assert (found.angles[:3] - found.angles[0]).abs().max() < 1e-2
        found.angles.nan_to_num().sum().backward()
        assert all(parameter.grad.isfinite().all() for parameter in net.parameters())


def test_a_correction_turns_with_a_circle():
    array = td.UCA(8)
    net = shaken(SBL(array, iterations=2, learnable=True, correction=3).double(), 0.2)
    net.corrector.place.zero_()
    data = draw(array, [2.0], snapshots=8)
    torch.testing.assert_close(net(data.roll(4, 0), 1).spectrum, net(data, 1).spectrum.roll(180))


@pytest.mark.parametrize("model", [COARSE, td.CovarianceDictionary(ARRAY, COARSE.grid)], ids=type)
def test_refined_errors_fall_with_the_noise(model):
    data = draw(snr_db=40, batch=100, snapshots=2000 if model is not COARSE else 8)
    plain, refined = (
        td.FISTA(model, iterations=50, tol=0, lam_ratio=0.2, refine=steps)(data, 2).angles
        for steps in (0, 3)
    )
    errors = [(angles - torch.tensor(ANGLES)).square().mean().sqrt() for angles in (plain, refined)]
    assert errors[1] < errors[0] / 5
    if model is COARSE:
        torch.testing.assert_close(refined, td.SlidingL0(ARRAY)(data, 2).angles, atol=1e-3, rtol=0)


def test_refinement_in_two_dimensions():
    array = td.URA(4, 4)
    model = td.SteeringDictionary(array, range(0, 360, 10), elevations=range(0, 90, 10))
    data = draw(array, [357.3, 133.0], elevations=[34.0, 56.5], snr_db=50)
    found = SBL(model, iterations=10, refine=4)(data, 2)
    assert found.angles.tolist() == pytest.approx([133, 357.3], abs=0.02)
    assert found.elevations.tolist() == pytest.approx([56.5, 34], abs=0.02)


def test_min_peak_drops_faint_peaks_or_splits_a_merged_pair():
    heights = torch.zeros(1, len(COARSE.grid))
    heights[0, 10:14], heights[0, 25] = torch.tensor([1, 3, 2.5, 1]), 0.2
    peaks = {
        (floor, fill): find_peaks(heights, COARSE.points, 2, sparse=True, floor=floor, fill=fill)
        for floor in (0.01, 0.1)
        for fill in (False, True)
    }
    angles = {key: sorted(found.angles[found.found].tolist()) for key, found in peaks.items()}
    assert angles[0.01, False] == angles[0.01, True] == pytest.approx([-18.2, 63])
    assert angles[0.1, False] == pytest.approx([-18.2])
    assert angles[0.1, True] == pytest.approx([-22.5, -15 + 6 / 3.5])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: td.FISTA(ARRAY, correction=4), "learnable=True"),
        (lambda: SBL(ARRAY, coloured_noise=True), "learnable=True"),
        (lambda: LISTA(td.SteeringDictionary(ARRAY, range(20, 0, -1)), correction=4), "ascending"),
        (lambda: td.FISTA(td.MatrixDictionary(np.eye(3)), refine=1), "needs an array"),
        (lambda: td.FISTA(ARRAY, learnable="spread"), "one of"),
        (lambda: td.FISTA(ARRAY, min_peak=2), "min_peak"),
        (lambda: LISTA(td.UCA(8), structure="toeplitz"), "uniform line"),
        (lambda: LISTA(ARRAY, structure="untied", iterations=100_000), "number of weights"),
        (lambda: ADMM(ARRAY, rho=0), "rho"),
        (lambda: SBL(ARRAY, backend="fused")(DATA), "no kernel"),
    ],
)
def test_bad_settings_are_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.slow
@settings(max_examples=40)
@given(
    kind=st.sampled_from([td.ISTA, td.FISTA]),
    array=st.sampled_from([ARRAY, td.UCA(7), shaken(td.CalibratedArray(ARRAY, learnable=True))]),
    options=st.sampled_from([{}, {"tol": 0}, {"lam": 0.4}, {"lam": 1e9}, {"lam_ratio": 0.1}]),
    snapshots=st.sampled_from([1, 3, 8, 40]),
    num_sources=st.sampled_from([None, 2, 6]),
    angles=st.tuples(st.floats(-90, -3), st.floats(0, 90)),
    snr_db=st.floats(-5, 40),
)
@torch.no_grad()
def test_a_single_call_is_one_of_a_batch(kind, array, options, num_sources, **scene):
    solver, data = kind(array, iterations=16, learnable=True, **options), draw(array, **scene)
    solver(data)
    alone, among = shaken(solver)(data, num_sources), solver(data.expand(2, -1, -1), num_sources)[0]
    names = [name for name, value in vars(among).items() if value is not None]
    for name in {*names, "coefficients"} - {"build_coefficients"}:
        torch.testing.assert_close(getattr(alone, name), getattr(among, name), equal_nan=True)
