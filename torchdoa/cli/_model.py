"""From the flags to an estimator."""

import importlib
import inspect
import os
import re
import sys
import warnings
from typing import Any

import numpy as np
import torch

import torchdoa
from torchdoa.arrays import Array
from torchdoa.checks import one_of
from torchdoa.cli._geometry import LIGHT_SPEED, Geometry, find_geometry, narrowband_array, require
from torchdoa.cli._inputs import flag
from torchdoa.cli._options import SOLVERS, Options
from torchdoa.cli._source import Source
from torchdoa.cli._specs import parse_band, parse_grid, parse_speed
from torchdoa.dictionaries import CovarianceDictionary, SteeringDictionary
from torchdoa.estimates import Estimator
from torchdoa.io import Recording
from torchdoa.wideband import Wideband

_EAST = 90.0
_DICTIONARIES = {"steering": SteeringDictionary, "covariance": CovarianceDictionary}
# The options that become keyword arguments of a solver.
_SETTINGS = {
    "lam": "lam",
    "iterations": "iterations",
    "false_alarm": "false_alarm",
    "dynamic_range": "dynamic_range_db",
}


def prepare(options: Options) -> tuple[Estimator | Wideband, Source]:
    """Return the estimator and its input, each of which tells something about the other."""
    _import_modules(options.import_ or [])
    if is_saved(options):
        is_given = options.given("array", "calibration")
        solver = _saved(options, find_geometry(options) if is_given else None)
        return solver, _source(options, solver.dictionary.sensors)
    geometry = require(find_geometry(options, is_wideband=options.band is not None))
    kind, dictionary = _method(options, geometry.array.sensors)
    settings = _settings(options, kind)
    source = _source(options, geometry.array.sensors, geometry.recording)
    search: dict[str, Any] = {
        "grid": _grid(options, source),
        "elevations": "auto" if options.elevation else None,
    }
    if options.band is not None:
        if geometry.unit == "wavelengths":
            raise ValueError(
                f"--band needs positions in metres, but {options.array} has wavelengths"
            )
        return _wideband(
            options, source, geometry.array, solver=kind, settings=settings, **search
        ), source
    array = narrowband_array(geometry, options, source.frequency)
    return kind(dictionary(array, **search), **settings), source


def heading(options: Options, source: Source) -> float | None:
    """Return the bearing of the array's x axis, if bearings are wanted."""
    if not options.compass or options.heading is not None:
        return options.heading
    if not options.covariance and source.recording.heading is not None:
        return source.recording.heading
    if not options.given("array", "calibration") and not is_saved(options):
        raise ValueError(
            f"{options.files[0]} does not say that its array is level and faces one way: "
            "give --heading, the bearing of its x axis"
        )
    return _EAST


def _import_modules(names: list[str]) -> None:
    if names and os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    for name in names:
        module = re.sub(r"[/\\]", ".", os.path.normpath(name).removesuffix(".py"))
        if not all(map(str.isidentifier, module.split("."))):
            raise ValueError(
                f"--import {name} must name a module, as Python's import statement does"
            )
        try:
            importlib.import_module(module)
        except Exception as error:
            raise ValueError(f"--import {name} failed: {type(error).__name__}: {error}") from None


def _source(options: Options, sensors: int, recording: Recording | None = None) -> Source:
    return Source(
        options,
        sensors,
        recording,
        gains=options.gains,
        block=options.block,
        is_wideband=options.band is not None,
    )


def _grid(options: Options, source: Source) -> np.ndarray | None:
    facing = heading(options, source)
    if options.grid is None:
        return None
    grid = parse_grid(options.grid)
    if facing is None:
        return grid
    azimuths = facing - grid[::-1]
    return azimuths - 360 * round(azimuths.mean() / 360)


def is_saved(options: Options) -> bool:
    return options.solver is not None and _solver_class(options.solver) is None


def _solver_class(name: str | None) -> type[Estimator] | None:
    plain = re.sub("[-_ ]", "", name or "").lower()
    return next((getattr(torchdoa, known) for known in SOLVERS if known.lower() == plain), None)


def _settings(options: Options, kind: type[Estimator]) -> dict[str, Any]:
    settings = {}
    for option, keyword in _SETTINGS.items():
        if options.given(option):
            if keyword not in inspect.signature(kind).parameters:
                raise ValueError(f"{kind.__name__} takes no {flag(option)}: leave it out")
            settings[keyword] = getattr(options, option)
    return settings


def _method(options: Options, sensors: int) -> tuple[type[Estimator], Any]:
    """Return the classes of the solver and its dictionary."""
    kind = _solver_class(options.solver) or torchdoa.SlidingL0
    if options.dictionary is not None:
        name = one_of(options.dictionary.lower(), "--dictionary", list(_DICTIONARIES))
    elif options.band is None and (options.sources or 0) >= sensors:
        name = "covariance"
    else:
        return kind, kind.dictionary_types[0]
    dictionary = _DICTIONARIES[name]
    if issubclass(dictionary, kind.dictionary_types):
        return kind, dictionary
    if options.solver is None:
        return torchdoa.FISTA, dictionary
    if options.dictionary is not None:
        raise ValueError(f"{kind.__name__} cannot use the {name} dictionary: try --solver fista")
    return kind, kind.dictionary_types[0]


def _wideband(options: Options, source: Source, array: Array, **arguments: Any) -> Wideband:
    band = parse_band(options.band or "")
    if source.sample_rate is None:
        raise ValueError("--band needs the sample rate, which the file lacks: give --sample-rate")
    if source.is_real and options.frequency:
        raise ValueError("real samples have no centre frequency: leave out --frequency")
    centre = 0.0 if source.is_real else source.frequency or 0.0
    if not (options.speed or centre):
        raise ValueError("--band needs --speed, such as 343 for sound, or --frequency for radio")
    speed = parse_speed(options.speed)[0] if options.speed else LIGHT_SPEED
    return Wideband(
        array,
        source.sample_rate,
        band,
        speed=speed,
        frame=options.frame,
        frequency=centre,
        **arguments,
    )


def _saved(options: Options, geometry: Geometry | None) -> Estimator:
    if not options.solver or not os.path.exists(options.solver):
        raise ValueError(f"--solver {options.solver} is no file, and none of {', '.join(SOLVERS)}")
    if fixed := options.given(*_SETTINGS, "dictionary", "grid", "band"):
        raise ValueError(f"a saved solver is used as it was saved: leave out {fixed[0]}")
    solver = torchdoa.load(options.solver)
    dictionary = solver.dictionary
    if options.elevation and dictionary.points.elevations is None:
        raise ValueError("the saved solver searches the azimuth alone: leave out --elevation")
    if geometry is None:
        if unused := options.given("frequency", "speed"):
            warnings.warn(f"{unused[0]} has no effect on a saved solver's array", stacklevel=2)
        return solver
    array = geometry.array
    if array.sensors != dictionary.sensors:
        raise ValueError(
            f"the saved solver is for {dictionary.sensors} sensors, but the array has "
            f"{array.sensors}: use a solver that was built for this array"
        )
    if options.frequency and geometry.unit != "wavelengths":
        array = narrowband_array(geometry, options, options.frequency)
    own = getattr(dictionary, "array", None)
    if own is None or not torch.allclose(own.coordinates, array.coordinates, atol=1e-3):
        warnings.warn("the saved solver uses its own array, not the one given", stacklevel=2)
    return solver
