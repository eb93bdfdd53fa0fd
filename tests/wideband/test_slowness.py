"""Bearing and apparent speed of short events, and their plots."""

import io
from functools import cache

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import torchdoa as td
from tests.wideband.sounds import STATION, arrive


def locator(speed=(250, 700), **options):
    return td.Wideband(td.Array(STATION), 100, (1, 5), speed=speed, **options)


def event(azimuth, speed, seed=0):
    """Return ten seconds of red noise, in which three seconds of a wave arrive."""
    rng = np.random.default_rng(seed)
    burst = np.pad(rng.normal(size=300) * np.hanning(300), 350)
    wave = arrive(STATION, burst, azimuth, rate=100, speed=speed)
    return (wave + 0.05 * rng.normal(size=wave.shape)).cumsum(1)


@cache
def arrival():
    return locator()(event(130, 400))


@pytest.mark.parametrize("limits", [(150, 1000), (250, 700), (330, 420)])
def test_a_short_event_whatever_the_range_of_speeds(limits):
    found = locator(limits)(event(130, 400))
    assert found.angles == approx([130], abs=1)
    assert found.speeds == approx([400], abs=8)
    assert found.reliable
    assert found.elevations is found.grid_elevations is None
    assert [found.grid_speeds.min(), found.grid_speeds.max()] == approx(limits)
    assert found.grid_speeds[found.spectrum.argmax()] == approx(400, rel=0.06)


def test_standard_errors_cover_the_scatter():
    found = locator()(np.stack([event(10, 340, seed) for seed in range(20)]), 1)
    assert 0.5 < ((found.angles - 10) / found.standard_errors).square().mean().sqrt() < 1.5
    # The width of a bin counts as noise in the speed, though most of it cancels between frames.
    assert 0.25 < ((found.speeds - 340) / found.speed_errors).square().mean().sqrt() < 1.5


@pytest.mark.parametrize(("speed", "edge"), [(230, 250), (2000, 700)])
def test_a_speed_outside_the_range_is_flagged(speed, edge):
    found = locator()(event(130, speed))
    assert found.speeds == approx([edge])
    assert not found.reliable


def test_votes_also_give_speeds():
    events = [event(*[(40, 300), (200, 500)][seed % 2], seed) for seed in range(30)]
    found = locator(method="votes")(np.hstack(np.diff(events)))
    assert found.angles == approx([40, 200], abs=1)
    assert found.speeds == approx([300, 500], rel=0.03)


@pytest.mark.slow
def test_independent_noise_is_no_source_even_in_gusts():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(60, 4, 1000)) * [[1], [3], [1], [0.5]]
    noise[30:] *= np.exp(1.5 * rng.normal(size=(30, 1, 10))).repeat(100, axis=2)
    found = locator()(noise)
    assert (found.count > 0).sum() <= 1
    assert found.detection.max() < arrival().detection


def test_the_published_infrasound_arrival(recordings):
    pytest.importorskip("obspy")
    recording = td.io.read(sorted((recordings / "infrasound").glob("*.SAC")))
    station = td.Wideband(td.Array(recording.positions), 100, (1, 5), speed=(250, 700))
    found = station(recording.read()[:, 42_000:43_000])
    assert 90 - found.angles == approx([-41.84], abs=2)
    assert found.speeds == approx([370.97], abs=15)


def drawn(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


def tick_names(ax):
    return {round(np.degrees(t.get_position()[0])): t.get_text() for t in ax.get_xticklabels()}


def test_the_slowness_plane():
    ax = drawn(td.plots.slowness_plane(arrival(), compass=True))
    assert ax.lines[0].get_xydata() == approx(np.array([[np.radians(130), 1 / 400]]), rel=0.02)
    mesh = ax.collections[0]
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    assert mesh.get_coordinates()[row, column].data == approx([np.radians(130), 1 / 400], rel=0.08)
    assert [tick_names(ax)[azimuth] for azimuth in (90, 0, 135)] == ["N", "E", "315°"]
    with pytest.raises(ValueError, match="needs speeds"):
        td.plots.slowness_plane(locator(343)(event(130, 400)))


def test_a_spectrum_as_bearings():
    ax = drawn(td.plots.spectrum(arrival(), compass=True))
    assert ax.xaxis.get_major_formatter()(120, 0) == "330"
    assert ax.xaxis_inverted()
    assert tick_names(drawn(td.plots.spectrum(arrival(), polar=True, compass=True)))[180] == "W"


def test_bearing_and_speed_against_time():
    angles, speeds = [[130], [np.nan], [0]], [[370], [np.nan], [340]]
    ax = td.plots.bearing_time(angles, [0, 10, 20], speeds=speeds, powers=speeds, compass=True)
    below = drawn(ax).figure.axes[1]
    assert ax.collections[0].get_offsets().tolist() == [[0, 320], [20, 90]]
    assert below.collections[0].get_offsets().tolist() == [[0, 370], [20, 340]]
    with pytest.raises(ValueError, match="shape"):
        td.plots.bearing_time(angles, speeds=[370])
    with pytest.raises(ValueError, match="leave out ax"):
        td.plots.bearing_time(angles, speeds=speeds, ax=ax)
