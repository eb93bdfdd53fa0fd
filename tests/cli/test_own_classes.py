"""A user's saved class, from a module in the current folder."""

import gc
import importlib
import sys
from pathlib import Path

import pytest
from pytest import approx  # noqa: PT013

import torchdoa as td

MODULE = """
import torch
import torchdoa as td


class Beam(td.Bartlett):
    pass


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Parameter(torch.eye(8))

    def forward(self, data):
        mixed = torch.complex(self.mix @ data.real, self.mix @ data.imag)
        return td.RootMUSIC(td.ULA(8))(mixed, 2).angles.flip(-1)
"""


@pytest.fixture
def saved(command, monkeypatch):
    """Save one of each class, and forget their module."""
    Path("mine.py").write_text(MODULE)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(Path.cwd())
        mine = importlib.import_module("mine")
        td.save(mine.Beam(td.ULA(8)), "beam.pt")
        td.save(mine.Net(), "net.pt")
    del sys.modules["mine"], mine
    gc.collect()
    monkeypatch.setattr(sys, "path", [place for place in sys.path if place not in ("", ".")])
    yield
    sys.modules.pop("mine", None)


@pytest.mark.parametrize("name", ["mine", "./mine.py"])
def test_a_class_is_found_only_once_it_is_imported(command, pair, saved, name):
    line = "pair.npy --solver beam.pt --sources 2"
    assert "--import mine" in command.refusal(line)
    assert "mine" not in sys.modules
    assert command(f"{line} --import json --import {name}")["angles"] == approx([-20, 25], abs=1)


def test_a_network_that_gives_bare_angles(command, pair, saved):
    line = "pair.npy --solver net.pt --import mine"
    assert "give --array" in command.refusal(line)
    records = command.records(f"{line} --array ula:8 --block 100 --plot track.png")
    assert [record["angles"] for record in records] == [approx([-20, 25], abs=0.2)] * 2
    assert "no spectrum" in command.refusal(f"{line} --array ula:8 --plot a.png")


def test_a_module_that_fails_gets_one_line(command, pair, saved):
    Path("broken.py").write_text("1 / 0")
    for name, cause in [("broken", "ZeroDivisionError"), ("absent", "No module named 'absent'")]:
        assert cause in command.refusal(f"pair.npy --solver beam.pt --import {name}")
