import io
import json
import os
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdoa
from torchdoa.io import read, read_positions


@pytest.mark.filterwarnings("error:.*is truncated")
def test_a_truncated_file_gets_one_line(scene_file, tmp_path):
    content = scene_file.read_bytes()
    path = tmp_path / scene_file.name
    path.write_bytes(content[: len(content) // 3 + 1])
    # What is left of a WAV file is read, after a warning.
    kind = UserWarning if path.suffix == ".wav" else ValueError
    with pytest.raises(kind, match=r"truncated|number belongs") as error:
        read(path, sensors=4).read()
    assert str(path) in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("reader", [read, read_positions])
def test_missing_empty_and_special_files(tmp_path, reader):
    (tmp_path / "empty.npy").touch()
    (tmp_path / "folder.csv").mkdir()
    for name, cause in [
        ("no.mat", "no such file"),
        ("empty.npy", "empty"),
        ("folder.csv", "regular"),
    ]:
        with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
            reader(tmp_path / name)


def test_sigmf_data_that_is_damaged_or_missing(save, scene):
    meta = save("pair.sigmf-meta", scene)
    data = meta.with_suffix(".sigmf-data")
    data.write_bytes(data.read_bytes()[:-32])
    with pytest.raises(ValueError, match="core:sha512"):
        read(meta)
    data.unlink()
    with pytest.raises(ValueError, match="sigmf-data: there is no such file"):
        read(meta)


def test_a_file_that_shrinks_after_it_was_opened(save, scene):
    path = save("c.npy", scene)
    recording = read(path, sensors=4)
    os.truncate(path, 200)
    with pytest.raises(ValueError, match="truncated"):
        recording.read()


class MakesFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("name", ["c.npy", "stored.npz"])
def test_nothing_is_unpickled(save, tmp_path, name):
    path = save(name, np.array([MakesFolder(tmp_path / "trace")] * 4))
    for reader in (read, read_positions):
        with pytest.raises(ValueError, match="pickled"):
            reader(path)
    assert not (tmp_path / "trace").exists()


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_hdf5_never_reads_another_file(save, scene, tmp_path, kind):
    other = str(save("plain.h5", scene))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if kind == "link":
            file["y"] = h5py.ExternalLink(other, "run/iq")
        elif kind == "storage":
            file.create_dataset("y", (4, 50), "u1", external=[(other, 0, 200)])
        else:
            layout = h5py.VirtualLayout(scene.shape, scene.dtype)
            layout[:] = h5py.VirtualSource(other, "run/iq", scene.shape)
            file.create_virtual_dataset("y", layout)
    with pytest.raises(ValueError, match="other files"):
        read(tmp_path / "a.h5", sensors=4)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=12)
@given(edits=st.lists(st.tuples(st.integers(0, 260), st.integers(0, 255)), min_size=1, max_size=3))
def test_a_damaged_header_gives_samples_or_one_line(scene_file, edits):
    content = bytearray(scene_file.read_bytes())
    for place, value in edits:
        content[place] = value
    path = scene_file.with_name(f"fuzzed_{scene_file.name}")
    path.write_bytes(content)
    try:
        outcome = read(path, sensors=4).read().shape[-2] == 4
    except ValueError as error:
        outcome = str(error).startswith("cannot read") and "\n" not in str(error)
    assert outcome


# The readers need no torch, so the child skips the package's __init__ and starts at once.
CAPPED = """
import json, resource, sys, types
resource.setrlimit(resource.RLIMIT_AS, (900 << 20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
sys.modules["torchdoa"] = types.ModuleType("torchdoa")
sys.modules["torchdoa"].__path__ = [sys.argv[1]]
from torchdoa.io import read
outcomes = [sorted({"h5py", "scipy", "soundfile", "sigmf", "torch"} & set(sys.modules))]
for path in sys.argv[2:]:
    try:
        outcomes.append(sum(block.shape[-1] for block in read(path, sensors=4).blocks(1 << 18)))
    except ValueError as error:
        outcomes.append(str(error))
print(json.dumps(outcomes))
"""


def read_capped(paths):
    """Stream each file in a process with 900 MiB of address space and 20 seconds of CPU."""
    if sys.platform != "linux":
        pytest.skip("the memory cap needs Linux")
    command = [sys.executable, "-c", CAPPED, Path(torchdoa.__file__).parent, *paths]
    threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, check=True, env=os.environ | threads)
    imported, *outcomes = json.loads(done.stdout)
    assert imported == []
    return outcomes


def npy_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<c8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


@pytest.mark.slow
def test_a_two_gigabyte_capture_streams_under_the_cap(tmp_path):
    path, snapshots = tmp_path / "long.npy", 1 << 26
    path.write_bytes(npy_header((4, snapshots)))
    os.truncate(path, path.stat().st_size + 32 * snapshots)
    assert read_capped([path]) == [snapshots]
    path.unlink()


def test_oversized_claims_are_refused_under_the_cap(tmp_path, save, scene):
    terabyte = npy_header((4, 1 << 35))
    mat = save("v5.mat", scene).read_bytes()
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(1000))
    meta = {"global": {"core:datatype": "cf32_le", "core:num_channels": 10**12}}
    files = {
        "terabyte.npy": (terabyte + bytes(64), "header claims shape"),
        "header.npy": (b"\x93NUMPY\x02\x00" + b"\xff" * 8, "header claims over"),
        "shape.mat": (mat[:164] + struct.pack("<i", 2**31 - 1) + mat[168:], "its own header"),
        "type.mat": (mat[:176] + b"\x0e" + mat[177:], "its own header"),
        "bomb.mat": (mat[:128] + struct.pack("<II", 15, len(packed)) + packed, "100 to 1"),
        "wide.sigmf-meta": (json.dumps(meta).encode(), "whole number"),
    }
    (tmp_path / "wide.sigmf-data").write_bytes(bytes(64))
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    causes = {name: cause for name, (_, cause) in files.items()}

    with zipfile.ZipFile(tmp_path / "bomb.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("y.npy", terabyte + bytes(1 << 16))
        archive.infolist()[0].file_size = len(terabyte) + (1 << 40)
    with h5py.File(tmp_path / "terabyte.h5", "w") as file:
        file.create_dataset("y", (4, 1 << 35), "c8", chunks=(4, 1024))
    (tmp_path / "long.csv").touch()
    os.truncate(tmp_path / "long.csv", 1 << 31)
    causes |= {"bomb.npz": "100 to 1", "terabyte.h5": "100 to 1", "long.csv": "limit of 128 MiB"}

    outcomes = read_capped([tmp_path / name for name in causes])
    for cause, outcome in zip(causes.values(), outcomes, strict=True):
        assert cause in outcome
    (tmp_path / "long.csv").unlink()


def test_a_large_npz_member_is_read_in_place(tmp_path):
    values = np.zeros((4, 2_200_000), np.complex64)
    values[:, -2:] = [[1j, 2]]
    np.savez(tmp_path / "a.npz", fs=1.0, y=values)
    assert read(tmp_path / "a.npz").read(-3).tolist() == [[0, 1j, 2]] * 4
    (tmp_path / "a.npz").unlink()
