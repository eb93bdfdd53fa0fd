"""SAC, miniSEED, StationXML, and tables of latitude and longitude."""

import pickle
import sys
from datetime import UTC, datetime

import numpy as np
import obspy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from obspy.core.inventory import Channel, Inventory, Network, Station
from obspy.io.sac import SACTrace

from torchdoa.io import read, read_positions

NOON = obspy.UTCDateTime(2020, 1, 1, 12)
COUNTS = np.random.default_rng(0).integers(-(2**26), 2**26, (3, 400), dtype=np.int32)
PLACES = {"A": (60.0, 10.0), "B": (60.001, 10.0), "C": (60.0, 10.002)}
# At 60 degrees on WGS 84, a degree of latitude is 111,412 m, and one of longitude 55,800 m.
OFFSETS = [[0, 0], [0, 111.412], [111.6, 0]]


def trace(station, values, start=0.0, channel="BDF", rate=20.0):
    header = {"network": "XX", "station": station, "channel": channel, "sampling_rate": rate}
    return obspy.Trace(values, header | {"starttime": NOON + start})


@pytest.fixture
def mseed(tmp_path):
    def write(*traces):
        obspy.Stream(traces).write(tmp_path / "a[1].mseed", "MSEED")
        return tmp_path / "a[1].mseed"

    return write


def test_traces_are_aligned_by_time_and_gaps_are_reported(mseed):
    a, b, c = COUNTS
    path = mseed(
        trace("A", a), trace("B", b[10:], 0.5), trace("C", c[:100]), trace("C", c[140:], 7)
    )
    with pytest.warns(UserWarning, match="gap|different times") as said:
        recording = read(path, sensors=3)
    assert "XX.C..BDF has a gap of 2 s at 2020-01-01T12:00:05" in str(said[0].message)
    assert_array_equal(recording.read(), COUNTS[:, np.r_[10:100, 140:400]])
    assert (recording.gaps, recording.sample_rate) == (((90, 40),), 20)
    assert recording.start_time == datetime(2020, 1, 1, 12, 0, 0, 500_000, UTC)
    assert recording.names == ("XX.A..BDF", "XX.B..BDF", "XX.C..BDF")


@pytest.mark.filterwarnings("ignore:the channels start")
def test_samples_between_the_ticks_are_interpolated(mseed):
    def wave(start):
        return 1000 + np.sin(2 * np.pi * 3 * (start + np.arange(400) / 20))

    samples = read(mseed(trace("A", wave(0.02), 0.02), trace("B", wave(0)))).read()
    assert_allclose(samples[1, 20:-20], samples[0, 20:-20], atol=1e-3)


def test_consecutive_files_of_a_channel_are_joined(tmp_path):
    paths = []
    for name, row in zip("ABC", COUNTS, strict=True):
        for first, last in [(200, 400), (0, 210 if name == "B" else 200)]:
            paths.append(tmp_path / f"{name}{first:03}.mseed")
            trace(name, row[first:last], first / 20).write(paths[-1], "MSEED")
    with pytest.warns(UserWarning, match="XX.B..BDF has an overlap"):
        assert_array_equal(read(paths).read(), COUNTS)


def test_one_component_and_one_rate_must_be_chosen(mseed):
    traces = [trace(s, COUNTS[k], channel=c) for s in "AB" for k, c in enumerate(["BHZ", "BHN"])]
    with pytest.raises(ValueError, match=r"several components.*--variable \(BHN, BHZ\)"):
        read(mseed(*traces))
    assert_array_equal(read(mseed(*traces), variable="?HN").read(), COUNTS[[1, 1]])
    with pytest.raises(ValueError, match="20 to 40 samples a second"):
        read(mseed(traces[0], trace("B", COUNTS[1], rate=40)))


def test_positions_from_sac_headers(tmp_path):
    for (name, (latitude, longitude)), row in zip(PLACES.items(), COUNTS, strict=True):
        one = trace(name, row.astype("f4"))
        one.stats.sac = {"stla": latitude, "stlo": longitude}
        one.write(str(tmp_path / f"{name}.SAC"), "SAC")
    recording = read(sorted(tmp_path.iterdir()))
    assert_array_equal(recording.read(), COUNTS.astype("f4"))
    assert_allclose(recording.positions - recording.positions[0], OFFSETS, atol=0.3)


def test_station_xml_is_matched_by_code_and_date(mseed, tmp_path):
    def station(code, latitude, longitude, **dates):
        channel = Channel("BDF", "", latitude, longitude, 0, 0, **dates)
        return Station(code, latitude, longitude, 0, [channel], **dates)

    stations = [station(code, *PLACES[code], start_date=NOON - 9) for code in "CAB"]
    stations += [station("A", 61, 11, end_date=NOON - 10), station("D", 0, 0)]
    Inventory([Network("XX", stations)]).write(str(tmp_path / "a.xml"), "STATIONXML")
    recording = read(mseed(*map(trace, "ABC", COUNTS)))
    positions = read_positions(tmp_path / "a.xml", recording=recording)
    assert_allclose(positions - positions[0], OFFSETS, atol=0.01)
    with pytest.raises(ValueError, match=r"no positions for XX\.E\.\.BDF"):
        read_positions(tmp_path / "a.xml", recording=read(mseed(*map(trace, "ABE", COUNTS))))


