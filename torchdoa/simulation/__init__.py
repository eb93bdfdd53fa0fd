"""Scenes and channels."""

from torchdoa.simulation.scene import Scene, simulate

__all__ = ["Scene", "simulate"]
