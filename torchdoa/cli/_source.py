"""The input, corrected and cut into batches that fit in memory."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa import io
from torchdoa.cli._options import Options
from torchdoa.cli._specs import parse_channels
from torchdoa.dictionaries import Covariance

_PIECE_VALUES = 2**20


class Span(NamedTuple):
    """Consecutive blocks of equal length."""

    start: int
    blocks: int
    length: int


class Source:
    """A recording, or covariances that stand for one. Samples come out in double precision."""

    def __init__(self, options: Options, sensors: int) -> None:
        self.options, self.sensors = options, sensors
        channels = None if options.channels is None else parse_channels(options.channels)
        self.gains = _gains(options, sensors)
        self.sample_rate, self.frequency = options.sample_rate, options.frequency
        if options.covariance:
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
            self.recording = io.read(
                options.files,
                sensors=sensors,
                variable=options.variable,
                sensor_axis=options.sensor_axis,
                format=options.format,
                channels=channels,
                iq=options.iq,
            )
            self.batch_shape, self.snapshots = self.recording.batch_shape, self.recording.snapshots
            self.is_real = not np.iscomplexobj(self.recording.read(0, 1))
            self.sample_rate = self.sample_rate or self.recording.sample_rate
            self.frequency = self.frequency or self.recording.frequency
        self._piece = max(_PIECE_VALUES // (sensors * math.prod(self.batch_shape)), sensors, 256)
        self.is_long = self.snapshots > min(self._piece, options.block or self._piece)
        self.report: Callable[[int], None] = lambda snapshots_read: None
        if self.is_real and options.band is None:
            warnings.warn(
                "the data is real-valued, so each source also appears at its mirror image: "
                "record complex (IQ) samples, or give --band for sound",
                stacklevel=2,
            )
        if self.is_real and options.band and self.gains is not None and self.gains.is_complex():
            raise ValueError(
                f"{options.gains} holds phases, but the phase of a gain differs across a band of "
                "real samples: give real gains"
            )
        if self.is_real and options.conjugate:
            warnings.warn("--conjugate has no effect on real-valued data", stacklevel=2)

    def spans(self, most_blocks: int) -> Iterator[Span]:
        """Cover the recording with blocks. What is left at the end is a shorter one."""
        length = min(self.options.block or self.snapshots, self.snapshots)
        whole, rest = divmod(self.snapshots, length)
        together = max(1, min(self._piece // length, most_blocks))
        for first in range(0, whole, together):
            yield Span(first * length, min(together, whole - first), length)
        if rest:
            yield Span(whole * length, 1, rest)

    def pieces(self, span: Span, multiple: int = 1) -> Iterator[Tensor]:
        """Yield ``(blocks x batch, M, snapshots)``, a long block in parts of a ``multiple``."""
        stop = span.start + span.blocks * span.length
        step = math.ceil(self._piece / multiple) * multiple
        for start in range(span.start, stop, step):
            values = self.recording.read(start, min(start + step, stop))
            values = values.reshape(-1, self.sensors, span.blocks, values.shape[-1] // span.blocks)
            piece = self._corrected(np.moveaxis(values, 2, 0), self.gains).flatten(0, 1)
            if not piece.sum().isfinite():
                raise ValueError(
                    f"{self.options.files[0]} holds NaN, infinite or huge samples: remove them, "
                    "or check --format if the file is raw"
                )
            self.report(min(start + step, stop))
            yield piece

    def narrowband(self, span: Span, most: int) -> Iterator[Tensor | Covariance]:
        """Yield flat batches of at most ``most`` problems: covariances, unless they are larger."""
        if self.options.covariance:
            gains = None if self.gains is None else self.gains * self.gains.mH
            matrices = self._corrected(self.matrices.reshape(-1, self.sensors, self.sensors), gains)
            if self.matrices.real.itemsize < 8:
                # The solvers tell rounding error from weak sources by the type.
                matrices = matrices.to(torch.complex64)
            snapshots = self.options.snapshots
        elif span.length <= self.sensors:
            yield from next(self.pieces(span)).to(torch.complex128).split(most)
            return
        else:
            total = sum((piece @ piece.mH for piece in self.pieces(span)), torch.zeros(()))
            matrices, snapshots = total / span.length, span.length
        for group in matrices.split(most):
            yield Covariance(group, snapshots)

    def _corrected(self, values: np.ndarray, gains: Tensor | None) -> Tensor:
        tensor = torch.from_numpy(values.astype(float if self.is_real else complex, order="C"))
        tensor = tensor if gains is None else tensor / gains
        return tensor.conj_physical() if self.options.conjugate and not self.is_real else tensor


def _gains(options: Options, sensors: int) -> Tensor | None:
    if options.gains is None:
        return None
    gains = io.read_gains(options.gains)
    if len(gains) != sensors:
        raise ValueError(
            f"{options.gains} has {len(gains)} gains, but the array has {sensors} sensors: "
            "give one for each"
        )
    if not gains.all():
        raise ValueError(
            f"{options.gains} gives sensor {abs(gains).argmin()} a gain of 0: "
            "leave it out of the array and the gains, and use --channels"
        )
    return torch.from_numpy(gains if gains.imag.any() else gains.real.copy())[:, None]
