"""Power by direction."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchdoa.checks import Values, number
from torchdoa.estimates import Estimate
from torchdoa.plots._style import (
    AZIMUTH,
    BEARING,
    POWER,
    TRUE_COLOUR,
    axes,
    bearings_of,
    colour_bar,
    decibels,
    label_as_compass,
    legend,
    to_numpy,
)


def spectrum(
    estimate: Estimate,
    true_angles: Values | None = None,
    *,
    polar: bool = False,
    compass: bool = False,
    dynamic_range_db: float = 40.0,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one sample's spectrum in decibels below its peak, and mark the angles found.

    A sparse spectrum is drawn as stems, any other as a line. A two-dimensional one shows its
    maximum over the elevation. Call it again on the same axes to compare estimates.

    Args:
        true_angles: ``(K,)`` degrees, drawn as dashed lines.
        polar: draw the azimuth round a circle. Polar ``ax`` imply it.
        compass: show the azimuths as bearings, clockwise from north, which is +y.
        dynamic_range_db: how far below the peak the axis reaches.
        label: the estimate's name in the legend.
    """
    span = number(dynamic_range_db, "dynamic_range_db", most=3000)
    grid, _, table = _table(estimate, estimate.grid_elevations)
    power, found = np.nanmax(table, axis=0), _found(estimate.angles)
    polar = polar or (ax is not None and ax.name == "polar")
    ax = axes(ax, polar=polar, size=(3.6, 3.6) if polar else (4.2, 2.8))
    place: Any = np.radians if polar else np.asarray
    levels, closed = decibels(power, span), _is_circle(grid)
    is_sparse = (power == 0).mean() > 0.5

    heights = np.interp(found, grid, levels)
    if is_sparse and len(found):
        heights = decibels(_found(estimate.powers), span)
    name = label or ("Estimated" if true_angles is not None else None)
    (marks,) = ax.plot(place(found), heights, "o", ms=5, mfc="white", zorder=3, label=name)
    marks.set_clip_on(False)
    if is_sparse:
        shown = levels > -span
        ax.vlines(place(grid[shown]), -span, levels[shown], color=marks.get_color(), lw=1.2)
    else:
        around = np.append(grid, grid[:closed] + 360), np.append(levels, levels[:closed])
        ax.plot(place(around[0]), around[1], color=marks.get_color(), lw=1.2)
    if true_angles is not None:
        true = to_numpy(true_angles).ravel()
        true = place((true - grid[0]) % 360 + grid[0] if closed else true)
        ax.vlines(true, -span, 0.05 * span, "0.2", "--", label="True", lw=0.8, zorder=1.5)

    ax.set_ylim(-span, 0.05 * span)
    if polar:
        _polar_frame(ax, grid, span)
    else:
        ax.set(xlabel=AZIMUTH, ylabel=POWER)
        ax.locator_params("x", steps=[1, 1.5, 3, 6, 10], nbins=8)
        if len(grid) > 1:
            ax.set_xlim(grid[0], grid[0] + 360 if closed else grid[-1])
    if compass:
        _as_bearings(ax, grid)
    legend(ax)
    return ax


