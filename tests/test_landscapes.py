"""Loss landscapes and the lambda interval, against brute force in NumPy."""

import math
from itertools import combinations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdoa as td
from torchdoa.metrics import lambda_interval, loss_surface, pair_landscape

ARRAY = td.UCA(4, radius=0.3)
GRID = np.arange(10.0, 100.0, 10.0)
NOISE = 0.5


def snapshots(seed=0, batch=None, count=20):
    angles = np.array([30.0, 70.0])
    return td.simulate(ARRAY, angles, snapshots=count, snr_db=3, batch=batch, seed=seed).data


def covariance_problem(data, angles=GRID):
    """The paper's complex B and y, not the library's real form of them."""
    steering, data = ARRAY.steering(angles).numpy(), data.numpy()
    columns = np.stack([np.kron(a.conj(), a) for a in steering.T], axis=1) / 4
    covariance = data @ data.conj().T / data.shape[1] - NOISE * np.eye(4)
    return columns, covariance.T.reshape(-1, 1)


def steering_problem(data):
    return ARRAY.steering(GRID).numpy() / 2, data.numpy()


MODELS = {
    "covariance": (td.CovarianceDictionary(ARRAY, GRID, noise_power=NOISE), covariance_problem),
    "steering": (td.SteeringDictionary(ARRAY, GRID), steering_problem),
}
COVARIANCE = MODELS["covariance"][0]


def misfit(columns, y, support):
    chosen = columns[:, sorted(support)]
    return np.linalg.norm(y - chosen @ np.linalg.lstsq(chosen, y, rcond=None)[0]) ** 2 / 2


def best_misfits(columns, y):
    points = range(columns.shape[1])
    sizes = range(len(points) + 1)
    return np.array([min(misfit(columns, y, s) for s in combinations(points, k)) for k in sizes])


def paper_penalty(name, value, lam):
    if name == "l0":
        return lam * (value != 0)
    return lam - (abs(value) - math.sqrt(2 * lam)) ** 2 / 2 * (abs(value) <= math.sqrt(2 * lam))


