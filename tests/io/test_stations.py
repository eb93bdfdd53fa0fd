"""Station tables and metadata: codes, hemispheres, epochs, components and polarity."""

import re

import numpy as np
import obspy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from obspy.core.inventory import (
    Channel,
    InstrumentSensitivity,
    Inventory,
    Network,
    Response,
    Station,
)

from torchdoa.io import position_unit, read, read_gains, read_positions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NOON = obspy.UTCDateTime(2020, 1, 1, 12)
SAMPLES = np.random.default_rng(0).integers(-1000, 1000, (9, 40)).astype("f4")
PLACES = [(-60.0, -110.0), (-59.999, -110.0), (-60.0, -109.998)]
# At 60 degrees on WGS 84, a degree of latitude is 111,412 m, and one of longitude 55,800 m.
OFFSETS = [[0, 0], [0, 111.412], [111.6, 0]]
ARRAY = "XX.H1..BHZ XX.H2..BHZ XX.H3..BHZ"
NUMBERED = "XX.001..BHZ XX.002..BHZ XX.013..BHZ"
ELEMENTS = "XX.ARR.01.HDF XX.ARR.02.HDF XX.ARR.03.HDF"


def traces(names):
    for name, values in zip(names.split(), SAMPLES, strict=False):
        trace = obspy.Trace(values, {"sampling_rate": 20, "starttime": NOON})
        trace.id = name
        yield trace


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    path = tmp_path_factory.mktemp("stations") / "a.mseed"

    def write(names=ARRAY, **options):
        obspy.Stream(traces(names)).write(path, "MSEED")
        return read(path, **options)

    return write


def rows(header, form, codes=("H1", "H2", "H3"), order=(0, 1, 2)):
    """Fill in ``form`` with a code, signed degrees north and east, or degrees south and west."""
    lines = [
        form.format(code=codes[k], n=n, e=e, s=-n, w=-e, row=row)
        for row, k in enumerate(order, start=1)
        for n, e in [PLACES[k]]
    ]
    return "\n".join([header, *lines])


def assert_placed(positions):
    assert_allclose(positions - positions[0], OFFSETS, atol=0.01)


@pytest.mark.parametrize(
    ("names", "header", "codes"),
    [
        (ARRAY, "station", "h1 h2 h3"),
        (ARRAY, "STA", "XX_H1 XX_H2 XX_H3"),
        (ARRAY, "Site", "xx-h1 xx-h2 xx-h3"),
        (ARRAY, "name", "XXH1 XXH2 XXH3"),
        (ARRAY, "seed_id", "XX.H1.--.BHZ XX.H2.--.BHZ XX.H3.--.BHZ"),
        (ARRAY, "Geophone", "H1.BHZ H2.BHZ H3.BHZ"),
        (ARRAY, "net,sta", "XX,H1 XX,H2 XX,H3"),
        (ARRAY, "Site name,Code", "Hill,H1 Barn,H2 Lake,H3"),
        (ARRAY.replace("XX", ""), "station", "XX.H1 XX.H2 XX.H3"),
        (ARRAY.lower(), "station", "H1 H2 H3"),
        *(
            (NUMBERED, header, "1 2 13")
            for header in ("Station ID", "STATIONID", "Stn No.", "Node")
        ),
        (NUMBERED, "station", "1.0 2.0 13.0"),
        (NUMBERED, "kstnm", "001 002 013"),
        (ELEMENTS, "station,location", "ARR,01 ARR,02 ARR,03"),
        (ELEMENTS, "station,Location code", "ARR,1 ARR,2 ARR,3"),
        (ELEMENTS, "element", "ARR.01 ARR.02 ARR.03"),
        (ELEMENTS, "loc", "01 02 03"),
        ("XX.A..HD1 XX.A..HD2 XX.A..HD3", "station,channel", "A,HD1 A,HD2 A,HD3"),
        ("XX.A..BHZ YY.A..BHZ XX.B..BHZ", "network,station", "XX,A YY,A XX,B"),
    ],
)
def test_codes_that_plainly_match(record, table, names, header, codes):
    text = rows(f"{header},lat,lon", "{code},{n},{e}", codes.split(), order=(2, 0, 1))
    assert_placed(read_positions(table(text), recording=record(names)))


