import json
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import sigmf
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from torchdoa.io import read, read_covariance, read_positions


def test_every_format_gives_the_same_samples(scene_file, scene):
    expected = scene.real if "real" in scene_file.name else scene
    recording = read(scene_file, sensors=4)
    assert (recording.batch_shape, recording.sensors, recording.snapshots) == ((), 4, 50)
    assert_array_equal(recording.read(), expected)
    text = scene_file.suffix in (".csv", ".txt")
    assert recording.read().dtype == (np.complex128 if text else expected.dtype)
    assert_array_equal(recording.read(7, 19), expected[:, 7:19])
    blocks = list(recording.blocks(16))
    assert [block.shape[-1] for block in blocks] == [16, 16, 16, 2]
    assert_array_equal(np.hstack(blocks), expected)
    double = expected.astype(complex)
    assert_allclose(recording.covariance(), double @ double.conj().T / 50, rtol=1e-13)


@pytest.mark.parametrize("name", ["c.npy", "fortran.npy", "v5.mat", "v73.mat", "plain.h5"])
def test_a_batch_keeps_its_axes_and_its_precision(save, name):
    batch = np.random.default_rng(1).normal(size=(3, 4, 6, 2)) @ [1, 1j]
    recording = read(save(name, batch), sensors=4)
    assert recording.batch_shape == (3,)
    assert_array_equal(recording.read(1, 5), batch[..., 1:5])
    assert_allclose(recording.covariance(), np.einsum("bil,bjl->bij", batch, batch.conj()) / 6)


@pytest.mark.parametrize("name", ["c.npy", "fortran.npy", "v5.mat", "v73.mat", "matlab.csv"])
def test_a_covariance_is_neither_transposed_nor_conjugated(save, scene, name):
    matrix = scene @ scene.conj().T
    path = save(name, matrix)
    assert_array_equal(read_covariance(path), matrix)
    assert_array_equal(read_covariance(path, channels=[3, 1]), matrix[np.ix_([3, 1], [3, 1])])


def test_files_written_by_matlab_itself_agree_across_versions():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("this SciPy ships without its sample files")
    for name in ["testhdf5_7.4_GLNX86", "testdouble_7.4_GLNX86", "testdouble_6.1_SOL2"]:
        assert_allclose(read(folder / f"{name}.mat").read()[:, 0], np.arange(9) * np.pi / 4)
    assert read_positions(folder / "testmatrix_7.4_GLNX86.mat").shape == (5, 3)
    field = read(folder / "teststruct_6.1_SOL2.mat", variable="teststruct.complexfield")
    assert_allclose(field.read()[:, 0], (1 + 1j) * np.array([2**0.5, np.e, np.pi]))


def test_mat_v73_offers_only_numeric_arrays(tmp_path, scene):
    cells = np.array([np.ones(3), np.ones(2)], dtype=object)
    content = {"s": {"y": scene}, "cells": cells, "none": np.zeros((0, 3)), "fs": 8000.0}
    hdf5storage.savemat(str(tmp_path / "a.mat"), content | {"flags": np.ones(4, bool)})
    assert read(tmp_path / "a.mat", sensors=4).sample_rate == 8000
    assert_array_equal(read(tmp_path / "a.mat", sensors=4, variable="s.y").read(), scene)


def test_hdf5_integer_records_and_attributes(tmp_path):
    records = np.array([[(1, -2), (3, 4), (5, 6)]] * 2, dtype=[("I", ">i2"), ("Q", ">i2")])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["iq"] = records
        file["iq"].attrs["sample_rate"] = 1e6
        file.attrs["center_frequency"] = 2.4e9
    recording = read(tmp_path / "a.h5", sensors=2, variable="/iq")
    assert (recording.sample_rate, recording.frequency) == (1e6, 2.4e9)
    assert recording.read().dtype == np.complex64
    assert_array_equal(recording.read()[0], [1 - 2j, 3 + 4j, 5 + 6j])


@pytest.mark.parametrize(
    ("datatype", "dtype"),
    [("ci16_be", ">i2"), ("cu8", "u1"), ("ci8", "i1"), ("ru16_le", "<u2"), ("rf32_be", ">f4")],
)
def test_sigmf_types_match_the_sigmf_package(tmp_path, write_sigmf, datatype, dtype):
    codes = np.random.default_rng(2).integers(-100, 100, (10, 6)).astype(dtype)
    write_sigmf(tmp_path / "a.sigmf-meta", codes, datatype, channels=3)
    recording = read(tmp_path / "a.sigmf-data")
    assert (recording.sample_rate, recording.frequency) == (2e6, 433.92e6)
    assert_array_equal(recording.read(), sigmf.fromfile(tmp_path / "a").read_samples().T)


