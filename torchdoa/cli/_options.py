"""The flags."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import torchdoa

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


def _flag(panel: str, name: str, text: str, **details: Any) -> Any:
    """Declare an option from its usage, such as ``"--block N"``."""
    flag, _, value = name.partition(" ")
    return typer.Option(
        flag, help=text, metavar=value or None, rich_help_panel=panel, show_default=False, **details
    )


@app.command("estimate")
@dataclass(frozen=True)
class Options:
    """Print the directions of the sources in a recording, in degrees."""

    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="NumPy, MAT, HDF5, SigMF, raw IQ, WAV, FLAC or CSV; or one file per channel.",
            show_default=False,
        ),
    ]
    array: Annotated[
        str | None,
        _flag(
            "Array",
            "--array SPEC",
            "ula:M, uca:M, ura:RxC, nested:N1xN2 or coprime:MxN, each with an optional :spacing "
            "(radius) in wavelengths; or a file of positions.",
        ),
    ] = None
    calibration: Annotated[
        Path | None,
        _flag("Array", "--calibration FILE", "Responses measured by angle, in place of --array."),
    ] = None
    frequency: Annotated[
        float | None,
        _flag("Array", "--frequency HZ", "Centre frequency. Positions are then in metres."),
    ] = None
    speed: Annotated[
        float | None, _flag("Array", "--speed M/S", "Wave speed, if not that of light.")
    ] = None
    gains: Annotated[
        Path | None, _flag("Array", "--gains FILE", "Complex sensor gains to divide the data by.")
    ] = None

    covariance: Annotated[
        bool, _flag("Recording", "--covariance", "The file holds covariance matrices.")
    ] = False
    snapshots: Annotated[
        int | None, _flag("Recording", "--snapshots L", "How many the covariance is the mean of.")
    ] = None
    channels: Annotated[
        str | None, _flag("Recording", "--channels LIST", "Channels to keep, such as 0,2,4-7.")
    ] = None
    conjugate: Annotated[
        bool, _flag("Recording", "--conjugate", "The receiver has the opposite phase convention.")
    ] = False
    variable: Annotated[
        str | None,
        _flag("Recording", "--variable NAME", "The array to read, if there are several."),
    ] = None
    sensor_axis: Annotated[
        int | None, _flag("Recording", "--sensor-axis N", "The axis of the sensors, from 0.")
    ] = None
    format: Annotated[
        str | None,
        _flag("Recording", "--format NAME", "Overrides the extension, such as cf32 or cu8:5."),
    ] = None
    iq: Annotated[bool, _flag("Recording", "--iq", "Real values are pairs of I and Q.")] = False
    sample_rate: Annotated[
        float | None, _flag("Recording", "--sample-rate HZ", "Overrides the file's sample rate.")
    ] = None

    solver: Annotated[
        str | None,
        _flag(
            "Search",
            "--solver NAME",
            f"{', '.join(SOLVERS)}; or the file of a saved solver. By default SlidingL0, "
            "or FISTA on the covariance dictionary.",
        ),
    ] = None
    sources: Annotated[
        int | None, _flag("Search", "--sources K", "How many to find. By default they are counted.")
    ] = None
    dictionary: Annotated[
        str | None,
        _flag(
            "Search",
            "--dictionary KIND",
            "steering, or covariance for more uncorrelated sources than sensors.",
        ),
    ] = None
    grid: Annotated[
        str | None, _flag("Search", "--grid LO:HI:STEP", "The azimuths to search, in degrees.")
    ] = None
    elevation: Annotated[bool, _flag("Search", "--elevation", "Search the elevation too.")] = False
    lam: Annotated[
        float | None, _flag("Search", "--lam X", "Lambda. By default it comes from the data.")
    ] = None
    iterations: Annotated[int | None, _flag("Search", "--iterations N", "The most iterations.")] = (
        None
    )
    false_alarm: Annotated[
        float | None,
        _flag("Search", "--false-alarm P", "The chance of counting noise as a source."),
    ] = None
    dynamic_range: Annotated[
        float | None,
        _flag("Search", "--dynamic-range DB", "Count no source this far below the strongest."),
    ] = None
    band: Annotated[
        str | None,
        _flag("Search", "--band LO:HI", "Wideband sources in hertz. All lengths are then metres."),
    ] = None
    frame: Annotated[
        int | None, _flag("Search", "--frame N", "Samples in a Fourier transform, with --band.")
    ] = None

    block: Annotated[
        int | None, _flag("Output", "--block N", "Estimate every N snapshots, in constant memory.")
    ] = None
    json: Annotated[bool, _flag("Output", "--json", "Print one JSON object per line.")] = False
    output: Annotated[
        Path | None, _flag("Output", "--output FILE", "Save the results as .csv or .jsonl.")
    ] = None
    plot: Annotated[
        Path | None,
        _flag("Output", "--plot FILE", "Save a spectrum, sky map or track as .png, .pdf or .svg."),
    ] = None
    polar: Annotated[bool, _flag("Output", "--polar", "Plot the spectrum round a circle.")] = False

    def given(self, *names: str) -> list[str]:
        """Return those of the named options that were used, as flags."""
        values = {name: getattr(self, name) for name in names}
        return [flag(n) for n, value in values.items() if value is not None and value is not False]

    def check(self) -> None:
        """Refuse what is wrong whatever the files hold."""
        for name in _POSITIVE:
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{flag(name)} must be a finite positive number, not {value}")
        for name, others in _CLASHES.items():
            if self.given(name) and (clashing := self.given(*others)):
                raise ValueError(f"{flag(name)} does not go with {clashing[0]}: leave one out")
        for name, needed in _NEEDS.items():
            if self.given(name) and not self.given(needed):
                raise ValueError(
                    f"{flag(name)} goes with {flag(needed)}: add that, or leave it out"
                )
        if self.covariance and len(self.files) > 1:
            raise ValueError(f"--covariance reads one file, not {len(self.files)}")
        self._check_output(self.output, "--output", TABLE_SUFFIXES)
        self._check_output(self.plot, "--plot", PLOT_SUFFIXES)

    def _check_output(self, path: Path | None, name: str, suffixes: tuple[str, ...]) -> None:
        if path is None:
            return
        inputs = [*self.files, self.array, self.calibration, self.gains, self.solver]
        existing = [item for item in inputs if item and os.path.exists(item)]
        if os.path.exists(path) and any(os.path.samefile(path, item) for item in existing):
            raise ValueError(f"{name} {path} would overwrite an input: choose another name")
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"{name} {path} must end in one of {', '.join(suffixes)}")


_POSITIVE = (
    *("frequency", "speed", "snapshots", "sample_rate", "sources"),
    *("iterations", "false_alarm", "dynamic_range", "frame", "block"),
)
_CLASHES = {
    "calibration": ("array", "band", "elevation"),
    "covariance": ("band", "block", "sensor_axis"),
    "band": ("dictionary", "false_alarm", "dynamic_range"),
    "polar": ("block",),
}
_NEEDS = {"snapshots": "covariance", "frame": "band", "polar": "plot"}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
