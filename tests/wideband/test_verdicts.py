"""What Wideband reports, and whether it vouches for it, when the scene is not the one expected."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import torchdoa as td
from benchmarks import wideband as rooms
from tests.wideband.sounds import LINE, RATE, RING, arrive, build, talker, together

TETRAHEDRON = rooms.ARRAYS["a 7 cm tetrahedron"]


def steady(positions, azimuth, elevation=0, *, seed=0):
    return together(positions, [azimuth], elevation, seed=seed)


either_method = pytest.mark.parametrize("sound", [talker, steady], ids=["votes", "joint"])


@either_method
@pytest.mark.parametrize(("grid", "edge"), [(range(63), 62), (range(76, 120), 76)])
def test_an_azimuth_moved_to_the_edge_of_the_grid_is_unreliable(sound, grid, edge):
    found = build(RING, grid=grid)(np.stack([sound(RING, 70), sound(RING, grid[3])]))
    assert found.angles[:, 0] == approx([edge, grid[3]], abs=0.3)
    assert found.reliable.tolist() == [False, True]


@either_method
@pytest.mark.parametrize("count", [None, 1])
@pytest.mark.parametrize(
    ("elevations", "true", "edge"),
    [(range(0, 31, 5), 39, 30), (range(0, 31, 5), 60, 30), ([40], 0, 40)],
)
def test_a_source_outside_the_elevations_keeps_its_azimuth(sound, count, elevations, true, edge):
    data = np.stack([sound(RING, 70, true), sound(RING, 70, np.median(elevations))])
    found = build(RING, elevations=elevations)(data, count)
    assert found.angles.flatten() == approx([70, 70], abs=0.5)
    assert found.elevations[0] == edge
    assert not found.reliable[0]
    assert found.reliable[1] or len(elevations) == 1


@either_method
def test_a_floor_echo_under_the_elevations_is_no_source(sound):
    data = sound(TETRAHEDRON, 70, 30) + 0.6 * sound(TETRAHEDRON, 70, -50, seed=1)
    found = build(TETRAHEDRON, elevations=range(0, 91, 5))(data)
    assert found.elevations == approx([30], abs=3)


@either_method
@pytest.mark.parametrize(
    ("positions", "live", "is_enough"),
    [
        (RING, [0], False),
        (RING, [0, 1], False),
        (RING, [0, 3], False),
        (RING, [0, 2, 4], True),
        (LINE, [2], False),
        (LINE, [1, 2, 3], True),
        (np.vstack([LINE[1:5], [0.04, 0, 0]]), [0, 1, 2, 3], False),
        (TETRAHEDRON, [0, 1, 2], False),
    ],
)
def test_live_sensors_must_span_the_array(sound, positions, live, is_enough):
    is_live = np.isin(range(len(positions)), live)
    found = build(positions)(sound(positions, 40) * is_live[:, None])
    assert found.left_out.tolist() == (~is_live).tolist()
    assert found.reliable == is_enough


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"speed": (300, 400)}, "speed="), ({"speed": 343, "elevations": range(90)}, "elevations=")],
)
def test_too_large_a_search_names_what_shrinks_it(options, remedy):
    array = td.Array(np.random.default_rng(0).uniform(0, 2, (8, 2)))
    with pytest.raises(ValueError, match=f"past the limit.*grid=.*{remedy}"):
        td.Wideband(array, RATE, (300, 4000), **options)
    td.Wideband(array, RATE, (300, 4000), grid=range(60, 80), **options)
