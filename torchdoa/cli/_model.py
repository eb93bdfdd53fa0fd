"""From the flags to an estimator."""

import inspect
import warnings
from typing import Any

import numpy as np
from torch import nn

import torchdoa
from torchdoa import wideband
from torchdoa.checks import one_of
from torchdoa.cli._geometry import LIGHT_SPEED, Geometry, find_geometry, narrowband_array, require
from torchdoa.cli._inputs import flag
from torchdoa.cli._options import FRONT_ENDS, SETTINGS, Options
from torchdoa.cli._saved import load_saved
from torchdoa.cli._source import Source
from torchdoa.cli._specs import parse_band, parse_grid, parse_speed
from torchdoa.dictionaries import CovarianceDictionary, SteeringDictionary
from torchdoa.estimates import Estimator
from torchdoa.io import Recording
from torchdoa.robust import RobustML
from torchdoa.solvers import SBLNet

_EAST = 90.0
_NOT_FOR_THE_NETWORK = ("noise", "range", *(name for name in SETTINGS if name != "false_alarm"))
_DICTIONARIES = {"steering": SteeringDictionary, "covariance": CovarianceDictionary}


def prepare(options: Options) -> tuple[nn.Module, Source]:
    """Return the estimator and its input, each of which tells something about the other."""
    if options.is_saved:
        module, sensors = load_saved(options)
        return module, _source(options, sensors)
    geometry = require(find_geometry(options, is_wideband=options.is_wideband))
    if options.is_wideband:
        return _wideband(options, geometry)
    if options.solver_name == "pretrained":
        return _pretrained(options, geometry)
    kind, dictionary = _method(options, geometry.array.sensors)
    is_crowded = (options.sources or 0) >= geometry.array.sensors
    if is_crowded and not options.given("solver", "dictionary", *_NOT_FOR_THE_NETWORK):
        with warnings.catch_warnings(action="ignore"):
            limit = _pretrained(options, geometry)[0].source_limit()
        # FISTA on the covariance takes a count that the network was not trained for.
        if (options.sources or 0) <= limit:
            return _pretrained(options, geometry)
    settings = _settings(options, kind)
    if options.noise and kind is not RobustML:
        raise ValueError(f"{kind.__name__} takes no --noise: leave it out")
    if options.range and dictionary is not SteeringDictionary:
        raise ValueError("--range needs the steering dictionary, and fewer sources than sensors")
    source = _source(options, geometry.array.sensors, geometry.recording)
    array = narrowband_array(geometry, options, source.frequency)
    search = _search(options, source) | ({"ranges": "auto"} if options.range else {})
    return kind(dictionary(array, **search), **settings), source


def _pretrained(options: Options, geometry: Geometry) -> tuple[SBLNet, Source]:
    if unused := options.given(*_NOT_FOR_THE_NETWORK):
        raise ValueError(f"pretrained takes no {unused[0]}: leave it out")
    if (options.dictionary or "steering").lower() != "steering":
        raise ValueError("pretrained has the steering dictionary only: leave out --dictionary")
    source = _source(options, geometry.array.sensors, geometry.recording)
    array = narrowband_array(geometry, options, source.frequency)
    settings = _search(options, source) | _settings(options, torchdoa.pretrained)
    return torchdoa.pretrained(array, **settings), source


def heading(options: Options, source: Source) -> float | None:
    """Return the bearing of the array's x axis, if bearings are wanted."""
    if not options.compass or options.heading is not None:
        return options.heading
    if not options.covariance and source.recording.heading is not None:
        return source.recording.heading
    if not options.given("array", "calibration") and not options.is_saved:
        raise ValueError(
            f"{options.files[0]} does not say that its array is level and faces one way: "
            "give --heading, the bearing of its x axis"
        )
    return _EAST


def _source(options: Options, sensors: int, recording: Recording | None = None) -> Source:
    return Source(
        options,
        sensors,
        recording,
        gains=options.gains,
        block=options.block,
        pool=options.pool,
        is_wideband=options.is_wideband,
    )


def _search(options: Options, source: Source) -> dict[str, Any]:
    grid: np.ndarray | None = None if options.grid is None else parse_grid(options.grid)
    facing = heading(options, source)
    if grid is not None and facing is not None:
        azimuths = facing - grid[::-1]
        grid = azimuths - 360 * round(azimuths.mean() / 360)
    return {"grid": grid, "elevations": "auto" if options.elevation else None}


def _settings(options: Options, kind: Any, *others: str) -> dict[str, Any]:
    """Return the keyword arguments of ``kind``, from all options that give one but ``others``."""
    settings = {}
    for option, keyword in SETTINGS.items():
        if options.given(option) and option not in others:
            if keyword not in inspect.signature(kind).parameters:
                raise ValueError(f"{kind.__name__} takes no {flag(option)}: leave it out")
            settings[keyword] = getattr(options, option)
    return settings


def _method(options: Options, sensors: int) -> tuple[type[Estimator], Any]:
    """Return the classes of the solver and its dictionary."""
    default = torchdoa.SlidingL0 if options.given("lam", "iterations") else RobustML
    kind = getattr(torchdoa, options.solver_name) if options.solver_name else default
    if options.dictionary is not None:
        name = one_of(options.dictionary.lower(), "--dictionary", list(_DICTIONARIES))
    elif (options.sources or 0) >= sensors:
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


def _wideband(options: Options, geometry: Geometry) -> tuple[wideband.FrontEnd, Source]:
    if geometry.unit == "wavelengths":
        raise ValueError(f"--band needs positions in metres, but {options.array} has wavelengths")
    if options.solver_name == "pretrained":
        raise ValueError("the pretrained network is narrowband: leave out --solver, or --band")
    if options.solver_name in FRONT_ENDS:
        kind = getattr(wideband, options.solver_name)
        if unused := options.given("method", *SETTINGS):
            raise ValueError(f"{kind.__name__} takes no {unused[0]}: leave it out")
        arguments = {}
    else:
        kind, solver = wideband.Wideband, getattr(torchdoa, options.solver_name or "SlidingL0")
        arguments = {"solver": solver, "settings": _settings(options, solver, "false_alarm")}
        own = {"method": options.method, "false_alarm": options.false_alarm}
        arguments |= {name: value for name, value in own.items() if value is not None}
    source = _source(options, geometry.array.sensors, geometry.recording)
    band = None if options.band is None else parse_band(options.band)
    if source.sample_rate is None:
        raise ValueError("--band needs the sample rate, which the file lacks: give --sample-rate")
    if source.is_real and options.frequency:
        raise ValueError("real samples have no centre frequency: leave out --frequency")
    centre = 0.0 if source.is_real else source.frequency or 0.0
    if not (options.speed or centre):
        raise ValueError("--band needs --speed, such as 343 for sound, or --frequency for radio")
    speeds = parse_speed(options.speed) if options.speed else [LIGHT_SPEED]
    arguments |= _search(options, source) | {"frame": options.frame, "frequency": centre}
    speed = speeds[0] if len(speeds) == 1 else tuple(speeds)
    return kind(geometry.array, source.sample_rate, band, speed=speed, **arguments), source
