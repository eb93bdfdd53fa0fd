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


@pytest.mark.parametrize("dither", [1e-9, 1e-4])
@pytest.mark.parametrize("live", [[0], [0, 3]])
def test_mono_or_stereo_among_channels_of_dither_is_unreliable(live, dither):
    samples = steady(RING, 70) * np.isin(range(6), live)[:, None]
    samples += dither * np.random.default_rng(1).normal(size=samples.shape)
    assert not build(RING)(samples).reliable


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"speed": (300, 400)}, "speed="), ({"speed": 343, "elevations": range(90)}, "elevations=")],
)
def test_too_large_a_search_names_what_shrinks_it(options, remedy):
    array = td.Array(np.random.default_rng(0).uniform(0, 2, (8, 2)))
    with pytest.raises(ValueError, match=f"past the limit.*grid=.*{remedy}"):
        td.Wideband(array, RATE, (300, 4000), **options)
    td.Wideband(array, RATE, (300, 4000), grid=range(60, 80), **options)


def beside_a_fan(positions, gain, *angles):
    """Return bursts from the first azimuth, steady noise from the second, and their powers."""
    rng = np.random.default_rng(0)
    bursts = gain * rng.normal(size=32_000) * np.repeat(rng.random(20) > 0.6, 1600)
    signals = bursts, rng.normal(size=32_000)
    samples = sum(arrive(positions, *source) for source in zip(signals, angles, strict=True))
    return samples + 0.03 * rng.normal(size=samples.shape), np.var(signals, axis=1)


@pytest.mark.parametrize("count", [None, 2])
@pytest.mark.parametrize("gain", [0.5, 2, 3, 20])
@pytest.mark.parametrize("positions", [RING, LINE, TETRAHEDRON], ids=["ring", "line", "solid"])
def test_an_intermittent_source_beside_a_steady_one(positions, gain, count):
    found = build(positions, (300, 3500))(beside_a_fan(positions, gain, 5, 60)[0], count)
    # Votes that the steady source pulls aside must own up to it.
    allowed = 2 if found.reliable else (2 * found.standard_errors).clamp(2, 7).numpy()
    assert found.count == 2
    assert (abs(found.angles.numpy() - [5, 60]) < allowed).all()


def test_the_powers_beside_a_steady_source_and_the_verdict_of_votes_alone():
    samples, powers = beside_a_fan(RING, 2, 70, 200)
    found = build(RING, (300, 3500))(samples)
    assert found.powers == approx(powers * 3200 / 8000, rel=0.15)
    assert found.reliable
    voted = build(RING, (300, 3500), method="votes")(samples)
    assert (voted.count, voted.reliable) == (1, False)
