"""Patterns reach the command unexpanded on Windows."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

MUSIC = "--solver music --sources 1"


@pytest.fixture
def channels(command, waves):
    """A source at 20 degrees on ula:12, one file per channel."""
    Path("run[1]").mkdir()
    for k, row in enumerate(waves(np.arange(12) / 2, [20])):
        np.save(f"run[1]/ch{k}.npy", row)


def test_files_come_in_the_order_of_their_numbers(command, channels):
    Path("run[1]/ch99.npy").mkdir()
    for files in ("run[1]/ch*.npy", "run[1]/ch[0-9].npy r*/ch1?.npy"):
        assert command(f"{files} --array ula:12 {MUSIC}")["angles"] == approx([20], abs=0.3)
        assert command.warnings == []


def test_a_file_of_that_name_wins(command, waves):
    np.save("a[1].npy", waves(np.arange(4) / 2, [20]))
    np.save("a1.npy", waves(np.arange(4) / 2, [-40]))
    assert command(f"a[1].npy --array ula:4 {MUSIC}")["angles"] == approx([20], abs=0.5)


@pytest.mark.slow
def test_flags_take_patterns_too(command, channels, waves):
    np.savetxt("line.txt", np.arange(12) / 2)
    np.savetxt("gains.csv", np.ones(12))
    for k, row in enumerate(waves(np.arange(12) / 2, [], seed=1)):
        np.save(f"idle{k}.npy", row)
    line = "run[1]/*.npy --array *.txt --gains gain*.csv --noise idle*.npy"
    assert command(line)["angles"] == approx([20], abs=0.3)
    assert "would overwrite an input" in command.refusal(f"{line} --output gains.csv")
    shutil.copy("line.txt", "other.txt")
    assert "--array takes one file, but *.txt matches 2" in command.refusal(line)


def test_calibrate(command, waves):
    for name, angle in [("c2", -30), ("c10", 40)]:
        np.save(f"{name}.npy", waves(np.arange(4) / 2, [angle]))
    command.text("calibrate c*.npy --array ula:4 --angles=-30,40 --output gains.csv")
    assert command(f"c10.npy --array ula:4 --gains gains.csv {MUSIC}")["angles"] == approx(
        [40], abs=0.5
    )


@pytest.mark.parametrize("line", ["*.sac", "pair.npy --noise *.sac", "pair.npy --gains *.sac"])
def test_a_pattern_that_matches_nothing(command, pair, line):
    assert "no file matches *.sac" in command.refusal(f"{line} --array ula:8")
