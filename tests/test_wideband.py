"""Wideband estimation, on exact delays and in pyroomacoustics' rooms."""

import copy
from functools import cache

import numpy as np
import pytest
import scipy.signal
import torch
from pytest import approx  # noqa: PT013

import torchdoa as td
from benchmarks import wideband as rooms
from torchdoa.wideband import _locator

RATE, SPEED, BAND = 16_000, 343.0, (1500, 3000)
RING, LINE = rooms.ARRAYS["6 on a 9 cm circle"], rooms.ARRAYS["6 on a 20 cm line"]


def hear(positions, angles, elevation=0, length=4000):
    """Return sources of unit white noise that take turns, through exact delays."""
    rng, frequencies = np.random.default_rng(0), np.fft.rfftfreq(length, 1 / RATE)
    turns = []
    for az, el in np.radians(np.broadcast_arrays(angles, elevation)).T:
        lead = positions @ [np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)] / SPEED
        sound = np.fft.rfft(rng.normal(size=length))
        turns.append(np.fft.irfft(sound * np.exp(2j * np.pi * np.outer(lead, frequencies))))
    samples = np.hstack(turns)
    return samples + 0.03 * rng.normal(size=samples.shape)


def build(positions, band=BAND, **options):
    return td.Wideband(td.Array(positions), RATE, band, **{"speed": SPEED, "frame": 128, **options})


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
    found = build(LINE, (2500, 3000), solver=solver)(hear(LINE, [-40, 15], length=2000), 2)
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
    monkeypatch.setattr(_locator, "_SEGMENT_FRAMES", 50)
    assert ring()(hear(RING, [120, 250]), 2).angles == approx([120, 250], abs=0.3)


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
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
