"""Where the sensors are."""

import numpy as np
from matplotlib.axes import Axes

from torchdoa.arrays import Array
from torchdoa.plots._style import FONT_SIZE, axes, to_numpy

_MOST_NUMBERED = 32


def array_layout(array: Array, *, ax: Axes | None = None) -> Axes:
    """Draw the sensors to scale, in wavelengths, and number them if there are at most 32.

    The view is along the axis in which the array is thinnest: from above, for a level one.
    """
    coordinates = to_numpy(array.coordinates)
    extents = np.ptp(coordinates, axis=0)
    hidden = 2 - int(extents[::-1].round(6).argmin())
    across, up = (axis for axis in range(3) if axis != hidden)
    is_line = min(extents[across], extents[up]) < 0.05 * extents.max()
    if is_line and extents[up] > extents[across]:
        across, up = up, across
    ax = axes(ax, size=(4.2, 1.4) if is_line else (3.4, 3.4))
    ax.plot(coordinates[:, across], coordinates[:, up], "o", ms=4)
    if array.sensors <= _MOST_NUMBERED:
        for index, (x, y) in enumerate(coordinates[:, [across, up]]):
            ax.annotate(
                str(index),
                (x, y),
                (0, 4),
                textcoords="offset points",
                ha="center",
                size=FONT_SIZE - 2,
            )
    ax.set(xlabel=f"{'xyz'[across]} (wavelengths)", ylabel=f"{'xyz'[up]} (wavelengths)")
    ax.margins(0.08)
    ax.set_aspect("equal", adjustable="datalim")
    return ax
