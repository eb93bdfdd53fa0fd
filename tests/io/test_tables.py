import csv
from pathlib import Path

import hdf5storage
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from torchdoa.io import read, read_calibration, read_gains, read_positions
from torchdoa.io._guards import Refusal
from torchdoa.io._text.cells import number
from torchdoa.io._text.table import parse_table

POSITIONS = [[0.5, -1.25], [2, 0], [-3.5, 4]]
GAINS = [1, 2j, -0.5]


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1.25\n2,0\n-3.5,4",
        "X , Y\r\n0.5, -1.25\r\n\r\n2, 0\r\n,\r\n-3.5, 4\r\n\x1a",
        "y,x\r-1.25,0.5\r0,2\r4,-3.5\r",
        "sep=;\nArray of 3 microphones;\n\nx;y\n0,5;-1,25\n2;0\n-3,5;4\n",
        "Sensors,3\nDate,2024-05-01\nx,y,\n0.5,-1.25,\n2,0,\n-3.5,4,\n",
        "Sensor positions\n0.5 -1.25\n2    0\n  -3.5 4\n",
        "Measured on 3 May 2024\n0.5\t-1.25\n2\t0\n-3.5\t4\n",
        "0,5 -1,25\n2 0\n-3,5 4",
        "# y x\n-1.25 5e-1\n0 2 # moved\n% later\n4 -3.5D0\n",
        "# my array\n0.5,\u22121.25\n+2,0\n\u22123.5,4\n",
        '"x","y"\n"0,5","-1,25"\n"2","0"\n"-3,5","4"\n',
        ",x,y\n0,0.5,-1.25\n1,2,0\n2,-3.5,4\n",
        ",0,1\n0,0.5,-1.25\n1,2,0\n2,-3.5,4\n",
        "#,x,y\n1,0.5,-1.25\n2,2,0\n3,-3.5,4\n",
        '"x" "y"\n"1" 0.5 -1.25\n"2" 2 0\n"3" -3.5 4\n',
        "Element,Pos Y,Pos X\n3,4,-3.5\n1,-1.25,0.5\n2,0,2\n",
        "Mic 1, 0.5, -1.25\nMic 2, 2, 0\nMic 3, -3.5, 4\n",
        "Mic 1\t0.5\t-1.25\nMic 2\t2\t0\nMic 3\t-3.5\t4\n",
        "x,y,note\n0.5,-1.25,\n2,0,spare\n-3.5,4,\n",
        "x [mm] y [cm]\n500 -125\n2000 0\n-3500 400\n",
        "East,North\nmm,m\n500,-1.25\n2000,0\n-3500,4\n",
        "a,b\n.5,-1.25\n2.,0\n-3.5,4",
    ],
)
def test_positions_as_people_save_them(table, text):
    assert_allclose(read_positions(table(text)), POSITIONS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0\n0.5\n1.5", [0, 0.5, 1.5]),
        ("0,0.5,1.5,4", [0, 0.5, 1.5, 4]),
        ("Y\n0\n0,5\n1,5", [0, 0.5, 1.5]),
        ("position\n0,0\n0,5\n1,5", [0, 0.5, 1.5]),
        ("x\n1\n2", [[1, 0], [2, 0]]),
        ("x,y\n0,0\n1,5", [[0, 0], [1, 5]]),
        ("z,x\n1,2\n3,4", [[2, 0, 1], [4, 0, 3]]),
        ("1,0.5,0,7\n2,1.5,0,8", [[0.5, 0, 7], [1.5, 0, 8]]),
        ("0 1 2.5 3 4\n5 6 7 8 9", [[0, 5], [1, 6], [2.5, 7], [3, 8], [4, 9]]),
    ],
)
def test_position_shapes(table, text, expected):
    assert read_positions(table(text)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n0,5\n1,5", "decimal comma"),
        ("0,0.5,1\n1,0.7,2\n2,0.1,3", "index or x"),
        ("0,1\n0.5,1.5\n2.5,3.5", "column numbers"),
        ("x;y\n1.200;0,5\n3;4", "one decimal mark"),
        ("x\ty\n1,200\t5\n3\t4", "decimals or thousands"),
        ("x,y\n0,5,1,5\n2,5,3,5", "names 2 columns"),
        ("x,y,z\n0.1,0.2,0.3\n0.4,0.5,0.6\n0.7,0.", "line 4 has 2 of 3 columns"),
        ("0.1,0.2\n0.4,0.5,0.6\n0.7,0.8,0.9", "line 1 has 2 of 3 columns"),
        ("0.1,O.2\n0.4,0.5\n0.7,0.8", "line 1 has 'O.2'"),
        ("m1,0.1\nm2,0.4,0.5\nm3,0.7,0.8", "line 1 has 2 of 3 columns"),
        ("0.1 m,0.2\n0.4 m,0.5", "line 1 has '0.1 m'"),
        ("x,y\n0.1,\n0.4,0.5", "line 2 has an empty"),
        ("a,0.1,0.2\nb,0.3,0.4\nTotal,0.4,0.6", "line 3 is a summary"),
        ("r,phi\n52.1,6.3\n52.2,6.4", "Cartesian"),
        ("x,y\n1+2j,0\n1,2", "complex"),
        ("x,y\n", "no table"),
        ("\0\1\2 binary" * 9, "binary"),
    ],
)
def test_doubtful_positions_are_refused(table, text, message):
    with pytest.raises(ValueError, match=message):
        read_positions(table(text))


