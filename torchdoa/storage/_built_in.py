"""The records of our estimators, dictionaries and arrays: the arguments that rebuild each."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, CalibratedArray, MeasuredArray, unit_vectors
from torchdoa.checks import MAX_DICTIONARY_ENTRIES, MAX_GRID_POINTS, integer
from torchdoa.dictionaries import (
    CovarianceDictionary,
    Dictionary,
    Grid,
    MatrixDictionary,
    SpatialDictionary,
)
from torchdoa.estimates import Estimator
from torchdoa.storage._pickle import corrupt

Record = dict[str, Any]
State = dict[str, Tensor]

# What the constructors check and size their work by, so a record may not replace it afterwards.
PARTS = ("dictionary", "array", "nominal", "points", "positions")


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
    # A sparse or an empty tensor can have any shape, and ours are neither.
    state = {name: values for name, values in state.items() if is_dense(values) and values.numel()}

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
        if kind is MeasuredArray:
            if state["series"].shape[:-1] != (2, len(positions)) or state["sector"].shape != (2,):
                raise corrupt("the responses of its array do not fit the positions")
            for name in ("series", "sector"):
                module.register_buffer(name, state[name])
    elif kind is MatrixDictionary:
        matrix = state["weight"] if "weight" in state else _joined(state["parts"])
        kind.__init__(
            module,
            _as_kept(matrix, "weight" in state),
            state["points.angles"],
            **record["settings"],
        )
    elif issubclass(kind, SpatialDictionary):
        array, points = part("array"), _stored_grid(record["grid"], state)
        rows = len(state["array.positions"]) ** (2 if kind is CovarianceDictionary else 1)
        integer(rows * len(points), "dictionary rows x grid points", most=MAX_DICTIONARY_ENTRIES)
        # One point stands in, since the constructor would search the grid for ambiguities again.
        kind.__init__(module, array, [0.0], elevations=None, ranges=None, **record["settings"])
        module.points = points
    else:
        sensors = record["settings"]["sensors"]
        kind.__init__(module, _stored_grid(record["grid"], state), sensors, sensors)


def is_dense(tensor: Tensor) -> bool:
    return tensor.layout is torch.strided and not tensor.is_nested


def _joined(parts: Tensor) -> Tensor:
    return torch.complex(parts[0].double(), parts[1].double())


def _is_axis(axis: Tensor) -> bool:
    flat = is_dense(axis) and axis.ndim == 1
    return flat and axis.dtype == torch.float64 and not axis.isnan().any()


def _stored_grid(record: Record, state: State) -> Grid:
    """Return the grid of these axes, if the file holds as many points as they make."""
    angles, elevations, ranges = map(record.get, ("angles", "elevations", "ranges"))
    axes = [axis for axis in (angles, elevations, ranges) if axis is not None]
    if not all(map(_is_axis, axes)):
        raise corrupt("an axis of its grid is no sequence of numbers")
    size = integer(math.prod(map(len, axes)), "the grid's size", most=MAX_GRID_POINTS)
    if record.get("facing") is not None:
        x, y, z = map(float, record["facing"])
        vectors = unit_vectors(*torch.cartesian_prod(*axes[:2]).T).numpy()
        # The zenith is above every plane, so each azimuth keeps a point.
        above = max(int((vectors @ [x, y, z] >= -1e-9).sum()), len(axes[0]))
        size = size // len(vectors) * above
    if (stored := state["points.angles"].numel()) != size:
        raise corrupt(f"its grid has {size:,} points, but it holds {stored:,}")
    return Grid(**record)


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
