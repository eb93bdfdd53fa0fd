"""Scenes and channels."""

from torchdoa.simulation.channel import Channel, etu_profile, pilot_matrix, simulate_channel
from torchdoa.simulation.errors import perturb
from torchdoa.simulation.scene import Scene, simulate

__all__ = [
    "Channel",
    "Scene",
    "etu_profile",
    "perturb",
    "pilot_matrix",
    "simulate",
    "simulate_channel",
]