def test_gains_are_matched_by_their_codes(record, table):
    path = table("station,gain\nh3,3\nH1,-1\nH4,4\nH2,2")
    assert read_gains(path, recording=record()).tolist() == [-1, 2, 3]
    with pytest.raises(ValueError, match=r"no rows for XX\.001"):
        read_gains(path, recording=record(NUMBERED))
    path = table("sensor,real,imag\n0,5,0\n1,6,0\n2,7,0")
    assert read_gains(path, recording=record(NUMBERED)).tolist() == [5, 6, 7]


def test_numbered_stations_with_no_header(record, table):
    path = table("13 5.5 0\n1 0.0 0\n2 0.0 7.5")
    assert read_positions(path, recording=record(NUMBERED)).tolist() == [[0, 0], [0, 7.5], [5.5, 0]]


@pytest.mark.parametrize(
    ("names", "header", "codes", "cause"),
    [
        (ARRAY, "station", "K1 K2 K3", r"no rows for XX\.H1\.\.BHZ among 'K1', 'K2', 'K3'"),
        (ARRAY, "Station ID", "1 2 3", "under 'Station ID'"),
        (ARRAY, "Geophone", "north south west", "under 'Geophone'"),
        (ARRAY, "id", "101 102 103", "no rows"),
        (ARRAY, "station", "YY.H1 YY.H2 YY.H3", "no rows"),
        (ARRAY, "station", "H1 H1 H3", r"2 rows for XX\.H1"),
        (NUMBERED.replace("013", "003"), "id,station", "1,1 2,2 3,4", r"no rows for XX\.003"),
        (ELEMENTS, "station,location", "ARR,01 ARR,02 ARR,04", r"no rows for XX\.ARR\.03"),
        (ELEMENTS, "station", "ARR B C", "only row for both"),
    ],
)
def test_codes_that_do_not_match_are_named(record, table, names, header, codes, cause):
    text = rows(f"{header},lat,lon", "{code},{n},{e}", codes.split())
    with pytest.raises(ValueError, match=cause):
        read_positions(table(text), recording=record(names))