def test_sigmf_keeps_double_precision_and_distrusts_a_retuned_capture(tmp_path, write_sigmf):
    samples = np.full((5, 2), np.pi + 1j)
    write_sigmf(tmp_path / "a.sigmf-meta", samples, "cf64_le", frequencies=(1e9, 2e9))
    with pytest.warns(UserWarning, match="differ in frequency"):
        recording = read(tmp_path / "a.sigmf-meta")
    assert recording.frequency is None
    assert_array_equal(recording.read(), samples.T)


def test_sigmf_non_conforming_dataset(tmp_path, scene):
    (tmp_path / "x.bin").write_bytes(b"HEAD" + scene.T.tobytes() + b"END")
    info = {"core:datatype": "cf32_le", "core:num_channels": 4, "core:trailing_bytes": 3}
    meta = {"global": info, "captures": [{"core:sample_start": 0, "core:header_bytes": 4}]}
    path = tmp_path / "a.sigmf-meta"
    path.write_text(json.dumps(meta | {"global": info | {"core:dataset": "x.bin"}}))
    assert_array_equal(read(path).read(), scene)
    path.write_text(json.dumps(meta | {"global": info | {"core:dataset": "../x.bin"}}))
    with pytest.raises(ValueError, match="same folder"):
        read(path)


def test_sigmf_collection(tmp_path, write_sigmf, scene):
    names = [f"rx{m}.sigmf-meta" for m in range(4)]
    for name, row in zip(names, scene, strict=True):
        write_sigmf(tmp_path / name, row[:, None])
    sigmf.SigMFCollection(names, base_path=tmp_path).tofile(tmp_path / "all.sigmf-collection")
    recording = read(tmp_path / "all.sigmf-collection", sensors=4)
    assert recording.frequency == 433.92e6
    assert_array_equal(recording.read(), scene)


def test_one_raw_file_per_channel_is_cut_to_the_shortest(tmp_path, scene):
    paths = [tmp_path / f"ch{m}.bin" for m in range(4)]
    for path, row in zip(paths, scene, strict=True):
        row.tofile(path)
    assert_array_equal(read(paths, format="cf32").read(3, 9), scene[:, 3:9])
    scene[2, :40].tofile(paths[2])
    with pytest.warns(UserWarning, match="first 40"):
        assert_array_equal(read(paths, format="cf32").read(), scene[:, :40])


def test_mono_audio_files_must_share_a_rate(tmp_path):
    for name, rate in [("a.wav", 8000), ("b.wav", 16000)]:
        soundfile.write(tmp_path / name, np.zeros(10), rate)
    with pytest.raises(ValueError, match=r"b\.wav: its sample rate differs"):
        read([tmp_path / "a.wav", tmp_path / "b.wav"])


def test_cu8_is_centred(tmp_path):
    (tmp_path / "a.cu8").write_bytes(bytes([0, 255, 127, 128]))
    samples = read(tmp_path / "a.cu8", sensors=2).read()[:, 0]
    assert_array_equal(samples * 128, [-127.5 + 127.5j, -0.5 + 0.5j])


def test_a_wav_file_from_a_pipe_has_no_length_but_is_whole(save, scene):
    path = save("real.wav", scene)
    content = bytearray(path.read_bytes())
    at = content.index(b"data") + 4
    content[at : at + 4] = b"\xff" * 4
    path.write_bytes(content)
    assert_array_equal(read(path).read(), scene.real)


def test_real_recordings(recordings):
    radar = recordings / "radar" / "snapshot.mat"
    snapshot = scipy.io.loadmat(radar)["bv_final"].T
    assert_array_equal(read(radar, sensors=86).read(), snapshot)
    assert_array_equal(read(radar, sensors=10, channels=range(10)).read(), snapshot[:10])
    sky = recordings / "lofar" / "covariance.npy"
    assert_array_equal(read_covariance(sky), np.load(sky))
    for name in ("lofar", "microphones"):
        path = recordings / name / "positions.csv"
        assert_array_equal(read_positions(path), np.loadtxt(path, delimiter=",", skiprows=1))
    speech = recordings / "microphones" / "two_50cm.wav"
    rate, codes = scipy.io.wavfile.read(speech)
    assert read(speech).sample_rate == rate
    assert_array_equal(read(speech, sensors=4).read(), codes.T / 32768)
