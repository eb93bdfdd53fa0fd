import copy

import numpy as np
import pytest
import torch

import torchdoa as td


def real_array(layout, sensors, seed=0):
    """The response of sensors with unequal gains, and coupling or a pattern, written out."""
    rng = np.random.default_rng(seed)
    gains = rng.uniform(0.4, 1.6, (sensors, 1)) * np.exp(2j * np.pi * rng.random((sensors, 1)))
    coupling = np.eye(sensors) + 0.15j * (np.eye(sensors, k=1) + np.eye(sensors, k=-1))
    index, beams = np.arange(sensors)[:, None], rng.normal(size=(sensors, 12, 2)) @ [0.2, 0.2j]

    def response(degrees):
        azimuth = np.radians(np.asarray(degrees, float))
        facing = np.cos(azimuth - 2 * np.pi * index / sensors)
        if layout == "line":
            return gains * (coupling @ np.exp(1j * np.pi * index * np.sin(azimuth)))
        if layout == "circle":
            return gains * (coupling @ np.exp(1.2j * np.pi * facing))
        if layout == "horns":
            return gains * np.exp(4 * (facing - 1) + 1.4j * np.pi * facing)
        if layout == "beams":  # each output is a random sum of a line of 12
            return beams @ np.exp(1j * np.pi * np.arange(12)[:, None] * np.sin(azimuth))
        return gains * (1 + facing)  # cardioids at one point

    return response


def measure(response, angles, noise=0.01, seed=1):
    rng, clean = np.random.default_rng(seed), response(angles)
    noisy = clean + noise * (rng.normal(size=(*clean.shape, 2)) @ [1, 1j]) / np.sqrt(2)
    return noisy * np.exp(2j * np.pi * rng.random(len(angles)))


def mismatch(array, response, angles):
    """The largest sine of the angle between a fitted and a true response."""
    fitted, true = array.steering(angles).numpy(), response(angles)
    fitted, true = (a / np.linalg.norm(a, axis=0) for a in (fitted, true))
    return np.linalg.norm(fitted - true * (true.conj() * fitted).sum(0), axis=0).max()


@pytest.mark.parametrize(
    ("layout", "sensors", "low", "high", "step"),
    [
        ("line", 16, -70, 70, 5),
        ("line", 8, 10, 90, 2),
        ("circle", 7, 0, 355, 5),
        ("horns", 8, 0, 355, 5),
        ("cardioids", 4, -180, 180, 10),
    ],
)
def test_fit_follows_the_true_response_across_a_gap(layout, sensors, low, high, step):
    response, angles = real_array(layout, sensors), np.arange(low, high + 1.0, step)
    angles = angles[abs(angles - 40) > 10]
    everywhere = np.linspace(low, high, 300)
    exact = td.MeasuredArray(angles, measure(response, angles, noise=0))
    assert mismatch(exact, response, everywhere) < 1e-3
    assert (
        mismatch(td.MeasuredArray(angles, measure(response, angles)), response, everywhere) < 0.04
    )


def test_fit_is_closer_to_the_truth_than_a_noisy_table_with_holes():
    response, angles = real_array("circle", 7), np.arange(0, 360, 2.0)
    table = measure(response, angles, noise=0.1)
    table[np.random.default_rng(2).random(table.shape) < 0.15] = np.nan
    assert mismatch(td.MeasuredArray(angles, table), response, angles) < 0.06


@pytest.mark.parametrize(
    ("layout", "sensors", "low", "high", "step"),
    [("circle", 8, 0, 330, 30), ("beams", 16, -60, 60, 10), ("beams", 12, -45, 45, 10)],
)
def test_sparse_tables_make_no_gross_error_that_a_lookup_avoids(layout, sensors, low, high, step):
    angles, true = np.arange(low, high + 1.0, step), np.linspace(low - 2, high + 2, 200)
    for seed in range(4):
        response = real_array(layout, sensors, seed)
        table, data = measure(response, angles, 0.05, seed), measure(response, true, 0.03, seed)
        looked_up = angles[abs((table / np.linalg.norm(table, axis=0)).conj().T @ data).argmax(0)]
        found = td.MUSIC(td.MeasuredArray(angles, table))(data.T[..., None], 1).angles[:, 0].numpy()
        lookup, fit = (abs((guess - true + 180) % 360 - 180) for guess in (looked_up, found))
        assert lookup.max() < 45
        assert fit.max() < 45
        assert np.median(fit) < np.median(lookup)