def test_rows_with_no_codes_are_in_the_order_of_the_channels(record, table):
    text = rows("no,lat,lon,type,since,comment", "{row},{n},{e},STS2,{row}.3.2019,near {code}")
    assert_placed(read_positions(table(text), recording=record()))
    text = rows("lat,lon,site,serial", "{n},{e},farm,SN{row}7")
    assert_placed(read_positions(table(text), recording=record()))
    with pytest.warns(UserWarning, match="'71', '72', '73' under 'Node' match no station"):
        read_positions(table(rows("Node,lat,lon", "7{row},{n},{e}")), recording=record())


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    order=st.permutations(range(3)),
    form=st.sampled_from(["{}", "XX.{}", "XX_{}", "XX {}", "XX.{}..BHZ"]),
    case=st.sampled_from([str.upper, str.lower, str.title]),
    mark=st.sampled_from(",;\t|"),
)
def test_neither_order_nor_spelling_moves_a_station(record, table, order, form, case, mark):
    codes = [case(form.format(f"H{k}")) for k in (1, 2, 3)]
    text = rows("Station,Lon,Lat", "{code},{e},{n}", codes, order).replace(",", mark)
    assert_placed(read_positions(table(text), recording=record()))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Latitude (°S),Longitude (°W)", "{s},{w}"),
        ("Lat ºS,Lon ºW", "{s},{w}"),
        ("LatS,LONW", "{s},{w}"),
        ("South latitude,Longitude - West", "{s},{w}"),
        ("latitude (degrees_north),longitude (degrees_east)", "{n},{e}"),
        ("latitude [degrees_south],longitude [degreesW]", "{s},{w}"),
        ("lat (degree_N),lon (degree_E)", "{n},{e}"),
        ("Latitude (N/S),Longitude (E-W)", "{n},{e}"),
        ("Lat (+N/-S),Lon (W+/E-)", "{n},{w}"),
        ("lat (south negative),lon (positive west)", "{n},{w}"),
        ("x (longitude),y (latitude)", "{e},{n}"),
        ("North (deg),East (deg)", "{n},{e}"),
        ("°S,°W", "{s},{w}"),
        ("lat,lon\ndegrees_north,degrees_east", "{n},{e}"),
        ("lat,lon\nS,W", "{s},{w}"),
        ("lat,N/S,lon,E/W", "{s},S,{w},W"),
        ("lat,lon,hemisphere", "{s},{w},SW"),
        ("lat,lon", "{s}S,{w}W"),
        ("lat lon", "{s}° S {w}° W"),
        ("lat NS lon EW", "{s} S {w} W"),
        ("lat (southward),lon (westwards)", "{s},{w}"),
        ("lat,lon", "{n}°,{e}°"),
        ("lat;lon", "S{s};W{w}"),
        ("lat,lat_error,lon,Azimuth (deg from north)", "{n},0.1,{e},0"),
        ("Latitude(s),Longitude(s)", "{n},{e}"),
        ("lat (-90 to 90),lon (-180 to 180)", "{n},{e}"),
        ("LATS,LONGW", "{s},{w}"),
        ("Lat (oS),lon_ddw", "{s},{w}"),
        ("southlat,Wlon", "{s},{w}"),
        ("Station's latitude (WGS84),Station's longitude (W84)", "{n},{e}"),
        ("GPSLatitude,GPSLatitudeRef,GPSLongitude,GPSLongitudeRef", "{s},S,{w},W"),
        ("stalat,Longtitude", "{n},{e}"),
        ("Y (lat),X (lon)", "{n},{e}"),
        ("XLONG,YLAT", "{e},{n}"),
        ("X,Y,lat,lon", "{e},{n},{n},{e}"),
        ("lat,N/S indicator,lon,E or W", "{s},S,{w},Western"),
        ("lat,,lon,", "{s},S,{w},W"),
        ("lat,lon,quadrant", "{s},{w},SW"),
        ("net,lat,lon", "NE,{n},{e}"),
        ("lat,lon", "S {s},W {w}"),
        ("#station,lat,lon,start,end", "{code},{n},{e},2020-01-01,"),
    ],
)
def test_headers_of_degrees(table, header, form):
    path = table(rows(header, form))
    assert_placed(read_positions(path))
    assert position_unit(path) == "metres"


def test_degrees_minutes_and_seconds(table):
    text = 'lat,lon\n60°00\'00"S,110°W\n59°59\'56.4"S,110° 0\' W\n60°S,"109°59\'52.8""W"\n'
    assert_placed(read_positions(table(text)))


@pytest.mark.parametrize(
    ("header", "form", "cause"),
    [
        ("lat,Longitude (°W)", "{n},{e}", "both a minus sign and a hemisphere"),
        ("lat,Longitud (°O)", "{n},{w}", "not understood"),
        ("lat (arcmin),lon (arcmin)", "{n},{e}", "not understood"),
        ("lat_deg,lat_min,lon", "{n},3.5,{e}", "several columns for the latitude"),
        ("lat,-lon", "{n},{w}", "sign of '-lon'"),
        ("lat,lon*-1", "{n},{w}", "sign of 'lon"),
        ("lat,lon,side", "{n},{w},W", "'side' may give the hemisphere"),
        ("N,W", "{n},{w}", "holds fractions"),
        ("lat,east", "{n},{e}", "named longitude"),
        ("Breite,Länge", "{n},{e}", "look like degrees"),
        ("Breite,Länge,Höhe (m)", "{n},{e},150{row}", "look like degrees"),
        ("Nummer,Breite,Länge", "10{row},{n},{e}", "look like degrees"),
        ("φ,λ", "{n},{e}", "look like degrees"),
        ("a (deg),b (deg)", "{n},{e}", "not a Cartesian"),
        ("South,West", "{row}.5,0.5", "not a Cartesian"),
    ],
)
def test_a_header_that_is_not_understood_gives_no_metres(table, header, form, cause):
    with pytest.raises(ValueError, match=cause):
        read_positions(table(rows(header, form)))


