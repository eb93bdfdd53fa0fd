"""Scenes, channels, and the faults of real receivers."""

from torchdoa.simulation._geometries import random_array
from torchdoa.simulation._settings import (
    MAX_SAMPLES,
    batch_shape,
    correlator,
    given_signals,
    noise_power_of,
    source_amplitudes,
)
from torchdoa.simulation._wide import Sky, usual_sources, wide_scenes
from torchdoa.simulation.channel import Channel, etu_profile, pilot_matrix, simulate_channel
from torchdoa.simulation.errors import perturb
from torchdoa.simulation.faults import Faults
from torchdoa.simulation.scene import Scene, simulate

__all__ = [
    "Channel",
    "Faults",
    "Scene",
    "etu_profile",
    "perturb",
    "pilot_matrix",
    "simulate",
    "simulate_channel",
]
