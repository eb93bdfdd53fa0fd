"""Reading angles from a spectrum: directly, and through a solver."""

import numpy as np
import pytest
import torch

import torchdoa as td
from torchdoa.estimates._peaks import find_peaks

LINE = td.SteeringDictionary(td.ULA(8, 0.4), range(-90, 91)).points
CIRCLE = td.SteeringDictionary(td.UCA(7), range(360)).points


def read(grid, atoms, wanted=5):
    heights = torch.zeros(1, len(grid), dtype=torch.float64)
    for angle, height in atoms.items():
        heights[0, grid.angles == angle] = height
    peaks = find_peaks(heights, grid, wanted, sparse=True)
    return grid.wrap(peaks.angles)[peaks.found].tolist()


def test_first_and_last_point_are_peaks():
    assert read(LINE, {-90: 2, 90: 1}) == [-90, 90]


def test_a_run_is_one_source_at_its_centroid_and_ranks_by_its_sum():
    assert read(LINE, {10: 1, 11: 3, 40: 3.5}) == [10.75, 40]
    assert read(LINE, {10: 1, 11: 3, 40: 3.5}, wanted=1) == [10.75]


def test_a_run_wraps_around_the_circle():
    assert read(CIRCLE, {359: 1, 0: 4}) == [pytest.approx(359.8)]


def test_nothing_is_invented():
    assert read(LINE, {}) == []
    assert read(LINE, {5: 1}, wanted=3) == [5]


def test_a_long_run_is_divided_between_its_humps():
    humps = {angle: 8 - min(abs(angle - 10), abs(angle - 21)) for angle in range(5, 27)}
    assert sorted(read(LINE, humps)) == pytest.approx([10, 21])


@pytest.mark.parametrize("kind", [td.FISTA, td.CEL0, td.GroupMCP, td.SlidingL0, td.MUSIC])
class TestThroughSolvers:
    def test_sources_on_the_ends_of_the_grid(self, kind):
        scene = td.simulate(td.ULA(12), [-40, 40], snapshots=40, snr_db=30, seed=0)
        model = td.SteeringDictionary(td.ULA(12), np.arange(-40, 41))
        assert kind(model)(scene.data, 2).angles.tolist() == pytest.approx([-40, 40], abs=0.3)

    def test_a_source_just_short_of_a_full_turn(self, kind):
        scene = td.simulate(td.UCA(8), [359.8], snapshots=40, snr_db=30, seed=0)
        found = kind(td.UCA(8))(scene.data)
        assert found.count == 1
        assert 0 <= found.angles[0] < 360
        assert td.metrics.matched_errors(found.angles, [359.8], circular=True).abs() < 0.3


@pytest.mark.parametrize("kind", [td.Bartlett, td.MUSIC, td.IHT, td.JLZA])
def test_a_lobe_that_spills_over_endfire_is_one_source(kind):
    settings = {"snapshots": 100, "snr_db": 25, "batch": 30, "fluctuating": True}
    scene = td.simulate(td.ULA(10), [-10, 80], seed=0, **settings)
    assert (kind(td.ULA(10))(scene.data, 2).angles - scene.angles).abs().max() < 1


@pytest.mark.parametrize("kind", [td.FISTA, td.CEL0, td.GroupMCP, td.SlidingL0])
def test_one_source_when_three_are_asked_for(kind):
    scene = td.simulate(td.ULA(8), [12], snapshots=40, snr_db=30, seed=0)
    found = kind(td.ULA(8))(scene.data, 3)
    assert found.count == 1
    assert found.angles[0] == pytest.approx(12, abs=0.2)
    assert found.angles[1:].isnan().all()
    assert found.powers[1:].isnan().all()
