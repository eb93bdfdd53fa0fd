import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchdoa.io import read, read_covariance


@pytest.mark.parametrize("shape", [(4,), (1, 4), (4, 1)])
@pytest.mark.parametrize("sensors", [4, None])
def test_a_vector_is_one_snapshot(save, shape, sensors):
    samples = read(save("c.npy", np.arange(4).reshape(shape)), sensors=sensors).read()
    assert samples.dtype == np.float32
    assert samples.tolist() == [[0], [1], [2], [3]]


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 4), {"sensors": 4}, "--sensor-axis 0.*--covariance"),
        ((4, 9), {}, "--sensor-axis"),
        ((6, 9), {"channels": [0, 1]}, "--sensor-axis"),
        ((4, 9, 3), {"sensors": 4}, "--sensor-axis 0"),
        ((6, 9), {"sensors": 4}, "4 sensors.*--channels"),
        ((6, 9), {"sensors": 4, "sensor_axis": 0}, "6 channels.*--channels"),
        ((6, 9), {"sensor_axis": 2}, "0 to 1"),
        ((6, 9), {"channels": [0, 9], "sensor_axis": 0}, "channels 0 to 5"),
        ((6, 9), {"channels": [1, 1]}, "twice"),
        ((6, 9), {"channels": [-1]}, "at least 0"),
        ((6, 9), {"channels": range(10**12)}, "1 to 4096"),
        ((6, 9), {"channels": [0, 1], "sensors": 3}, "keeps 2"),
        ((6, 9), {"format": "mp3"}, "--format"),
        ((6, 9), {"format": "cf32:0"}, "channel count"),
        ((6, 9), {"variable": "y"}, "no variables"),
        ((4, 0), {"sensors": 4}, "no samples|no array"),
        ((5000,), {}, "limit of 4,096"),
    ],
)
def test_an_ambiguous_or_wrong_request_names_its_remedy(save, shape, options, message):
    with pytest.raises(ValueError, match=message):
        read(save("c.npy", np.ones(shape)), **options)


def test_the_sensor_axis_and_channels_settle_it(save):
    values = np.arange(32.0).reshape(4, 4, 2)
    path = save("c.npy", values)
    assert_array_equal(read(path, sensor_axis=0).read(), values.transpose(1, 0, 2))
    assert_array_equal(read(path, sensor_axis=-1).read(), values.transpose(0, 2, 1))
    with pytest.warns(UserWarning, match="--iq"):
        assert_array_equal(read(path, channels=[3, 0]).read(), values[:, [3, 0]])


def test_several_variables_are_listed(tmp_path, scene):
    np.savez(tmp_path / "a.npz", y=scene, angles=[10, 20], fs=1e6)
    for variable in (None, "z"):
        with pytest.raises(ValueError, match=r"(?=.*'y' \(4, 50\)).*--variable"):
            read(tmp_path / "a.npz", sensors=4, variable=variable)
    assert read(tmp_path / "a.npz", sensors=4, variable="y").sample_rate == 1e6


def test_a_raw_file_needs_a_format_and_a_channel_count(save, scene, tmp_path):
    path = save("raw.cf32", scene).rename(tmp_path / "capture.bin")
    with pytest.raises(ValueError, match="--format"):
        read(path, sensors=4)
    with pytest.raises(ValueError, match="--format cf32:N"):
        read(path, format="cf32", channels=[0, 2])
    assert_array_equal(read(path, format="cf32:4", channels=[0, 2]).read(), scene[[0, 2]])


def test_samples_are_not_taken_for_a_covariance(save, scene):
    with pytest.raises(ValueError, match="leave out --covariance"):
        read_covariance(save("c.npy", scene))


def test_blocks_and_covariance_span_chunks(save):
    values = np.random.default_rng(0).normal(size=(2, 1_200_001)).astype(np.float32)
    recording = read(save("c.npy", values))
    blocks = list(recording.blocks(100_000))
    assert [block.shape[-1] for block in blocks] == [100_000] * 12 + [1]
    assert_array_equal(np.hstack(blocks), values)
    double = values.astype(float)
    assert_allclose(recording.covariance(), double @ double.T / values.shape[1], atol=1e-12)
    assert_array_equal(recording.read(-3), values[:, -3:])
    assert recording.read(5, 5).shape == (2, 0)
    with pytest.raises(ValueError, match="block size"):
        recording.blocks(0)


def test_a_covariance_of_nan_samples_is_refused(save):
    with pytest.raises(ValueError, match="NaN"):
        read(save("c.npy", np.array([[1, np.nan, 2], [1, 2, 3]])), sensors=2).covariance()
