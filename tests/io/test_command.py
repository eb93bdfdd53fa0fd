"""Every format gives the command the same angles."""

import json

import numpy as np
import pytest

import torchdoa as td
from torchdoa.cli import main


@pytest.fixture
def angles(capsys):
    def run(*arguments):
        assert main(["estimate", *map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)["angles"]

    return run


def test_every_format(angles, scene, scene_file):
    is_real = "real" in scene_file.name
    data = (scene.real if is_real else scene).astype(complex)
    found = angles(scene_file, "--array", "ula:4")
    assert found == pytest.approx(td.estimate(data, td.ULA(4)).angles.tolist(), abs=1e-5)
    assert found == pytest.approx([-20, 20] if is_real else [20], abs=0.5)


def test_one_file_per_channel(angles, scene, tmp_path):
    paths = [tmp_path / f"channel{m}.cf32" for m in range(4)]
    for path, channel in zip(paths, scene, strict=True):
        channel.tofile(path)
    assert angles(*paths, "--array", "ula:4") == pytest.approx([20], abs=0.5)


def test_sigmf_supplies_the_frequency(angles, scene, save, tmp_path):
    np.savetxt(tmp_path / "metres.txt", np.arange(4) * 299792458 / 433.92e6 / 2)
    found = angles(save("pair.sigmf-meta", scene), "--array", tmp_path / "metres.txt")
    assert found == pytest.approx([20], abs=0.5)
