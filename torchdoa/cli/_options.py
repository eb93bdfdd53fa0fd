"""The commands and their flags."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, ClassVar

import typer

import torchdoa
from torchdoa.cli._inputs import Inputs, option

SOLVERS = [
    name for room in ("solvers", "baselines") for name in torchdoa.ROOMS[room] if name[0].isupper()
]
TABLE_SUFFIXES = (".csv", ".json", ".jsonl", ".ndjson")
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")

app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"torchdoa {torchdoa.__version__}")
        raise typer.Exit


@app.callback()
def _commands(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Estimate directions of arrival."""


@app.command("estimate")
@dataclass(frozen=True)
class Options(Inputs):
    """Print the directions of the sources in a recording, in degrees."""

    positive = ("sources", "iterations", "false_alarm", "dynamic_range", "frame")
    clashes: ClassVar[dict[str, tuple[str, ...]]] = {
        "calibration": ("band", "elevation"),
        "covariance": ("band", "block"),
        "band": ("dictionary", "false_alarm", "dynamic_range"),
        "polar": ("block",),
    }
    needs: ClassVar[dict[str, str]] = {
        "frame": "band",
        "polar": "plot",
        "heading": "compass",
        "import_": "solver",
    }

    gains: Annotated[
        Path | None, option("Array", "--gains FILE", "Complex sensor gains to divide the data by.")
    ] = None

    solver: Annotated[
        str | None,
        option(
            "Search",
            "--solver NAME",
            f"{', '.join(SOLVERS)}; or the file of a saved solver. By default SlidingL0, "
            "or FISTA on the covariance dictionary.",
        ),
    ] = None
    import_: Annotated[
        list[str] | None,
        option(
            "Search", "--import MODULE", "A module that defines a saved solver's class. Repeatable."
        ),
    ] = None
    sources: Annotated[
        int | None,
        option("Search", "--sources K", "How many to find. By default they are counted."),
    ] = None
    dictionary: Annotated[
        str | None,
        option(
            "Search",
            "--dictionary KIND",
            "steering, or covariance for more uncorrelated sources than sensors.",
        ),
    ] = None
    grid: Annotated[
        str | None, option("Search", "--grid LO:HI:STEP", "The azimuths to search, in degrees.")
    ] = None
    elevation: Annotated[bool, option("Search", "--elevation", "Search the elevation too.")] = False
    lam: Annotated[
        float | None, option("Search", "--lam X", "Lambda. By default it comes from the data.")
    ] = None
    iterations: Annotated[
        int | None, option("Search", "--iterations N", "The most iterations.")
    ] = None
    false_alarm: Annotated[
        float | None,
        option("Search", "--false-alarm P", "The chance of counting noise as a source."),
    ] = None
    dynamic_range: Annotated[
        float | None,
        option("Search", "--dynamic-range DB", "Count no source this far below the strongest."),
    ] = None
    band: Annotated[
        str | None,
        option("Search", "--band LO:HI", "Wideband sources in hertz. All lengths are then metres."),
    ] = None
    frame: Annotated[
        int | None, option("Search", "--frame N", "Samples in a Fourier transform, with --band.")
    ] = None

    block: Annotated[
        str | None,
        option("Output", "--block N", "Estimate every N snapshots, or seconds as in 10s."),
    ] = None
    compass: Annotated[
        bool, option("Output", "--compass", "Give bearings clockwise from north, in --grid too.")
    ] = False
    heading: Annotated[
        float | None,
        option(
            "Output", "--heading DEG", "The bearing of the array's x axis, if that is not east."
        ),
    ] = None
    json: Annotated[bool, option("Output", "--json", "Print one JSON object per line.")] = False
    output: Annotated[
        Path | None, option("Output", "--output FILE", "Save the results as .csv or .jsonl.")
    ] = None
    plot: Annotated[
        Path | None,
        option("Output", "--plot FILE", "Save a spectrum, sky map or track as .png, .pdf or .svg."),
    ] = None
    polar: Annotated[bool, option("Output", "--polar", "Plot the spectrum round a circle.")] = False

    def check(self) -> None:
        super().check()
        if self.covariance and len(self.files) > 1:
            raise ValueError(f"--covariance reads one file, not {len(self.files)}")
        if self.heading is not None and not math.isfinite(self.heading):
            raise ValueError(f"--heading must be a finite number, not {self.heading}")
        self.check_output("output", TABLE_SUFFIXES, self.gains, self.solver)
        self.check_output("plot", PLOT_SUFFIXES, self.gains, self.solver)
