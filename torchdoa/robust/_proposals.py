"""Where the pretrained network puts the sources, for a fit to start from."""

import math
from collections import defaultdict
from functools import cached_property

import numpy as np
import torch

from torchdoa.dictionaries import Covariance, SteeringDictionary
from torchdoa.solvers import MOST_SOURCES, SBLNet

# The network's work grows with the sensors times the directions, and it knows no fewer sensors.
_MOST_ENTRIES, _FEWEST_SENSORS = 2**22, 3
# Samples share a call if their numbers of snapshots lie in the same of these steps to an octave.
_STEPS = 4


class Proposer:
    """Asks the network, which is loaded when the first sample needs it."""

    def __init__(self, dictionary: SteeringDictionary, false_alarm: float, directions: int) -> None:
        self.dictionary, self.false_alarm = dictionary, false_alarm
        self.is_available = (
            dictionary.ranges is None
            and dictionary.sensors >= _FEWEST_SENSORS
            and dictionary.sensors * directions <= _MOST_ENTRIES
        )

    @cached_property
    def _network(self) -> SBLNet:
        from torchdoa.trained import with_weights

        most = min(self.dictionary.sensors - 1, MOST_SOURCES)
        with torch.inference_mode(False):
            return with_weights(self.dictionary, self.false_alarm, most, None)

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def __call__(
        self, covariances: list[np.ndarray], snapshots: list[float], wanted: int | None
    ) -> list[np.ndarray]:
        """Return the directions ``(K, 4)`` in each covariance of so many independent snapshots."""
        groups, found = defaultdict[int, list[int]](list), dict[int, np.ndarray]()
        for n, length in enumerate(snapshots):
            groups[round(2 ** (round(_STEPS * math.log2(length)) / _STEPS))].append(n)
        for length, members in groups.items():
            matrices = torch.from_numpy(np.array([covariances[n] for n in members]))
            data = Covariance(matrices.to(self.dictionary.grid.device), length)
            for n, places in zip(members, self._network.proposed(data, wanted), strict=True):
                found[n] = np.zeros((len(places), 4))
                found[n][:, : places.shape[1]] = places.deg2rad().numpy(force=True)
        return [found[n] for n in range(len(snapshots))]
