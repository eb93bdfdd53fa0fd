"""Wideband estimation, on exact delays and in pyroomacoustics' rooms."""

import copy
from functools import cache

import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013

import torchdoa as td
from benchmarks import wideband as rooms
from tests.wideband.sounds import LINE, RATE, RING, SPEED, arrive, build, hear, talker, together
from torchdoa.wideband import _front_end, _locator


@cache
def ring():
    return build(RING)


def test_the_azimuth_of_raised_sources_and_their_power():
    found = ring()(hear(RING, [77.7, 359.6], [55, 10]))
    assert found.angles == approx([77.7, 359.6], abs=0.3)
    # Each is on for half of the time, and 13 of the 64 bins are in the band.
    assert found.powers == approx([13 / 128] * 2, rel=0.15)
    assert found.elevations is None


def test_more_sources_than_sensors():
    angles = [10, 80, 150, 220, 290]
    triangle = rooms.circle(3, 0.03)
    assert build(triangle)(hear(triangle, angles)).angles == approx(angles, abs=1)


def test_elevations():
    found = build(RING, (2500, 3000), elevations="auto")(hear(RING, [100, 200], [30, 60]))
    assert found.angles == approx([100, 200], abs=1)
    assert found.elevations == approx([30, 60], abs=1.5)


@pytest.mark.parametrize("solver", [td.SlidingL0, td.MUSIC, td.ESPRIT, td.FISTA])
def test_narrowband_solvers(solver):
    settings = {"iterations": 1} if solver is td.SlidingL0 else None
    locator = build(LINE, (2500, 3000), solver=solver, settings=settings)
    found = locator(hear(LINE, [-40, 15], length=2000), 2)
    assert found.angles == approx([-40, 15], abs=1)


def test_complex_samples_about_a_centre_frequency():
    analytic = scipy.signal.hilbert(hear(LINE, [25]))
    mixed_down = analytic * np.exp(-2j * np.pi * 2000 / RATE * np.arange(4000))
    assert build(LINE, frequency=2000)(mixed_down).angles == approx([25], abs=0.3)


@pytest.mark.parametrize("positions", [RING, LINE])
def test_noise_and_silence_have_no_source(positions):
    data = np.random.default_rng(0).normal(size=(4, 6, 16000))
    data[0] = 0
    assert build(positions)(data).count.tolist() == [0] * 4


def test_scale_batch_and_precision():
    one, two = hear(RING, [50, 50]), hear(RING, [120, 250])
    state = torch.get_rng_state()
    found = ring()(np.float32([[1e-8 * one], [1e8 * two]]))
    assert torch.equal(state, torch.get_rng_state())
    assert (found.count.tolist(), found.angles.dtype) == ([[1], [2]], torch.float32)
    assert found.angles[1, 0] == approx(copy.deepcopy(ring())(two).angles, abs=0.01)
    assert ring()(np.zeros((0, 6, 1000)), 2).angles.shape == (0, 2)


def test_long_data_is_tallied_in_segments(monkeypatch):
    monkeypatch.setattr(_front_end, "_SEGMENT_FRAMES", 50)
    assert ring()(hear(RING, [120, 250]), 2).angles == approx([120, 250], abs=0.3)


def test_a_long_recording_keeps_a_bounded_number_of_cells(monkeypatch):
    monkeypatch.setattr(_front_end, "_SEGMENT_FRAMES", 50)
    monkeypatch.setattr(_locator, "_MOST_CELLS", 200)
    sizes, count_votes = [], _locator.count_votes
    monkeypatch.setattr(
        _locator,
        "count_votes",
        lambda c, *rest: sizes.append(c.rise.numel()) or count_votes(c, *rest),
    )
    found = build(RING, method="votes")(hear(RING, [30, 120, 250], length=16_000))
    assert found.angles == approx([30, 120, 250], abs=0.5)
    assert 0 < sizes[0] <= 200


@pytest.mark.parametrize("method", ["votes", "joint"])
@pytest.mark.parametrize("positions", [rooms.circle(6, 0.042), rooms.circle(4, 0.032)])
def test_a_band_past_the_aliasing_frequency_adds_no_ghost(positions, method):
    found = build(positions, (100, 7900), method=method)(talker(positions, 70, 20))
    assert found.angles == approx([70], abs=0.3)
    assert found.reliable


