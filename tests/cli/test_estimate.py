"""Solvers, arrays and corrections, through the command."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from pytest import approx  # noqa: PT013

import torchdoa as td
from torchdoa.cli import main
from torchdoa.cli._options import SOLVERS

LINE = np.arange(8) / 2
SQUARE = np.array([[r / 2, c / 2, 0] for r in range(4) for c in range(4)])


def test_help_and_version_load_no_torch():
    script = (
        "import sys; from torchdoa.cli import main\n"
        "for line in ['', '--help', '--version', 'estimate -h']: assert main(line.split()) == 0\n"
        "assert main(['estimate', 'x.npy', '--sources', '0']) == 2\n"
        "assert not {'torch', 'numba', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--elevation" in done.stdout
    assert f"torchdoa {td.__version__}" in done.stdout


def test_the_process_exits_with_status_2():
    done = subprocess.run([sys.executable, "-m", "torchdoa", "estimate"], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr.count(b"\n")) == (2, b"", 1)


def test_the_manual_lists_every_flag(capsys, monkeypatch):
    main(["estimate", "--help"])
    main(["calibrate", "--help"])
    flags = {word.strip(",.;") for word in capsys.readouterr().out.split() if word[:2] == "--"}
    manual = (Path(__file__).parents[2] / "docs" / "recordings.md").read_text()
    assert len(flags) > 25
    assert not [flag for flag in flags if f"`{flag}" not in manual]


def test_compile_names_what_is_ready(command, monkeypatch):
    monkeypatch.setattr("torchdoa.cli._compile.compile_kernels", lambda: iter(["FISTA", "OMP"]))
    assert command.text("compile") == "FISTA is ready\nOMP is ready\n"


def test_the_default_is_estimate(command, pair):
    record, expected = command("pair.npy --array ula:8"), td.estimate(pair, td.ULA(8))
    assert record["angles"] == approx([-20, 25], abs=0.1)
    for name in ("angles", "powers", "standard_errors", "noise_power", "count"):
        assert record[name] == approx(getattr(expected, name).tolist(), rel=1e-6)
    assert command.warnings == []


def test_the_table_shows_the_numbers(command, pair):
    rows = [line.split() for line in command.text("pair.npy --array ula:8").splitlines()[2:]]
    assert [float(row[1]) for row in rows] == approx([-20, 25], abs=0.1)
    np.save("zeros.npy", 0 * pair)
    assert command.text("zeros.npy --array ula:8") == "No source found.\n"


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver(command, pair, name):
    record = command(f"pair.npy --array ula:8 --solver {name.lower()} --sources 2")
    assert record["angles"] == approx([-20, 25], abs=1)
    assert record["angles"] == approx(
        getattr(td, name)(td.ULA(8))(pair, 2).angles.tolist(), abs=0.02
    )


def test_settings_reach_the_solver(command, pair, waves):
    assert {"SlidingL0", "MinNorm", "WSF", "FISTA"} <= set(SOLVERS)
    assert command("pair.npy --array ula:8 --solver Group-MCP --lam 1e9")["count"] == 0
    assert command("pair.npy --array ula:8 --solver fista --iterations 3")["iterations"] == 3
    assert "raise --iterations" in command.warnings[0]
    record = command("pair.npy --array ula:8 --solver bartlett --grid 0:60:0.5 --sources 1")
    assert record["angles"] == approx([25], abs=0.5)
    np.save("weak.npy", waves(LINE, [0], noise=1e-4) + 0.01 * waves(LINE, [40], noise=0, seed=1))
    assert command("weak.npy --array ula:8")["count"] == 1
    assert command("weak.npy --array ula:8 --dynamic-range 50")["count"] == 2


def test_a_saved_solver(command, pair):
    solver = td.FISTA(td.ULA(8), iterations=30, learnable=True)
    with torch.no_grad():
        for parameter in solver.parameters():
            parameter -= 0.1
        expected = solver(pair, 2).angles.tolist()
    td.save(solver, "solver.pt")
    for array in ("", "--array ula:8"):
        assert command(f"pair.npy --solver solver.pt --sources 2 {array}")["angles"] == approx(
            expected, abs=1e-6
        )
        assert command.warnings == []
    command("pair.npy --solver solver.pt --array uca:8")
    assert "its own array" in command.warnings[0]
    assert "8 sensors" in command.refusal("pair.npy --solver solver.pt --array ula:4")
    assert "leave out --lam" in command.refusal("pair.npy --solver solver.pt --lam 1")
    Path("cut.pt").write_bytes(Path("solver.pt").read_bytes()[:500])
    assert "cut.pt" in command.refusal("pair.npy --solver cut.pt")


@pytest.mark.parametrize(
    ("spec", "positions", "angle"),
    [
        ("ula:5:0.3", 0.3 * np.arange(5), -33),
        ("URA:2x3:0.4", [[0.4 * r, 0.4 * c, 0] for r in range(2) for c in range(3)], 200),
        ("uca:4:0.3", [[0.3, 0, 0], [0, 0.3, 0], [-0.3, 0, 0], [0, -0.3, 0]], 305),
        ("coprime:2x3", np.array([0, 2, 3, 4, 6, 9]) / 2, 12),
    ],
)
def test_layouts(command, waves, spec, positions, angle):
    np.save("y.npy", waves(positions, [angle], noise=0))
    assert command(f"y.npy --array {spec}")["angles"] == approx([angle], abs=1e-3)


@pytest.mark.parametrize(
    ("wavelength", "flags"),
    [(1, ""), (0.299792458, "--frequency 1e9"), (0.343, "--frequency 1000 --speed 343")],
)
def test_positions_in_metres(command, pair, wavelength, flags):
    np.savetxt("array.csv", np.outer(LINE, [0, wavelength]), delimiter=",", header="x,y")
    assert command(f"pair.npy --array array.csv {flags}")["angles"] == approx([-20, 25], abs=0.1)


def test_a_frequency_that_has_no_effect_is_pointed_out(command, pair):
    command("pair.npy --array ula:8:0.4 --frequency 1e9")
    assert "--frequency has no effect" in command.warnings[0]


@pytest.mark.parametrize("as_covariance", [False, True])
def test_gains_channels_and_conjugation(command, pair, as_covariance):
    gains = np.linspace(0.5, 2, 8) * np.exp(1j * np.arange(8) ** 2)
    np.savetxt("gains.csv", gains)
    received = np.vstack([np.ones(200), (gains[:, None] * pair.conj())[::-1]])
    np.save("y.npy", received @ received.conj().T / 200 if as_covariance else received.T)
    kind = "--covariance --snapshots 200" if as_covariance else "--sensor-axis 1"
    record = command(f"y.npy --array ula:8 --gains gains.csv --channels 8-2,1 --conjugate {kind}")
    clean = command("pair.npy --array ula:8")
    for name in ("angles", "powers", "standard_errors"):
        assert record[name] == approx(clean[name])


def test_a_noiseless_covariance_in_single_precision(command, waves):
    data = waves(LINE, [-20, 25], noise=0)
    np.save("r.npy", (data @ data.conj().T).astype(np.complex64))
    for solver in ("slidingl0", "music"):
        record = command(f"r.npy --covariance --array ula:8 --solver {solver}")
        assert record["angles"] == approx([-20, 25], abs=0.01)


@pytest.mark.parametrize("solver", ["", "--solver music", "--solver rootmusic"])
def test_six_nested_sensors_locate_eight_sources(command, waves, solver):
    angles = [-58.3, -40.1, -22.6, -7.2, 6.4, 21.9, 38.5, 55.7]
    data = waves(np.array([0, 1, 2, 3, 7, 11]) / 2, angles, snapshots=2000, noise=0.5)
    np.save("y.npy", data)
    record = command(f"y.npy --array nested:3x3 --sources 8 {solver}")
    assert record["angles"] == approx(angles, abs=1)
    assert command.warnings == []
    if not solver:
        fista = td.FISTA(td.CovarianceDictionary(td.NestedArray(3, 3)))
        assert fista(data, 8).angles == approx(angles, abs=1)
        assert command("y.npy --array nested:3x3 --dictionary covariance")["count"] == 8


def separation(record, angle, elevation):
    """Return the degrees from a direction to the nearest source of a record."""
    az, el = np.radians([record["angles"], record["elevations"]])
    angle, elevation = np.radians([angle, elevation])
    cosines = np.sin(el) * np.sin(elevation) + np.cos(el) * np.cos(elevation) * np.cos(az - angle)
    return np.degrees(np.arccos(min(cosines.max(), 1)))


@pytest.mark.parametrize(
    "name", ["slidingl0", "fista", "cel0", "groupmcp", "omp", "bartlett", "capon", "music"]
)
def test_elevation_with_a_source_at_the_zenith(command, waves, name):
    np.save("y.npy", waves(SQUARE, [0, 358.7], [90, 41.2], snapshots=100))
    record = command(f"y.npy --array ura:4x4 --elevation --sources 2 --solver {name}")
    assert separation(record, 0, 90) < 2
    assert separation(record, 358.7, 41.2) < 2


def test_a_solid_array_sees_below_the_horizon(command, waves):
    positions = np.random.default_rng(0).uniform(-0.6, 0.6, (10, 3))
    np.savetxt("array.txt", positions)
    np.save("y.npy", waves(positions, [100, 250], [-35, 20]))
    record = command("y.npy --array array.txt --elevation")
    assert record["angles"] == approx([100, 250], abs=0.3)
    assert record["elevations"] == approx([-35, 20], abs=0.3)


def test_a_calibration_table(command):
    rng = np.random.default_rng(0)
    coupling = np.eye(6) + 0.15 * rng.normal(size=(6, 6, 2)) @ [1, 1j]

    def response(angles):
        return coupling @ np.exp(1j * np.pi * np.outer(range(6), np.sin(np.radians(angles))))

    angles = np.delete(np.arange(-70, 71, 2), [40, 41])
    table = response(angles) * np.exp(2j * np.pi * rng.random(len(angles)))
    rows = (",".join(map(str, [angle, *row])) for angle, row in zip(angles, table.T, strict=True))
    Path("table.csv").write_text("\n".join(rows))
    np.save("y.npy", response([-31.3, 11.1]) @ (rng.normal(size=(2, 50, 2)) @ [1, 1j]))
    assert command("y.npy --calibration table.csv")["angles"] == approx([-31.3, 11.1], abs=0.05)


@pytest.mark.parametrize("flags", ["--solver cel0 --sources 2", "--solver fista --sources 2", ""])
def test_the_radar(command, recordings, flags):
    record = command(f"{recordings}/radar/snapshot.mat --array ula:86 {flags}")
    assert record["angles"] == approx([0, 7], abs=0.3)


@pytest.mark.slow
def test_the_radio_telescope(command, recordings):
    record = command(
        f"{recordings}/lofar/covariance.npy --covariance --array {recordings}/lofar/positions.csv "
        "--frequency 68.359375e6 --elevation --sources 5"
    )
    for direction in [(150.00, 68.94), (154.00, 32.65), (352.37, 35.16)]:
        assert separation(record, *direction) < 1


@pytest.mark.parametrize("solver", ["", "--method joint", "--solver srp-phat", "--solver cssm"])
def test_audio_needs_no_band(command, solver):
    sound = np.random.default_rng(0).normal(size=8010) / 8
    hiss = np.random.default_rng(1).normal(size=(8000, 4)) / 80
    # At 8 kHz, a delay of one sample between sensors 8 cm apart is 30 degrees at 320 m/s.
    soundfile.write("y.wav", np.stack([sound[m:][:8000] for m in range(4)], 1) + hiss, 8000)
    record = command(f"y.wav --array ula:4:0.08 --speed 320 --sources 1 {solver}")
    assert record["angles"] == approx([30], abs=1.5)


@pytest.mark.parametrize("distance", [50, 150])
@pytest.mark.parametrize(("name", "count"), [("one", 1), ("two", 2), ("three", 3)])
def test_the_microphones(command, recordings, name, count, distance):
    folder = recordings / "microphones"
    record = command(
        f"{folder}/{name}_{distance}cm.wav --array {folder}/positions.csv --speed 343 "
        f"--band 1000:3700 --sources {count}"
    )
    assert record["angles"] == approx([180, 225, 270][:count], abs=7)


def test_the_units_of_a_position_table_are_respected(command, waves):
    np.save("y.npy", waves(np.arange(8) / 2, [-20, 25]))
    Path("cm.csv").write_text("y (cm)\n" + "\n".join(str(25 * m) for m in range(8)))
    Path("waves.csv").write_text("y (lambda)\n" + "\n".join(str(m / 2) for m in range(8)))
    assert "--frequency" in command.refusal("y.npy --array cm.csv")
    for name in ("cm", "waves"):
        found = command(f"y.npy --array {name}.csv --frequency 599.585e6")
        assert found["angles"] == approx([-20, 25], abs=0.3)


def test_channel_files_in_the_order_of_a_glob_get_a_warning(command, waves):
    names = [f"ch{m}.cf32" for m in range(12)]
    for name, channel in zip(names, waves(np.arange(12) / 2, [25]), strict=True):
        channel.astype("<c8").tofile(name)
    for order, doubtful in [(names, False), (names[::-1], False), (sorted(names), True)]:
        command(f"{' '.join(order)} --array ula:12")
        assert any("not that of their numbers" in line for line in command.warnings) == doubtful
