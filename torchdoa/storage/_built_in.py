"""The records of our estimators, dictionaries and arrays: the arguments that rebuild each."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, CalibratedArray, MeasuredArray
from torchdoa.dictionaries import (
    CovarianceDictionary,
    Dictionary,
    Grid,
    MatrixDictionary,
    SpatialDictionary,
)
from torchdoa.estimates import Estimator

Record = dict[str, Any]
State = dict[str, Tensor]


def arguments_of(module: Any, kind: type, describe: Callable[[nn.Module], Record]) -> Record:
    """Return what ``initialise`` needs besides the state. ``describe`` records the parts."""
    if issubclass(kind, Estimator):
        return {"settings": module.settings(kind), "dictionary": describe(module.dictionary)}
    if kind is CalibratedArray:
        return {"nominal": describe(module.nominal), "learnable": list(module.learnable)}
    if issubclass(kind, Array):
        movable = isinstance(module.positions, nn.Parameter)
        return {"wavelength": module.wavelength, "learnable": movable}
    if kind is MatrixDictionary:
        return {"settings": {"normalize": bool(module.normalize)}}
    if kind is Dictionary:
        return {"settings": {"sensors": module.sensors}, "grid": _grid(module.points)}
    settings = {"noise_power": module.noise_power} if kind is CovarianceDictionary else {}
    return {"settings": settings, "array": describe(module.array), "grid": _grid(module.points)}


def initialise(
    module: Any, kind: Any, record: Record, state: State, rebuild: Callable[[Record, State], Any]
) -> None:
    """Run the constructor of ``kind`` on a bare ``module``, which may be of a subclass."""

    def part(name: str) -> Any:
        prefix = f"{name}."
        within = {key.removeprefix(prefix): t for key, t in state.items() if key.startswith(prefix)}
        return rebuild(record[name], within)

    if issubclass(kind, Estimator):
        kind.__init__(module, part("dictionary"), **record["settings"])
    elif kind is CalibratedArray:
        parts = state.get("coupling_parts")
        kind.__init__(
            module,
            part("nominal"),
            offsets=state.get("offsets"),
            coupling=None if parts is None else torch.zeros_like(parts[0]),
            learnable=record["learnable"],
        )
    elif issubclass(kind, Array):
        # A layout or a table only serves to make the state, which is at hand.
        positions = state["positions"].detach()
        positions = nn.Parameter(positions) if record["learnable"] else positions
        Array.__init__(module, positions, record["wavelength"])
        for name in ("series", "sector") if kind is MeasuredArray else ():
            module.register_buffer(name, state[name])
    elif kind is MatrixDictionary:
        matrix = state["weight"] if "weight" in state else torch.complex(*state["parts"].double())
        kind.__init__(
            module,
            _as_kept(matrix, "weight" in state),
            state["points.angles"],
            **record["settings"],
        )
    elif issubclass(kind, SpatialDictionary):
        grid = record["grid"]
        axes = {name: grid[name] for name in ("elevations", "ranges") if name in grid}
        kind.__init__(module, part("array"), grid["angles"], **axes, **record["settings"])
        module.points = Grid(**grid)
    else:
        sensors = record["settings"]["sensors"]
        kind.__init__(module, Grid(**record["grid"]), sensors, sensors)


def _as_kept(matrix: Tensor, weight: bool) -> Tensor:
    """Return a matrix that its dictionary keeps as ``weight`` again, if it did before."""
    kept = not weight or isinstance(matrix, nn.Parameter)
    return matrix if kept else matrix.detach().requires_grad_()


def _grid(points: Grid) -> Record:
    azimuths, elevations = (None if axis is None else torch.tensor(axis) for axis in points.axes)
    ranges = getattr(points, "range_axis", None)
    return {
        "angles": azimuths,
        "elevations": elevations,
        **({} if ranges is None else {"ranges": torch.tensor(ranges)}),
        "angular": points.angular,
        # This depends on the response, which training may have changed since.
        "join_ends": points.join_ends,
        "facing": points.facing,
    }
