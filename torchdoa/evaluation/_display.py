"""Results as figures and as a table on the terminal."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from rich.console import Console
from rich.table import Table
from rich.text import Text
from torch import nn

from torchdoa.evaluation._results import METRICS
from torchdoa.io import atomic_path
from torchdoa.unrolling import Schedule

BOUND = "Cramer-Rao bound"
_AXIS_LABELS = {"snr_db": "SNR (dB)", "separation": "separation (degrees)"}


@contextmanager
def panels(path: Path, count: int, *, height: float = 3.8) -> Iterator[list[Axes]]:
    """Yield axes side by side, and save them with the legend that they share."""
    figure = Figure(figsize=(4.2 * count + 2, height), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    yield axes
    # Unlike an automatic legend, this keeps names that begin with an underscore.
    lines = {str(line.get_label()): line for ax in axes for line in ax.lines if line.get_gid()}
    if lines:
        figure.legend(lines.values(), map(literal, lines), loc="outside right upper")
    for ax in axes:
        ax.grid(alpha=0.3)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=120)


def plot_results(table: pd.DataFrame, path: Path) -> None:
    """Draw each metric: as curves over the swept parameter, or as one mark for each solver."""
    metrics, names = table["metric"].unique(), list(table["solver"].unique())
    swept = table["parameter"].notna().all()
    height = 3.8 if swept else min(60, max(2.5, 1 + 0.25 * len(names)))
    with panels(path, len(metrics), height=height) as axes:
        for ax, metric in zip(axes, metrics, strict=True):
            rows, kind = table[table["metric"] == metric], METRICS.get(metric)
            (_curves if swept else _marks)(ax, rows, names)
            axis = ax.yaxis if swept else ax.xaxis
            axis.set_label_text(kind.label if kind else literal(metric))
            if kind and not kind.is_share and (rows["value"] > 0).any():
                (ax.set_yscale if swept else ax.set_xscale)("log")
                axis.set_tick_params(which="both", labelrotation=0 if swept else 45)
            if not swept and ax is not axes[0]:
                ax.tick_params(labelleft=False)


def _curves(ax: Axes, rows: pd.DataFrame, names: list[str]) -> None:
    colours = matplotlib.color_sequences["tab10"]
    numeric = pd.to_numeric(rows["point"], errors="coerce").notna().all()
    for name, curve in rows.groupby("solver", sort=False):
        curve = curve.sort_values("point") if numeric else curve
        points = curve["point"].astype(float) if numeric else curve["point"].map(literal)
        turn, hue = divmod(names.index(name), len(colours))
        colour, style = ("k", "--") if name == BOUND else (colours[hue], "os^dv"[turn % 5] + "-")
        ax.plot(points, curve["value"], style, color=colour, ms=4, label=name, gid="named")
        ax.fill_between(points, curve["low"], curve["high"], color=colour, alpha=0.15, lw=0)
    swept = ", ".join(rows["parameter"].unique())
    ax.set_xlabel(_AXIS_LABELS.get(swept.removeprefix("data."), literal(swept)))
    if numeric and (rows["point"].astype(float) % 1 == 0).all():
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    elif not numeric:
        ax.tick_params("x", labelrotation=45)


def _marks(ax: Axes, rows: pd.DataFrame, names: list[str]) -> None:
    places = rows["solver"].map(names.index)
    ax.hlines(places, rows["low"], rows["high"])
    ax.plot(rows["value"], places, "o", ms=4)
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)


def plot_schedules(solver: nn.Module, path: Path) -> None:
    """Draw each learned factor against the layer, if the solver has any."""
    schedules = {
        name: module.log_factors.detach().cpu().exp()
        for name, module in solver.named_modules()
        if isinstance(module, Schedule) and module.log_factors is not None
    }
    if not schedules:
        return
    with panels(path, 1) as (ax,):
        for name, factors in schedules.items():
            ax.plot(torch.arange(len(factors)) + 1, factors, "o-", ms=4, label=name, gid="named")
        ax.set(xlabel="layer", ylabel="factor on the fixed value")
        ax.set_yscale("log", base=2)
        ax.yaxis.set_major_formatter(ScalarFormatter())
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def print_results(table: pd.DataFrame) -> None:
    """Print one line for each solver and point, with a column for each metric."""
    metrics, swept = list(table["metric"].unique()), table["parameter"].dropna().unique()
    headers = ["solver", *([", ".join(swept)] if len(swept) else []), *metrics]
    shown = Table(box=None)
    for header in headers:
        shown.add_column(Text(header), overflow="fold")
    points = table["point"].map(str)
    for (name, point), rows in table.groupby(["solver", points], sort=False):
        values = dict(zip(rows["metric"], rows["value"], strict=True))
        cells = [f"{values[metric]:.3g}" if metric in values else "" for metric in metrics]
        shown.add_row(*map(Text, [str(name), *([str(point)] if len(swept) else []), *cells]))
    Console().print(shown)


def literal(text: object) -> str:
    """Keep Matplotlib from reading text as mathematics."""
    return str(text).replace("$", r"\$")
