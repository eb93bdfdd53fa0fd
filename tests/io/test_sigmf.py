"""SigMF's timing and its spatial extension, in files written here as the standard describes."""

import json
import tarfile
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from torchdoa.io import read

START, GLOBAL, GEOMETRY = "core:sample_start", "core:global_index", "spatial:element_geometry"
LINE = [{"point": [0, 0.1 * m, 0]} for m in range(4)]


def stream(path, rows, fields=None, captures=None):
    rows = np.atleast_2d(rows)
    rows.T.astype("<c8").tofile(f"{path}.sigmf-data")
    fields = {"core:datatype": "cf32_le", "core:num_channels": len(rows), **(fields or {})}
    meta = path.with_suffix(".sigmf-meta")
    meta.write_text(json.dumps({"global": fields, "captures": captures or [{START: 0}]}))
    return meta


def collection(folder, streams, fields=None):
    names = [stream(folder / f"rx{at}", *parts).stem for at, parts in enumerate(streams)]
    listed = {"core:streams": [{"name": name} for name in names], **(fields or {})}
    (folder / "all.sigmf-collection").write_text(json.dumps({"collection": listed}))
    return folder / "all.sigmf-collection"


def index(first):
    return {"spatial:num_elements": 4, "spatial:channel_index": first}


def test_each_segment_has_its_own_phase_offset(tmp_path, scene):
    streams = []
    for m, row in enumerate(scene):
        degrees = np.repeat([30 * m, -50 * m, 0], [10, 15, 25])
        captures = [{START: at, "spatial:phase_offset": int(degrees[at])} for at in (0, 10)]
        streams.append((row * np.exp(1j * np.radians(degrees)), index(m), [*captures, {START: 25}]))
    samples = read(collection(tmp_path, streams)).read()
    assert samples.dtype == np.complex64
    assert_allclose(samples, scene, atol=1e-7)


def test_samples_before_the_first_segment_lead_up_to_it(tmp_path, scene):
    streams = [
        (row * 1j**m, {}, [{START: 5 * m, GLOBAL: 900 + 5 * m, "spatial:phase_offset": 90 * m}])
        for m, row in enumerate(scene)
    ]
    assert_allclose(read(collection(tmp_path, streams)).read(), scene, atol=1e-7)


def test_a_missing_element_is_mentioned(tmp_path, scene):
    with pytest.warns(UserWarning, match="3 of its 4"):
        read(collection(tmp_path, [(scene[m], index(m)) for m in (0, 1, 3)]))


def test_streams_are_ordered_by_channel_index(tmp_path, scene):
    path = collection(tmp_path, [(scene[3], index(3)), (scene[:2], index(0)), (scene[2], index(2))])
    assert_array_equal(read(path, sensors=4).read(), scene)
    assert_array_equal(read(sorted(tmp_path.glob("*-meta")), sensors=4).read(), scene)
    with pytest.warns(UserWarning, match="same channel"):
        assert_array_equal(read(collection(tmp_path, [(y, index(0)) for y in scene])).read(), scene)


def test_calibration_segments_are_left_out(tmp_path, scene):
    tone = {"spatial:calibration": {"caltype": "tone"}, "core:frequency": 1e6}
    rows = np.hstack([np.ones((4, 5)), scene[:, :20], np.ones((4, 7)), scene[:, 20:]])
    captures = [
        {START: 0} | tone,
        {START: 5, "core:frequency": 2e6},
        {START: 25} | tone,
        {START: 32},
    ]
    recording = read(stream(tmp_path / "a", rows, index(0), captures))
    assert_array_equal(recording.read(), scene)
    assert (recording.frequency, recording.gaps) == (2e6, ((20, 7),))
    with pytest.raises(ValueError, match="calibration"):
        read(stream(tmp_path / "a", rows, index(0), captures[:1]))


@pytest.mark.parametrize("absolute", [True, False])
def test_streams_are_aligned_by_their_offsets(tmp_path, scene, absolute):
    streams = [
        (row[late:], {"core:offset": 1000 + late}, [{START: (1000 + late) * absolute}])
        for row, late in zip(scene, [0, 7, 3, 0], strict=True)
    ]
    with pytest.warns(UserWarning, match="the 43 snapshots"):
        assert_array_equal(read(collection(tmp_path, streams)).read(), scene[:, 7:])


