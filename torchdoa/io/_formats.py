"""From paths and a format name to the one array that they hold."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdoa.io._audio.samples import open_audio
from torchdoa.io._containers.hdf5 import hdf5_variables
from torchdoa.io._containers.matlab import mat_variables
from torchdoa.io._containers.npy import npy_variables, npz_variables
from torchdoa.io._containers.octave import is_octave_text, octave_variables
from torchdoa.io._guards import Refusal, file_size, reading
from torchdoa.io._iq import SUGGESTION, is_real, join_channels
from torchdoa.io._radio.raw import RAW_FORMATS, open_raw
from torchdoa.io._radio.sigmf import open_sigmf
from torchdoa.io._seismic.traces import SEISMIC_FORMATS, open_seismic
from torchdoa.io._stored import Stored, choose, in_memory
from torchdoa.io._text.columns import complex_columns, pair_columns
from torchdoa.io._text.table import read_table

CONTAINERS = {
    "npy": npy_variables,
    "npz": npz_variables,
    "mat": mat_variables,
    "hdf5": hdf5_variables,
    "octave": octave_variables,
}
_FORMATS = (*CONTAINERS, "sigmf", "wav", "flac", "csv", *SEISMIC_FORMATS, *RAW_FORMATS)
_ALIASES = {
    "hdf5": "h5 hdf",
    "sigmf": "sigmf-meta sigmf-data sigmf-collection sigmf.gz sigmf.xz sigmf.zip",
    "csv": "tsv txt",
    "mseed": "miniseed ms msd",
    "cf32": "fc32 cfile",
    "cf64": "fc64",
    "ci16": "cs16 sc16",
    "ci8": "cs8 sc8",
}
_BY_NAME = {alias: name for name in _FORMATS for alias in (name, *_ALIASES.get(name, "").split())}


def format_of(path: Path) -> str | None:
    """Return the format that the file's extension stands for."""
    name = path.name.lower()
    return next((format for alias, format in _BY_NAME.items() if name.endswith(f".{alias}")), None)


def format_in(path: Path, named: str | None) -> str | None:
    """Return the format of a file that is named as another: Octave's text has no extension."""
    return "octave" if named in (None, "csv", "mat") and is_octave_text(path) else named


def describes_its_array(paths: Sequence[Path], format: str | None) -> bool:
    """Tell whether the files are of a format that may name or place its sensors."""
    return _named_formats(paths, format) <= {"sigmf", *SEISMIC_FORMATS}


def is_seismic(paths: Sequence[Path], format: str | None) -> bool:
    return _named_formats(paths, format) <= set(SEISMIC_FORMATS)


def is_audio(paths: Sequence[Path], format: str | None) -> bool:
    return _named_formats(paths, format) <= {"wav", "flac"}


def _named_formats(paths: Sequence[Path], format: str | None) -> set[str | None]:
    return {_BY_NAME.get(format.lower()) if format else format_of(path) for path in paths}


def open_files(
    paths: Sequence[Path],
    format: str | None,
    variable: str | None,
    *,
    channels: int | None = None,
    sensor_axis: int | None = None,
    iq: bool = False,
) -> Stored:
    """Open one recording, which is expected to have ``channels`` channels if that is known."""
    names = [_format(path, format, variable)[0] for path in paths]
    if set(names) <= set(SEISMIC_FORMATS):
        return open_seismic(list(zip(paths, names, strict=True)), variable)
    if set(names) == {"sigmf"}:
        return open_sigmf(paths)
    if len(paths) > 1:
        return _open_channels(paths, format, variable, iq)
    is_text = names[0] in ("csv", "octave")
    return _open_file(paths[0], format, variable, None if iq and is_text else channels, sensor_axis)


def _format(path: Path, format: str | None, variable: str | None) -> tuple[str, int | None]:
    """Return the name of a file's format, and the channel count that ``format`` may carry."""
    with reading(path):
        file_size(path)
        name, colon, count = (format or format_of(path) or "").lower().partition(":")
        if not name or name in _BY_NAME:
            name = format_in(path, _BY_NAME.get(name)) or ""
        if name not in _BY_NAME:
            cause = f"{format!r} is not a format" if format else "its extension names no format"
            raise Refusal(f"{cause}; give --format, one of {', '.join(_FORMATS)}")
        if colon and not (name in RAW_FORMATS and count.isdecimal() and int(count)):
            raise Refusal(
                f"--format {format} is not a raw format and a channel count, such as cf32:4"
            )
        if variable is not None and name not in ("npz", "mat", "hdf5", "octave", *SEISMIC_FORMATS):
            raise Refusal(f"a {name} file has no variables; leave out --variable")
    return name, int(count) if colon else None


