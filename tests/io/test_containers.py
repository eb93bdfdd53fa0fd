"""Octave's files, metadata beside the samples, long chunks, and I and Q in pairs."""

import struct

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import soundfile
from numpy.testing import assert_array_equal

from torchdoa.io import read, read_calibration, read_covariance

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def octave(parent, name, kind, value=None):
    """Add a variable as ``save -hdf5`` does. With no value, return the group of its members."""
    group = parent.create_group(name)
    group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    group["type"] = np.bytes_(kind)
    if value is None:
        return group.create_group("value")
    value = np.asarray(value).T
    is_complex = np.iscomplexobj(value)
    group["value"] = (
        np.rec.fromarrays([value.real, value.imag], names="real,imag") if is_complex else value
    )


@pytest.mark.parametrize("variable", [None, "R", "/R/value"])
def test_an_octave_covariance_is_not_transposed(tmp_path, scene, variable):
    matrix = scene @ scene.conj().T
    with h5py.File(tmp_path / "a.h5", "w") as file:
        octave(file, "R", "float complex matrix", matrix)
    assert_array_equal(read_covariance(tmp_path / "a.h5", variable=variable), matrix)


def test_an_octave_workspace_offers_only_its_numbers(tmp_path, scene):
    batch = np.stack([scene, 2 * scene])
    with h5py.File(tmp_path / "a.mat", "w") as file:
        fields = octave(file, "run", "scalar struct")
        octave(fields, "y", "float complex matrix", batch)
        octave(fields, "fs", "scalar", 8000.0)
        octave(file, "title", "string", np.int8([[65, 66, 67]]))
        octave(file, "flags", "bool matrix", np.uint8([[1, 0]]))
        octave(file, "nothing", "matrix", np.int64([0, 3]))
        file["nothing"].attrs["OCTAVE_EMPTY_MATRIX"] = np.uint8(1)
        cell = octave(file, "things", "cell")
        cell["dims"] = [1, 1]
        octave(cell, "_0", "matrix", np.eye(3))
    recording = read(tmp_path / "a.mat", sensors=4)
    assert recording.sample_rate == 8000
    assert_array_equal(recording.read(), batch)


def test_an_octave_calibration_with_a_range_of_angles(tmp_path, scene):
    span = np.array((-30, 30, 20), [("base", "f8"), ("limit", "f8"), ("increment", "f8")])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        octave(file, "angles", "double_range", span)
        octave(file, "responses", "complex matrix", scene[:, :4])
    angles, responses = read_calibration(tmp_path / "a.h5")
    assert angles.tolist() == [-30, -10, 10, 30]
    assert_array_equal(responses, scene[:, :4])


@pytest.mark.parametrize("kind", ["v5", "v7.3", "hdf5"])
def test_the_nearest_rate_and_frequency_are_found(tmp_path, scene, kind):
    path = tmp_path / "a.mat"
    content = {"fs": 1.0, "a": {"frequency": 3e9, "b": {"y": scene, "fs": 2e6}}, "c": {"fs": 4.0}}
    if kind == "hdf5":
        with h5py.File(path, "w") as file:
            file.attrs["fs"], file["a/b/y"], file["a/b/fs"], file["c/fs"] = 1.0, scene, 2e6, 4.0
            file["a"].attrs["frequency"] = 3e9
    else:
        (scipy.io if kind == "v5" else hdf5storage).savemat(str(path), content)
    recording = read(path, sensors=4)
    assert (recording.sample_rate, recording.frequency) == (2e6, 3e9)


def test_a_dot_in_an_hdf5_name_is_no_struct(tmp_path, scene):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["2.4GHz/y"], file["2/frequency"], file.attrs["frequency"] = scene, 2e9, 2.4e9
    assert read(tmp_path / "a.h5", sensors=4).frequency == 2.4e9


def test_a_matlab_double_that_is_stored_as_integers_stays_double(tmp_path):
    path, values = tmp_path / "a.mat", np.int32([[2**24 + 1, 2, 3], [4, 5, 6]])
    scipy.io.savemat(path, {"y": values})
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, 144, 6)  # The class of the array, which is now double.
    path.write_bytes(content)
    samples = read(path, sensors=2).read()
    assert samples.dtype == np.float64
    assert_array_equal(samples, values)


@pytest.mark.parametrize("chunk", [3000, 1100])
def test_streaming_unpacks_each_chunk_once(tmp_path, monkeypatch, chunk):
    values = np.random.default_rng(0).normal(size=(4, 3000))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("y", data=values, chunks=(1, chunk), compression="gzip")
    unpacked, original = [], h5py.Dataset.__getitem__

    def counted(dataset, index):
        unpacked.extend({at // chunk for at in range(3000)[index[1]]})
        return original(dataset, index)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    recording = read(tmp_path / "a.h5", sensors=4)
    assert_array_equal(
        np.hstack([recording.read(at, at + 250) for at in range(0, 3000, 250)]), values
    )
    assert unpacked == sorted(set(unpacked))


def pairs(values):
    return np.stack([values.real, values.imag], axis=-1)


@pytest.mark.parametrize("name", ["c.npy", "fortran.npy", "v5.mat", "v73.mat", "plain.h5"])
def test_a_last_axis_of_i_and_q(save, scene, name):
    path = save(name, pairs(scene))
    assert_array_equal(read(path, sensors=4, iq=True).read(3), scene[:, 3:])
    with pytest.raises(ValueError, match="--iq"):
        read(path, sensors=4)
    path = save(name, pairs(scene.T))
    assert_array_equal(read(path, sensors=4, iq=True).read(), scene)
    with pytest.warns(UserWarning, match="--iq"):
        read(path, sensors=4)
    path = save(name, pairs(scene[:, :4]))
    assert_array_equal(read_covariance(path, iq=True), scene[:, :4])
    with pytest.raises(ValueError, match="--iq"):
        read_covariance(path)


@pytest.mark.parametrize("name", ["real.wav", "c.npy", "transposed.npy", "numpy.csv"])
def test_two_channels_for_each_sensor(save, scene, name):
    path = save(name, pairs(scene.T).reshape(50, 8).T)
    assert_array_equal(read(path, sensors=4, iq=True).read(), scene)
    assert_array_equal(read(path, channels=[3, 2, 1, 0], iq=True).read(), scene[::-1])
    if name != "numpy.csv":
        with pytest.raises(ValueError, match="--iq"):
            read(path, sensors=4)


def test_unsigned_bytes_are_centred(save):
    path = save("c.npy", np.uint8([[0, 255], [127, 128], [1, 2]]))
    assert read(path, iq=True).read()[:2, 0].tolist() == [-127.5 + 127.5j, -0.5 + 0.5j]


def test_one_stereo_file_for_each_sensor(tmp_path, scene):
    paths = [tmp_path / f"{m}.wav" for m in range(4)]
    for path, row in zip(paths, scene, strict=True):
        soundfile.write(path, pairs(row), 48000, "FLOAT")
    recording = read(paths, iq=True)
    assert recording.sample_rate == 48000
    assert_array_equal(recording.read(), scene)
    with pytest.raises(ValueError, match="--iq"):
        read(paths)