@pytest.mark.filterwarnings("ignore:the channels start")
@given(
    losses=st.lists(st.sets(st.integers(0, 49), max_size=10), min_size=4, max_size=4),
    block=st.integers(1, 20),
)
def test_only_simultaneous_samples_meet(tmp_path, scene, losses, block):
    streams = []
    for row, lost in zip(scene, losses, strict=True):
        kept = sorted(set(range(50)) - lost)
        firsts = [at for at, tick in enumerate(kept) if tick - 1 not in kept]
        streams.append((row[kept], {}, [{START: at, GLOBAL: kept[at]} for at in firsts]))
    shared = sorted(set(range(50)).difference(*losses))
    recording = read(collection(tmp_path, streams))
    pieces = [recording.read(at, at + block) for at in range(0, len(shared), block)]
    assert_array_equal(np.hstack(pieces), scene[:, shared])
    assert sum(lost for _, lost in recording.gaps) == shared[-1] - shared[0] + 1 - len(shared)


def test_clocks_that_cannot_be_matched(tmp_path, scene):
    apart = [(row, {"core:offset": 50 * m}) for m, row in enumerate(scene)]
    with pytest.raises(ValueError, match="no instant in common"):
        read(collection(tmp_path, apart))
    reset = [{START: 0, GLOBAL: 500}, {START: 20, GLOBAL: 0}]
    assert_array_equal(read(stream(tmp_path / "a", scene, {}, reset)).read(), scene)
    with pytest.raises(ValueError, match="backwards"):
        read(collection(tmp_path, [(scene[0], {}, reset), (scene[1], {}, reset[:1])]))
    stamped = [
        (row, {"core:sample_rate": 10}, [{START: 0, "core:datetime": f"2024-01-01T00:00:0{m}Z"}])
        for m, row in enumerate(scene)
    ]
    with pytest.warns(UserWarning, match="differ by 3 s"):
        read(collection(tmp_path, stamped))


def test_headers_between_segments_are_skipped(tmp_path, scene):
    parts = b"HEAD", scene[:, :20].T.tobytes(), b"MORE!!", scene[:, 20:].T.tobytes()
    (tmp_path / "x.bin").write_bytes(b"".join(parts))
    captures = [{START: 0, "core:header_bytes": 4}, {START: 20, "core:header_bytes": 6}]
    meta = stream(tmp_path / "a", scene, {"core:dataset": "x.bin"}, captures)
    assert_array_equal(read(meta).read(), scene)


@pytest.mark.parametrize("suffix", ["", ".gz", ".zip"])
def test_an_archived_collection(tmp_path, scene, suffix):
    collection(tmp_path, [(row,) for row in scene])
    files = sorted(tmp_path.iterdir(), reverse=True)
    names = [f"{file.stem}/{file.name}" if "rx" in file.name else file.name for file in files]
    path = tmp_path / f"a.sigmf{suffix}"
    zipped = suffix == ".zip"
    with zipfile.ZipFile(path, "w") if zipped else tarfile.open(path, f"w:{suffix[1:]}") as archive:
        for file, name in zip(files, names, strict=True):
            (archive.write if zipped else archive.add)(file, name)
    assert_array_equal(read(path, sensors=4).read(), scene)


def test_the_geometry_of_a_capture_wins_over_the_collections(tmp_path, scene):
    own = [{START: 0, GEOMETRY: [{"point": [1, 2, 3]}], "spatial:aperture_azimuth": 270}]
    whole = [{START: 0, GEOMETRY: LINE}]
    streams = [(scene[3], index(3), whole), (scene[:2], index(0)), (scene[2], index(2), own)]
    path = collection(tmp_path, streams, {GEOMETRY: LINE})
    assert_allclose(read(path).positions, [[0, 0, 0], [0, 0.1, 0], [1, 2, 3], [0, 0.3, 0]])
    assert_allclose(read(path, channels=[3, 1]).positions[:, 1], [0.3, 0.1])
    assert read(path).heading == 270
    unknown = {GEOMETRY: [{"unknown": True}, *LINE[1:]]}
    assert read(collection(tmp_path, streams, unknown)).positions is None


@pytest.mark.parametrize("in_collection", [False, True])
def test_only_a_required_extension_that_we_lack_is_refused(tmp_path, scene, in_collection):
    def opened(name, version, optional):
        fields = {"core:extensions": [{"name": name, "version": version, "optional": optional}]}
        if in_collection:
            return read(collection(tmp_path, [(scene,)], fields))
        return read(stream(tmp_path / "a", scene, fields))

    assert opened("spatial", "1.1.0", False).sensors == opened("other", "1.0.0", True).sensors == 4
    for name, version in [("other", "1.0.0"), ("spatial", "2.0.0")]:
        with pytest.raises(ValueError, match=f"requires the SigMF extension '{name}'"):
            opened(name, version, False)
