import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import torch

import torchdoa as td
from tests.solvers.catalogue import ARRAY, ON_GRID, assert_same_angles, draw, each, short

FAMILY = [td.ISTA, td.FISTA, td.IHT, td.CEL0]
COARSE = td.SteeringDictionary(ARRAY, range(-87, 90, 6))


@pytest.mark.parametrize("snapshots", [1, 12])
def test_fista_reaches_the_optimum_of_cvxpy(snapshots):
    data, lam = draw(snapshots=snapshots, snr_db=10), 0.5 * math.sqrt(snapshots)
    atoms = ARRAY.steering(COARSE.grid).numpy() / math.sqrt(8)
    x = cp.Variable((atoms.shape[1], snapshots), complex=True)
    cost = cp.sum_squares(atoms @ x - data.numpy()) / 2 + lam * cp.sum(cp.norm(x, axis=1))
    optimum = cp.Problem(cp.Minimize(cost)).solve(solver="CLARABEL")
    for backend in ("fused", "torch"):
        found = td.FISTA(COARSE, lam=lam, backend=backend)(data)
        assert found.converged
        assert float(found.objective) == pytest.approx(optimum, rel=1e-6)


def printed_threshold(kind, r, step, lam):
    """Chinatto et al. 2015, for unit-norm columns and step < 1."""
    if kind is td.IHT:
        return r * (r > np.sqrt(2 * step * lam))
    if kind is td.CEL0:
        return np.minimum(r, np.maximum(r - step * np.sqrt(2 * lam), 0) / (1 - step))
    return np.maximum(r - step * lam, 0)


@each(FAMILY)
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_iterates_are_those_of_the_paper(kind, backend):
    y, lam = draw(snapshots=1)[:, 0].numpy(), 0.02 if kind is td.IHT else 0.3
    found = kind(ARRAY, lam=lam, iterations=300, tol=0, backend=backend)(y)
    atoms = ARRAY.steering(found.grid).numpy() / math.sqrt(8)
    step, t = np.linalg.norm(atoms, 2) ** -2, 1.0
    x = z = np.zeros(atoms.shape[1], complex)
    for _ in range(300):
        moved = z + step * atoms.conj().T @ (y - atoms @ z)
        new = np.exp(1j * np.angle(moved)) * printed_threshold(kind, abs(moved), step, lam)
        following = (1 + math.sqrt(1 + 4 * t * t)) / 2
        z = new + (kind is td.FISTA) * (t - 1) / following * (new - x)
        x, t = new, following
    assert 0 < np.count_nonzero(x) < len(x)
    np.testing.assert_allclose(found.coefficients[:, 0] * math.sqrt(8), x, atol=1e-8)


@each(FAMILY)
@pytest.mark.parametrize(("dtype", "within"), [(torch.complex64, 0.02), (torch.complex128, 1e-6)])
def test_both_paths_stop_at_the_same_place(kind, dtype, within):
    data = draw(batch=3, dtype=dtype, snapshots=4)
    fused, plain = (kind(COARSE, tol=1e-4, backend=name)(data) for name in ("fused", "torch"))
    assert_same_angles(fused, plain, within)
    if dtype == torch.complex128:
        assert torch.equal(fused.iterations, plain.iterations)


@pytest.mark.parametrize("array", [ARRAY, td.UCA(7)])
def test_dropping_the_dependent_rows_of_a_covariance_changes_no_iterate(array):
    # Unequal gains put part of the data outside the span of the atoms.
    data = draw(array, batch=2) * torch.linspace(0.8, 1.2, array.sensors)[:, None]
    fused, plain = (td.ALICE(array, iterations=5, backend=b)(data) for b in ("fused", "torch"))
    torch.testing.assert_close(fused.spectrum, plain.spectrum, atol=1e-8, rtol=0)


@each(ON_GRID)
@pytest.mark.parametrize("snapshots", [2, 6])
def test_gradcheck_in_the_data_and_the_geometry(kind, snapshots):
    positions = torch.tensor([0, 0.45, 1.0, 1.4], dtype=torch.float64)
    data = draw(td.Array(positions), snapshots=snapshots)
    dictionary = type(kind(ARRAY).dictionary)

    def spectrum(data, positions):
        model = dictionary(td.Array(positions), range(-80, 81, 10))
        return short(kind, model, backend="torch", **steps)(data).spectrum

    steps = {"inner_tol": (0, 0)} if kind is td.ALICE else {}
    assert spectrum(data, positions).any()
    inputs = data.requires_grad_(), positions.requires_grad_()
    assert torch.autograd.gradcheck(spectrum, inputs, fast_mode=True)


@each(ON_GRID)
def test_gradients_are_finite_for_zero_and_noiseless_data(kind):
    data = torch.stack([0 * draw(), draw(snr_db=None)]).requires_grad_()
    found = short(kind, learnable=True)(data)
    (found.spectrum.sum() + found.objective.sum() + found.angles.nansum()).backward()
    assert data.grad.isfinite().all()


@each([td.ISTA, td.IHT, td.CEL0])
def test_a_warm_start_continues_the_run(kind):
    data = draw(batch=2)
    half, whole = (kind(ARRAY, iterations=count, tol=0) for count in (20, 40))
    torch.testing.assert_close(half(data, init=half(data)).spectrum, whole(data).spectrum)
    with pytest.raises(ValueError, match="init must be"):
        half(data, init=torch.ones(3, 3))


@each(FAMILY)
def test_the_radar_snapshot(kind, recordings):
    snapshot = scipy.io.loadmat(recordings / "radar" / "snapshot.mat")["bv_final"][0]
    found = kind(td.ULA(86), backend="fused")(snapshot, 2)
    assert found.angles.tolist() == pytest.approx([0, 7], abs=0.3)


@pytest.mark.parametrize("snapshots", [1, 3, 30])
@pytest.mark.parametrize(
    "model",
    [
        td.SteeringDictionary(ARRAY, [*range(-90, 90, 2), -20, 30]),
        td.CovarianceDictionary(ARRAY),
        td.MatrixDictionary(np.random.default_rng(0).normal(size=(8, 20)), normalize=False),
    ],
    ids=["steering", "covariance", "matrix"],
)
def test_newton_starts_fista_at_its_optimum(model, snapshots):
    data = draw(batch=5, snapshots=snapshots, snr_db=5) * torch.arange(5)[:, None, None]
    slow = td.FISTA(model, tol=1e-9, iterations=200_000, backend="fused")(data)
    fast = td.FISTA(model, newton=True)(data)
    assert fast.iterations.tolist() == [1] * 5
    torch.testing.assert_close(fast.objective, slow.objective, rtol=1e-8, atol=0)


def test_gradient_steps_finish_a_support_too_large_for_newton():
    rng = np.random.default_rng(0)
    model, data = (
        td.MatrixDictionary(rng.normal(size=(80, 100))),
        rng.normal(size=(80, 2)) @ [1, 1j],
    )
    slow, fast = (td.FISTA(model, lam=0.2, tol=1e-9, newton=on)(data) for on in (False, True))
    assert fast.spectrum.count_nonzero() > 48
    torch.testing.assert_close(fast.objective, slow.objective)