@pytest.mark.parametrize(
    "text",
    [
        "1+0i\n0+2i\n-0.5-0i",
        "Gain\n1\n2J\n-0,5+0j",
        "(1+0j), (0+2j), (-0.5+-0j)",
        "1.0 + 0.0i   0.0 + 2.0i  -0.5 + 0.0i",
        "0\n(1+0j)\n2j\n(-0.5+0j)",
        "0,1+0j\n1,2j\n2,-0.5",
        "Imag,REAL\n0,1\n2,0\n0,-0.5",
        "channel;I;Q\n2;-0,5;0\n0;1;0\n1;0;2",
        "gain_re,gain_im\n1,0\n0,2\n-0.5,0",
        "Magnitude,Phase\n1,0\n2,90\n0.5,180",
        "phase (rad),abs\n0,1\n1.5707963268,2\n3.1415926536,0.5",
        "gain [dB],angle [°]\n0,0\n6.0205999133,90\n-6.0205999133,-180",
    ],
)
def test_gains_as_people_save_them(table, text):
    assert_allclose(read_gains(table(text)), GAINS, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mag,phase\n1,0\n1,0.5", "degrees or radians"),
        ("phase_deg\n0\n10", "no magnitude"),
        ("1.5,2,3\n4,5,6", "one gain per sensor"),
        ("1+0j\nnan\n2j", "line 2"),
    ],
)
def test_doubtful_gains_are_refused(table, text, message):
    with pytest.raises(ValueError, match=message):
        read_gains(table(text))


@pytest.mark.parametrize(
    "text",
    [
        "-10,1+1j,2\n0,,3j\n10,nan,NaN\n20,4,5-1j",
        "0,-10,1+1j,2\n1,0,#N/A,3j\n2,10,,\n3,20,4,5-1j",
        "angle,1,2\n20,4,5-1j\n-10,1+1j,2\n0,,3j\n10,,",
        ",0,1\n-10,1+1j,2\n0,,3j\n10,,\n20,4,5-1j",
        "ch1;Azimuth (deg);ch0\n2;-10;1+1i\n3i;0;\n;10;\n5-i;20;4",
        "az,re0,re1,im0,im1\n-10,1,2,1,0\n0,,0,,3\n10,,,,\n20,4,5,0,-1",
        "theta\tI\tQ\tI\tQ\n-10\t1\t1\t2\t0\n0\t\t\t0\t3\n10\t\t\t\t\n20\t4\t0\t5\t-1",
    ],
)
def test_calibration_keeps_its_gaps(table, text):
    angles, responses = read_calibration(table(text))
    assert_array_equal(angles, [-10, 0, 10, 20])
    assert_array_equal(responses, [[1 + 1j, np.nan, np.nan, 4], [2, 3j, np.nan, 5 - 1j]])


def test_calibration_angles_may_count_the_rows(table):
    angles, responses = read_calibration(table("0,1,1j\n1,1,2j\n2,1,3j"))
    assert (angles.tolist(), responses.tolist()) == ([0, 1, 2], [[1, 1, 1], [1j, 2j, 3j]])


@pytest.mark.parametrize("gap", ["", "NA", "nan"])
def test_a_dead_sensor_keeps_its_place(table, gap):
    _, responses = read_calibration(table(f"-5,1j,{gap},2j\n5,3j,{gap},4j"))
    assert_array_equal(responses, [[1j, 3j], [np.nan, np.nan], [2j, 4j]])


def test_unnamed_real_columns_are_pairs_with_a_warning(table):
    with pytest.warns(UserWarning, match="real, imaginary"):
        assert_array_equal(read_gains(table("1.0,0\n0,2\n-0.5,0")), GAINS)
    with pytest.warns(UserWarning, match="real, imaginary"):
        samples = read(table("5,6,7,8\n1,2,3,4\n9,9,0,1"), sensors=2).read()
    assert samples.tolist() == [[5 + 6j, 1 + 2j, 9 + 9j], [7 + 8j, 3 + 4j, 1j]]
    with pytest.raises(ValueError, match="--sensor-axis"):
        read(table("5,6,7,8\n1,2,3,4"), sensors=2)


