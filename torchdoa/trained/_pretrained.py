"""``SBLNet`` with the weights of ``experiment=any_array``."""

import warnings
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from torchdoa.arrays import Array
from torchdoa.checks import ModelWarning, Values, callers_level, one_of
from torchdoa.dictionaries import Elevations, SteeringDictionary
from torchdoa.solvers import MOST_SOURCES, NETWORK_FALSE_ALARM, SBLNet
from torchdoa.storage import saved

# Each is a saved solver in this folder, and stays as it was released. The last is the default.
WEIGHTS = ("any-array-1",)

# What the arrays of the training reached: sensors, wavelengths across, and beams for each sensor.
_SENSORS, _LEAST_APERTURE, _SPARSEST = (3, 128), 0.28, 10
# The bars of the count are fitted down to 0.003, and are extrapolated from there.
_RAREST = 1e-4


def pretrained(
    array: Array,
    *,
    grid: Values | None = None,
    elevations: Elevations = None,
    false_alarm: float = NETWORK_FALSE_ALARM,
    max_sources: int | None = None,
    weights: str | None = None,
) -> SBLNet:
    """Return the trained network for an array, ready to call on data ``(..., M, L)``.

    Its weights are frozen: call ``requires_grad_()`` to train them further. An array or a setting
    that is unlike its training gives a ``ModelWarning``.

    Args:
        grid, elevations: where to search, as for ``SteeringDictionary``.
        false_alarm, max_sources: as for ``SBLNet``.
        weights: ``"any-array-1"``, for results that stay the same in later releases. None
            gives the newest.
    """
    dictionary = SteeringDictionary(array, grid, elevations=elevations)
    network = with_weights(dictionary, false_alarm, max_sources, weights)
    _warn_if_unlike_the_training(network)
    return network


def with_weights(
    dictionary: SteeringDictionary, false_alarm: float, max_sources: int | None, weights: str | None
) -> SBLNet:
    """Return the same for a dictionary, and without a warning."""
    record = _record(weights_file(weights))
    layers = record["settings"]["iterations"]
    with _Uninitialised():
        network = SBLNet(
            dictionary, iterations=layers, false_alarm=false_alarm, max_sources=max_sources
        )
    own = {name for name, _ in dictionary.named_parameters(prefix="dictionary")}
    with torch.no_grad():
        for name, values in network.named_parameters():
            if name not in own:
                values.requires_grad_(False).copy_(record["state"][name])
    # The dictionary is the caller's, and keeps its mode.
    for module in set(network.modules()) - set(dictionary.modules()):
        module.training = False
    return network.to(dictionary.grid.device)


class _Uninitialised(TorchFunctionMode):
    """Skips the random first weights, which would move the generator that all threads share."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (torch.nn.init.kaiming_uniform_, torch.nn.init.uniform_):
            return kwargs["tensor"] if "tensor" in kwargs else args[0]
        return func(*args, **kwargs)


def weights_file(name: str | None) -> Path:
    """Return the saved solver that holds these weights, or the newest."""
    chosen = WEIGHTS[-1] if name is None else one_of(name, "weights", WEIGHTS)
    return Path(__file__).with_name(f"{chosen}.pt")


@cache
def _record(path: Path) -> dict[str, Any]:
    return saved.read(path)[saved.KEY]


def _warn_if_unlike_the_training(network: SBLNet) -> None:
    array, (fewest, most) = network.dictionary.array, _SENSORS
    differences = {
        f"arrays of {fewest} to {most} sensors, not {array.sensors}": (
            not fewest <= array.sensors <= most
        ),
        f"arrays at least {_LEAST_APERTURE} wavelengths across, not {array.aperture:.2g}": (
            array.aperture < _LEAST_APERTURE
        ),
        f"up to {_SPARSEST} beams to search for each sensor, not "
        f"{network.mesh.cells / array.sensors:.0f}": network.mesh.cells > _SPARSEST * array.sensors,
        f"up to {MOST_SOURCES} sources, not {network.source_limit()}": (
            network.source_limit() > MOST_SOURCES
        ),
        f"false alarms down to {_RAREST:g}, not {network.false_alarm:g}": (
            network.false_alarm < _RAREST
        ),
    }
    if unlike := [text for text, differs in differences.items() if differs]:
        warnings.warn(
            f"the network was trained on {', and on '.join(unlike)}: check it on simulated scenes, "
            "tune it with experiment=tune, or use estimate",
            ModelWarning,
            stacklevel=callers_level(),
        )
