"""A saved solver or network, and the modules that define its class."""

import importlib
import os
import re
import sys
import warnings

import torch
from torch import nn

import torchdoa
from torchdoa.arrays import Array
from torchdoa.cli._geometry import find_geometry, narrowband_array, require
from torchdoa.cli._options import SETTINGS, SOLVERS, Options
from torchdoa.dictionaries import Dictionary
from torchdoa.robust import RobustML


def load_saved(options: Options) -> tuple[nn.Module, int]:
    """Return the module in the file of --solver, and its number of sensors."""
    if not options.solver or not os.path.exists(options.solver):
        raise ValueError(f"--solver {options.solver} is no file, and none of {', '.join(SOLVERS)}")
    if fixed := options.given(*SETTINGS, "dictionary", "grid", "band") or (
        options.is_wideband and ["--speed"]
    ):
        raise ValueError(f"a saved solver is used as it was saved: leave out {fixed[0]}")
    _import_modules(options.import_ or [])
    module = torchdoa.load(options.solver).eval()
    if options.noise and not isinstance(module, RobustML):
        raise ValueError(f"{type(module).__name__} takes no --noise: leave it out")
    dictionary = next((part for part in module.modules() if isinstance(part, Dictionary)), None)
    own = next((part for part in module.modules() if isinstance(part, Array)), None)
    for name, axis in [("elevation", "elevations"), ("range", "ranges")]:
        if options.given(name) and dictionary and getattr(dictionary.points, axis) is None:
            raise ValueError(f"the saved solver does not search the {name}: leave out --{name}")
    sized = dictionary or own
    if sized and not options.given("array", "calibration"):
        if unused := options.given("frequency", "speed"):
            warnings.warn(f"{unused[0]} has no effect on a saved solver's array", stacklevel=2)
        return module, sized.sensors
    geometry = require(find_geometry(options))
    array = geometry.array
    if sized and array.sensors != sized.sensors:
        raise ValueError(
            f"the saved solver is for {sized.sensors} sensors, but the array has "
            f"{array.sensors}: use a solver that was built for this array"
        )
    if options.frequency and geometry.unit != "wavelengths":
        array = narrowband_array(geometry, options, options.frequency)
    if sized and not (own and torch.allclose(own.coordinates, array.coordinates, atol=1e-3)):
        warnings.warn("the saved solver uses its own array, not the one given", stacklevel=2)
    return module, array.sensors


def _import_modules(names: list[str]) -> None:
    if names and os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    for name in names:
        module = re.sub(r"[/\\]", ".", os.path.normpath(name).removesuffix(".py"))
        if not all(map(str.isidentifier, module.split("."))):
            raise ValueError(f"--import {name} must name a module, such as mine or models.mine")
        try:
            importlib.import_module(module)
        except Exception as error:
            raise ValueError(f"--import {name} failed: {type(error).__name__}: {error}") from None