@pytest.mark.parametrize(
    "options", [{"method": "votes"}, {"method": "joint"}, {"solver": td.Bartlett}], ids=str
)
@pytest.mark.parametrize("fault", ["noisy", "loud", "dead", "stuck", "unplugged"])
def test_one_bad_microphone(fault, options):
    samples = talker(RING, 70)
    noise = np.random.default_rng(1).normal(size=samples.shape[1])
    bad = {"noisy": samples[2] + 5 * noise, "loud": 5 * samples[2], "unplugged": 0.01 * noise}
    samples[2] = {**bad, "dead": 0, "stuck": 0.3}[fault]
    found = build(RING, (2000, 2600), **options)(samples)
    assert found.angles == approx([70], abs=1)
    assert found.left_out.nonzero().flatten().tolist() == [2] * (fault in ("dead", "stuck"))


@pytest.mark.parametrize("positions", [RING, LINE, rooms.ARRAYS["a 7 cm tetrahedron"]])
def test_steady_sources_a_fraction_of_a_beam_apart(positions):
    found = build(positions, (1000, 3700))(together(positions, [20, 35]))
    assert found.angles == approx([20, 35], abs=1)
    assert found.powers == approx([22 / 64] * 2, rel=0.15)


def test_steady_sources_in_a_room():
    take = rooms.simulate_room(RING, 2, seed=7, sound=rooms.hiss, seconds=1)
    assert rooms.errors([rooms.ours(take)], [take]).max() < 7


def test_standard_errors_are_the_bound_and_match_the_scatter():
    data = np.stack([together(LINE, [25], length=4000, noise=1, seed=seed) for seed in range(40)])
    found = build(LINE)(data, 1)
    # The stochastic bound for one source at an SNR of 1, summed over independent frequencies.
    hertz = np.fft.rfftfreq(4000, 1 / RATE)
    hertz = hertz[(hertz > 1437) & (hertz < 3063)]
    slopes = 2 * np.pi * np.outer(hertz, LINE[:, 1]) / SPEED * np.cos(np.radians(25))
    bound = np.degrees((2 * 6 / 7 * np.square(slopes).sum()) ** -0.5)
    assert found.standard_errors.median() == approx(bound, rel=0.2)
    assert (found.angles - 25).square().mean().sqrt() == approx(bound, rel=0.3)


def test_a_tone_between_bins_and_one_that_is_ambiguous():
    rng, locator = np.random.default_rng(0), build(LINE, (500, 7900))
    tones = np.cos(2 * np.pi * np.outer([1052, 7052], np.arange(8000)) / RATE)
    data = np.stack([arrive(LINE, tone, 50) for tone in tones])
    found = locator(data + 0.05 * rng.normal(size=data.shape), 1)
    assert found.angles[0] == approx([50], abs=0.3)
    assert found.reliable.tolist() == [True, False]


@pytest.mark.parametrize("sound", [talker(RING, 70), together(RING, [70])], ids=["votes", "joint"])
def test_a_count_that_the_data_does_not_support_is_unreliable(sound):
    assert ring()(sound, 1).reliable
    assert not ring()(sound, 2).reliable


@pytest.mark.parametrize("sound", [talker(RING, 70), together(RING, [70])], ids=["votes", "joint"])
def test_wrong_wiring_is_unreliable(sound):
    flipped = sound * np.array([1, 1, -1, 1, 1, 1])[:, None]
    found = ring()(np.stack([flipped, sound[[1, 0, 2, 3, 4, 5]], sound[[0] * 6]]))
    assert not found.reliable.any()


def test_a_wrong_speed_is_unreliable():
    wide = rooms.ARRAYS["8 on a 20 cm circle"]
    assert not build(wide, speed=2 * SPEED)(together(wide, [100])).reliable