def test_values_that_look_like_degrees(record, table):
    for header in ("", "X,Y", "N,E"):
        with pytest.warns(UserWarning, match="look like degrees"):
            read_positions(table(rows(header, "{e},{n}")))
    with pytest.warns(UserWarning, match="look like degrees"):  # Or a radar in a car's bumper.
        assert read_positions(table("x_lon,y_lat\n3.7,0.4\n3.7,0.5"))[0].tolist() == [3.7, 0.4]
    with pytest.raises(ValueError, match="look like degrees"):
        read_positions(table("H1 6.51 3.31\nH2 6.52 3.32\nH3 6.53 3.31"), recording=record())
    assert_array_equal(read_positions(table(rows("x_m,y_m", "{n},{e}"))), PLACES)
    assert read_positions(table("3.1 2 1.5\n3.2 2 1.5")).tolist() == [[3.1, 2, 1.5], [3.2, 2, 1.5]]
    assert read_positions(table("x_long,y_lat\n0,1\n2,3.5")).tolist() == [[0, 1], [2, 3.5]]


def test_no_seismic_array_fits_in_a_metre(record, table):
    with pytest.raises(ValueError, match="look like degrees"):
        read_positions(table(rows("sta,X,Y", "{code},{e},{n}")), recording=record())


@pytest.mark.parametrize(
    "header", ["# in degrees west\nsta lat lon", "sta lat lon\n(°N) (°W)", "sta lat lon\n# °N °W"]
)
def test_a_hemisphere_outside_the_names_is_not_passed_over(table, header):
    with pytest.warns(UserWarning, match="not taken as west"):
        read_positions(table(rows(header, "{code} {n} {w}")))
    assert_placed(read_positions(table(rows(header, "{code} {n} {e}"))))


def test_the_arms_of_an_array_are_no_hemispheres(table):
    text = rows("lat,lon,direction", "{n},{e},{code}", "SNS")
    assert_placed(read_positions(table(text)))


def test_codes_under_a_header_of_two_comments(record, table):
    text = rows("# sta,lat,lon\n# -,degS,degW", "{code},{s},{w}", order=(2, 0, 1))
    assert_placed(read_positions(table(text), recording=record()))


@pytest.mark.parametrize(
    "header", ["dy,dx", "dN,dE", "dnorth,deast", "NS,EW", "py,px", "y_lat,x_lon"]
)
def test_lengths_in_either_order(table, header):
    text = f"n,{header}\n1,0.5,0\n2,1,2.5"
    assert read_positions(table(text)).tolist() == [[0, 0.5], [2.5, 1]]


def test_one_column_is_never_degrees(table):
    assert read_positions(table("position\n20\n20.5\n21")).tolist() == [20, 20.5, 21]


def channel(name, k, sensitivity=1.0, **details):
    _, _, location, code = name.split(".")
    response = Response(
        instrument_sensitivity=InstrumentSensitivity(sensitivity, 1, "M/S", "COUNTS")
    )
    details = {"start_date": NOON - 100, "response": response} | details
    return name, Channel(code, location, *PLACES[k], 0, 0, **details)


@pytest.fixture(params=["STATIONXML", "STATIONTXT"])
def metadata(request, tmp_path):
    def write(channels, level="response"):
        stations = {}
        for name, one in channels:
            code = name.split(".")[1]
            place = one.latitude, one.longitude, 0
            stations.setdefault(code, Station(code, *place, start_date=NOON - 100))
            stations[code].channels += [one] * (level != "station")
        is_text = request.param == "STATIONTXT"
        level = "channel" if is_text and level == "response" else level
        path = tmp_path / f"stations.{request.param[-3:]}"
        Inventory([Network("XX", list(stations.values()))]).write(path, request.param, level=level)
        return path

    return write


