"""ASPG and LFBF."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdoa as td
from torchdoa.metrics import rmse
from torchdoa.solvers.off_grid._taylor import taylor_model

SOLVERS = {
    "l2": td.ASPG,
    "l1": partial(td.ASPG, smoothing="l1"),
    "none": partial(td.ASPG, smoothing="none"),
    "lfbf": td.LFBF,
}
each_solver = pytest.mark.parametrize("build", SOLVERS.values(), ids=SOLVERS)
SLIDES = [13.2220, 28.6022]
SLIDES_GRID = np.arange(-90.0, 90.0)


def draw(array, angles, snapshots=100, snr_db=15, batch=3):
    options = {"snapshots": snapshots, "snr_db": snr_db, "batch": batch, "seed": 0}
    return td.simulate(array, angles, dtype=torch.complex128, **options).data


def optimum(array, grid, covariance, lam):
    """Solve the complex problem with cvxpy, from the steering vectors and their differences."""

    def columns(angles):
        a = array.steering(torch.from_numpy(angles)).numpy()
        return (a[:, None] * a.conj()).reshape(-1, len(angles)) / array.sensors

    a = columns(grid)
    b = (columns(grid + 1e-4) - columns(grid - 1e-4)) / 2e-4
    speeds = np.linalg.norm(b, axis=0).clip(min=1e-9)
    # An orthonormal basis of the columns spares cvxpy the rows that repeat.
    stacked = np.column_stack([a, b / speeds, covariance.ravel()])
    _, values, rows = np.linalg.svd(np.vstack([stacked.real, stacked.imag]), full_matrices=False)
    rows = (values[:, None] * rows)[values > 1e-7 * values[0]]
    s, p = cp.Variable(len(grid)), cp.Variable(len(grid))
    misfit = cp.sum_squares(rows[:, -1] - rows[:, :-1] @ cp.hstack([s, p])) / 2
    penalty = cp.sum(cp.norm(cp.vstack([s, p]), 2, axis=0))
    cones = [s >= 0, cp.abs(p) <= cp.multiply(speeds * (grid[1] - grid[0]) / 2, s)]
    return cp.Problem(cp.Minimize(misfit + lam * penalty), cones).solve(solver=cp.CLARABEL)


@pytest.fixture(
    scope="module",
    params=[
        (td.ULA(8), SLIDES_GRID, SLIDES, 1.0),
        (td.ULA(8), SLIDES_GRID, SLIDES, 0.3),
        (td.UCA(5), np.arange(0.0, 360.0, 2.0), [100.7, 359.2], 2.0),
    ],
    ids=["slides", "small lam", "circle"],
)
def solved(request):
    array, grid, angles, lam = request.param
    data = draw(array, angles, snr_db=0, batch=1)
    covariances = (data @ data.mH).numpy() / 100 - np.eye(array.sensors)
    optima = np.array([optimum(array, grid, covariance, lam) for covariance in covariances])
    return td.CovarianceDictionary(array, grid, noise_power=1.0), data, lam, optima


@pytest.mark.parametrize(
    ("name", "gap"), [("none", 1e-3), ("lfbf", 1e-3), ("l2", 1e-2), ("l1", 1e-2)]
)
def test_reaches_the_optimum_of_cvxpy(solved, name, gap):
    dictionary, data, lam, optima = solved
    estimate = SOLVERS[name](dictionary, lam=lam)(data)
    excess = estimate.objective.numpy() / optima - 1
    assert estimate.converged.all()
    assert -1e-6 < excess.min() <= excess.max() < gap


@pytest.mark.parametrize("mu", [1e-3, 1e-5])
def test_smoothing_costs_no_more_than_its_bound(solved, mu):
    dictionary, data, lam, optima = solved
    targets = data @ data.mH / 100 - torch.eye(dictionary.sensors)
    bound = len(dictionary.grid) * mu * targets.abs().square().sum((1, 2)).numpy() / 2
    excess = td.ASPG(dictionary, lam=lam, mu=mu)(data).objective.numpy() - optima
    assert (excess > 0).all()
    assert (excess < bound).all()


@each_solver
def test_rmse_on_the_scene_of_the_slides(build):
    estimate = build(td.ULA(8))(draw(td.ULA(8), SLIDES, snr_db=0, batch=100))
    assert (estimate.count == 2).all()
    assert rmse(estimate.angles, SLIDES) < 0.45


@each_solver
@pytest.mark.parametrize(
    ("array", "angles"), [(td.ULA(8), [-20.4, 30.3]), (td.UCA(8), [130.3, 359.7])], ids=["L", "C"]
)
def test_defaults_find_two_sources(build, array, angles):
    estimate = build(array)(draw(array, angles, snapshots=200, batch=8))
    assert (estimate.count == 2).all()
    errors = (estimate.angles[:, None] - torch.tensor(angles)[:, None] + 180) % 360 - 180
    assert errors.abs().amin(2).max() < 1


@each_solver
def test_angles_are_much_finer_than_the_grid(build):
    array, angles = td.ULA(8), torch.linspace(20, 24, 9, dtype=torch.float64)[:, None]
    a = array.steering(angles)
    dictionary = td.CovarianceDictionary(array, np.arange(-88.0, 90.0, 4.0))
    estimate = build(dictionary)(td.Covariance(a @ a.mH))
    torch.testing.assert_close(estimate.angles, angles, rtol=0, atol=0.2)


@each_solver
def test_more_sources_than_sensors(build):
    array, angles = td.NestedArray(3, 3), torch.arange(-55.6, 57, 16, dtype=torch.float64)
    estimate = build(array)(draw(array, angles, snapshots=5000, batch=None), 8)
    torch.testing.assert_close(estimate.angles, angles, rtol=0, atol=1)


@each_solver
@pytest.mark.parametrize(
    "options",
    [{"iterations": 60, "tol": 0}, {"tol": 1e-2}, {"iterations": 25, "learnable": True}],
    ids=["fixed depth", "own stop", "learned"],
)
@torch.no_grad()
def test_the_kernel_follows_the_torch_path(build, options):
    array, generator = td.UCA(5), torch.Generator().manual_seed(0)
    solver, data = build(array, backend="torch", **options), draw(array, [40.2, 200.7])
    for parameter in solver.parameters():
        parameter.normal_(0, 0.2, generator=generator)
    expected = solver(data)
    solver.backend = "fused"
    estimate = solver(data)
    for field in ("angles", "spectrum", "objective", "iterations", "converged"):
        torch.testing.assert_close(
            getattr(estimate, field), getattr(expected, field), equal_nan=True
        )


@each_solver
def test_every_layer_learns(build):
    network = build(td.ULA(8), iterations=8, learnable=True)
    network(draw(td.ULA(8), SLIDES)).spectrum.square().sum().backward()
    for parameter in network.parameters():
        assert parameter.grad.isfinite().all()
        # The first layer starts from zero, where momentum and a smoothed penalty do nothing, and
        # no layer follows LFBF's last dual step.
        assert parameter.grad[1:-1].all()


@each_solver
@torch.no_grad()
def test_a_high_last_threshold_keeps_the_sources(build):
    network = build(td.ULA(8), learnable=True)
    network.threshold.log_factors[-1] = 1.0
    angles = network(draw(td.ULA(8), [-20.4, 30.3], batch=None)).angles
    assert angles.tolist() == pytest.approx([-20.4, 30.3], abs=1)


@each_solver
def test_gradients_in_the_data_and_the_geometry(build):
    generator = torch.Generator().manual_seed(0)
    positions = torch.rand(5, 2, dtype=torch.float64, generator=generator)
    data = draw(td.Array(positions), [40.2, 200.7], snapshots=12, batch=None)
    array = td.CalibratedArray(td.Array(positions), learnable=["offsets"]).double()
    solver = build(array, iterations=12, tol=0)

    def outputs(data, offsets):
        estimate = torch.func.functional_call(solver, {"dictionary.array.offsets": offsets}, data)
        return estimate.angles, estimate.powers, estimate.objective

    inputs = data.requires_grad_(), torch.zeros_like(array.offsets, requires_grad=True)
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-7, fast_mode=True)


@each_solver
@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_stops_where_the_optimum_is_zero(build, backend):
    estimate = build(td.ULA(8), lam=1e30, iterations=100, backend=backend)(draw(td.ULA(8), SLIDES))
    assert not estimate.count.any()
    assert estimate.converged.all()


@given(st.floats(-5, 5), st.floats(-5, 5), st.integers(0, 17))
def test_the_projection_is_the_nearest_point_of_the_cone(s, p, atom):
    dictionary = td.CovarianceDictionary(td.ULA(8), np.arange(-85.0, 90.0, 10.0))
    model = taylor_model(dictionary)
    point = torch.tensor([s, p], dtype=torch.float64)
    nearest = model.project(point[None, :, None].expand(1, 2, 18))[0, :, atom]
    reach, rest = model.reach[atom], point - nearest
    # Moreau: the parts lie in the cone and in its polar, at a right angle.
    assert nearest[1].abs() <= reach * nearest[0] + 1e-12
    assert rest[0] + reach * rest[1].abs() <= 1e-12
    assert (nearest @ rest).abs() <= 1e-12


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (td.ULA(8), {"smoothing": "l3"}, "smoothing"),
        (td.ULA(8), {"mu": 0}, "mu"),
        (td.SteeringDictionary(td.ULA(8)), {}, "CovarianceDictionary"),
        (td.CovarianceDictionary(td.UCA(6), elevations=[0, 20]), {}, "azimuth alone"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(ValueError, match=message):
        td.ASPG(model, **options)
