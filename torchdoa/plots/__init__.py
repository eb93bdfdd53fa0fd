"""Figures of estimates and arrays.

Each function draws on ``ax``, or else on a new figure that pyplot does not know of, and returns
the axes: save it with ``ax.figure.savefig(path)``, which needs no display.
"""

from torchdoa.plots._directions import sky_map, slowness_plane, spectrum
from torchdoa.plots._layout import array_layout
from torchdoa.plots._series import bearing_time, convergence

__all__ = ["array_layout", "bearing_time", "convergence", "sky_map", "slowness_plane", "spectrum"]
