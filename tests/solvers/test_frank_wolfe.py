"""Sliding Frank-Wolfe."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdoa as td
from torchdoa.metrics import resolution_rate
from torchdoa.solvers.frank_wolfe import _blasso
from torchdoa.solvers.frank_wolfe._atom_search import AtomSearch, unit_atoms


def measured():
    angles = torch.arange(-60.0, 61.0, 3.0, dtype=torch.float64)
    gains = torch.linspace(0.6, 1.4, 7)[:, None] * (1 + 0.3 * angles.deg2rad().sin())
    return td.MeasuredArray(angles, gains * td.UCA(7).steering(angles))


ARRAYS = {
    "line": td.ULA(8),
    "dense line": td.ULA(7, 0.3),
    "nested": td.NestedArray(3, 3),
    "circle": td.UCA(7),
    "measured": measured(),
}
each_array = pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
each_backend = pytest.mark.parametrize("backend", ["torch", "fused"])


def draw(array, angles, snapshots, snr_db=15, batch=None):
    options = {"snapshots": snapshots, "snr_db": snr_db, "batch": batch, "seed": 0}
    return td.simulate(array, angles, dtype=torch.complex128, **options).data


def three_anywhere(array, snapshots, batch):
    low, high = array.field_of_view
    shares = torch.rand(batch, 3, generator=torch.Generator().manual_seed(1))
    return draw(array, low + (high - low) * shares, snapshots)


def noise(seed, *shape):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def correlations(array, angles, residual):
    atoms = array.steering(angles)
    return ((atoms / atoms.norm(dim=-2, keepdim=True)).mH @ residual).abs().square().sum(-1).sqrt()


def dense_peak(array, residual):
    angles = torch.linspace(*array.field_of_view, 7201, dtype=torch.float64)
    return correlations(array, angles, residual).amax(-1)


@each_array
@pytest.mark.parametrize("snapshots", [1, 12])
@pytest.mark.parametrize(
    ("backend", "lam", "batch"), [("fused", None, 20), ("fused", 0.1, 20), ("torch", 0.5, 2)]
)
def test_the_certificate_holds_on_a_dense_grid(array, snapshots, backend, lam, batch):
    data = three_anywhere(array, snapshots, batch)
    angles, amplitudes, lam = td.SlidingFrankWolfe(array, lam=lam, backend=backend).decompose(data)
    residual = data - array.steering(angles.nan_to_num()) @ amplitudes
    assert (dense_peak(array, residual) / lam).max() < 1 + 1e-3
    at_atoms = correlations(array, angles.nan_to_num(), residual) / lam[:, None]
    assert (at_atoms[~angles.isnan()] - 1).abs().max() < 1e-3


@pytest.mark.parametrize(("snapshots", "lam"), [(1, 0.1), (1, 1.0), (3, 0.5)])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # Clarabel aims at 1e-8
def test_the_objective_is_that_of_the_semidefinite_program(snapshots, lam):
    sensors = 6
    data = draw(td.ULA(sensors), [-40.3, 5.2, 17.9], snapshots, snr_db=10)
    block = cp.Variable((sensors + snapshots,) * 2, hermitian=True)
    misfit = cp.sum_squares(data.numpy() - block[:sensors, sensors:]) / 2
    toeplitz = block[: sensors - 1, : sensors - 1] == block[1:sensors, 1:sensors]
    objective = cp.Minimize(misfit + lam * cp.real(cp.trace(block)) / 2)
    optimum = cp.Problem(objective, [block >> 0, toeplitz]).solve(solver=cp.CLARABEL)
    for backend in ("torch", "fused"):
        estimate = td.SlidingFrankWolfe(td.ULA(sensors), lam=lam, backend=backend)(data)
        assert estimate.converged
        assert float(estimate.objective) == pytest.approx(optimum, rel=1e-5)


@each_array
@pytest.mark.parametrize("iterations", [1, 3, 50])
def test_screening_never_changes_the_selected_atom(array, iterations, monkeypatch):
    data = torch.cat([three_anywhere(array, 2, 30), noise(0, 30, array.sensors, 2)])
    solver = td.SlidingFrankWolfe(array, lam=0.3, iterations=iterations, backend="fused")
    screened = solver.decompose(data)

    means, radii = AtomSearch.of(solver.dictionary).regions()
    floors = (means.conj() @ data).norm(dim=2) / data.norm(dim=(1, 2))[:, None]
    skipped = floors + radii < floors.amax(1, keepdim=True) - 0.01
    assert skipped.double().mean() > 0.25

    monkeypatch.setattr(AtomSearch, "regions", lambda _: (means, radii + math.inf))
    torch.testing.assert_close(solver.decompose(data), screened, rtol=0, atol=0, equal_nan=True)


@pytest.mark.slow
@given(st.sampled_from(list(ARRAYS)), st.integers(1, 4), st.integers(0, 10_000), st.booleans())
def test_selection_finds_the_highest_peak(name, columns, seed, dead_end):
    array = ARRAYS[name]
    residual = noise(seed, 2, array.sensors, columns)
    residual[:, -1] *= not dead_end
    search = AtomSearch.of(td.SteeringDictionary(array))
    assert (search.spacing is not None) == name.endswith("line")
    angle, peak = search.select(residual)
    assert (peak >= dense_peak(array, residual) * (1 - 1e-9)).all()
    torch.testing.assert_close(correlations(array, angle.rad2deg()[:, None], residual)[:, 0], peak)


def test_the_first_line_search_soft_thresholds_the_best_atom():
    search, y = AtomSearch.of(td.SteeringDictionary(td.ULA(8))), noise(0, 5, 8, 3)
    angle, peak = search.select(y)
    lam, empty = peak[:, None] / 3, torch.zeros(5, 1, dtype=torch.float64)
    measure = _blasso.Measure(empty, empty, y, lam, empty + 1)
    measure = _blasso.add_atom(search.manifold, measure, angle, peak > 0)
    expected = unit_atoms(search.manifold, angle[:, None])[0].mH @ y * (2 / 3)
    torch.testing.assert_close(_blasso.fit(search.manifold, measure).amplitudes, expected)


@each_backend
def test_a_split_source_merges(backend):
    array, start = td.ULA(8), torch.zeros(181, 1, dtype=torch.complex128)
    start[[108, 113]] = 0.5
    data = array.steering(torch.tensor([20.3], dtype=torch.float64))
    estimate = td.SlidingFrankWolfe(array, lam=0.3, backend=backend)(data, init=start)
    assert estimate.angles.tolist() == pytest.approx([20.3], abs=1e-4)
    assert estimate.iterations == 1


@each_backend
def test_atoms_stay_in_the_sectors_of_the_grid(backend):
    array, grid = td.ULA(8), np.r_[-60:-29, 10:41]
    solver = td.SlidingFrankWolfe(td.SteeringDictionary(array, grid), backend=backend)
    left, right = solver(draw(array, [-27, 25.5], 50, snr_db=30), 2).angles.tolist()
    assert left == pytest.approx(-30)
    assert right == pytest.approx(25.5, abs=0.5)


@pytest.mark.parametrize(
    ("array", "angles", "snapshots"),
    [
        (td.ULA(16), [-20.4, 30.3], 1),
        (td.ULA(8), [-20.4, 30.3], 10),
        (td.ULA(8), [-20.4, 30.3], 200),
        (td.UCA(8), [130.3, 359.9], 200),
    ],
)
def test_defaults_find_two_sources(array, angles, snapshots):
    estimate = td.SlidingFrankWolfe(array)(draw(array, angles, snapshots, batch=100))
    assert (estimate.count == 2).all()
    errors = (estimate.angles[:, None] - torch.tensor(angles)[:, None] + 180) % 360 - 180
    assert errors.abs().amin(2).max() < 1


def test_ten_snapshots_on_a_circle():
    array, first = td.UCA(12, 1.0), torch.linspace(0, 360, 200)
    angles = torch.stack([first, first + torch.linspace(90, 180, 200)], dim=1) % 360
    estimate = td.SlidingFrankWolfe(array)(draw(array, angles, 10))
    assert (estimate.count == 2).double().mean() > 0.95
    # Shrinkage biases a pair whose waveforms happen to correlate, so a few trials miss.
    assert resolution_rate(estimate.angles, angles, tolerance=1, circular=True) > 0.95


def test_atoms_made_of_sidelobes_are_not_reported():
    array = td.UCA(12, 1.0)
    solver, data = td.SlidingFrankWolfe(array), draw(array, [27.4, 213.4], 10, batch=100)
    assert solver.decompose(data).angles.shape[1] > 2
    assert (solver(data).count == 2).all()


def test_a_weak_source_is_reported():
    array = td.ULA(8)
    scene = td.simulate(
        array, [-20, 30], powers=[1, 0.02], snapshots=100, snr_db=25, batch=20, seed=0
    )
    assert (td.SlidingFrankWolfe(array)(scene.data).count == 2).all()


def test_noise_alone_holds_no_source():
    assert not td.SlidingFrankWolfe(td.ULA(8))(noise(0, 50, 8, 100)).count.any()


@each_array
@pytest.mark.parametrize("learnable", [False, True])
@torch.no_grad()
def test_the_kernel_follows_the_torch_path(array, learnable):
    solver = td.SlidingFrankWolfe(array, iterations=4, learnable=learnable, backend="torch")
    generator, data = torch.Generator().manual_seed(0), three_anywhere(array, 5, 3)
    for parameter in solver.parameters():
        parameter.normal_(0, 0.3, generator=generator)
    expected = solver(data)
    solver.backend = "fused"
    estimate = solver(data)
    for field in ("angles", "spectrum", "objective", "iterations", "converged"):
        torch.testing.assert_close(
            getattr(estimate, field), getattr(expected, field), rtol=1e-5, atol=1e-5, equal_nan=True
        )


@each_backend
@torch.no_grad()
def test_a_convex_learned_penalty_does_not_split_sources(backend):
    network = td.SlidingFrankWolfe(td.ULA(8), tol=0, learnable=True, backend=backend)
    network.shrinkage.log_factors.fill_(0.5)
    network.threshold.log_factors.copy_(torch.linspace(1, -1, 8))
    estimate = network(draw(td.ULA(8), [-20.4, 30.3], 50))
    assert estimate.angles.tolist() == pytest.approx([-20.4, 30.3], abs=0.3)


@pytest.mark.slow
def test_every_layer_learns():
    array = td.ULA(8)
    network = td.SlidingFrankWolfe(array, iterations=4, tol=0, learnable=True).double()
    data, names = draw(array, [-20.4, 30.3], 10), dict(network.named_parameters())

    def power(*factors):
        values = dict(zip(names, factors, strict=True))
        return torch.func.functional_call(network, values, data).spectrum.sum()

    factors = tuple(names.values())
    assert all(gradient.all() for gradient in torch.autograd.grad(power(*factors), factors))
    assert torch.autograd.gradcheck(power, factors, eps=1e-4, fast_mode=True)


@pytest.mark.slow
def test_gradients_in_the_data_and_the_geometry():
    array = td.CalibratedArray(td.UCA(6), learnable=["offsets"]).double()
    solver, data = td.SlidingFrankWolfe(array), draw(td.UCA(6), [40.2, 200.7], 8)

    def outputs(data, offsets):
        estimate = torch.func.functional_call(solver, {"dictionary.array.offsets": offsets}, data)
        return estimate.angles, estimate.powers, estimate.objective

    inputs = data.requires_grad_(), torch.zeros_like(array.offsets, requires_grad=True)
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-5, fast_mode=True)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (td.CovarianceDictionary(td.ULA(8)), "SteeringDictionary"),
        (td.SteeringDictionary(td.UCA(6), elevations=[0, 20]), "azimuth alone"),
    ],
)
def test_models_that_it_cannot_use(model, message):
    with pytest.raises(ValueError, match=message):
        td.SlidingFrankWolfe(model)
