"""Estimates over iterations and over time."""

import numpy as np
from matplotlib.axes import Axes

from torchdoa.checks import Values, number
from torchdoa.estimates import Estimate
from torchdoa.plots._style import (
    AZIMUTH,
    BEARING,
    axes,
    bearings_of,
    colour_bar,
    decibels,
    legend,
    new_figure,
    styled,
    to_numpy,
)


def convergence(
    estimate: Estimate,
    *,
    optimum: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the objective after each iteration, from a solver called with ``trace=True``.

    A batch shows its median, and a band that holds the middle half of its samples.

    Args:
        optimum: subtracted from the objective, to show the rate of convergence.
        label: the solver's name in the legend.
    """
    if estimate.trace is None or not estimate.trace.objective.numel():
        raise ValueError("the estimate has no trace: call an iterative solver with trace=True")
    paths = to_numpy(estimate.trace.objective) - float(0 if optimum is None else optimum)
    paths = paths.reshape(-1, paths.shape[-1])
    low, middle, high = np.quantile(paths, [0.25, 0.5, 0.75], axis=0)
    iterations = np.arange(1, len(middle) + 1)
    ax = axes(ax)
    dashes = ("-", "--", "-.", ":")[len(ax.lines) % 4]
    marker = "." if len(middle) <= 30 else ""
    (line,) = ax.plot(iterations, middle, ls=dashes, marker=marker, lw=1.2, label=label)
    if len(paths) > 1:
        ax.fill_between(iterations, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if optimum is not None or 0 < 10 * middle.min() < middle.max():
        ax.set_yscale("log", nonpositive="mask")
    if len(middle) > 100:
        ax.set_xscale("log")
    elif ax.get_xscale() == "linear":
        ax.locator_params("x", integer=True)
    ax.set(xlabel="Iteration", ylabel="Objective" if optimum is None else "Objective above optimum")
    legend(ax)
    return ax


def bearing_time(
    angles: Values,
    times: Values | None = None,
    *,
    powers: Values | None = None,
    speeds: Values | None = None,
    compass: bool = False,
    dynamic_range_db: float = 20.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the angles of consecutive blocks against time.

    Args:
        angles: ``(T, K)`` degrees with NaN for missing sources, as in the estimate of a batch.
        times: ``(T,)`` seconds. By default the blocks are counted.
        powers: ``(T, K)``, shown by colour.
        speeds: ``(T, K)``, drawn on a second panel below, ``ax.figure.axes[1]``. This needs a new
            figure, so it does not go with ``ax``.
        compass: show the azimuths as bearings, clockwise from north, which is +y.
        dynamic_range_db: how far below the strongest source the colours reach.
    """
    span = number(dynamic_range_db, "dynamic_range_db", most=3000)
    bearings = to_numpy(angles)
    moments = np.arange(len(bearings)) if times is None else to_numpy(times)
    strengths = np.ones_like(bearings) if powers is None else to_numpy(powers)
    if bearings.ndim != 2 or moments.shape != (len(bearings),) or strengths.shape != bearings.shape:
        raise ValueError(
            f"angles and powers must have shape (T, K) and times (T,), not {bearings.shape}, "
            f"{strengths.shape} and {moments.shape}"
        )
    panels = [(bearings_of(bearings), BEARING) if compass else (bearings, AZIMUTH)]
    if speeds is None:
        column = [axes(ax, size=(4.6, 2.8))]
    else:
        if ax is not None:
            raise ValueError("speeds need a second panel, and so a new figure: leave out ax")
        if (shape := to_numpy(speeds).shape) != bearings.shape:
            raise ValueError(f"speeds must have the angles' shape {bearings.shape}, not {shape}")
        panels.append((to_numpy(speeds), "Apparent speed (m/s)"))
        column = [styled(panel) for panel in new_figure((4.6, 4.2)).subplots(2, sharex=True)]
    block, source = np.nonzero(~np.isnan(bearings))
    size = float(np.clip(1500 / max(len(bearings), 1), 2, 14))
    for panel, (values, name) in zip(column, panels, strict=True):
        dots = panel.scatter(moments[block], values[block, source], size, linewidths=0)
        dots.set_rasterized(len(block) > 2000)
        if powers is not None:
            levels = decibels(strengths[block, source], span)
            dots.set(array=levels, cmap="viridis_r", clim=(-span, 0))
        # Blocks without a source still belong on the axis.
        panel.update_datalim(
            [(moment, 0) for moment in (*moments[:1], *moments[-1:])], updatey=False
        )
        panel.autoscale_view()
        panel.set_ylabel(name)
    if compass:
        column[0].set(ylim=(0, 360), yticks=range(0, 361, 90))
    if powers is not None:
        colour_bar(column[0], dots, *column[1:])
    column[-1].set_xlabel("Block" if times is None else "Time (s)")
    return column[0]