def _open_file(
    path: Path,
    format: str | None,
    variable: str | None,
    channels: int | None,
    sensor_axis: int | None = None,
) -> Stored:
    name, count = _format(path, format, variable)
    if name in CONTAINERS:
        stored = choose(CONTAINERS[name](path), variable, "choose one with --variable")
        if name == "octave" and stored.shape[1:] == (2 * (channels or 0),) and is_real(stored):
            # A matrix in a text file is a table too, whose real columns may be I and Q.
            table = _from_columns(stored.load(), False, path, channels, sensor_axis)
            stored = replace(table, sample_rate=stored.sample_rate, frequency=stored.frequency)
    elif name in RAW_FORMATS:
        channels = count or channels
        if channels is None:
            raise Refusal(
                f"a raw file does not say how many channels it has; give --format {name}:N"
            )
        stored = open_raw(path, name, channels)
    elif name == "csv":
        stored = _open_table(path, channels, sensor_axis)
    elif name in ("wav", "flac"):
        stored = open_audio(path)
    else:
        stored = open_files([path], format, variable)
    if not stored.size:
        raise Refusal(f"it holds no samples: its shape is {stored.shape}")
    return stored


def _open_table(path: Path, channels: int | None, sensor_axis: int | None) -> Stored:
    table = read_table(path)
    if table.numbered and len(table.lines) > 2:
        table = table.without(0)
    table.require_filled()
    return _from_columns(*complex_columns(table), path, channels, sensor_axis)


def _from_columns(
    values: np.ndarray, named: bool, path: Path, channels: int | None, sensor_axis: int | None
) -> Stored:
    rows, columns = values.shape
    if (
        not named
        and np.isrealobj(values)
        and columns / 2 == channels
        and sensor_axis not in (0, -2)
    ):
        if rows == channels and sensor_axis is None:
            raise Refusal(
                "it may hold I and Q columns or one real row per sensor; "
                "give --sensor-axis 1 for the first or --sensor-axis 0 for the second"
            )
        values, named = pair_columns(values, path), True
    by_column = named and values.shape[1] > 1 and channels in (None, values.shape[1])
    return replace(in_memory(values), sensor_axis=1 if by_column and sensor_axis is None else None)


def _open_channels(
    paths: Sequence[Path], format: str | None, variable: str | None, iq: bool
) -> Stored:
    """Join files of one channel each into (channels, snapshots)."""
    files = []
    for path in paths:
        with reading(path):
            file = _open_file(path, format, variable, channels=1)
            is_pair = file.size == 2 * max(file.shape) and 2 in file.shape and is_real(file)
            if is_pair and iq:
                file = join_channels(file, file.sensor_axis or file.shape.index(2))
            elif file.size != max(file.shape):
                cause = f"its shape is {file.shape}, but each of several files is one channel"
                raise Refusal(f"{cause}; {SUGGESTION}" if is_pair else cause)
            files.append(file)
            if len({item.sample_rate for item in files} - {None}) > 1:
                raise Refusal("its sample rate differs from that of the files before it")
            if len({item.frequency for item in files} - {None}) > 1:
                raise Refusal("its frequency differs from that of the files before it")
    shortest, longest = min(file.size for file in files), max(file.size for file in files)
    if shortest != longest:
        # The file sinks of a flow graph start together but stop a buffer or so apart.
        warnings.warn(
            f"the channel files have {shortest:,} to {longest:,} samples: "
            f"reading the first {shortest:,} of each",
            stacklevel=3,
        )

    def fetch(axis: int, start: int, stop: int) -> np.ndarray:
        rows = []
        for path, file in zip(paths, files, strict=True):
            with reading(path):
                rows.append(file.fetch(file.shape.index(file.size), start, stop).reshape(-1))
        return np.stack(rows)

    return Stored((len(files), shortest), fetch, 0, files[0].sample_rate, files[0].frequency)
