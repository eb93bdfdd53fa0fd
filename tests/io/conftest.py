"""One scene, and a writer for each format that uses the format's own library."""

import h5py
import hdf5storage
import numpy as np
import pandas as pd
import pytest
import scipy.io
import soundfile
from sigmf import SigMFFile


def write_sigmf(path, samples, datatype="cf32_le", frequencies=(433.92e6,), channels=None):
    """Write (L, M) samples, already in the layout of ``datatype``."""
    data = path.parent / f"{path.name.partition('.')[0]}.sigmf-data"
    samples.tofile(data)
    info = {
        "core:datatype": datatype,
        "core:num_channels": channels or samples.shape[1],
        "core:sample_rate": 2e6,
    }
    meta = SigMFFile(data_file=data, global_info=info)
    for start, frequency in enumerate(frequencies):
        meta.add_capture(start, metadata={"core:frequency": frequency})
    meta.tofile(path)


def write_hdf5(path, values, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/iq", data=values, **options)


def write_iq_columns(path, values):
    columns = {f"{part}{m}": row.real if part == "I" else row.imag
               for m, row in enumerate(values.astype(complex)) for part in "IQ"}  # fmt: skip
    pd.DataFrame(columns).to_csv(path)


def write_matlab_text(path, values):
    rows = (",".join(f"{z.real:.17g}{z.imag:+.17g}i" for z in row) for row in values.tolist())
    path.write_text("\n".join(rows))


# Each takes a path and an (M, L) array. Those with "real" in the name keep the real part only.
WRITERS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, y: np.save(path, np.asfortranarray(y)),
    "transposed.npy": lambda path, y: np.save(path, y.T.copy()),
    "big_endian.npy": lambda path, y: np.save(path, y.astype(">c8")),
    "stored.npz": lambda path, y: np.savez(path, y=y, note="text"),
    "packed.npz": lambda path, y: np.savez_compressed(path, y=np.asfortranarray(y)),
    "v5.mat": lambda path, y: scipy.io.savemat(path, {"y": y, "note": "text"}),
    "v7.mat": lambda path, y: scipy.io.savemat(path, {"s": {"y": y.T}}, do_compression=True),
    "v73.mat": lambda path, y: hdf5storage.savemat(str(path), {"y": y, "note": "text"}),
    "plain.h5": write_hdf5,
    "chunked.hdf5": lambda path, y: write_hdf5(path, y.T, compression="gzip"),
    "pair.sigmf-meta": lambda path, y: write_sigmf(path, y.T),
    "archive.sigmf": lambda path, y: write_sigmf(path, y.T),
    "packed.sigmf.gz": lambda path, y: write_sigmf(path, y.T),
    "packed.sigmf.zip": lambda path, y: write_sigmf(path, y.T),
    "raw.cf32": lambda path, y: y.T.tofile(path),
    "raw.ci16": lambda path, y: (y.T.copy().view("f4") * 32768).astype("<i2").tofile(path),
    "real.wav": lambda path, y: soundfile.write(path, (y.real.T * 32768).astype("i2"), 8000),
    "real.flac": lambda path, y: soundfile.write(path, (y.real.T * 32768).astype("i2"), 8000),
    "numpy.csv": lambda path, y: np.savetxt(path, y.T, delimiter=","),
    "numpy.txt": np.savetxt,
    "pandas.csv": lambda path, y: pd.DataFrame(y.T.astype(complex)).to_csv(path),
    "no_index.csv": lambda path, y: pd.DataFrame(y.T.astype(complex)).to_csv(path, index=False),
    "matlab.csv": write_matlab_text,
    "iq.csv": write_iq_columns,
}


@pytest.fixture(scope="session")
def scene():
    """A noisy plane wave on 4 sensors, on the 16-bit grid so that every format holds it exactly."""
    rng = np.random.default_rng(0)
    signal, *noise = rng.normal(size=(5, 50)) + 1j * rng.normal(size=(5, 50))
    steering = np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(20)))
    values = np.outer(steering, signal) + 0.1 * np.array(noise)
    return (np.round(values * 4000) / 32768).astype(np.complex64)


@pytest.fixture(scope="session", params=WRITERS)
def scene_file(request, scene, tmp_path_factory):
    path = tmp_path_factory.mktemp("scene") / request.param
    WRITERS[request.param](path, scene)
    return path


@pytest.fixture
def save(tmp_path):
    """Write an array in the format of one of the names in ``WRITERS``."""

    def write(name, values):
        WRITERS[name](tmp_path / name, values)
        return tmp_path / name

    return write


@pytest.fixture(name="write_sigmf")
def write_sigmf_fixture():
    return write_sigmf


@pytest.fixture
def table(tmp_path):
    """Write text to a CSV file."""

    def write(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return write
