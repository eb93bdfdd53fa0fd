"""The input, corrected and cut into batches that fit in memory."""

import math
import os
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa import io
from torchdoa.cli._inputs import Inputs
from torchdoa.cli._specs import parse_block, parse_channels
from torchdoa.dictionaries import Covariance

_PIECE_VALUES = 2**20
_MOST_HELD_VALUES = 2**26


class Span(NamedTuple):
    """Consecutive blocks of equal length."""

    start: int
    blocks: int
    length: int


def station_file(inputs: Inputs) -> Path | None:
    """Return --array if it is station metadata for seismic files, which says their polarity."""
    if inputs.array is None or inputs.iq or not io.is_seismic(inputs.files, inputs.format):
        return None
    path = Path(inputs.array)
    return path if os.path.isfile(path) and io.lists_stations(path) else None


def open_recording(inputs: Inputs, sensors: int | None) -> io.Recording:
    return io.read(
        inputs.files,
        sensors=sensors,
        variable=inputs.variable,
        sensor_axis=inputs.sensor_axis,
        format=inputs.format,
        channels=None if inputs.channels is None else parse_channels(inputs.channels),
        iq=inputs.iq,
        stations=station_file(inputs),
    )


class Source:
    """A recording, or covariances that stand for one. Samples come out in double precision."""

    def __init__(
        self,
        options: Inputs,
        sensors: int,
        recording: io.Recording | None = None,
        *,
        gains: Path | None = None,
        block: str | None = None,
        pool: bool = False,
        is_wideband: bool = False,
    ) -> None:
        self.options, self.sensors, self.is_wideband = options, sensors, is_wideband
        channels = None if options.channels is None else parse_channels(options.channels)
        # The file's number for each sensor.
        self.channels = channels or list(range(sensors))
        self.sample_rate, self.frequency = options.sample_rate, options.frequency
        if options.covariance:
            self.gains = _gains(gains, sensors, None)
            self.matrices = io.read_covariance(
                options.files[0],
                variable=options.variable,
                channels=channels,
                format=options.format,
                iq=options.iq,
            )
            if self.matrices.shape[-1] != sensors:
                raise ValueError(
                    f"{options.files[0]} is the covariance of {self.matrices.shape[-1]} sensors, "
                    f"but the array has {sensors}: check the array, or choose some with --channels"
                )
            self.batch_shape, self.snapshots = self.matrices.shape[:-2], 1
            self.is_real = not np.iscomplexobj(self.matrices)
        else:
            self.recording = recording or open_recording(options, sensors)
            self.batch_shape, self.snapshots = self.recording.batch_shape, self.recording.snapshots
            self.is_real = not np.iscomplexobj(self.recording.read(0, 1))
            self.sample_rate = self.sample_rate or self.recording.sample_rate
            self.frequency = self.frequency or self.recording.frequency
            self.gains = _gains(gains, sensors, self.recording)
            if self.gains is not None and (self.gains[[*self.recording.inverted]].real < 0).any():
                warnings.warn(
                    f"{gains} reverses a channel whose polarity is already corrected from its "
                    "metadata: make that gain positive",
                    stacklevel=2,
                )
        self.block = None if block is None else parse_block(block, self.sample_rate)
        self._piece = max(_PIECE_VALUES // (sensors * math.prod(self.batch_shape)), sensors, 256)
        # The samples of a batch that are joined into one.
        self._pooled = math.prod(self.batch_shape) if pool else 1
        self.batch_shape = () if pool else self.batch_shape
        self.is_long = self.snapshots > min(self._piece, self.block or self._piece)
        self.report: Callable[[int], None] = lambda snapshots_read: None
        if self.is_real and is_wideband and self.gains is not None and self.gains.is_complex():
            raise ValueError(
                f"{gains} holds phases, but the phase of a gain differs across a band of "
                "real samples: give real gains"
            )
        if self.is_real and options.conjugate:
            warnings.warn("--conjugate has no effect on real-valued data", stacklevel=2)

    def spans(self, most_blocks: int) -> Iterator[Span]:
        """Cover the recording with blocks. What is left at the end is a shorter one."""
        if self.is_real and not self.is_wideband:
            warnings.warn(
                "the data is real-valued, so each source also appears at its mirror image: "
                "record complex (IQ) samples, or give --speed for sound",
                stacklevel=2,
            )
        # A transform across a gap would take the jump, which all channels share, for a wave.
        gaps = self.recording.gaps if self.is_wideband and self.block else ()
        for start, stop in pairwise([0, *(snapshot for snapshot, _ in gaps), self.snapshots]):
            length = min(self.block or stop - start, stop - start)
            whole, rest = divmod(stop - start, length)
            together = max(1, min(self._piece // length, most_blocks))
            for first in range(0, whole, together):
                yield Span(start + first * length, min(together, whole - first), length)
            if rest:
                yield Span(stop - rest, 1, rest)

    def seconds(self, snapshot: int) -> float:
        """Return the time since the first snapshot, the gaps included."""
        firsts, lost = self._lost
        return (snapshot + lost[bisect_right(firsts, snapshot)]) / (self.sample_rate or math.nan)

    @cached_property
    def _lost(self) -> tuple[list[int], list[int]]:
        """The snapshot after each gap, and the samples lost up to each."""
        gaps = self.recording.gaps
        return [first for first, _ in gaps], [0, *accumulate(lost for _, lost in gaps)]

    def pieces(self, span: Span, multiple: int = 1) -> Iterator[Tensor]:
        """Yield ``(blocks x batch, M, snapshots)``, a long block in parts of a ``multiple``."""
        stop = span.start + span.blocks * span.length
        step = math.ceil(self._piece / multiple) * multiple
        for start in range(span.start, stop, step):
            values = self.recording.read(start, min(start + step, stop))
            values = values.reshape(-1, self.sensors, span.blocks, values.shape[-1] // span.blocks)
            piece = self._corrected(np.moveaxis(values, 2, 0), self.gains)
            piece = piece.transpose(1, 2).flatten(2) if self._pooled > 1 else piece.flatten(0, 1)
            if not piece.sum().isfinite():
                raise ValueError(
                    f"{self.options.files[0]} holds NaN, infinite or huge samples: remove them, "
                    "or check --format if the file is raw"
                )
            self.report(min(start + step, stop))
            yield piece

    def fits(self, span: Span) -> bool:
        """Tell whether the span comes in one piece."""
        return span.length <= self._piece

    def whole(self, span: Span) -> Tensor:
        size = span.length * self.sensors * math.prod(self.batch_shape) * self._pooled
        if size > _MOST_HELD_VALUES:
            raise ValueError(f"{size:,} samples are too many to hold at once: give --block")
        return torch.cat(list(self.pieces(span)), dim=-1)

    def narrowband(self, span: Span, most: int) -> Iterator[Tensor | Covariance]:
        """Yield flat batches of at most ``most`` problems: snapshots, unless they are too many."""
        if not self.options.covariance and self.fits(span):
            yield from next(self.pieces(span)).to(torch.complex128).split(most)
        else:
            for group in self._matrices(span).split(most):
                yield Covariance(group, self._averaged(span))

    def covariances(self) -> list[Covariance]:
        """Return the covariance of all the snapshots, for each sample of the batch."""
        (span,) = self.spans(1)
        return [Covariance(matrix, self._averaged(span)) for matrix in self._matrices(span)]

    def _averaged(self, span: Span) -> int | None:
        snapshots = self.options.snapshots if self.options.covariance else span.length
        return snapshots and snapshots * self._pooled

    def _matrices(self, span: Span) -> Tensor:
        if not self.options.covariance:
            total = sum((piece @ piece.mH for piece in self.pieces(span)), torch.zeros(()))
            return total / (span.length * self._pooled)
        gains = None if self.gains is None else self.gains * self.gains.mH
        matrices = self._corrected(self.matrices.reshape(-1, self.sensors, self.sensors), gains)
        matrices = matrices.mean(0, keepdim=True) if self._pooled > 1 else matrices
        # The solvers tell rounding error from weak sources by the type.
        return matrices.to(torch.complex64) if self.matrices.real.itemsize < 8 else matrices

    def _corrected(self, values: np.ndarray, gains: Tensor | None) -> Tensor:
        tensor = torch.from_numpy(values.astype(float if self.is_real else complex, order="C"))
        tensor = tensor if gains is None else tensor / gains
        return tensor.conj_physical() if self.options.conjugate and not self.is_real else tensor


def _gains(path: Path | None, sensors: int, recording: io.Recording | None) -> Tensor | None:
    if path is None:
        return None
    gains = io.read_gains(path, recording=recording)
    if len(gains) != sensors:
        raise ValueError(
            f"{path} has {len(gains)} gains, but the array has {sensors} sensors: give one for each"
        )
    if not gains.all():
        raise ValueError(
            f"{path} gives sensor {abs(gains).argmin()} a gain of 0: "
            "leave it out of the array and the gains, and use --channels"
        )
    return torch.from_numpy(gains if gains.imag.any() else gains.real.copy())[:, None]
