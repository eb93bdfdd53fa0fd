"""Octave's default format. Octave 7.3 wrote the workspace among the fixtures."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torchdoa.io import read, read_calibration, read_covariance, read_gains, read_positions
from torchdoa.io._containers.octave import octave_variables

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WORKSPACE = Path(__file__).parents[1] / "fixtures" / "octave_workspace.txt"
X = np.array([[1 + 7j, 3 + 9j, 5 + 11j], [2 + 8j, 4 + 10j, 6 + 12j]])
ARRAYS = {
    "X": X,
    "fs": np.array([[8000.0]]),
    "angles": np.array([[-30.0, -10, 10, 30]]),
    "batch": np.arange(1, 13).reshape(2, 3, 2, order="F") + 0.5j,
    "run.y": X.astype(np.complex64),
    "run.fs": np.array([[2.0]]),
    "run.inner.z": np.array([[1, np.nan], [-np.inf, 4]]),
    "counts": np.int16([[1, 2, 3], [4, 5, 6]]),
    "R": 1j * np.eye(2),
    "positions": np.array([[0], [0.5], [1]]),
}


def matrix(name, values):
    kind = "complex matrix" if np.iscomplexobj(values) else "matrix"
    cell = (lambda z: f"({z.real},{z.imag})") if np.iscomplexobj(values) else str
    rows = "".join(f" {' '.join(map(cell, row))}\n" for row in values.tolist())
    size = "# rows: {}\n# columns: {}".format(*values.shape)
    return f"# name: {name}\n# type: {kind}\n{size}\n{rows}\n\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_workspace_offers_its_numbers_and_nothing_else(table, encoding, newline):
    variables = octave_variables(
        table(WORKSPACE.read_text("utf-8").replace("\n", newline), encoding)
    )
    assert list(variables) == list(ARRAYS)
    for name, expected in ARRAYS.items():
        assert_array_equal(variables[name].open().load(), expected, strict=True)


@pytest.mark.parametrize("name", ["a.txt", "a.mat", "a.dat", "a"])
def test_any_extension(tmp_path, name):
    (path := tmp_path / name).write_bytes(WORKSPACE.read_bytes())
    with pytest.raises(ValueError, match=r"several arrays \('X' \(2, 3\).*--variable"):
        read(path)
    recording = read(path, variable="X", sensors=2)
    assert_array_equal(recording.read(), X)
    assert (recording.sample_rate, read(path, variable="run.y", sensors=2).sample_rate) == (8000, 2)
    assert_array_equal(read_covariance(path, variable="R"), ARRAYS["R"])
    assert read_positions(path).tolist() == [0, 0.5, 1]


def test_gains_and_responses(table):
    path = table(matrix("angles", np.array([[-5, 0, 5]])) + matrix("responses", X))
    assert_array_equal(read_calibration(path)[1], X)
    assert_array_equal(read_gains(table(matrix("g", X[:1]))), X[0])


def test_real_columns_are_pairs_as_in_any_table(table):
    path = table(matrix("y", X.T.copy().view(float)))
    assert_array_equal(read(path, sensors=2, iq=True).read(), X)
    with pytest.warns(UserWarning, match="real, imaginary"):
        assert_array_equal(read(path, sensors=2).read(), X)


def test_a_table_whose_comments_give_a_name_and_a_type(table):
    assert read_positions(table("# name: roof\n# type: matrix\ny\n0\n0.5\n")).tolist() == [0, 0.5]


def test_a_wrong_size_is_named(table):
    with pytest.raises(ValueError, match=r"'X' has 6 numbers where its shape \(2, 3\) needs 12"):
        read(table(matrix("X", X).rpartition(" (2.0")[0]))
    with pytest.raises(ValueError, match="past the limit"):
        read(table("# name: r\n# type: range\n# base, limit, increment\n0 1e12 1\n"))


@settings(max_examples=100, derandomize=True)
@given(first=st.integers(0, 2000), length=st.integers(1, 60))
def test_a_damaged_workspace_gives_samples_or_one_line(tmp_path_factory, first, length):
    content = WORKSPACE.read_bytes()
    path = tmp_path_factory.getbasetemp() / "damaged.txt"
    path.write_bytes(content[:first] + content[first + length :])
    try:
        outcome = read(path, variable="run.y", sensors=2).read().shape
    except ValueError as error:
        outcome = str(error)
    assert outcome == (2, 3) or (outcome.startswith("cannot read") and "\n" not in outcome)
