"""Saving and loading solvers, and the files of a training run."""

from torchdoa.storage.saved import load, save

__all__ = ["load", "save"]
