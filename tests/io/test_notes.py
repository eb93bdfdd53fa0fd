"""A column of notes or names is dropped, whatever it holds."""

import csv
import io

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from torchdoa.io import read, read_calibration, read_gains, read_positions

POSITIONS = [[0.0, 0.25], [0.5, 1.0], [1.5, 2.0]]
PIECES = ["3 m", "17", "1,200", "0.5", "(new)", "\n", "\n\n", '"', ",", ";", "\t", " # ", "-", "ok"]
NOTES = st.lists(st.lists(st.sampled_from(PIECES), max_size=5).map("".join), min_size=3, max_size=3)


@pytest.mark.filterwarnings("ignore:lines")
@given(
    notes=NOTES,
    title=st.sampled_from(["note", "Notes", "comment", "Description", "Sensor name", "x remark"]),
    place=st.integers(0, 2),
    delimiter=st.sampled_from(",;\t"),
)
@example(["ok", "3 m cable", "(new)\n1,2,3\nsince May"], "note", 2, ",")
@example(["#1 north", "total", "17"], "name", 0, ",")
def test_any_text_that_a_csv_writer_quotes(table, notes, title, place, delimiter):
    text = io.StringIO()
    for row, note in zip([["x", "y"], *POSITIONS], [title, *notes], strict=True):
        note = note.lstrip(" \t#") if place == 0 and "# " in note else note  # That is a comment.
        csv.writer(text, delimiter=delimiter).writerow([*row[:place], note, *row[place:]])
    assert read_positions(table(text.getvalue())).tolist() == POSITIONS


@pytest.mark.parametrize(
    "text",
    [
        "x,y,note\n0,0.25\n0.5,1,new, since May\n1.5,2,",
        'x,y,note\n0,0.25,"unclosed\n0.5,1,cable\n1.5,2,"fine"',
        "x y note\n0 0.25 3 m of cable\n0.5 1\n1.5 2 17",
        "# x,y,comment\n0,0.25,1\n# 9,9,gone\n0.5,1,b\n1.5,2,3 m",
        "Roof\nx;y;note\nm;m;\n0;0,25;1.5\n0,5;1;a\n1,5;2;b",
        "# Note, x is east\nx,y\n0.0,0.25\n0.5,1.0\n1.5,2.0",
        "id,name,x,y\n1,3,0,0.25\n2,2,0.5,1\n3,1,1.5,2",
    ],
)
def test_notes_as_people_type_them(table, text):
    assert read_positions(table(text)).tolist() == POSITIONS


def test_only_a_heading_that_is_a_note_drops_its_column(table):
    for header in ("x,y (see note)", "label_x,label_y"):
        assert read_positions(table(f"{header}\n1,0\n2,0.5")).tolist() == [[1, 0], [2, 0.5]]
    assert read_gains(table('value,comment\n2,"a\nb"\n3,7')).tolist() == [2, 3]


@pytest.mark.parametrize(
    "text", ["name,x,y\nA,0,0\n#B,0,0.5\nD,0,1.5", 'x,y,note\n0,0,"loose\n0,0.5,6"\n0,1.5,ok']
)
def test_a_row_does_not_vanish_without_a_word(table, text):
    with pytest.warns(UserWarning, match="3"):
        assert read_positions(table(text)).tolist() == [[0, 0], [0, 1.5]]


def test_every_reader_drops_them(table):
    assert read_gains(table("gain,note\n2,5\n3,7")).tolist() == [2, 3]
    assert read(table("a0,a1,comment\n1j,2,7\n3,4,8\n5,6,9")).read().shape == (2, 3)
    _, responses = read_calibration(table("angle,remark,a0,a1\n0,1,1j,2\n10,2 turns,3j,4"))
    assert responses.tolist() == [[1j, 3j], [2, 4]]


def test_decimal_commas_are_not_taken_for_a_note(table):
    with pytest.raises(ValueError, match="line 2 has 5 cells"):
        read_positions(table("x,y,note\n0,5,1,5,ok\n2,5,3,5,ok"))