@pytest.fixture(scope="module")
def sector():
    response, angles = real_array("line", 8), np.arange(-60, 61, 5.0)
    table = measure(response, angles)
    table[:, (angles > 10) & (angles < 30)] = np.nan
    return td.MeasuredArray(angles, table), response


@pytest.mark.parametrize("solver", ["FISTA", "CEL0", "MUSIC", "SlidingL0", "SlidingFrankWolfe"])
def test_solvers_find_sources_between_rows_and_in_a_gap(sector, solver):
    array, response = sector
    true, rng = [-32.4, 21.3], np.random.default_rng(3)
    waves, noise = np.split(rng.normal(size=(10, 400, 2)) @ [1, 1j] / np.sqrt(2), [2])
    estimate = getattr(td, solver)(array)(response(true) @ waves + 0.05 * noise, 2)
    assert estimate.angles.tolist() == pytest.approx(true, abs=0.5)
    assert estimate.powers.tolist() == pytest.approx((abs(waves) ** 2).mean(1), rel=0.05)


@pytest.mark.parametrize(
    ("angles", "view"),
    [
        (range(-60, 61, 10), (-60, 60)),
        ([*range(0, 41, 10), *range(320, 360, 10)], (-40, 40)),
        (range(100, 251, 10), (100, 250)),
        (range(0, 361, 10), (0, 360)),
        (range(-180, 150, 10), (-180, 180)),
    ],
)
def test_field_of_view_is_what_the_table_covers(angles, view):
    array = td.MeasuredArray(list(angles), measure(real_array("circle", 5), list(angles)))
    assert array.field_of_view == view
    assert td.SteeringDictionary(array).grid[0] == view[0]


def test_an_ideal_table_gives_back_its_geometry_in_any_order_and_scale():
    ideal, angles = td.UCA(6, 0.8), np.random.default_rng(0).permutation(np.arange(0, 360, 5.0))
    array = td.MeasuredArray(angles, 1e-8 * ideal.steering(angles))
    torch.testing.assert_close(array.coordinates, ideal.coordinates, atol=0.02, rtol=0)
    assert array.steering([12.3]).abs().flatten().tolist() == pytest.approx([1e-8] * 6, rel=1e-3)
    assert array.aperture == pytest.approx(ideal.aperture, rel=0.3)


def test_state_is_real_and_gradients_are_right(sector):
    array, _ = sector
    angles = torch.tensor([-20.0, 17.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(array.steering, angles)
    single = copy.deepcopy(array).to(torch.float32)
    torch.testing.assert_close(single.steering(angles), array.steering(angles), atol=1e-5, rtol=0)


def test_simulating_outside_the_table_is_warned_of(sector):
    with pytest.warns(UserWarning, match="outside the calibration table"):
        td.simulate(sector[0], [70], snapshots=1, snr_db=0)


def test_elevation_is_refused(sector):
    with pytest.raises(ValueError, match="azimuth alone"):
        sector[0].steering([0], [10])
    with pytest.raises(ValueError, match="azimuth alone"):
        td.SteeringDictionary(sector[0], elevations="auto")


@pytest.mark.parametrize(
    ("angles", "responses", "cause"),
    [
        (range(5), np.ones((5, 3)), "transposed"),
        (range(3), np.ones((2, 3)), "at least 4"),
        ([7] * 5, np.ones((2, 5)), "1 distinct"),
        (range(5), np.zeros((2, 5)), "0 distinct"),
        (range(5), np.ones((3, 5)) * [[1], [1], [np.nan]], "sensor 2"),
        (range(5), np.full((2, 5), np.inf), "infinite"),
        ([0, 1, 2, np.nan], np.ones((2, 4)), "finite"),
    ],
)
def test_bad_tables_are_refused(angles, responses, cause):
    with pytest.raises(ValueError, match=cause):
        td.MeasuredArray(list(angles), responses)


@pytest.mark.parametrize("rows", [slice(0, None, 2), slice(1, None, 2), slice(1, None), slice(-1)])
def test_a_real_table_is_right_to_a_step_between_its_rows_and_past_its_ends(rows, recordings):
    captures, angles = np.load(recordings / "radio" / "captures.npy"), np.arange(-70.0, 71, 20)
    array = td.MeasuredArray(angles[rows], captures.mean(2).T[:, rows])
    assert td.MUSIC(array)(captures, 1).angles[:, 0].tolist() == pytest.approx(angles, abs=40)