def channels(names=ARRAY, **details):
    return [
        channel(name, k, **{key: values[k] for key, values in details.items()})
        for k, name in enumerate(names.split())
    ]


@pytest.mark.parametrize("level", ["station", "channel"])
def test_metadata_places_stations_and_channels(record, metadata, level):
    assert_placed(read_positions(metadata(channels(), level)))
    path = metadata(channels()[::-1], level)
    assert_placed(read_positions(path, recording=record()))
    assert_placed(record(ARRAY.replace("XX", "").lower(), stations=path).positions)
    assert position_unit(path) == "metres"


@pytest.mark.parametrize("metadata", ["STATIONXML"], indirect=True)
def test_channels_without_a_depth_keep_their_places(record, metadata):
    path = metadata(channels(ELEMENTS))
    text, removed = re.subn("<Depth.*?</Depth>", "", path.read_text())
    path.write_text(text)
    assert removed == 3
    assert_placed(record(ELEMENTS, stations=path).positions)


def test_station_text_as_data_centres_and_editors_leave_it(record, table):
    header = (
        "\n#Network | Station | Latitude | Longitude | Elevation | SiteName | StartTime | EndTime"
    )
    text = rows(
        header, 'XX|{code}|{n}|{e}|5|Hill, "#{row}" 3 km|2019-01-01T00:00:00|\n', order=(2, 0, 1)
    )
    assert_placed(read_positions(table(text, "utf-8-sig"), recording=record()))
    assert_placed(read_positions(table(text.replace("|\n", "|None\n")), recording=record()))
    with pytest.raises(ValueError, match="line 3 has 'May' where the starttime"):
        read_positions(table(text.replace("2019-01-01T00:00:00", "May")))


def test_a_channel_does_not_take_the_place_of_its_station(record, metadata):
    path = metadata(channels(ELEMENTS)[:2])
    with pytest.raises(
        ValueError, match=r"no positions for XX\.ARR\.03\.HDF, only for XX\.ARR\.01"
    ):
        read_positions(path, recording=record(ELEMENTS))
    assert record(ELEMENTS, stations=path, channels=[1, 0]).positions[0, 1] == pytest.approx(
        55.7, 1e-3
    )
    with pytest.raises(ValueError, match="one position for both"):
        record(ELEMENTS, stations=metadata(channels(ELEMENTS), "station"))
    with pytest.raises(ValueError, match=r"no positions for XX\.ARR\.03\.HDF at 2020-01-01T12"):
        record(ELEMENTS, stations=metadata(channels(ELEMENTS, end_date=[None, None, NOON - 5])))


def test_epochs(record, metadata):
    def moved(end, start):
        old = channel("XX.H1..BHZ", 2, end_date=end)
        return metadata([old, *channels(start_date=[start, NOON, NOON])])

    assert_placed(record(stations=moved(NOON, NOON)).positions)
    assert_placed(record(stations=moved(NOON - 9, NOON - 9)).positions)
    with pytest.warns(UserWarning, match="H1..BHZ is moved or turned at 2020-01-01T12:00:01"):
        record(stations=moved(NOON + 1, NOON + 1))
    with pytest.raises(ValueError, match="2 positions or orientations"):
        record(stations=moved(None, NOON))