@pytest.mark.parametrize("penalty", ["l0", "cel0"])
def test_surface_is_the_papers_objective(penalty):
    data, angles, values = snapshots(), np.array([33.3, 61.0]), [-1.0, 0.0, 0.4, 1.9, 5.0]
    columns, y = covariance_problem(data, angles)
    expected = [
        [
            np.linalg.norm(columns @ [first, second] - y[:, 0]) ** 2 / 2
            + sum(paper_penalty(penalty, value, 1.5) for value in (first, second))
            for second in values
        ]
        for first in values
    ]
    surface = loss_surface(COVARIANCE, data, angles, values, lam=1.5, penalty=penalty)
    np.testing.assert_allclose(surface, expected, rtol=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_l0_landscape_is_least_squares_on_each_pair(model):
    (dictionary, problem), data = MODELS[model], snapshots()
    columns, y = problem(data)
    points = range(len(GRID))
    expected = [[misfit(columns, y, {m, n}) + 1.5 * len({m, n}) for n in points] for m in points]
    np.testing.assert_allclose(pair_landscape(dictionary, data, lam=1.5), expected, rtol=1e-8)


@pytest.mark.parametrize("lam", [0.3, 3.0, 30.0])
def test_cel0_landscape_is_the_minimum_of_each_surface(lam):
    data, values = snapshots(), np.arange(-150, 250) * 0.04
    landscape = pair_landscape(COVARIANCE, data, lam=lam, penalty="cel0")
    for m, n in [(2, 6), (3, 4), (0, 8), (4, 8), (0, 2)]:
        surface = loss_surface(COVARIANCE, data, GRID[[m, n]], values, lam=lam, penalty="cel0")
        assert -1e-9 <= surface.min() - landscape[m, n] < 1e-3


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("count", [1, 2, 3])
def test_interval_ends_where_the_global_minimiser_changes_size(model, count):
    (dictionary, problem), data = MODELS[model], snapshots(seed=count)
    misfits = best_misfits(*problem(data))
    low, high, exact = map(float, lambda_interval(dictionary, data, count))
    assert exact
    near_ends = np.outer([low, high], [0.999, 1.001]).ravel()
    for lam in [*near_ends, *np.geomspace(1e-4, 1e3, 50)]:
        size = np.argmin(misfits + lam * np.arange(len(misfits)))
        assert (size == count) == (low < lam < high)


def test_a_search_cut_short_only_narrows_the_interval():
    data = snapshots()
    whole = lambda_interval(COVARIANCE, data, 2)
    short = lambda_interval(COVARIANCE, data, 2, max_supports=math.comb(len(GRID), 2))
    assert not short.exact
    assert whole.low < short.low < short.high == whole.high


def test_the_papers_lambdas_and_minimum():
    array = td.UCA(7)
    dictionary = td.CovarianceDictionary(array, np.arange(0, 360, 0.5), noise_power=0)
    for second, lam in [(48.0, 0.78), (62.0, 9.5)]:
        steering = array.steering(np.array([32.0, second]))
        data = td.Covariance(steering @ steering.mH)
        low, high, exact = lambda_interval(dictionary, data, 2)
        assert exact
        assert low == 0 < lam < high
        for penalty in ("l0", "cel0"):
            landscape = pair_landscape(dictionary, data, lam=lam, penalty=penalty)
            assert sorted(divmod(int(landscape.argmin()), 720)) == [64, 2 * second]
            surface = loss_surface(dictionary, data, [32, second], [7], lam=lam, penalty=penalty)
            assert float(landscape.min()) == pytest.approx(2 * lam) == float(surface)


@given(st.integers(0, 1000), st.floats(0.01, 50), st.sampled_from([1e-8, 1e8]))
def test_cel0_lies_below_l0_and_scales_with_the_data(seed, lam, scale):
    dictionary, data = MODELS["steering"][0], snapshots(seed, count=3)
    cel0 = pair_landscape(dictionary, data, lam=lam, penalty="cel0")
    assert (cel0 <= pair_landscape(dictionary, data, lam=lam)).all()
    scaled = pair_landscape(dictionary, data * scale, lam=lam * scale**2, penalty="cel0")
    torch.testing.assert_close(scaled / scale**2, cel0.T)


def test_batches_equal_their_samples():
    data = snapshots(batch=4).view(2, 2, 4, -1)
    for function in (
        lambda y: loss_surface(ARRAY, y, [30, 70], [0, 1, 2], lam=1),
        lambda y: pair_landscape(COVARIANCE, y, lam=1),
        lambda y: lambda_interval(COVARIANCE, y, 2).low,
    ):
        torch.testing.assert_close(function(data)[1, 0], function(data[1, 0]))
        assert function(data[:0]).shape[:2] == (0, 2)


def test_real_matrix_with_repeated_and_empty_columns():
    matrix = np.array([[2.0, 2, 0, 0, 0], [0, 0, 0, 3, 0], [0, 0, 0, 0, 1]])
    dictionary = td.MatrixDictionary(matrix, normalize=False)
    low, high, _ = lambda_interval(dictionary, np.array([4.0, 2, 1]), 2)
    assert (float(low), float(high)) == pytest.approx((0.5, 2))


def test_silence_has_no_admissible_lambda():
    low, high, _ = lambda_interval(COVARIANCE, 0 * snapshots(), 2)
    assert low == high == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: loss_surface(MODELS["steering"][0], y, [1, 2], [0], lam=1), "Covariance"),
        (lambda y: loss_surface(ARRAY, y, [1, 2, 3], [0], lam=1), "two angles"),
        (lambda y: loss_surface(ARRAY, y, [1, 2], np.zeros(20_000), lam=1), "past the limit"),
        (lambda y: pair_landscape(ARRAY, y, lam=-1), "lam must be"),
        (lambda y: pair_landscape(ARRAY, y, lam=1, penalty="l1"), "penalty must be"),
        (lambda y: pair_landscape("uca", y, lam=1), "expected an array"),
        (lambda y: lambda_interval(ARRAY, y, 0), "num_sources"),
        (lambda y: lambda_interval(ARRAY, y, 3, max_supports=1000), "coarser grid"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(snapshots())
