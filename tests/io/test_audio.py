"""Audio files whose headers do not give their true length."""

import os
import struct

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from torchdoa.io import read

SOUND = np.random.default_rng(0).integers(-9000, 9000, (10_000, 3)) / 32768
TAGS = b"LIST" + struct.pack("<I", 14) + b"INFOINAM\2\0\0\0a\0"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def wav(path, length=None, riff=None, **options):
    """Write the sound, overwrite the two length fields, and return where the samples start."""
    soundfile.write(path, SOUND, 8000, **options)
    content = bytearray(path.read_bytes())
    start = content.index(b"data") + 8
    for at, value in [(start - 4, length), (4, riff)]:
        if value is not None:
            content[at : at + 4] = struct.pack("<I", value)
    path.write_bytes(content)
    return start


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_24", "PCM_32", "DOUBLE", "ULAW"])
@pytest.mark.parametrize(
    "options", [{"format": "WAVEX"}, {"format": "RF64"}, {"format": "W64"}, {"endian": "BIG"}]
)
def test_every_encoding_matches_libsndfile(tmp_path, subtype, options):
    soundfile.write(tmp_path / "a.wav", SOUND, 8000, subtype, **options)
    expected = soundfile.read(tmp_path / "a.wav")[0].T
    assert_array_equal(read(tmp_path / "a.wav").read(5), expected[:, 5:])


@pytest.mark.parametrize("tail", [b"", TAGS, b"id3 \3\0\0\0abc\0" + TAGS])
@pytest.mark.parametrize(
    ("length", "riff"),
    [(0, 0), (0, 36), (0, None), (0x7FFFF000, 0x7FFFF024), (2**32 - 1, 2**32 - 1)],
)
def test_a_placeholder_is_no_length(tmp_path, length, riff, tail):
    wav(path := tmp_path / "a.wav", length, riff)
    path.write_bytes(path.read_bytes() + tail)
    assert_array_equal(read(path).read(), SOUND.T)


@pytest.mark.parametrize("length", [None, 0x7FFFF000, 2**32 - 1])
def test_a_file_past_four_gibibytes_is_read_to_its_end(tmp_path, length):
    frames, path = 2**32 // 6 + 5000, tmp_path / "a.wav"
    start = wav(path, length or 6 * frames % 2**32, length or (6 * frames + 36) % 2**32)
    os.truncate(path, start + 6 * (frames - 1))
    with path.open("ab") as file:
        file.write(struct.pack("<3h", 8192, 16384, -8192) + TAGS)
    recording = read(path)
    assert recording.snapshots == frames
    assert recording.read(-1).tolist() == [[0.25], [0.5], [-0.25]]
    path.unlink()


@pytest.mark.parametrize("riff", [6036, None])
def test_a_recorder_that_was_cut_off_leaves_an_old_length(tmp_path, riff):
    wav(tmp_path / "a.wav", 6000, riff)
    with pytest.warns(UserWarning, match="claims 1,000 samples.* 10,000"):
        assert_array_equal(read(tmp_path / "a.wav").read(), SOUND.T)


@pytest.mark.parametrize("tail", [TAGS, b"bext\3\0\0\0abc", b"TAG" + bytes(125), bytes(99)])
def test_what_follows_the_samples_is_not_sound(tmp_path, tail):
    wav(path := tmp_path / "a.wav")
    path.write_bytes(path.read_bytes() + tail)
    assert_array_equal(read(path).read(), SOUND.T)


@pytest.mark.parametrize("format", ["WAV", "RF64"])
def test_half_a_file_is_read_with_a_warning(tmp_path, format):
    path = tmp_path / "a.wav"
    os.truncate(path, wav(path, format=format) + 6 * 5000 + 1)
    with pytest.warns(UserWarning, match="truncated.* 10,000 samples.* 5,000"):
        assert_array_equal(read(path).read(), SOUND[:5000].T)


def test_the_other_containers_for_long_files(tmp_path):
    wav(path := tmp_path / "a.wav", format="RF64")
    path.write_bytes(b"BW64" + path.read_bytes()[4:])
    assert_array_equal(read(path).read(), SOUND.T)
    os.truncate(path, wav(path, format="W64") + 30_000)
    with pytest.raises(ValueError, match="truncated"):
        read(path)


@pytest.mark.parametrize("tag", [b"", b"ID3\3\0\0\0\0\1\2" + bytes(130)])
def test_a_flac_file_of_unknown_length(tmp_path, tag):
    soundfile.write(path := tmp_path / "a.flac", SOUND, 8000)
    content = path.read_bytes()
    path.write_bytes(tag + content[:22] + bytes(20) + content[42:])
    assert_array_equal(read(path).read(), SOUND.T)
    assert_array_equal(read(path).read(9000), SOUND[9000:].T)
