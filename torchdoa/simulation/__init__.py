"""Scenes and channels."""

from torchdoa.simulation.channel import Channel, etu_profile, pilot_matrix, simulate_channel
from torchdoa.simulation.errors import perturb
from torchdoa.simulation.scene import (
    MAX_SAMPLES,
    Scene,
    _amplitudes,
    _batch_shape,
    _correlator,
    _given_signals,
    _noise_power,
    simulate,
)

__all__ = [
    "Channel",
    "Scene",
    "etu_profile",
    "perturb",
    "pilot_matrix",
    "simulate",
    "simulate_channel",
]
