"""The commands and their flags."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, ClassVar

import typer

import torchdoa
from torchdoa.cli._inputs import Inputs, flag, option

FRONT_ENDS = ("SRPPHAT", "CSSM")
SOLVERS = [
    name
    for room in ("solvers", "robust", "baselines")
    for name in torchdoa.ROOMS[room]
    # The first is a base class, the second needs a penalty, and the third needs weights.
    if name[0].isupper() and name not in ("Solver", "ProximalGradient", "SBLNet")
] + torchdoa.ROOMS["trained"]
# The options that become keyword arguments of a solver.
SETTINGS = {
    "lam": "lam",
    "iterations": "iterations",
    "false_alarm": "false_alarm",
    "dynamic_range": "dynamic_range_db",
    "calibration_error": "calibration_error",
}
_NARROWBAND_ONLY = (
    *("calibration", "covariance", "dictionary", "dynamic_range"),
    *("calibration_error", "noise", "range", "pool"),
)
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
        "calibration": ("elevation", "range"),
        "covariance": ("block",),
        "polar": ("block",),
    }
    needs: ClassVar[dict[str, str]] = {
        "polar": "plot",
        "heading": "compass",
        "import_": "solver",
    }

    gains: Annotated[
        Path | None, option("Array", "--gains FILE", "Complex sensor gains to divide the data by.")
    ] = None
    calibration_error: Annotated[
        float | None,
        option("Array", "--calibration-error DEG", "How far each sensor's phase may be off, rms."),
    ] = None
    noise: Annotated[
        list[Path] | None,
        option("Recording", "--noise FILE", "An idle capture. Repeat it for one file per channel."),
    ] = None
    pool: Annotated[bool, option("Recording", "--pool", "Treat a batch as one capture.")] = False

    solver: Annotated[
        str | None,
        option(
            "Search",
            "--solver NAME",
            f"{', '.join(SOLVERS)}; {' or '.join(FRONT_ENDS)} for a band; or the file of a saved "
            "solver. By default RobustML, or pretrained for as many sources as sensors or more.",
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
            "steering, or covariance for uncorrelated sources.",
        ),
    ] = None
    grid: Annotated[
        str | None, option("Search", "--grid LO:HI:STEP", "The azimuths to search, in degrees.")
    ] = None
    elevation: Annotated[bool, option("Search", "--elevation", "Search the elevation too.")] = False
    range: Annotated[bool, option("Search", "--range", "Search the range of near sources.")] = False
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
        int | None, option("Search", "--frame N", "Samples in a wideband Fourier transform.")
    ] = None
    method: Annotated[
        str | None, option("Search", "--method NAME", "For a band: auto, votes or joint.")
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

    @property
    def solver_name(self) -> str | None:
        """The class that --solver names, in any letter case."""
        plain = re.sub("[-_ ]", "", self.solver or "").lower()
        return next((name for name in (*SOLVERS, *FRONT_ENDS) if name.lower() == plain), None)

    @property
    def is_saved(self) -> bool:
        return self.solver is not None and self.solver_name is None

    @property
    def is_wideband(self) -> bool:
        if self.band is not None or self.solver_name in FRONT_ENDS or ":" in (self.speed or ""):
            return True
        if not self.speed or self.frequency or self.iq or self.is_saved:
            return False
        from torchdoa.io import is_audio

        return is_audio(self.files, self.format)

    def check(self) -> None:
        super().check()
        if self.is_wideband and (clashing := self.given(*_NARROWBAND_ONLY)):
            raise ValueError(f"{clashing[0]} does not go with --band or a wideband search")
        for name in ("frame", "method"):
            if self.given(name) and not self.is_wideband:
                raise ValueError(f"{flag(name)} goes with --band: add that, or leave it out")
        if self.covariance and len(self.files) > 1:
            raise ValueError(f"--covariance reads one file, not {len(self.files)}")
        if self.heading is not None and not math.isfinite(self.heading):
            raise ValueError(f"--heading must be a finite number, not {self.heading}")
        self.check_output("output", TABLE_SUFFIXES, self.gains, self.solver, *self.noise or ())
        self.check_output("plot", PLOT_SUFFIXES, self.gains, self.solver, *self.noise or ())


@app.command("calibrate")
@dataclass(frozen=True, kw_only=True)
class CalibrateOptions(Inputs):
    """Fit each sensor's gain and phase. Each file, or sample of its batch, is one capture."""

    positive = ("sources",)
    needs: ClassVar[dict[str, str]] = {"elevations": "angles", "ranges": "angles"}

    output: Annotated[
        Path, option("Calibration", "--output FILE", "The .csv file to write, for --gains.")
    ]
    angles: Annotated[
        str | None,
        option(
            "Calibration",
            "--angles LIST",
            "The azimuth in each capture, with ? if unknown: -20,?,35. Part several with /.",
        ),
    ] = None
    elevations: Annotated[
        str | None, option("Calibration", "--elevations LIST", "Their elevations, if not 0.")
    ] = None
    ranges: Annotated[
        str | None, option("Calibration", "--ranges LIST", "Their distances, if they are near.")
    ] = None
    sources: Annotated[
        int | None, option("Calibration", "--sources K", "The sources in each capture, if not 1.")
    ] = None
    per_channel: Annotated[
        bool,
        option("Calibration", "--per-channel", "A capture is M files in a row, one per channel."),
    ] = False

    def check(self) -> None:
        super().check()
        if ":" in (self.speed or ""):
            raise ValueError("calibration needs one --speed, not a range")
        self.check_output("output", (".csv",))


@app.command("compile")
@dataclass(frozen=True)
class CompileOptions:
    """Build every kernel now, as for a container or a cluster, and not on first use."""
