"""Random multipath channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchdoa.checks import number
from torchdoa.dictionaries import MatrixDictionary
from torchdoa.estimates import Estimate
from torchdoa.evaluation._scenes import (
    Batch,
    Range,
    Scenes,
    coefficient_errors,
    exact_support,
    uniform,
)
from torchdoa.metrics import oracle_crb
from torchdoa.simulation import pilot_matrix, simulate_channel


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelScenes(Scenes):
    """Simulated channels, labelled by the delays and gains of their paths.

    Args:
        pilots, taps, hold, stride: as for ``pilot_matrix``.
        profile, tap_spacing, fading: as for ``simulate_channel``.
        snr_db: ``[least, most]``, drawn uniformly for each channel, or one number.
        known_count: tell estimators the number of paths.
    """

    pilots: int = 512
    taps: int = 600
    hold: int = 2
    stride: int = 3
    profile: tuple[Sequence[float], Sequence[float]] | None = None
    tap_spacing: float = 10.0
    fading: bool = False
    snr_db: Range = (10.0, 30.0)
    known_count: bool = False

    @cached_property
    def matrix(self) -> Tensor:
        """The pilot matrix ``(M, N)``."""
        return pilot_matrix(self.pilots, taps=self.taps, hold=self.hold, stride=self.stride)

    def dictionary(self) -> MatrixDictionary:
        """Return the model for a solver, with the delays in nanoseconds as its grid."""
        spacing = number(self.tap_spacing, "tap_spacing")
        return MatrixDictionary(self.matrix, torch.arange(self.matrix.shape[1]) * spacing)

    @property
    def metrics(self) -> tuple[str, ...]:
        return "tap_error", "support"

    def scores(self, estimate: Estimate, batch: Batch) -> dict[str, Tensor]:
        assert batch.signals is not None
        errors = coefficient_errors(estimate, batch.angles, batch.signals, angular=False)
        support = exact_support(estimate, batch, angular=False)
        return {"tap_error": errors.detach(), "support": support}

    def _draw(self, size: int, generator: torch.Generator, *, bounded: bool) -> Batch:
        channel = simulate_channel(
            self.matrix,
            snr_db=uniform(self.snr_db, "snr_db", [size], generator),
            seed=generator,
            profile=self.profile,
            tap_spacing=self.tap_spacing,
            fading=self.fading,
        )
        paths = torch.isin(channel.grid, channel.delays)
        gains, bound = channel.taps[:, paths], None
        if bounded:
            bound = oracle_crb(self.matrix, paths, noise_power=1.0).sum() * channel.noise_power
        delays = channel.delays.repeat(size, 1)
        return Batch(channel.data, delays, gains[..., 0].abs().square(), gains, bound)