def test_a_nearly_flat_array_has_no_second_source_for_its_mirror_image():
    rough = RING + np.outer([0.7, 1.6, 0.7, -2.6, 1.8, 0.9], [0, 0, 1e-3])
    assert build(rough, (1000, 3700))(together(rough, [100], 10)).angles == approx([100], abs=0.3)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_extreme_scales(scale):
    sound = hear(RING, [50])
    assert ring()(scale * sound).powers / scale**2 == approx(ring()(sound).powers, rel=1e-4)


@pytest.mark.parametrize("sound", [hear, together])
def test_the_grid_chooses_what_is_reported_and_in_which_turn(sound):
    found = build(RING, grid=range(-90, 1))(sound(RING, [120, 300]))
    assert found.angles == approx([-60], abs=0.5)
    assert found.grid[found.spectrum.argmax()] == approx(-60, abs=1)
    below = build(RING, elevations=range(-90, 1, 3))(sound(RING, [100, 200], [-30, -60]))
    assert below.elevations == approx([-30, -60], abs=1.5)


@settings(max_examples=10)
@given(st.floats(0, 360), st.permutations(range(6)), st.sampled_from(["votes", "joint"]))
def test_turning_and_renumbering_the_array(turn, order, method):
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    turned = RING @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]] + [3, -2, 1]
    found = build(turned[order], method=method)(hear(RING, [40], 25)[order], 1)
    assert 0 <= found.angles < 360
    assert (found.angles - turn - 40 + 180) % 360 == approx(180, abs=0.2)


def test_the_default_band():
    bands = [td.Wideband(td.Array(RING), rate, speed=SPEED).band for rate in (8000, 48_000)]
    assert bands == [(300, 3600), (300, 8000)]
    assert td.Wideband(td.ULA(4), 1e6, speed=3e8, frequency=1e8).band == (99.55e6, 100.45e6)


@pytest.mark.parametrize("band", [rooms.BAND, None, (100, 7900)])
def test_real_talkers(recordings, band):
    for take in rooms.recorded_takes():
        found = td.Wideband(td.Array(take.positions), RATE, band, speed=SPEED)(take.samples)
        assert found.angles == approx(take.angles, abs=7)


def test_coincident_sensors_are_named_once():
    with pytest.warns(UserWarning, match="same position") as caught:
        build(RING[[0, 1, 2, 3, 3]])
    assert len(caught) == 1


def test_talkers_in_rooms():
    locator = td.Wideband(td.Array(RING), RATE, rooms.BAND, speed=SPEED)
    for sources in (1, 2, 3):
        take = rooms.simulate_room(RING, sources, seed=sources, seconds=2)
        found = locator(take.samples, sources).angles
        assert td.metrics.matched_errors(found, take.angles, circular=True).abs().max() < 7


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: build(RING, (3000, 1000)), "rising"),
        (lambda: build(RING, (1001, 1002)), "no frequency bin"),
        (lambda: build(RING, speed=0), "speed"),
        (lambda: build(RING, speed=(400, 300)), "two that rise"),
        (lambda: build(RING, speed=(300, 400), elevations="auto"), "not both"),
        (lambda: build(LINE, speed=(300, 400)), "cannot tell the speed"),
        (lambda: build(RING, method="both"), "method must be"),
        (lambda: build(RING, method="joint", solver=td.MUSIC), "uses no solver"),
        (lambda: build(RING, false_alarm=0), "false_alarm"),
        (lambda: td.Wideband(td.Array(RING), 100, speed=SPEED), "give the band"),
        (lambda: build(np.zeros((4, 2)), frame=None), "one point"),
        (lambda: build(LINE, elevations="auto"), "a line of sensors"),
        (lambda: build(RING, solver=td.ESPRIT), "ULA"),
        (lambda: build(RING, solver="music"), "a class"),
        (lambda: ring()(np.zeros((6, 100))), "shorter than one frame"),
        (lambda: ring()(np.zeros((1000, 6))), "transposed"),
        (lambda: ring()(np.full((6, 1000), np.nan)), "NaN"),
        (lambda: ring()(td.Covariance(np.eye(6))), "time samples"),
        (lambda: build(LINE, frequency=1000)(np.zeros((6, 1000))), "no centre frequency"),
    ],
)
@pytest.mark.filterwarnings("ignore:sensors 0 and 1")
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
