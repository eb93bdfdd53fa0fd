"""Range as a further axis of the search."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdoa as td
from benchmarks.near_field import SCENES, score
from tests.solvers.catalogue import draw

LINE = td.ULA(24)  # Its Fraunhofer distance is 265 wavelengths.
NEAR_LINE = td.SlidingL0(td.SteeringDictionary(LINE, ranges="auto"))


@pytest.mark.parametrize("name", SCENES)
def test_the_count_is_right_and_the_errors_are_at_the_bound(name):
    result = score(SCENES[name], trials=80, seed=1)
    assert result["count"] >= 0.95
    assert result["kind"] >= 0.97
    assert result["angles"] <= 1.3
    assert not result["ranges"] > 1.3  # NaN if all sources are far
    assert 0.9 <= result["coverage"] <= 0.99


@settings(max_examples=30)
@given(st.floats(-60, 60), st.floats(10, 2000), st.floats(0.01, 5))
def test_a_point_source_is_placed_exactly(angle, distance, wavelength):
    # The field is the Green's function, written out, on a line that does not start at the origin.
    positions = np.c_[np.zeros(24), 3 + np.arange(24) / 2]
    source = positions.mean(0) + distance * np.array(
        [np.cos(np.radians(angle)), np.sin(np.radians(angle))]
    )
    paths = np.linalg.norm(source - positions, axis=1)
    array = td.Array(positions * wavelength, wavelength)
    solver = td.SlidingL0(td.SteeringDictionary(array, ranges="auto"))
    found = solver(np.exp(-2j * np.pi * paths) / paths)
    assert found.angles.tolist() == pytest.approx([angle], abs=1e-5)
    assert found.ranges.tolist() == pytest.approx([distance * wavelength], rel=1e-5)


def test_far_sources_get_the_plane_wave_fit():
    array = td.Array(np.arange(16) ** 1.25 / 4)  # lopsided, so that range and angle interact
    data = draw(array, snapshots=10, snr_db=10, batch=30)
    found = td.SlidingL0(td.SteeringDictionary(array, ranges="auto"))(data)
    expected, far = td.SlidingL0(array)(data), found.ranges.isinf().all(1)
    assert far.sum() >= 29
    assert found.range_errors[far].isinf().all()
    torch.testing.assert_close(found.angles[far], expected.angles[far], atol=1e-4, rtol=0)
    errors = found.standard_errors[far], expected.standard_errors[far]
    torch.testing.assert_close(*errors, atol=0, rtol=0.01)


def test_two_sources_in_one_direction():
    found = NEAR_LINE(draw(LINE, [20, 20], ranges=[15, math.inf], snr_db=20))
    assert found.angles.tolist() == pytest.approx([20, 20], abs=0.1)
    assert found.ranges.sort().values.tolist() == pytest.approx([15, math.inf], rel=0.02)


def test_noise_alone_has_no_source():
    noise = draw(LINE, [], snapshots=4, batch=400)
    assert (NEAR_LINE(noise).count > 0).sum() <= 4


@pytest.mark.slow
@pytest.mark.parametrize("elevations", [None, [30, 60]])
def test_both_back_ends_agree(elevations):
    coupling = 0.1 * torch.eye(12, dtype=torch.complex128).roll(1, 0)
    array = td.CalibratedArray(td.UCA(12, 0.9), coupling=coupling)
    grid = None if elevations is None else range(0, 91, 10)
    model = td.SteeringDictionary(array, range(0, 360, 6), elevations=grid, ranges="auto")
    data = draw(array, [40, 200], elevations=elevations, ranges=[3, math.inf], snr_db=20, batch=2)
    fused, plain = (td.SlidingL0(model, backend=b)(data) for b in ("fused", "torch"))
    assert fused.ranges.isinf().tolist() == [[False, True]] * 2
    for name in "angles", "ranges", "standard_errors", "range_errors", "powers", "spectrum":
        torch.testing.assert_close(getattr(fused, name), getattr(plain, name), rtol=1e-3, atol=0)


@pytest.mark.slow
def test_ranges_are_differentiable():
    array = td.UCA(8, 0.6)
    model = td.SteeringDictionary(array, range(0, 360, 8), elevations=range(0, 91, 10), ranges=[2])
    solver = td.SlidingL0(model, tol=1e-14)

    def place(data):
        found = solver(data, 1)
        return found.angles, found.elevations, found.ranges

    data = draw(array, [70], elevations=[35], ranges=[1.5], snapshots=2, snr_db=22)
    assert place(data)[2].isfinite()
    assert torch.autograd.gradcheck(place, data.requires_grad_(), eps=1e-5, fast_mode=True)


@pytest.mark.parametrize("kind", [td.MUSIC, td.OMP, td.IHT, td.ALICE])
def test_methods_on_the_grid_give_its_ranges(kind):
    array, ranges = td.ULA(12), [4.0, 8.0, math.inf]
    model = type(kind(array).dictionary)(array, range(-60, 61, 2), ranges=ranges)
    found = kind(model)(draw(array, [-20, 30], ranges=[4, math.inf], snr_db=30, snapshots=500), 2)
    assert found.angles.tolist() == pytest.approx([-20, 30], abs=1)
    assert found.ranges.tolist() == [4, math.inf]
    assert found.powers.tolist() == pytest.approx([1, 1], rel=0.1)
    assert found.grid_ranges.unique().tolist() == ranges


@pytest.mark.parametrize(
    ("ranges", "cause"),
    [("near", "'auto'"), ([0, 1], "positive"), ([math.nan], "positive"), ([], "at least one"),
     ([[1, 2]], "flat"), (range(1, 10**9), "limit"), (range(1, 10**4), "limit")],
)  # fmt: skip
def test_bad_ranges_are_named(ranges, cause):
    with pytest.raises(ValueError, match=cause):
        td.SteeringDictionary(LINE, ranges=ranges)


def test_a_saved_solver_keeps_its_ranges(tmp_path):
    td.save(NEAR_LINE, tmp_path / "near.pt")
    data = draw(LINE, [10], ranges=[40], snr_db=20)
    assert td.load(tmp_path / "near.pt")(data).ranges == NEAR_LINE(data).ranges
