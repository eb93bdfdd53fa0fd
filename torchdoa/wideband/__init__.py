"""Wideband sources, such as talkers in a room, through the narrowband solvers."""

from torchdoa.wideband._locator import Wideband

__all__ = ["Wideband"]
