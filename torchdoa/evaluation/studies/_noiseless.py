"""The exact scene on which Delmer et al. (Sensors 2021) draw landscapes and paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchdoa.arrays import Array
from torchdoa.checks import as_real
from torchdoa.dictionaries import CovarianceDictionary
from torchdoa.evaluation._sources import SourceScenes
from torchdoa.simulation import simulate


@dataclass(frozen=True, eq=False, kw_only=True)
class NoiselessStudy:
    """Unit sources with no noise, whose waveforms are exactly uncorrelated."""

    array: Array
    angles: Sequence[float]
    grid: Sequence[float] | None = None

    @cached_property
    def _scenes(self) -> SourceScenes:
        return SourceScenes(array=self.array, angles=self.angles, grid=self.grid)

    @cached_property
    def _truth(self) -> Tensor:
        return as_real(self._scenes.angles, "angles").flatten()

    @cached_property
    def _dictionary(self) -> CovarianceDictionary:
        return CovarianceDictionary(self.array, self._scenes.search_grid, noise_power=0)

    @cached_property
    def _data(self) -> Tensor:
        # Every count from K on gives the same covariance. This one is the paper's.
        count = max(50, len(self._truth))
        return simulate(
            self.array, self._truth, snapshots=count, snr_db=None, fixed_signals=True, seed=0
        ).data