@pytest.mark.parametrize(
    ("code", "details", "signs"),
    [
        ("BHZ", {"dip": [-90, 90, -90], "azimuth": [0, 0, 120]}, [1, -1, 1]),
        ("BHZ", {"dip": [90, 88, -90]}, [-1, -1, 1]),
        ("BHZ", {"dip": [90, None, None]}, [-1, 1, 1]),
        ("BHZ", {"dip": [90, 90, 90]}, [1, 1, 1]),
        ("BHZ", {"dip": [-90, 90, -90], "sensitivity": [1, -1, -1]}, [1, 1, -1]),
        ("BHN", {"dip": [0, 0, 0], "azimuth": [356, 3, 181]}, [1, 1, -1]),
        ("BHE", {"azimuth": [270, 90, 95]}, [-1, 1, 1]),
        ("BH1", {"dip": [0, 0, None], "azimuth": [200, 200, None]}, [1, 1, 1]),
        ("BDF", {"dip": [0, 0, 0], "azimuth": [0, 180, 90]}, [1, 1, 1]),
        ("BDF", {"dip": [-90, -90, 90]}, [1, 1, -1]),
    ],
)
def test_polarity(record, metadata, code, details, signs):
    names = ARRAY.replace("BHZ", code)
    path = metadata(channels(names, **details))
    recording = record(names, stations=path)
    assert_array_equal(recording.read(), np.c_[signs] * SAMPLES[:3])
    assert recording.inverted == tuple(k for k in range(3) if signs[k] < 0)
    assert_placed(read_positions(path, recording=recording))
    if recording.inverted:
        with pytest.warns(UserWarning, match=r"opposite polarity.*stations="):
            read_positions(path, recording=record(names))


def test_axes_that_are_not_parallel(record, metadata):
    names = ARRAY.replace("BHZ", "BH1")
    path = metadata(channels(names, azimuth=[10, 15, 80], dip=[0, 0, 0]))
    with pytest.raises(ValueError, match=r"XX\.H3\.\.BH1 and XX\.H1\.\.BH1 are 70 degrees apart"):
        record(names, stations=path)
    assert record(names, stations=path, channels=[0, 1]).inverted == ()


def test_a_dip_in_a_plain_table_is_not_passed_over(record, table):
    with pytest.warns(UserWarning, match="'Dip'.*not applied"):
        read_positions(table(rows("sta,lat,lon,Dip", "{code},{n},{e},{row}0")), recording=record())


def test_polarity_from_sac_headers(tmp_path):
    def open_with(inclinations, **options):
        for k, trace in enumerate(traces(ARRAY)):
            trace.stats.sac = {"cmpinc": inclinations[k], "cmpaz": 0}
            trace.write(str(tmp_path / f"{k}.sac"), "SAC")
        return read(sorted(tmp_path.iterdir()), **options)

    assert_array_equal(open_with([0, 180, 0]).read(), np.c_[[1, -1, 1]] * SAMPLES[:3])
    recording = open_with([0, 180, 90], channels=[1, 0])
    assert_array_equal(recording.read(), [-SAMPLES[1], SAMPLES[0]])
    assert recording.inverted == (0,)
    with pytest.raises(ValueError, match="90 degrees apart"):
        open_with([0, 180, 90])


@pytest.mark.parametrize(
    "codes", ["BHZ BHR BHT", "BH1 BH2 BH3", "BHZ BDF", "HHZ HNZ", "HHZ EHZ", "Z N", "p0 p1 p2"]
)
def test_components_and_instruments_are_not_one_array(record, codes):
    codes = codes.split()
    names = " ".join(f"XX.{station}..{code}" for station in "ABC" for code in codes)
    for options in ({}, {"variable": "*"}, {"sensors": 3}):
        with pytest.raises(ValueError, match=rf"several components.*--variable \(.*{codes[1]}"):
            record(names, **options)
    one_kind = list(range(1, 3 * len(codes), len(codes)))
    assert_array_equal(record(names, variable=codes[1]).read(), SAMPLES[one_kind])
    assert_array_equal(record(names, channels=one_kind).read(), SAMPLES[one_kind])
    with pytest.warns(UserWarning, match="several components"):
        assert record(names, channels=[0, 1]).sensors == 2


def test_what_may_be_one_array(record):
    assert record("XX.A..CH1 XX.A..CH2 XX.A..CH3 XX.A..CH4").sensors == 4
    assert record("XX.A..BDF XX.B..HDF").sensors == 2
    for names in ("XX.A..BHZ XX.B..SHZ", "XX.A.00.BHZ XX.A.10.BHZ XX.B.00.BHZ"):
        with pytest.warns(UserWarning, match="may be different instruments"):
            record(names)
    with pytest.raises(ValueError, match="several components"):
        record("XX.A..BHZ XX.B..BHN")