def test_a_table_of_latitude_and_longitude(mseed, table):
    rows = "".join(f"{code},{PLACES[code][1]},{PLACES[code][0]},{ord(code)}\n" for code in "CAB")
    path = table(f"Station,Longitude,Latitude,Elevation (m)\n{rows}")
    positions = read_positions(path, recording=read(mseed(*map(trace, "ABC", COUNTS))))
    assert_allclose(positions - positions[0], np.c_[OFFSETS, [0, 1, 2]], atol=0.01)
    with pytest.raises(ValueError, match=r"no rows for XX\.E"):
        read_positions(path, recording=read(mseed(*map(trace, "ABE", COUNTS))))
    across = read_positions(table("lat,lon\n60,179.999\n60,-179.999"))
    assert_allclose(across, [[-55.8, 0], [55.8, 0]], atol=0.01)
    with pytest.raises(ValueError, match="latitude is past 90"):
        read_positions(table("lat,lon\n120.5,60.1\n120.6,60.2"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.sac", "a.mseed"])
def test_another_format_under_this_name_is_not_guessed(tmp_path, name):
    (tmp_path / name).write_bytes(pickle.dumps(obspy.Stream([trace("A", COUNTS[0])])))
    with pytest.raises(ValueError, match="another format"):
        read(tmp_path / name)


def test_a_missing_extra_is_named(mseed, monkeypatch):
    path = mseed(trace("A", COUNTS[0]))
    monkeypatch.setitem(sys.modules, "obspy", None)
    with pytest.raises(ValueError, match=r"pip install 'torchdoa\[seismic\]'"):
        read(path)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("rate", [128, 120, 100, 3, 0.1, 1 / 3, 100 / 3, 44_100, 19.999, 2**-3])
@pytest.mark.parametrize("is_truncated", [False, True])
def test_the_sample_rate_of_sac_is_exact(tmp_path, rate, is_truncated):
    interval = np.float32(1 / rate)
    if is_truncated and float(interval) > 1 / rate:
        interval = np.nextafter(interval, np.float32(0))
    SACTrace(data=np.ones(9, "f4"), delta=interval).write(tmp_path / "a.sac")
    assert read(tmp_path / "a.sac").sample_rate == pytest.approx(rate, rel=1e-14)


@pytest.mark.parametrize(("order", "mark"), [("little", "<"), ("big", ">")])
def test_sac_version_7_keeps_its_double_precision(tmp_path, order, mark):
    for k, (latitude, longitude) in enumerate(PLACES.values()):
        fine = {"delta": 0.0100000003, "b": 86_400.001, "stlo": longitude + 160, "stla": latitude}
        sac = SACTrace(data=COUNTS[k].astype("f4"), kstnm=f"S{k}", nvhdr=7, **fine)
        sac.write(path := tmp_path / f"{k}.sac", byteorder=order)
        footer = np.full(22, -12345.0, f"{mark}f8")
        footer[[0, 1, 18, 19]] = list(fine.values())
        path.write_bytes(path.read_bytes() + footer.tobytes())
    recording = read(sorted(tmp_path.iterdir()))
    assert_array_equal(recording.read(), COUNTS.astype("f4"))
    assert recording.sample_rate == pytest.approx(1 / 0.0100000003, rel=1e-14)
    assert recording.start_time == datetime(1970, 1, 2, 0, 0, 0, 1000, UTC)
    assert_allclose(recording.positions - recording.positions[0], OFFSETS, atol=0.01)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="truncated"):
        read(path)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "ignore:the channels start")
@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    late=st.sampled_from([0, 0.004, 0.19, 0.38, 0.5, 0.98]),
    cuts=st.lists(st.integers(1, 299), max_size=3, unique=True).map(sorted),
    jitter=st.lists(st.sampled_from([0, 0, 0.002, -0.02, 0.04]), min_size=4, max_size=4),
)
def test_cutting_a_channel_into_files_loses_nothing(tmp_path_factory, late, cuts, jitter):
    def wave(ticks):
        return 1000 + np.sin(2 * np.pi * ticks / 20)

    pieces = [trace("A", wave(np.arange(2.0, 298)), 2 / 20)]
    for ticks, error in zip(np.split(np.arange(300) + late, cuts), jitter, strict=False):
        pieces.append(trace("B", wave(ticks + error), (ticks[0] + error) / 20))
    paths = [tmp_path_factory.getbasetemp() / f"piece{k}.mseed" for k in range(len(pieces))]
    for piece, path in zip(pieces, paths, strict=True):
        piece.write(path, "MSEED")
    recording = read(paths)
    assert (recording.gaps, recording.snapshots) == ((), 296)
    # A tick between two files is as uncertain as their clocks, and 1 % of a sample is on time.
    assert_allclose(*recording.read(20, -20), atol=2 * np.pi / 20 * (np.ptp(jitter) + 0.01), rtol=0)


@pytest.mark.filterwarnings("ignore:the channels start")
def test_one_lost_sample_is_a_gap(tmp_path):
    a, b, _ = COUNTS
    pieces = trace("A", a), trace("B", b[:200]), trace("B", b[201:], 201 / 20)
    for k, piece in enumerate(pieces):
        piece.write(tmp_path / f"{k}.mseed", "MSEED")
    with pytest.warns(UserWarning, match="gap of 0.05 s"):
        assert read(sorted(tmp_path.iterdir())).gaps == ((200, 1),)
