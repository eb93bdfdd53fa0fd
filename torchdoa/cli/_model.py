"""From the flags to an estimator."""

import inspect
import os
import re
import warnings
from typing import Any

import torch

import torchdoa
from torchdoa import io
from torchdoa.arrays import Array, MeasuredArray
from torchdoa.checks import MAX_GRID_POINTS, one_of
from torchdoa.cli._options import SOLVERS, Options, flag
from torchdoa.cli._source import Source
from torchdoa.cli._specs import is_layout, parse_array, parse_band, parse_grid
from torchdoa.dictionaries import CovarianceDictionary, SteeringDictionary
from torchdoa.estimates import Estimator
from torchdoa.io import position_unit
from torchdoa.wideband import Wideband

_LIGHT_SPEED = 299_792_458.0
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
    array = _array(options)
    if is_saved(options):
        solver = _saved(options, array)
        return solver, Source(options, solver.dictionary.sensors)
    if array is None:
        raise ValueError("give --array, such as ula:8 or a file of positions, or --calibration")
    kind, dictionary = _method(options, array.sensors)
    settings = _settings(options, kind)
    search: dict[str, Any] = {
        "grid": None if options.grid is None else parse_grid(options.grid),
        "elevations": "auto" if options.elevation else None,
    }
    source = Source(options, array.sensors)
    unit = _unit(options)
    if options.band is not None:
        if unit == "wavelengths" and not is_layout(options.array or ""):
            raise ValueError(f"--band needs positions in metres, but {options.array} has {unit}")
        return _wideband(options, source, array, solver=kind, settings=settings, **search), source
    if unit == "metres" and not source.frequency:
        raise ValueError(f"{options.array} gives lengths, not wavelengths: give --frequency")
    if unit != "wavelengths":
        array = _in_wavelengths(array, options.speed, source.frequency)
    elif unused := options.given("frequency", "speed"):
        warnings.warn(
            f"{unused[0]} has no effect, as this array is given in wavelengths: "
            "for metres, give --array a file of positions",
            stacklevel=2,
        )
    if not array.aperture < MAX_GRID_POINTS:
        raise ValueError(
            f"the array is {array.aperture:.3g} wavelengths across, past the limit of "
            f"{MAX_GRID_POINTS:,}: check its units and --frequency"
        )
    return kind(dictionary(array, **search), **settings), source


def is_saved(options: Options) -> bool:
    return options.solver is not None and _solver_class(options.solver) is None


def _solver_class(name: str | None) -> type[Estimator] | None:
    plain = re.sub("[-_ ]", "", name or "").lower()
    return next((getattr(torchdoa, known) for known in SOLVERS if known.lower() == plain), None)


def _array(options: Options) -> Array | None:
    if options.calibration is not None:
        return MeasuredArray(*io.read_calibration(options.calibration))
    if options.array is None:
        return None
    return parse_array(options.array, needs_length=options.band is not None)


def _unit(options: Options) -> str | None:
    """Return what the array's lengths are in, where that is known without --frequency."""
    if options.array is None or is_layout(options.array):
        return "wavelengths"
    return position_unit(options.array)


def _in_wavelengths(array: Array, speed: float | None, frequency: float | None) -> Array:
    if frequency:
        return Array(array.positions, (speed or _LIGHT_SPEED) / frequency)
    if speed:
        raise ValueError("--speed gives no wavelength by itself: add --frequency, or --band")
    if 0 < array.aperture < 0.2:
        warnings.warn(
            f"the array is only {array.aperture:.2g} wavelengths across: "
            "if its positions are in metres, give --frequency",
            stacklevel=2,
        )
    return array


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
    speed = options.speed or _LIGHT_SPEED
    return Wideband(
        array,
        source.sample_rate,
        band,
        speed=speed,
        frame=options.frame,
        frequency=centre,
        **arguments,
    )


def _saved(options: Options, array: Array | None) -> Estimator:
    if not options.solver or not os.path.exists(options.solver):
        raise ValueError(f"--solver {options.solver} is no file, and none of {', '.join(SOLVERS)}")
    if fixed := options.given(*_SETTINGS, "dictionary", "grid", "band"):
        raise ValueError(f"a saved solver is used as it was saved: leave out {fixed[0]}")
    solver = torchdoa.load(options.solver)
    dictionary = solver.dictionary
    if options.elevation and dictionary.points.elevations is None:
        raise ValueError("the saved solver searches the azimuth alone: leave out --elevation")
    if array is None:
        if unused := options.given("frequency", "speed"):
            warnings.warn(f"{unused[0]} has no effect on a saved solver's array", stacklevel=2)
        return solver
    if array.sensors != dictionary.sensors:
        raise ValueError(
            f"the saved solver is for {dictionary.sensors} sensors, but the array has "
            f"{array.sensors}: use a solver that was built for this array"
        )
    if options.frequency and _unit(options) != "wavelengths":
        array = _in_wavelengths(array, options.speed, options.frequency)
    own = getattr(dictionary, "array", None)
    if own is None or not torch.allclose(own.coordinates, array.coordinates, atol=1e-3):
        warnings.warn("the saved solver uses its own array, not the one given", stacklevel=2)
    return solver
