"""Run the command in this process, in an empty folder."""

import json
import shlex

import numpy as np
import pytest

from torchdoa.cli import main


class Command:
    """``torchdoa``, by default ``estimate``, with its arguments written as in a shell."""

    def __init__(self, capsys):
        self._capsys, self.warnings = capsys, []

    def _run(self, line):
        words = shlex.split(line)
        status = main(words if words[0] in ("calibrate", "compile") else ["estimate", *words])
        out, err = self._capsys.readouterr()
        return status, out, [line for line in err.splitlines() if "compiling the" not in line]

    def text(self, line):
        status, out, self.warnings = self._run(line)
        assert status == 0, self.warnings
        return out

    def records(self, line):
        return [json.loads(row) for row in self.text(f"{line} --json").splitlines()]

    def __call__(self, line):
        (record,) = self.records(line)
        return record

    def refusal(self, line):
        status, out, errors = self._run(line)
        assert (status, out, len(errors)) == (2, "", 1), errors
        assert errors[0].startswith("torchdoa: error: ")
        return errors[0]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)


@pytest.fixture(scope="session")
def waves():
    """Simulate unit sources without the library. Positions are (M, 3) wavelengths, or (M,) on y."""

    def simulate(positions, angles, elevations=0, snapshots=200, noise=0.1, seed=0):
        rng, positions = np.random.default_rng(seed), np.asarray(positions, dtype=float)
        if positions.ndim == 1:
            positions = np.outer(positions, [0, 1, 0])
        az, el = np.radians(np.broadcast_arrays(angles, elevations))
        directions = np.stack([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)])

        def white(rows):
            return rng.normal(size=(rows, snapshots, 2)) @ [1, 1j] / np.sqrt(2)

        steering = np.exp(2j * np.pi * positions @ directions)
        return steering @ white(len(az)) + noise * white(len(positions))

    return simulate


@pytest.fixture
def pair(command, waves):
    """Sources at -20 and 25 degrees on ula:8, saved as pair.npy."""
    data = waves(np.arange(8) / 2, [-20, 25])
    np.save("pair.npy", data)
    return data
