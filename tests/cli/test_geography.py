"""Arrays that the recording brings along, bearings, and times."""

import json
from pathlib import Path

import matplotlib.figure
import numpy as np
import obspy
import pytest
from pytest import approx  # noqa: PT013

CIRCLE = 0.5 * np.array([[np.cos(a), np.sin(a), 0] for a in np.arange(6) * np.pi / 3])
FLAT = "circle.npy --array uca:6"


@pytest.fixture
def circle(command, waves):
    """A source at azimuth 20, and one with a quarter of its power at 200."""
    np.save("circle.npy", waves(CIRCLE, [20]) + waves(CIRCLE, [200], seed=1) / 2)


def write_sigmf(samples, capture):
    samples.T.astype("<c8").tofile("a.sigmf-data")
    points = [{"point": point} for point in (CIRCLE * 0.299792458).tolist()]
    captures = [{"core:frequency": 1e9, "spatial:element_geometry": points} | capture]
    fields = {"core:datatype": "cf32_le", "core:num_channels": 6}
    Path("a.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures}))


def test_sigmf_brings_its_array_and_its_heading(command, waves):
    write_sigmf(waves(CIRCLE, [20]), {"spatial:aperture_azimuth": 270})
    assert command("a.sigmf-meta")["angles"] == approx([20], abs=0.3)
    assert command("a.sigmf-meta --channels 5,0,2,3")["angles"] == approx([20], abs=0.3)
    assert command("a.sigmf-meta --compass")["angles"] == approx([250], abs=0.3)
    write_sigmf(waves(CIRCLE, [20]), {})
    assert "--heading" in command.refusal("a.sigmf-meta --compass")


def test_bearings_run_clockwise_from_north(command, circle):
    record = command(f"{FLAT} --compass --heading 10")
    assert record["angles"] == approx([170, 350], abs=0.5)
    assert record["powers"] == approx([0.25, 1], rel=0.3)
    assert command(f"{FLAT} --compass")["angles"] == approx([70, 250], abs=0.5)
    assert "Bearing" in command.text(f"{FLAT} --compass")
    sector = command(f"{FLAT} --compass --grid 230:280:1 --solver music --sources 2")
    assert sector["angles"][0] == approx(250, abs=0.5)


@pytest.fixture
def figures(monkeypatch):
    saved = []
    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", lambda f, *_, **__: saved.append(f))
    return saved


def test_plots_show_the_bearings(command, circle, figures):
    command(f"{FLAT} --compass --heading 30 --plot a.png")
    ax = figures[0].axes[0]
    labels = [ax.xaxis.get_major_formatter()(round(x)) for x in ax.lines[0].get_xdata()]
    assert [label.rstrip("°") for label in labels] == ["10", "190"]
    command.records(f"{FLAT} --compass --heading 30 --plot a.png --block 200")
    dots = figures[1].axes[0].collections[0].get_offsets()
    assert sorted(dots[:, 1]) == approx([10, 190], abs=0.5)


@pytest.mark.slow
def test_one_command_finds_the_infrasound_arrival(command, recordings, figures):
    files = " ".join(map(str, sorted((recordings / "infrasound").glob("*.SAC"))))
    records = command.records(
        f"{files} --band 1:5 --speed 250:700 --block 10s --compass --plot a.png"
    )
    (arrival,) = (record for record in records if record["time"] == 420)
    assert arrival["angles"] == approx([360 - 41.84], abs=2)
    assert arrival["speeds"] == approx([370.97], abs=15)
    heights = [ax.collections[0].get_offsets()[:, 1].tolist() for ax in figures[0].axes[:2]]
    assert approx(arrival["angles"][0]) in heights[0]
    assert approx(arrival["speeds"][0]) in heights[1]


def test_seismic_blocks_keep_their_time_across_a_gap(command):
    places = {"A": (60.0, 10.0), "B": (60.001, 10.0), "C": (60.0, 10.002), "D": (59.9995, 9.999)}
    # From a bearing of 60 degrees at 340 m/s. A degree is 55,800 m east, and 111,412 m north.
    slowness = np.array([111_412 * 0.5, 55_800 * np.sqrt(0.75)]) / 340
    wave = np.fft.rfft(np.random.default_rng(0).normal(size=4000))
    traces, start = [], obspy.UTCDateTime(2020, 1, 1)
    for code, place in places.items():
        lead = np.subtract(place, places["A"]) @ slowness
        values = np.fft.irfft(wave * np.exp(2j * np.pi * np.fft.rfftfreq(4000, 1 / 20) * lead))
        trace = obspy.Trace(values, {"station": code, "sampling_rate": 20, "starttime": start})
        traces += (
            [trace.slice(None, start + 49.95), trace.slice(start + 100)] if code == "C" else [trace]
        )
    obspy.Stream(traces).write("a.mseed", "MSEED")
    rows = (f"{code},{lat},{lon}" for code, (lat, lon) in reversed(places.items()))
    Path("array.csv").write_text("\n".join(["station,lat,lon", *rows]))
    records = command.records(
        "a.mseed --array array.csv --band 0.5:3 --speed 340 --block 50s "
        "--compass --sources 1 --frame 64"
    )
    assert [record["time"] for record in records] == [0, 100, 150]
    assert records[1]["utc"] == "2020-01-01T00:01:40.000000Z"
    assert [record["angles"] for record in records] == [approx([60], abs=2)] * 3
    assert "gap of 50 s" in command.warnings[0]


def test_a_reversed_sensor_is_put_right_once(command):
    places = np.array([(60.0, 10.0), (60.001, 10.0), (60.0, 10.002), (59.9995, 9.999)])
    leads = (places - places[0]) @ [111_412 * 0.5, 55_800 * np.sqrt(0.75)] / 340
    wave = np.fft.rfft(np.random.default_rng(0).normal(size=1000))
    values = np.fft.irfft(
        wave * np.exp(2j * np.pi * np.outer(leads, np.fft.rfftfreq(1000, 1 / 20)))
    )
    lines = ["#Network|Station|Location|Channel|Latitude|Longitude|Elevation|Dip|StartTime"]
    for k, sign in enumerate([1, 1, -1, 1]):
        header = {"station": f"S{k}", "channel": "BHZ", "sampling_rate": 20}
        obspy.Trace(sign * values[k], header).write(f"{k}.mseed", "MSEED")
        lines.append(f"XX|S{k}|--|BHZ|{places[k, 0]}|{places[k, 1]}|0|{-90 * sign}|")
    Path("stations.txt").write_text("\n".join(lines))
    line = "*.mseed --array stations.txt --band 0.5:3 --speed 340 --compass --sources 1 --frame 64"
    assert command(line)["angles"] == approx([60], abs=2)
    assert command.warnings == []
    Path("gains.csv").write_text("gain\n1\n1\n-1\n1")
    command(f"{line} --gains gains.csv")
    assert "already corrected" in command.warnings[0]
    Path("stations.txt").write_text("\n".join(lines).replace("|90|", "|-90|"))
    Path("gains.csv").write_text("station,gain\nS2,-1\nS0,1\nS1,1\nS3,1")
    assert command(f"{line} --gains gains.csv")["angles"] == approx([60], abs=2)
