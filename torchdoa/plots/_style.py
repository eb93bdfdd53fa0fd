"""What all figures share. They are sized for one column of a paper, and legible in grey."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from torchdoa.checks import Values, as_tensor

AZIMUTH = "Azimuth (degrees)"
BEARING = "Bearing (degrees from north)"
POWER = "Relative power (dB)"
TRUE_COLOUR = "#d55e00"
FONT_SIZE = 9


def axes(ax: Axes | None, *, polar: bool = False, size: tuple[float, float] = (4.2, 2.8)) -> Any:
    """Return ``ax``, or the axes of a new figure of ``size`` inches."""
    if ax is not None:
        if (ax.name == "polar") != polar:
            wanted = "with" if polar else "without"
            raise ValueError(f"ax does not suit this plot: make it {wanted} projection='polar'")
        return ax
    return styled(new_figure(size).add_subplot(polar=polar))


def new_figure(size: tuple[float, float]) -> Figure:
    return Figure(figsize=size, dpi=200, layout="constrained")


def styled(ax: Axes) -> Axes:
    ax.tick_params(labelsize=FONT_SIZE - 1)
    ax.xaxis.label.set_fontsize(FONT_SIZE)
    ax.yaxis.label.set_fontsize(FONT_SIZE)
    ax.grid(color="0.85", linewidth=0.5)
    ax.set_axisbelow(True)
    if ax.name != "polar":
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes) -> None:
    """List the labelled artists above the axes, each label once and as plain text."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if not entries:
        return
    box = ax.legend(
        entries.values(),
        entries.keys(),
        loc="lower center",
        bbox_to_anchor=(0.5, 1.08 if ax.name == "polar" else 1.0),
        ncols=min(len(entries), 3),
        frameon=False,
        fontsize=FONT_SIZE - 1,
    )
    for text in box.get_texts():
        text.set_parse_math(False)


def colour_bar(ax: Axes, colours: ScalarMappable, *below: Axes) -> None:
    polar = ax.name == "polar"
    bar = ax.figure.colorbar(
        colours,
        ax=[ax, *below] if below else ax,
        shrink=0.75 if polar else 1,
        pad=0.06 if polar else 0.03,
    )
    bar.set_label(POWER, size=FONT_SIZE)
    bar.ax.tick_params(labelsize=FONT_SIZE - 1)


def bearings_of(azimuths: np.ndarray) -> np.ndarray:
    """Return degrees clockwise from north, which is +y."""
    return (90 - azimuths) % 360


def label_as_compass(ax: Any) -> None:
    """Label a polar plot of azimuths with the bearings that they stand for."""
    bearings = np.arange(0, 360, 45)
    names = [{0: "N", 90: "E", 180: "S", 270: "W"}.get(b, f"{b}°") for b in bearings.tolist()]
    ax.set_thetagrids(bearings_of(bearings), names)


def to_numpy(values: Values) -> np.ndarray:
    return np.atleast_1d(as_tensor(values, "the values to plot").double().numpy(force=True))


def decibels(powers: np.ndarray, span: float) -> np.ndarray:
    """Return powers in decibels below the largest, and no lower than -``span``."""
    top = np.nanmax(powers, initial=0)
    return 10 * np.log10(np.maximum(powers / (top or 1), 10 ** (-span / 10)))
