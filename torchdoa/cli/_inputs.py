"""The flags that describe an array and its recordings, which the commands share."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import typer


def option(panel: str, name: str, text: str, **details: Any) -> Any:
    """Declare an option from its usage, such as ``"--block N"``."""
    flag, _, value = name.partition(" ")
    return typer.Option(
        flag, help=text, metavar=value or None, rich_help_panel=panel, show_default=False, **details
    )


def flag(name: str) -> str:
    return "--" + name.rstrip("_").replace("_", "-")


@dataclass(frozen=True)
class Inputs:
    """A command's flags. A subclass adds its own, and its rules on them."""

    positive: ClassVar[tuple[str, ...]] = ("frequency", "snapshots", "sample_rate")
    clashes: ClassVar[dict[str, tuple[str, ...]]] = {
        "calibration": ("array",),
        "covariance": ("sensor_axis",),
    }
    needs: ClassVar[dict[str, str]] = {"snapshots": "covariance"}

    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="NumPy, MAT, HDF5, Octave, SigMF, raw IQ, WAV, FLAC, SAC, miniSEED or CSV;"
            " or one file per channel. Patterns such as *.sac are expanded.",
            show_default=False,
        ),
    ]
    array: Annotated[
        str | None,
        option(
            "Array",
            "--array SPEC",
            "ula:M, uca:M, ura:RxC, nested:N1xN2 or coprime:MxN, each with an optional :spacing "
            "(radius) in wavelengths; or a file of positions. SigMF and SAC files may bring "
            "their own.",
        ),
    ] = None
    calibration: Annotated[
        Path | None,
        option("Array", "--calibration FILE", "Responses measured by angle, in place of --array."),
    ] = None
    frequency: Annotated[
        float | None,
        option("Array", "--frequency HZ", "Centre frequency. Positions are then in metres."),
    ] = None
    speed: Annotated[
        str | None,
        option("Array", "--speed M/S", "Wave speed, if not that of light. LO:HI searches it."),
    ] = None

    covariance: Annotated[
        bool, option("Recording", "--covariance", "The file holds covariance matrices.")
    ] = False
    snapshots: Annotated[
        int | None, option("Recording", "--snapshots L", "How many the covariance is the mean of.")
    ] = None
    channels: Annotated[
        str | None, option("Recording", "--channels LIST", "Channels to keep, such as 0,2,4-7.")
    ] = None
    conjugate: Annotated[
        bool, option("Recording", "--conjugate", "The receiver has the opposite phase convention.")
    ] = False
    variable: Annotated[
        str | None,
        option("Recording", "--variable NAME", "The array or seismic channel code to read."),
    ] = None
    sensor_axis: Annotated[
        int | None, option("Recording", "--sensor-axis N", "The axis of the sensors, from 0.")
    ] = None
    format: Annotated[
        str | None,
        option("Recording", "--format NAME", "Overrides the extension, such as cf32 or cu8:5."),
    ] = None
    iq: Annotated[bool, option("Recording", "--iq", "Real values are pairs of I and Q.")] = False
    sample_rate: Annotated[
        float | None, option("Recording", "--sample-rate HZ", "Overrides the file's sample rate.")
    ] = None

    def given(self, *names: str) -> list[str]:
        """Return those of the named options that were used, as flags."""
        values = {name: getattr(self, name) for name in names}
        unset = [
            name for name, value in values.items() if value is None or value is False or value == []
        ]
        return [flag(name) for name in names if name not in unset]

    def check(self) -> None:
        """Refuse what is wrong whatever the files hold."""
        for name in (*Inputs.positive, *self.positive):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{flag(name)} must be a finite positive number, not {value}")
        for name, others in (*Inputs.clashes.items(), *self.clashes.items()):
            if self.given(name) and (clashing := self.given(*others)):
                raise ValueError(f"{flag(name)} does not go with {clashing[0]}: leave one out")
        for name, needed in (*Inputs.needs.items(), *self.needs.items()):
            if self.given(name) and not self.given(needed):
                raise ValueError(
                    f"{flag(name)} goes with {flag(needed)}: add that, or leave it out"
                )

    def check_output(
        self, name: str, suffixes: tuple[str, ...], *inputs: Path | str | None
    ) -> None:
        """Refuse an output of the wrong kind, or one that is also an input."""
        path = getattr(self, name)
        if path is None:
            return
        named = [*self.files, self.array, self.calibration, *inputs]
        existing = [item for item in named if item and os.path.exists(item)]
        if os.path.exists(path) and any(os.path.samefile(path, item) for item in existing):
            raise ValueError(f"{flag(name)} {path} would overwrite an input: choose another name")
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"{flag(name)} {path} must end in one of {', '.join(suffixes)}")