def sky_map(
    estimate: Estimate,
    true_angles: Values | None = None,
    true_elevations: Values | None = None,
    *,
    compass: bool = False,
    dynamic_range_db: float = 20.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw one sample's two-dimensional spectrum, and ring the sources found.

    The zenith is at the centre, and the azimuth runs anticlockwise from +x on the right, as seen
    from above. ``ax`` must be polar. The other arguments are as for ``spectrum``.
    """
    if estimate.elevations is None:
        raise ValueError("a sky map needs elevations: search them too, or plot the spectrum")
    if (true_angles is None) != (true_elevations is None):
        raise ValueError("give true_angles and true_elevations together")
    span = number(dynamic_range_db, "dynamic_range_db", most=3000)
    azimuths, elevations, table = _table(estimate, estimate.grid_elevations)
    ax = axes(ax, polar=True, size=(4.4, 3.9))
    edges = np.radians(_edges(azimuths)), 90 - _edges(elevations).clip(-90, 90)
    scale: dict[str, Any] = {"cmap": "Blues", "vmin": -span, "vmax": 0}
    colour_bar(ax, ax.pcolormesh(*edges, decibels(table, span), rasterized=True, **scale))

    places = np.radians(_found(estimate.angles)), 90 - _found(estimate.elevations)
    if (table == 0).mean() > 0.5:
        # One cell of a fine grid is too small to see, so the rings carry the power.
        ax.scatter(*places, 60, decibels(_found(estimate.powers), span), zorder=2.5, **scale)
    ax.plot(*places, "ko", ms=8, mfc="none", mew=0.9, zorder=3, label="Estimated")
    if true_angles is not None and true_elevations is not None:
        true = np.radians(to_numpy(true_angles)), 90 - to_numpy(true_elevations)
        ax.plot(*true, "+", color=TRUE_COLOUR, ms=12, mew=1, zorder=4, label="True")
    rim = max(90 - elevations[0], 1)
    rings = np.arange(0, rim, 30 if rim > 45 else 10)[1:]
    ax.set_rgrids(rings, [f"{90 - ring:g}°" for ring in rings], angle=67.5, color="0.3")
    ax.set(ylim=(0, rim), xlabel="Azimuth, with rings of elevation", axisbelow=False)
    ax.grid(color="0.6", linewidth=0.4)
    if compass:
        label_as_compass(ax)
        ax.set_xlabel("Bearing, with rings of elevation")
    legend(ax)
    return ax


def slowness_plane(
    estimate: Estimate,
    *,
    compass: bool = False,
    dynamic_range_db: float = 10.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw one sample's spectrum over azimuth and slowness, and ring the sources found.

    The distance from the centre is 1 / speed, so a wave from straight above lies at the centre.
    The rings are labelled with speeds. The arguments are as for ``sky_map``.
    """
    if estimate.speeds is None or estimate.grid_speeds is None:
        raise ValueError("a slowness plane needs speeds: give Wideband speed=(least, most)")
    span = number(dynamic_range_db, "dynamic_range_db", most=3000)
    azimuths, slownesses, table = _table(estimate, 1 / estimate.grid_speeds)
    ax = axes(ax, polar=True, size=(4.4, 3.9))
    edges = np.radians(_edges(azimuths)), _edges(slownesses).clip(min=0)
    scale: dict[str, Any] = {"cmap": "Blues", "vmin": -span, "vmax": 0}
    colour_bar(ax, ax.pcolormesh(*edges, decibels(table, span), rasterized=True, **scale))
    places = np.radians(_found(estimate.angles)), 1 / _found(estimate.speeds)
    ax.plot(*places, "o", color=TRUE_COLOUR, ms=8, mfc="none", mew=1.2, zorder=3, clip_on=False)
    # Round speeds, at about even steps of slowness.
    speeds = np.unique([float(f"{1 / (share * slownesses[-1]):.2g}") for share in (0.3, 0.6, 0.85)])
    ax.set_rgrids(1 / speeds, [f"{speed:g}" for speed in speeds], angle=22.5, color="0.2")
    name = "Bearing" if compass else "Azimuth"
    ax.set(ylim=(0, edges[1][-1]), xlabel=f"{name}, with rings of speed (m/s)", axisbelow=False)
    ax.grid(color="0.6", linewidth=0.4)
    if compass:
        label_as_compass(ax)
    return ax


def _as_bearings(ax: Any, grid: np.ndarray) -> None:
    """Relabel the azimuth axis of a spectrum."""
    if ax.name == "polar" and _is_circle(grid):
        label_as_compass(ax)
        return
    degrees = np.degrees if ax.name == "polar" else float
    ax.xaxis.set_major_formatter(lambda x, _: f"{bearings_of(np.array(degrees(x)).round(6)):g}")
    if ax.name != "polar":
        ax.xaxis.set_inverted(True)
        ax.set_xlabel(BEARING)


def _table(estimate: Estimate, heights: Values | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ascending azimuths and ``heights``, and the power at each pair: NaN off the grid."""
    if estimate.count.numel() != 1:
        raise ValueError(
            f"the estimate holds {estimate.count.numel()} samples, but this plot shows one: "
            "estimate one sample, or use bearing_time"
        )
    azimuths, column = np.unique(to_numpy(estimate.grid), return_inverse=True)
    heights = 0 * estimate.grid if heights is None else heights
    elevations, row = np.unique(to_numpy(heights), return_inverse=True)
    table = np.full((len(elevations), len(azimuths)), np.nan)
    np.fmax.at(table, (row, column), to_numpy(estimate.spectrum).ravel())
    return azimuths, elevations, table


def _found(values: Values) -> np.ndarray:
    flat = to_numpy(values).ravel()
    return flat[~np.isnan(flat)]


def _is_circle(grid: np.ndarray) -> bool:
    return len(grid) > 2 and bool(0 <= grid[0] + 360 - grid[-1] <= 1.5 * np.diff(grid).max())


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _polar_frame(ax: Any, grid: np.ndarray, span: float) -> None:
    rings = [r for r in MaxNLocator(4).tick_values(-span, 0) if -span < r <= 0]
    ax.set_rgrids(rings, [f"{r:g}".replace("-", "\N{MINUS SIGN}") if r else "0 dB" for r in rings])
    if _is_circle(grid) or len(grid) == 1:
        ax.set_rlabel_position(67.5)
    else:
        # A sector stands upright, as a half plane in front of a line is usually drawn.
        ax.set_thetalim(np.radians(grid[[0, -1]]))
        ax.set_theta_offset(np.radians(90 - (grid[0] + grid[-1]) / 2))