def test_sample_columns_are_matched_by_name(table):
    path = table("Time (s),ch10_Q,ch2_q,ch2_I,ch10_i\n0,1,2,3,4\n0.1,5,6,7,8")
    assert read(path).read().tolist() == [[3 + 2j, 7 + 6j], [4 + 1j, 8 + 5j]]
    with pytest.raises(ValueError, match="'I1' has no imag"):
        read(table("I0,Q0,I1\n1,2,3\n4,5,6"))


@pytest.mark.parametrize("suffix", ["npz", "mat", "v73.mat"])
def test_tables_from_binary_files(tmp_path, suffix):
    responses = np.array([[1, 2j, np.nan], [3, 4, 5j]])
    content = {"positions": np.array(POSITIONS), "gains": np.array(GAINS)}
    content |= {"angles": np.array([0.0, 5, 9]), "responses": responses.T}
    path = tmp_path / f"array.{suffix}"
    if suffix == "npz":
        np.savez(path, **content)
    else:
        (scipy.io if suffix == "mat" else hdf5storage).savemat(str(path), content)
    assert_array_equal(read_positions(path), POSITIONS)
    assert_array_equal(read_gains(path), GAINS)
    assert_array_equal(read_calibration(path)[1], responses)


def test_calibration_from_one_array(save):
    angles, responses = read_calibration(save("c.npy", np.array([[5, 1, 2j], [-5, 3, 4j]])))
    assert (angles.tolist(), responses.tolist()) == ([-5, 5], [[3, 1], [4j, 2j]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("re\n0.5\n-0.7\n0.9", "no imaginary part"),
        ("re,im\n(0.7),(0.2)\n0.5,0.9\n0.5,0.6", "line 2"),
        ("0.7-,0.2-\n0.5,0.9\n0.5,0.6", "line 1"),
    ],
)
def test_no_part_of_the_gains_is_lost_in_silence(table, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_gains(table(text))


finite = st.floats(allow_nan=False, allow_infinity=False)


@settings(max_examples=100)
@given(finite, finite, st.sampled_from(["{}{:+}i", "({}{:+}j)", "{:.17E}{:+.17E}J"]))
def test_complex_cells_round_trip(real, imag, form):
    assert number(form.format(real, imag)) == complex(real, imag)


@settings(max_examples=100)
@given(
    values=st.lists(st.tuples(finite, finite, finite), min_size=2, max_size=5),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."]),
    title=st.sampled_from(["", "Größe des Arrays", "Run 7", "# notes, 1, 2"]),
    header=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
)
def test_any_dialect_gives_the_same_numbers(values, marks, title, header, newline, encoding):
    delimiter, decimal = marks
    rows = [[f"{value:.17e}".replace(".", decimal) for value in row] for row in values]
    lines = [title, *map(delimiter.join, [["X", "y", "Z"]] * header + rows)]
    parsed = parse_table(newline.join(lines).encode(encoding))
    assert_array_equal(np.transpose(parsed.columns), values)
    assert [name.role for name in parsed.names] == (list("xyz") if header else [None] * 3)


PIECES = [*'012,,;\t \n\n\n".-+#()jxy', "1.5", "nan", "index", "re", "im", "mm", "1,2\n", "\ufeff"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode) | st.binary())
def test_any_bytes_give_a_rectangle_or_a_refusal(content):
    try:
        parsed = parse_table(content)
    except Refusal:
        return
    assert np.shape(parsed.columns) == (len(parsed.names), len(parsed.lines))
    assert np.array(parsed.columns).dtype.kind in "fc"


@pytest.mark.parametrize("header", ["Gain (dBi),Phase (deg)", "mag_dBFS,phase_deg", "dB,deg"])
def test_every_kind_of_decibel(table, header):
    assert_allclose(read_gains(table(f"{header}\n20,90\n-20,0\n0,180")), [10j, 0.1, -1], atol=1e-12)


def test_a_row_of_units_alone_is_a_header(table):
    assert_allclose(read_positions(table("mm;mm\n0;50\n25;0\n70;10"))[0], [0, 0.05])


def test_negative_magnitudes_are_refused(table):
    with pytest.raises(ValueError, match="add _db"):
        read_gains(table("gain,phase_deg\n2,90\n-1,0\n3,180"))


def test_the_gains_file_of_0_2_0_still_opens():
    """That release's ``torchdoa calibrate`` wrote it, for six sensors of which one was dead."""
    path = Path(__file__).parents[1] / "fixtures" / "gains_v1.csv"
    written = csv.DictReader(path.read_text().splitlines()[2:])
    gains = read_gains(path)
    assert gains.tolist() == [complex(float(row["real"]), float(row["imag"])) for row in written]
    assert_allclose(abs(gains), [1, 1.2, 0.8, 1, 1.1, 0.9], atol=2e-3)
    assert_allclose(np.angle(gains, deg=True), [0, 20, -15, 0, 30, -25], atol=0.05)
