"""A batch of receivers of which some are sound, some badly calibrated, and some have a defect."""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchdoa.arrays import Array
from torchdoa.simulation._receiver import Receiver
from torchdoa.simulation.faults import Faults

# What most real receivers have some of: the largest size, and the chance that it strikes.
_COMMON = {
    "gain": (0.2, 0.7),
    "phase": (16.0, 0.7),
    "distortion": (0.22, 0.35),
    "multipath": (0.25, 0.22),
    "noise_floor_db": (7.0, 0.45),
    "noise_correlation": (0.7, 0.1),
    "channel_gain_db": (4.0, 0.1),
    "position": (0.03, 0.06),
    "coupling": (0.15, 0.06),
    "stretch": (0.02, 0.03),
}
# What a few have: the largest size, and how often it is chosen. Spread and drift are in beamwidths.
_DEFECTS = {
    "failed": (1, 1.0),
    "noisy_sensor_db": (28.0, 0.8),
    "channel_gain_db": (5.0, 0.6),
    "phase": (35.0, 0.7),
    "distortion": (0.45, 0.4),
    "diffuse": (1.6, 1.6),
    "impulsive": (1.0, 0.8),
    "delay": (0.28, 1.0),
    "oversampling": (16.0, 1.0),
    "dc_offset": (4.0, 1.2),
    "spread": (0.19, 2.5),
    "drift": (0.4, 1.0),
    "iq_imbalance": (0.25, 0.4),
    "clipping": (0.5, 0.2),
    "flipped": (1, 0.3),
    "swapped": (1, 0.3),
}
# These are there or not, and these are powers, whose amplitude is drawn.
_WHOLE, _POWERS = ("failed", "flipped", "swapped", "noise_correlation"), ("multipath", "dc_offset")
# In a capture this long, sources more often move and channels show their delays.
_LONG = 150
# Each kind of defect costs a pass over the batch. A spread is at most so many degrees.
_DEFECTS_IN_A_BATCH, _WIDEST = 4, 6.0
# Of the rough scenes, the share with a defect. Of the uncalibrated, those with coloured noise, and
# those with errors that repeat along the array, which have at most this size.
_DEFECTIVE, _COLOURED, _VIRTUAL, _VIRTUAL_ERROR = 0.42, 0.2, 0.08, 0.08


class MixedReceiver(Receiver):
    """Each scene is sound, or has common faults, or has one defect and perhaps those too.

    Args:
        rough: the share of the scenes that have any fault.
    """

    def __init__(self, array: Array, noise: Tensor, rough: float, rng: Generator) -> None:
        size, weights = len(noise), np.array([weight for _, weight in _DEFECTS.values()])
        if noise.shape[2] >= _LONG:
            weights *= [1 + (name in ("spread", "drift", "delay")) for name in _DEFECTS]
        defects = rng.choice(list(_DEFECTS), _DEFECTS_IN_A_BATCH, False, weights / weights.sum())
        is_rough = rng.random(size) < rough
        is_defective = is_rough & (rng.random(size) < _DEFECTIVE)
        self.sound, self.defective = ~is_rough, is_defective
        self.uncalibrated = is_rough & (~is_defective | (rng.random(size) < 0.3))
        # Errors of gain and phase tend to come together, and to be large together.
        shared = rng.random(2 * size).reshape(2, size)
        self.severities, sizes = {}, {}
        for name, (most, chance) in _COMMON.items():
            luck, share = shared if name in ("gain", "phase") else rng.random((2, size))
            share = share * rng.uniform(0.5, 1, size) ** (name in ("gain", "phase"))
            self.severities[name], sizes[name] = share * (luck < chance) * self.uncalibrated, most
        sizes["noise_correlation"] *= rng.random()
        beamwidth = math.degrees(1 / array.aperture) * 0.9
        for index, name in enumerate(defects.tolist()):
            struck = is_defective & (np.arange(size) % _DEFECTS_IN_A_BATCH == index)
            share = rng.random(size) ** (1 if name == "spread" else 0.5)
            usual = self.severities.get(name, 0) * sizes.get(name, 0) / _DEFECTS[name][0]
            self.severities[name] = np.where(struck, share, usual)
            sizes[name] = _DEFECTS[name][0]
            if name in ("spread", "drift"):
                sizes[name] *= min(beamwidth, _WIDEST / _DEFECTS["spread"][0])
        if array.manifold().is_measured:
            del sizes["position"], sizes["stretch"], sizes["coupling"]
        sizes = {name: most for name, most in sizes.items() if self.severities[name].any()}
        generator = torch.Generator().manual_seed(int(rng.integers(2**32)))
        super().__init__(array, Faults(**sizes), noise, generator)  # type: ignore[arg-type]
        self._colour(rng, self.uncalibrated & (rng.random(size) < _COLOURED))
        if self.sensors >= 8:
            self._share_errors(rng, self.uncalibrated & (rng.random(size) < _VIRTUAL))

    def severity(self, name: str, luck: Tensor) -> Tensor:
        shares = torch.from_numpy(self.severities[name]).view_as(luck)
        return (shares > 0).double() if name in _WHOLE else shares ** (1 + (name in _POWERS))

    def _colour(self, rng: Generator, chosen: np.ndarray) -> None:
        """Correlate the noise by the distance between sensors, whatever their order."""
        places = self.array.coordinates
        neighbours = torch.from_numpy(rng.uniform(1e-6, 0.75, (chosen.sum(), 1, 1)))
        covariance = neighbours ** (2 * torch.cdist(places, places)) + 1e-6 * torch.eye(len(places))
        factor = torch.linalg.cholesky(covariance).to(self.noise.dtype)
        self.noise[chosen] = factor @ self.noise[chosen]

    def _share_errors(self, rng: Generator, chosen: np.ndarray) -> None:
        """Give each sensor the errors of a transmitter and of a receiver, as in a MIMO radar."""
        receivers, index = rng.choice([4, 4, 8, 16]), np.arange(self.sensors)
        errors = rng.normal(size=(2, chosen.sum(), self.sensors, 2)) @ [1, 1j]
        errors = errors[0][:, index // receivers] + errors[1][:, index % receivers]
        errors *= rng.uniform(0, _VIRTUAL_ERROR, (len(errors), 1))
        self.gains[chosen] *= torch.from_numpy(np.exp(errors)).to(self.gains.dtype)
