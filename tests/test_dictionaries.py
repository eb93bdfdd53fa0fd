import math
import warnings

import numpy as np
import pytest
import torch

import torchdoa as td

ARRAY = td.ULA(6)


def draw(snapshots, **settings):
    settings = {"snr_db": 10, "seed": 0, "dtype": torch.complex128, **settings}
    return td.simulate(ARRAY, [-20, 15], snapshots=snapshots, **settings).data


@pytest.mark.parametrize("snr_db", [10, None])
def test_reduction_to_m_columns_loses_nothing(snr_db):
    """Soubies et al. 2021, Proposition 1, against the iterations on all 40 columns."""
    data, lam = draw(40, snr_db=snr_db), 2.0
    found = td.ISTA(ARRAY, lam=lam, iterations=30, tol=0)(data)
    atoms = ARRAY.steering(found.grid) / math.sqrt(6)
    step, x = torch.linalg.matrix_norm(atoms, 2) ** -2, torch.zeros_like(found.coefficients)
    for _ in range(30):
        x = x + step * atoms.mH @ (data - atoms @ x)
        x = x * (1 - step * lam / x.norm(dim=1, keepdim=True)).clamp(min=0)
    torch.testing.assert_close(found.coefficients, x / math.sqrt(6))
    torch.testing.assert_close(found.spectrum, x.abs().square().mean(1) / 6)
    objective = (data - atoms @ x).norm() ** 2 / 2 + lam * x.norm(dim=1).sum()
    torch.testing.assert_close(found.objective, objective)


def test_covariance_columns_have_unit_norm_and_give_powers():
    steering = ARRAY.steering(torch.tensor([-20.0, 15], dtype=torch.float64))
    matrix = (steering * torch.tensor([1, 3])) @ steering.mH + 0.5 * torch.eye(6)
    for known in (0.5, None):
        model = td.CovarianceDictionary(ARRAY, [-50, -20, -5, 15, 40], noise_power=known)
        found = td.FISTA(model, lam=1e-6, tol=1e-12)(td.Covariance(matrix, 10**7))
        assert found.spectrum.tolist() == pytest.approx([0, 1, 0, 3, 0], abs=1e-5)
        assert found.objective == pytest.approx(1e-6 * 6 * (1 + 3), rel=1e-4)


@pytest.mark.parametrize("normalize", [True, False])
def test_matrix_dictionary_reports_labels_and_coefficients_as_given(normalize):
    rng = np.random.default_rng(0)
    matrix = (rng.normal(size=(20, 40)) + 1j * rng.normal(size=(20, 40))) * rng.uniform(1, 3, 40)
    x = np.zeros(40, complex)
    x[[7, 30]] = 2j, -1
    model = td.MatrixDictionary(matrix, 100 * np.arange(40), normalize=normalize)
    found = td.CEL0(model, lam=10, tol=1e-12)(matrix @ x)
    assert found.angles.tolist() == [700, 3000]
    np.testing.assert_allclose(found.coefficients[:, 0], x, atol=1e-6)


@pytest.mark.parametrize("sensors", [4, 16, 86, 300])
def test_default_grid_follows_the_aperture(sensors):
    grid = td.SteeringDictionary(td.ULA(sensors)).grid
    assert grid[[0, -1]].tolist() == [-90, 90]
    assert grid.diff().max() <= min(1, math.degrees(2 / sensors) / 6) + 1e-9


def test_editing_the_geometry_in_place_takes_effect():
    array = td.ULA(6)
    solver = td.FISTA(array)
    data = td.simulate(td.ULA(6, 0.4), [30], snapshots=8, snr_db=None, seed=0).data
    assert solver(data).angles[0] == pytest.approx(math.degrees(math.asin(0.4)), abs=0.2)
    array.positions.mul_(0.8)
    assert solver(data).angles[0] == pytest.approx(30, abs=0.2)


@pytest.mark.parametrize(("array", "grid"), [(td.ULA(8, 1.0), None), (td.ULA(8), range(360))])
def test_ambiguous_grids_warn(array, grid):
    with pytest.warns(UserWarning, match="ambiguous"):
        td.SteeringDictionary(array, grid)


def test_sound_grids_do_not_warn():
    with warnings.catch_warnings(action="error"):
        sound = td.ULA(2), td.ULA(8), td.UCA(7), td.NestedArray(3, 3), td.URA(3, 3, 0.4)
        assert all(len(td.SteeringDictionary(array).grid) for array in sound)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: td.Covariance(torch.ones(3, 4)), "square"),
        (lambda: td.Covariance(draw(6)), "Hermitian"),
        (lambda: td.Covariance(torch.full((3, 3), math.nan)), "NaN"),
        (lambda: td.Covariance(-torch.eye(3)), "negative powers"),
        (lambda: td.Covariance(torch.eye(3), snapshots=0), "snapshots"),
        (lambda: td.SteeringDictionary(ARRAY, []), "grid"),
        (lambda: td.SteeringDictionary(ARRAY, [0, math.nan]), "finite"),
        (lambda: td.SteeringDictionary(ARRAY, elevations="auto"), "line of sensors"),
        (lambda: td.SteeringDictionary(td.UCA(5), elevations=[100]), "elevations"),
        (lambda: td.SteeringDictionary(td.Array([1, 1, 1])), "one point"),
        (lambda: td.SteeringDictionary(8), "array"),
        (lambda: td.CovarianceDictionary(ARRAY, noise_power=-1), "noise_power"),
        (lambda: td.MatrixDictionary(torch.ones(3)), "shape"),
        (lambda: td.MatrixDictionary(torch.ones(3, 4), [1, 2]), "labels"),
    ],
)
def test_bad_models_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


class Cosines(td.Dictionary):
    def __init__(self):
        super().__init__(range(5, 86), sensors=16, rows=16)
        self.spacing = 0.5

    def columns(self):
        rates = 2 * torch.pi * self.spacing * self.grid.deg2rad().sin()
        return (torch.arange(16)[:, None] * rates).cos()


def test_own_columns_follow_plain_attributes_and_keep_complex_data():
    model = Cosines()
    solver, data = td.IHT(model), 1j * model.columns()[:, 25]
    assert solver(data, 1).angles.tolist() == pytest.approx([30], abs=1)
    model.spacing = 0.25 / np.sin(np.radians(40))
    assert solver(data, 1).angles.tolist() == pytest.approx([40], abs=1)


@pytest.mark.parametrize(("spoil", "cause"), [(torch.t, "shape"), (torch.log, "NaN")])
def test_bad_own_columns_are_named(spoil, cause):
    class Spoilt(Cosines):
        def columns(self):
            return spoil(super().columns())

    with pytest.raises(ValueError, match=cause):
        td.IHT(Spoilt())(np.ones(16, complex))


def test_a_changed_steering_dictionary_is_honoured_whole_or_refused():
    with pytest.raises(TypeError, match="columns_for"):
        type("Partly", (td.SteeringDictionary,), {"columns": lambda self: None})

    class Mirrored(td.SteeringDictionary):
        def columns_for(self, *place):
            return super().columns_for(*place).conj()

    model = Mirrored(td.ULA(8))
    found = td.OMP(model)(
        td.simulate(model.array, [-20, 30], snapshots=50, snr_db=30, seed=0).data, 2
    )
    assert found.angles.tolist() == pytest.approx([-30, 20], abs=1)
    assert found.powers.tolist() == pytest.approx([1, 1], rel=0.05)
    with pytest.raises(ValueError, match="ignore the columns"):
        td.SlidingL0(model)
