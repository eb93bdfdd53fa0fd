"""Estimates over iterations and over time."""

import numpy as np
from matplotlib.axes import Axes

from torchdoa.checks import Values, number
from torchdoa.estimates import Estimate
from torchdoa.plots._style import AZIMUTH, axes, colour_bar, decibels, legend, to_numpy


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
    dynamic_range_db: float = 20.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the angles of consecutive blocks against time.

    Args:
        angles: ``(T, K)`` degrees with NaN for missing sources, as in the estimate of a batch.
        times: ``(T,)`` seconds. By default the blocks are counted.
        powers: ``(T, K)``, shown by colour.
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
    block, source = np.nonzero(~np.isnan(bearings))
    ax = axes(ax, size=(4.6, 2.8))
    size = float(np.clip(1500 / max(len(bearings), 1), 2, 14))
    dots = ax.scatter(moments[block], bearings[block, source], size, linewidths=0)
    dots.set_rasterized(len(block) > 2000)
    if powers is not None:
        dots.set(array=decibels(strengths[block, source], span), cmap="viridis_r", clim=(-span, 0))
        colour_bar(ax, dots)
    # Blocks without a source still belong on the axis.
    ax.update_datalim([(moment, 0) for moment in (*moments[:1], *moments[-1:])], updatey=False)
    ax.autoscale_view()
    ax.set(xlabel="Block" if times is None else "Time (s)", ylabel=AZIMUTH)
    return ax
