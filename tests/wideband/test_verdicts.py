"""What Wideband reports, and whether it vouches for it, when the scene is not the one expected."""

import numpy as np
import pytest
import scipy.special
from pytest import approx  # noqa: PT013

import torchdoa as td
from benchmarks import wideband as rooms
from tests.wideband.sounds import LINE, RATE, RING, arrive, build, talker, together
from torchdoa.robust import Doubt

pytestmark = pytest.mark.filterwarnings("ignore::torchdoa.ModelWarning")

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


def test_a_batch_warns_once_and_names_its_doubts():
    data = np.stack([steady(RING, 70), steady(RING, 70)[[0, 3, 2, 1, 4, 5]], steady(RING, 70, 90)])
    with pytest.warns(td.ModelWarning, match="2 of 3 estimates are not reliable") as caught:
        found = build(RING)(data)
    assert [warning.filename for warning in caught] == [__file__]
    assert found.reliable.tolist() == (found.doubts == 0).tolist() == [True, False, False]
    assert found.doubts[2] & Doubt.AMBIGUOUS


@either_method
@pytest.mark.parametrize("positions", [RING, TETRAHEDRON], ids=["ring", "solid"])
def test_rounding_of_the_positions_changes_nothing(sound, positions):
    data = sound(positions, 70, 20) + sound(positions, 200, 10, seed=1)
    moved = positions * (1 + 4e-16 * np.random.default_rng(0).normal(size=positions.shape))
    first, second = build(positions)(data), build(moved)(data)
    assert first.angles == approx(second.angles.numpy(), abs=1e-4)
    assert first.doubts == second.doubts


def stations(angles, levels):
    """Return a locator and a radio capture, with a narrow band of noise from each azimuth."""
    rng, ring, length = np.random.default_rng(0), td.UCA(5, 0.35), 2**14
    channels = np.linspace(-0.35, 0.35, len(angles))[:, None]
    bands = abs(np.fft.fftfreq(length) - channels) < 0.004
    waves = np.fft.ifft(bands * np.exp(2j * np.pi * rng.random(bands.shape)))
    waves *= np.array(levels)[:, None] / waves.std(1, keepdims=True)
    noise = rng.normal(size=(5, length, 2)).view(complex)[..., 0]
    locator = td.Wideband(td.Array(ring.positions * 0.75), 1e6, speed=3e8, frequency=4e8)
    return locator, ring.steering(np.array(angles, float)).numpy() @ waves + 0.07 * noise


def test_stations_on_different_channels_do_not_hide_each_other():
    angles = [20, 80, 135, 200, 260, 320]
    locator, samples = stations(angles, [0.3, 1, 0.5, 0.25, 0.8, 0.4])
    found = locator(samples)
    assert found.angles == approx(angles, abs=0.5)
    assert found.reliable


def test_the_audit_finds_a_station_that_an_answer_lacks(monkeypatch):
    locator, samples = stations([20, 135, 260], [1, 1, 1])
    assert locator(samples).reliable
    monkeypatch.setattr("torchdoa.wideband._joint._MOST_COUNTED", 2)
    monkeypatch.setattr("torchdoa.wideband._joint.count_doubts", lambda *_: 0)
    assert locator(samples).doubts == Doubt.UNEXPLAINED


@pytest.mark.slow
def test_a_ring_on_a_rigid_body_has_no_ghosts_in_the_whole_band():
    """The response is that of a cylinder, in Morse's series. Each talker has 25 echoes."""
    radius, length, rng = 0.046, 48_000, np.random.default_rng(0)
    hertz, coarse = np.fft.rfftfreq(length, 1 / RATE), np.linspace(20, RATE / 2, 200)
    size, orders = 2 * np.pi * coarse * radius / 343, np.arange(25)[:, None]
    terms = (2 - (orders == 0)) * (-1j) ** orders * 2j / (np.pi * size)
    terms = (terms / scipy.special.h1vp(orders, size)).conj()

    def response(azimuth):
        rows = np.cos(orders.T * np.radians(60 * np.arange(6)[:, None] - azimuth)) @ terms
        return np.array([np.interp(hertz, coarse, row) for row in rows])

    locator = td.Wideband(td.Array(rooms.circle(6, radius)), RATE, (100, 7900), speed=343)
    for azimuth in 94, 31, 339, 218, 147, 275:
        paths = response(azimuth)
        for delay in rng.uniform(0.003, 0.15, 25):
            echo = 0.25 * np.exp(-delay / 0.06 - 2j * np.pi * hertz * delay)
            paths += echo * response(rng.uniform(0, 360))
        samples = np.fft.irfft(paths * np.fft.rfft(rooms.bright_speech(length, rng)))
        found = locator(samples + 0.02 * rng.normal(size=samples.shape))
        assert found.angles == approx([azimuth], abs=4)
