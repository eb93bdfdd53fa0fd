"""Bad input gets one line and exit status 2."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from torchdoa.cli._specs import parse_array, parse_band, parse_channels, parse_grid

BAND = "sound.wav --array uca:4:0.03 --speed 343 --band"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("pair.npy", "give --array"),
        ("pair.npy --aray ula:8", "--aray"),
        ("absent.npy --array ula:8", "absent.npy"),
        ("'two\nlines.npy' --array ula:8", "two lines.npy"),
        ("cut.npy --array ula:8", "truncated"),
        ("pair.npy --array ula:7", "7 sensors"),
        ("pair.npy --array ula", "ula:M"),
        ("pair.npy --array ula:8:-1", "spacing"),
        ("pair.npy --array line:8", "ura:RxC"),
        ("pair.npy --array ula:8 --solver lasso", "FISTA"),
        ("pair.npy --array ula:8 --solver music --lam 1", "takes no --lam"),
        ("pair.npy --array ula:8 --solver fista --lam nan", "lam"),
        ("pair.npy --array ula:8 --solver omp --dictionary covariance", "cannot use"),
        ("pair.npy --array ula:8 --sources two", "--sources"),
        ("pair.npy --array ula:8 --sources 8", "at most 7"),
        ("pair.npy --array uca:8 --solver esprit", "ULA"),
        ("pair.npy --array ula:8 --elevation", "a line of sensors"),
        ("pair.npy --array ula:8 --covariance", "leave out --covariance"),
        ("pair.npy --array ula:8 --snapshots 5", "--covariance"),
        ("pair.npy --array ula:8 --channels 1-8", "0 to 7"),
        ("pair.npy --array ula:8 --gains gains.csv", "4 gains"),
        ("pair.npy --array ula:8 --block 0", "--block"),
        ("pair.npy --array ula:8 --block 50 --output out.json", ".jsonl"),
        ("pair.npy --array ula:8 --plot figure.doc", ".png"),
        ("pair.npy --array ula:8 --plot absent/figure.png", "does not exist"),
        ("pair.npy --array ula:8 --gains gains.csv --output ./gains.csv", "overwrite an input"),
        ("square.npy --array ula:8", "--sensor-axis"),
        ("square.npy --array ula:8 --covariance", "Hermitian"),
        ("several.npz --array ula:8", "--variable"),
        ("pair.npy --array ula:8:0.1 --speed 343 --band 1:2", "--sample-rate"),
        ("sound.wav --array uca:4 --speed 343 --band 1000:3700", "METRES"),
        ("sound.wav --array uca:4:0.03 --band 1000:3700", "--speed"),
        (f"{BAND} 3700:1000", "rising"),
        (f"{BAND} 1000:9000", "8000 Hz"),
        (f"{BAND} 1000:3700 --block 10", "shorter than one frame"),
        (f"{BAND} 1000:3700 --gains gains.csv", "real gains"),
        # Each of these would take minutes, or more memory than there is.
        ("pair.npy --array ula:8 --grid 0:100:1e-7", "limit"),
        ("pair.npy --array ula:1000000000", "limit"),
        ("pair.npy --array ura:4096x4096", "limit"),
        ("pair.npy --array ula:8:1e4", "limit"),
        ("pair.npy --array uca:8:1e200", "limit"),
        (f"{BAND} 1000:3700 --sample-rate 1e308", "limit"),
        ("pair.npy --array uca:8:500 --elevation", "limit"),
        ("pair.npy --array ula:8 --channels 0-999999999", "limit"),
        ("pair.npy --array ula:8 --channels 0-4000,0-4000", "limit"),
        ("terabyte.npy --array ula:8", "truncated"),
        (f"{BAND} 1000:3700 --frame 1000000000", "limit"),
        ("sound.wav --array uca:4:5 --speed 343 --band 100:8000 --elevation --frame 4096", "limit"),
    ],
)
def test_refusals(command, pair, line, cause):
    Path("cut.npy").write_bytes(Path("pair.npy").read_bytes()[:-100])
    Path("gains.csv").write_text("1\n1+1j\n1\n1\n")
    np.save("square.npy", pair[:, :8])
    np.savez("several.npz", a=pair, b=pair)
    soundfile.write("sound.wav", np.zeros((2000, 4)), 16000)
    with open("terabyte.npy", "wb") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (8, 2**33)}
        np.lib.format.write_array_header_1_0(file, header)
    assert cause in command.refusal(line)


def test_real_samples_get_one_warning(command, pair):
    np.save("real.npy", pair.real)
    command("real.npy --array ula:8")
    assert len(command.warnings) == 1
    assert "mirror image" in command.warnings[0]


NUMBERS = st.one_of(
    st.integers(-2, 12).map(str),
    st.integers().map(str),
    st.floats().map(str),
    st.sampled_from(["", " ", "1e999", "1e-320", "1_0", "٣", "²", "\0", "9" * 5000]),
    st.text(max_size=3),
)
FIELDS = st.builds(str.join, st.sampled_from(":::x,-"), st.lists(NUMBERS, max_size=4))


@pytest.mark.slow
@settings(max_examples=200)
@given(st.sampled_from(["ula:", "UCA:", "ura:", "ura:2x", "nested:", "coprime:3x", ""]), FIELDS)
def test_any_array_is_valid_or_refused(name, fields):
    with contextlib.suppress(ValueError):
        array = parse_array(name + fields)
        assert 2 <= array.sensors <= 4096
        assert array.positions.isfinite().all()


@settings(max_examples=200)
@given(FIELDS)
def test_any_list_of_numbers_is_valid_or_refused(text):
    with contextlib.suppress(ValueError):
        assert np.isfinite(parse_band(text)).tolist() == [True, True]
    with contextlib.suppress(ValueError):
        assert set(parse_channels(text)) <= set(range(4096))
    with contextlib.suppress(ValueError):
        grid = parse_grid(text)
        assert 1 <= len(grid) <= 10**6
        assert np.ptp(grid) < 360


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99)), min_size=1, max_size=5))
def test_channel_ranges(ranges):
    expected = [round(c) for a, b in ranges for c in np.linspace(a, b, abs(a - b) + 1)]
    assert parse_channels(", ".join(f"{a}-{b}" for a, b in ranges)) == expected


def test_grids_include_their_end_unless_it_is_their_start():
    assert parse_grid("-0.3:0.3:0.1").tolist() == [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]
    assert parse_grid("0:360:90").tolist() == [0, 90, 180, 270]
