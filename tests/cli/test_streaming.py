"""Blocks, batches, and the files that the command writes."""

import io
import json
import sys
import tracemalloc
from pathlib import Path

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import soundfile
from pytest import approx  # noqa: PT013

from torchdoa.cli import _figure, _source

LINE = np.arange(4) / 2


@pytest.fixture
def moving(command, waves):
    """Blocks of 100 at -30, 0 and 30 degrees, one of silence, and 40 snapshots at 60."""
    blocks = [waves(LINE, [angle], snapshots=100, noise=0.02) for angle in (-30, 0, 30, 60)]
    data = np.hstack([*blocks[:3], np.zeros((4, 100)), blocks[3][:, :40]])
    data.T.astype(np.complex64).tofile("moving.cf32")
    return "moving.cf32 --array ula:4 --block 100 --sample-rate 1000"


@pytest.mark.parametrize("piece", [2**20, 1])
def test_blocks(command, moving, monkeypatch, piece):
    monkeypatch.setattr(_source, "_PIECE_VALUES", piece)
    records = command.records(moving)
    assert [np.round(r["angles"]).tolist() for r in records] == [[-30], [0], [30], [], [60]]
    assert [r["time"] for r in records] == [0, 0.1, 0.2, 0.3, 0.4]
    assert [r["snapshots"] for r in records] == [100, 100, 100, 100, 40]


def test_csv_and_json_lines_hold_the_same(command, moving):
    printed = command.text(moving)
    assert command.text(f"{moving} --output track.csv") == ""
    assert Path("track.csv").read_text() == printed
    table = pd.read_csv(io.StringIO(printed))
    command.text(f"{moving} --output track.jsonl")
    records = [json.loads(line) for line in Path("track.jsonl").read_text().splitlines()]
    angles = [(record["angles"] or [np.nan])[0] for record in records]
    assert table["angle"].tolist() == approx(angles, nan_ok=True)
    assert table["count"].tolist() == [1, 1, 1, 0, 1]
    assert set(table["format_version"]) == {1}


def test_the_covariance_of_chunks_is_that_of_the_whole(command, waves, monkeypatch):
    np.save("y.npy", waves(LINE, [-20, 25], snapshots=1000))
    whole = command("y.npy --array ula:4")
    monkeypatch.setattr(_source, "_PIECE_VALUES", 1)
    chunked = command("y.npy --array ula:4")
    assert chunked["angles"] + chunked["powers"] == approx(whole["angles"] + whole["powers"])


@pytest.mark.parametrize("flags", ["", "--block 20000"])
def test_a_long_capture_is_never_loaded(command, waves, monkeypatch, flags):
    np.tile(waves(LINE, [10], snapshots=1000).T.astype(np.complex64), (500, 1)).tofile("long.cf32")
    monkeypatch.setattr(_source, "_PIECE_VALUES", 2**14)
    command.records(f"long.cf32 --array ula:4 {flags}")  # loads the kernel
    tracemalloc.start()
    try:
        records = command.records(f"long.cf32 --array ula:4 {flags}")
        assert tracemalloc.get_traced_memory()[1] < Path("long.cf32").stat().st_size / 5
    finally:
        tracemalloc.stop()
    assert records[-1]["angles"] == approx([10], abs=0.2)


def test_a_batch_in_blocks(command, waves):
    parts = [[waves(LINE, [angle], noise=0) for angle in row] for row in [[1, 2], [31, 32]]]
    np.save("y.npy", [np.hstack(row) for row in parts])
    records = command.records("y.npy --array ula:4 --block 200")
    found = {(r["index"], r["start"]): round(r["angles"][0]) for r in records}
    assert found == {(0, 0): 1, (0, 200): 2, (1, 0): 31, (1, 200): 32}


def test_blocks_of_one_snapshot(command, waves):
    np.save("y.npy", np.hstack([waves(LINE, [a], snapshots=1, noise=0) for a in (5, 15, 25)]))
    records = command.records("y.npy --array ula:4 --block 1")
    assert [r["angles"][0] for r in records] == approx([5, 15, 25], abs=1e-3)


def test_wideband_blocks_follow_a_talker(command):
    sound = np.random.default_rng(0).normal(size=4020) / 8
    # At 8 kHz, a delay of one sample between sensors 8 cm apart is 30 degrees at 320 m/s.
    halves = [[sound[10 + sign * m :][:4000] for m in range(4)] for sign in (1, -1)]
    soundfile.write("y.wav", np.hstack([*halves, np.zeros((4, 9))]).T, 8000)
    records = command.records("y.wav --array ula:4:0.08 --speed 320 --band 800:1800 --block 4000")
    assert [record["angles"] for record in records] == [approx([a], abs=0.5) for a in (30, -30)]
    assert "the last 9 samples" in command.warnings[0]


def test_a_progress_bar_appears_on_a_terminal(command, moving, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert len(command.records(moving)) == 5
    assert "Estimating" in "".join(command.warnings)


@pytest.mark.parametrize(
    "flags",
    [
        "--array ula:8",
        "--array ula:8 --polar",
        "--array ura:2x4 --elevation --solver bartlett",
        "--array ula:8 --block 50",
    ],
)
def test_plots(command, pair, flags):
    command.text(f"pair.npy {flags} --plot figure.png")
    assert command.warnings == []
    red, _, blue, _ = np.moveaxis(matplotlib.image.imread("figure.png"), 2, 0)
    assert (blue > red + 0.2).sum() > 100  # frames and text are grey


def test_a_long_track_is_thinned_evenly(monkeypatch):
    monkeypatch.setattr(_figure, "_MOST_BLOCKS", 10)
    track = _figure.Track()
    for start in range(100):
        track.add({"start": start})
    assert [record["start"] for record in track.records] == list(range(0, 100, 16))


def test_a_failure_leaves_earlier_outputs_alone(command, pair, monkeypatch):
    monkeypatch.setattr(_source, "_PIECE_VALUES", 1)
    np.save("pair.npy", np.hstack([pair, pair, pair * np.nan]))
    Path("out.csv").write_text("earlier")
    assert "NaN" in command.refusal(
        "pair.npy --array ula:8 --block 99 --output out.csv --plot p.png"
    )
    assert Path("out.csv").read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["out.csv", "pair.npy"]
