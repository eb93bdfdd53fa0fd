import math
from itertools import permutations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchdoa import metrics

NAN = math.nan
ANGLES = st.lists(st.floats(0, 360) | st.just(NAN), max_size=7)


def least_squared_error(estimated, true, circular):
    fewer, more = sorted(([a for a in s if not math.isnan(a)] for s in (estimated, true)), key=len)
    gaps = np.abs(np.array(list(permutations(more, len(fewer)))) - fewer)
    gaps = np.minimum(gaps, 360 - gaps) if circular else gaps
    return len(fewer), np.square(gaps).sum(1).min()


@given(ANGLES, ANGLES, st.booleans(), st.sampled_from([0, 40]))
def test_matching_is_the_best_of_all_pairings(estimated, true, circular, padding):
    # Padding takes the same problem from the enumeration to SciPy.
    errors = metrics.matched_errors(estimated + [NAN] * padding, true, circular=circular)
    pairs, least = least_squared_error(estimated, true, circular)
    assert errors.shape == (len(true),)
    assert errors.isfinite().sum() == pairs
    assert float(errors.square().nansum()) == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize("sources", [3, 9])
def test_errors_are_signed_and_in_the_order_of_the_truth(sources):
    rng = np.random.default_rng(0)
    true = rng.permutation(sources) * 10.0
    errors = rng.uniform(-2, 2, (2, 5, sources))
    shuffled = rng.permuted(true + errors, axis=-1)
    np.testing.assert_allclose(metrics.matched_errors(shuffled, true), errors)


def test_a_circle_wraps_and_a_line_does_not():
    assert metrics.matched_errors([359], [1], circular=True).tolist() == [-2]
    assert metrics.matched_errors([89], [-89]).tolist() == [178]


def test_elevations_give_great_circle_distances():
    errors = metrics.matched_errors([180, 359], [1, 0], elevations=([89, 0], [0, 89]))
    assert errors.tolist() == pytest.approx([2, 2])


@pytest.mark.parametrize("elevations", [None, ([5, NAN, 5], [5, 5, 5])])
def test_gradients_are_finite_beside_padding_misses_and_exact_hits(elevations):
    estimated = torch.tensor([12.0, NAN, 40.0], requires_grad=True)
    metrics.rmse(estimated, [10, 40, 80], elevations=elevations).backward()
    assert estimated.grad[0] > 0
    assert estimated.grad[1:].tolist() == [0, 0]


def test_misses_count_and_padding_does_not():
    estimated, true = [[11, NAN], [23, 10], [NAN, 10]], [[10, 20], [10, 20], [10, NAN]]
    assert metrics.rmse(estimated, true, miss_cost=5) == pytest.approx(math.sqrt(35 / 5))
    assert metrics.resolution_rate(estimated, true, tolerance=3) == pytest.approx(2 / 3)
    assert metrics.resolution_rate(estimated, true, tolerance=2) == pytest.approx(1 / 3)
    assert metrics.outlier_rate(estimated, true, tolerance=2) == pytest.approx(2 / 3)
    assert metrics.rmse(torch.empty(4, 0), [10, 20]) == 90


def test_support_recovery_wants_exactly_the_true_points():
    spectra = [[1, 0, 2, 0], [1, 1, 2, 0], [1, 0, 0, 0], [0, 0, 1, 1]]
    grid = [0, 90, 180, 270]
    assert metrics.support_recovery(spectra, grid, [181, 359, NAN], circular=True) == 0.25
    assert metrics.support_recovery(spectra[:3], grid, [181, 359]) == 0


def test_an_empty_batch_has_no_errors():
    assert metrics.matched_errors(torch.empty(0, 3), [1, 2]).shape == (0, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.rmse([math.inf], [0]), "finite"),
        (lambda: metrics.rmse(np.ones((2, 1)), np.ones((3, 1))), "batch axes"),
        (lambda: metrics.rmse([1], [NAN]), "no source"),
        (lambda: metrics.rmse([1], [1], elevations=([1, 2], [1])), "one elevation"),
        (lambda: metrics.rmse([1], [1], elevations=np.ones(1)), "pair"),
        (lambda: metrics.outlier_rate([1], [1], tolerance=-1), "tolerance"),
        (lambda: metrics.support_recovery([1, 0], [0], [0]), "grid"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
