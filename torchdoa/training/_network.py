"""The module that a run trains, from the solver group of its configuration."""

import copy
import inspect
from collections.abc import Collection
from typing import Any

import torch
from omegaconf import OmegaConf
from torch import nn

from torchdoa.arrays import CalibratedArray
from torchdoa.evaluation import ArrayScenes, Scenes, build, evaluating, target_of
from torchdoa.storage import saved
from torchdoa.trained import WEIGHTS, weights_file
from torchdoa.training._configs import CONFIGS, Config, Stated
from torchdoa.training._idle import Idle
from torchdoa.training._optimisers import geometry_prefixes
from torchdoa.unrolling import Solver


def network(config: Config, scenes: Scenes, stated: Stated) -> nn.Module:
    """Return the module to train."""
    spec, array = _own_keys(config["solver"], stated.of_solver), None
    if config["calibrate"]:
        if not isinstance(scenes, ArrayScenes):
            raise ValueError("a channel has no array to calibrate: set calibrate=false")
        array = CalibratedArray(scenes.array, learnable=config["calibrate"])
        spec["array"] = "learned"
    solver = build(spec, scenes, array, seed=config["seed"])
    if array is not None and array not in solver.modules():
        raise ValueError(
            f"{type(solver).__name__} holds no array to calibrate: give it an argument named "
            "array or dictionary and keep that, or set calibrate=false"
        )
    if spec.get("kind") == "estimate":
        raise ValueError("estimate cannot be trained: choose a solver")
    _materialise(solver, scenes, config["seed"])
    # Moving the solver to a device must leave the simulator's array where it is.
    solver = copy.deepcopy(solver)
    if config.get("initial_weights") is not None:
        _start_from(str(config["initial_weights"]), solver)
    return solver


def left_out(config: Config, stated: Stated) -> list[Idle]:
    """Return the keys that the module was not given. Each has the default solver's value."""
    spec = _own_keys(config["solver"], stated.of_solver)
    cause = f"{target_of(spec).__name__} has no such argument"
    keys = [key for key in config["solver"] if key not in spec]
    return [Idle(f"solver.{key}", cause, misleads=False) for key in keys]


def _own_keys(spec: Config, stated: Collection[str] = ()) -> Config:
    """Leave out what was only inherited from the default solver, where the class does not need it.

    Those values are meant for our solvers and their subclasses. Any other class keeps its defaults.
    """
    target = target_of(spec)
    parameters = inspect.signature(target).parameters
    taken = {name for name, p in parameters.items() if name in stated or p.default is p.empty}
    if isinstance(target, type) and issubclass(target, Solver):
        taken |= {
            *parameters,
            *(inspect.signature(Solver).parameters if _passes_on(target) else ()),
        }
    elif "_target_" not in spec:
        taken |= set(parameters)
    taken.add("_target_" if "_target_" in spec else "kind")
    files: Any = [OmegaConf.load(CONFIGS / name) for name in ("train.yaml", "solver/fista.yaml")]
    inherited = [*files[0].solver.items(), *files[1].items()]
    return {
        key: value for key, value in spec.items() if key in taken or (key, value) not in inherited
    }


def _materialise(solver: nn.Module, scenes: Scenes, seed: int) -> None:
    """Give lazy layers their shapes and weights."""
    if any(map(nn.parameter.is_lazy, [*solver.parameters(), *solver.buffers()])):
        _, batch = next(scenes.training_batch(0, 2, seed).by_count())
        with torch.random.fork_rng(devices=[]), torch.no_grad(), evaluating(solver):
            torch.default_generator.manual_seed(seed)
            scenes.solve(solver, batch)


def _passes_on(target: type) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(target).parameters.values())


def _start_from(path: str, solver: nn.Module) -> None:
    """Copy a saved solver's weights, and its calibration if both have one."""
    is_shipped = path in ("pretrained", *WEIGHTS)
    file = weights_file(path if path in WEIGHTS else None) if is_shipped else path
    theirs, ours = saved.read(file)[saved.KEY]["state"], solver.state_dict()
    geometry = geometry_prefixes(solver)

    def layout(state: Config) -> Config:
        return {key: values.shape for key, values in state.items() if not key.startswith(geometry)}

    # Where the sensors and the grid lie is for the configuration to say.
    wanted = {*layout(ours), *dict(solver.named_parameters())} & set(theirs)
    if layout(theirs) != layout(ours) or any(theirs[k].shape != ours[k].shape for k in wanted):
        raise ValueError(f"{path} holds another network: repeat the solver and array of its run")
    solver.load_state_dict({key: theirs[key] for key in wanted}, strict=False)
