"""Faults, doubts and calibration, through the command."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

import torchdoa as td
from torchdoa.cli import _source

LINE = np.arange(8) / 2
GAINS = np.array([1, 0.8, 1.2, 0.9, 1.1, 1.3, 0.7, 1]) * np.exp(
    1j * np.radians([0, 40, -70, 10, 120, -30, 60, 5])
)


def noise(snapshots, seed=1):
    return np.random.default_rng(seed).normal(size=(8, snapshots, 2)) @ [1, 1j] / np.sqrt(2)


def test_a_failed_channel_is_named_as_the_file_numbers_it(command, waves):
    data = waves(LINE, [-20, 25], snapshots=500)
    data[3] = 0.1 * noise(500)[0]
    np.save("y.npy", np.vstack([data[:2], data]))
    line = "y.npy --array ula:8 --channels 2-9 --sensor-axis 0"
    record = command(f"{line} --output out.csv")
    assert record["angles"] == approx([-20, 25], abs=0.2)
    assert (record["left_out"], record["reliable"], record["doubts"]) == ([5], True, [])
    assert "channel 5 carries only noise, and was left out" in record["findings"]
    assert "Channel 5 carries only noise, and was left out." in command.text(line)
    table = pd.read_csv("out.csv")
    assert json.loads(table["sensor_gains"][0]) == record["sensor_gains"]
    assert table["findings"][0] == "; ".join(record["findings"])
    assert "left_out" not in command(f"{line} --solver slidingl0")


def test_the_columns_of_version_1_keep_their_places(command, pair):
    assert command.text("pair.npy --array ula:8 --block 100").startswith(
        "format_version,start,snapshots,angle,standard_error,power,count,noise_power,iterations,converged,"
    )


def test_a_doubt_is_said_once_and_marks_its_blocks(command, waves):
    good = waves(LINE, [25], snapshots=300)
    swapped = good[[0, 1, 3, 2, 4, 5, 6, 7]]
    np.save("y.npy", np.hstack([swapped, good, swapped]))
    table = pd.read_csv(io.StringIO(command.text("y.npy --array ula:8 --block 300")))
    assert table.groupby("start")["reliable"].first().tolist() == [False, True, False]
    assert "swapped_channels" in table["doubts"][0]
    assert (
        sum("2 of 3 estimates are not reliable" in w and "swapped" in w for w in command.warnings)
        == 1
    )
    assert all("2 of 3" in line for line in command.warnings)
    np.save("y.npy", swapped)
    assert "not reliable (" in command.text("y.npy --array ula:8")


@pytest.mark.parametrize("piece", [2**20, 3000])
def test_a_streamed_capture_gives_what_it_gives_in_memory(command, waves, monkeypatch, piece):
    data = waves(LINE, [-20, 25], snapshots=10_000, noise=0.5) + noise(1)
    data[:, ::97] += 20 * noise(104)
    data.T.tofile("y.cf64")
    monkeypatch.setattr(_source, "_PIECE_VALUES", piece)
    record, expected = command("y.cf64 --array ula:8"), td.estimate(data, td.ULA(8))
    assert record["angles"] == approx([-20, 25], abs=0.2)
    for name in ("angles", "powers", "standard_errors"):
        assert record[name] == approx(getattr(expected, name).tolist(), rel=1e-6)


def test_an_idle_capture_takes_out_an_interferer(command, waves):
    np.save("idle.npy", waves(LINE, [40], snapshots=2000, noise=0.3, seed=2) * GAINS[:, None])
    data = waves(LINE, [40], noise=0.3, seed=3) + waves(LINE, [-10], noise=0)
    np.save("y.npy", data * GAINS[:, None])
    np.save("gains.npy", GAINS)
    line = "y.npy --array ula:8 --gains gains.npy"
    assert command(line)["angles"] == approx([-10, 40], abs=0.4)
    assert command(f"{line} --noise idle.npy")["angles"] == approx([-10], abs=0.4)
    np.save("r.npy", np.eye(8) + 0j)
    assert "--noise must hold samples" in command.refusal(f"{line} --noise r.npy")
    assert "takes no --noise" in command.refusal(f"{line} --noise idle.npy --solver music")


def test_distrust_of_the_calibration_widens_the_errors(command, pair):
    # Independent phase errors tilt a line's wavefront by their least-squares slope.
    slope = 5 / np.linalg.norm(np.arange(8) - 3.5)
    errors = command("pair.npy --array ula:8 --calibration-error 5")["standard_errors"]
    assert errors == approx(slope / np.pi / np.cos(np.radians([-20, 25])), rel=0.35)


def test_a_batch_is_pooled(command, pair):
    parts = np.stack(np.split(pair, 10, axis=1))
    np.save("y.npy", parts)
    np.save("r.npy", parts @ parts.conj().swapaxes(1, 2) / 20)
    whole = command("pair.npy --array ula:8")
    for line in ("y.npy", "r.npy --covariance --snapshots 20"):
        record = command(f"{line} --array ula:8 --pool")
        for name in ("angles", "standard_errors"):
            assert record[name] == approx(whole[name], rel=1e-6)


def test_the_range_of_a_near_source(command):
    y = (np.arange(32) - 15.5) * 0.05
    distances = np.hypot(4 * np.cos(np.radians(20)), 4 * np.sin(np.radians(20)) - y)
    rng = np.random.default_rng(0)
    signals, hiss = (rng.normal(size=(rows, 50, 2)) @ [1, 1j] for rows in (2, 32))
    paths = np.stack([-distances, y * np.sin(np.radians(-30))], axis=1)
    np.save("y.npy", np.exp(2j * np.pi * paths / 0.1) @ signals + 0.1 * hiss)
    np.savetxt("array.txt", y)
    line = "y.npy --array array.txt --frequency 2.99792458e9"
    record = command(f"{line} --range")
    assert record["angles"] == approx([-30, 20], abs=0.1)
    assert (record["ranges"], record["range_unit"]) == ([None, approx(4, rel=0.02)], "m")
    assert "Range (m)" in command.text(f"{line} --range")
    assert command("y.npy --array ula:32 --range")["ranges"][1] == approx(40, rel=0.02)


@pytest.fixture
def captures(command, waves):
    def write(gains, conjugate=False):
        for seed, angle in enumerate([-30, 5, 40]):
            data = gains[:, None] * waves(LINE, [angle], noise=0, seed=seed) + 0.05 * noise(
                200, 9 + seed
            )
            np.save(f"c{seed}.npy", data.conj() if conjugate else data)
        return "calibrate c0.npy c1.npy c2.npy --array ula:8 --output gains.csv"

    return write


@pytest.mark.parametrize("flag", ["", "--conjugate"])
def test_calibrate_writes_what_gains_reads(command, captures, flag):
    printed = command.text(f"{captures(GAINS, flag)} --angles -30,5,? {flag}")
    assert td.io.read_gains("gains.csv") == approx(GAINS.conj() if flag else GAINS, abs=0.03)
    assert float(printed.splitlines()[-1].split()[1]) == approx(40, abs=0.1)
    record = command(f"c2.npy --array ula:8 --gains gains.csv {flag}")
    assert (record["angles"], record["reliable"]) == (approx([40], abs=0.1), True)


def test_calibrate_says_what_it_cannot_know_in_a_versioned_file(command, captures):
    command.text(captures(GAINS * (np.arange(8) != 2)))
    first, *rest = Path("gains.csv").read_text().splitlines()
    assert command.warnings
    assert any(line.lstrip('"').startswith("#") for line in rest)
    assert command("c1.npy --array ula:8 --gains gains.csv")["left_out"] == [2]
    assert first == "# torchdoa gains format version 1"
    Path("gains.csv").write_text("\n".join([first.replace("1", "2"), *rest]))
    assert "upgrade torchdoa" in command.refusal("c1.npy --array ula:8 --gains gains.csv")


def test_calibrate_from_one_file_per_channel(command, captures):
    captures(GAINS)
    for channel, row in enumerate(np.load("c1.npy")):
        row.tofile(f"{channel}.cf64")
    files = " ".join(f"{channel}.cf64" for channel in range(8))
    command.text(f"calibrate {files} --per-channel --array ula:8 --angles 5 --output gains.csv")
    assert td.io.read_gains("gains.csv") == approx(GAINS, abs=0.03)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--angles 1,2", "files hold 3"),
        ("--angles 1,2,x", "-20,?,35"),
        ("--per-channel", "8 files"),
        ("--ranges 1,2,3", "--angles"),
    ],
)
def test_calibrate_refuses_and_writes_nothing(command, captures, flags, cause):
    assert cause in command.refusal(f"{captures(GAINS)} {flags}")
    assert not Path("gains.csv").exists()
