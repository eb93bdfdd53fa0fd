"""Whole estimators in one versioned file of tensors and plain values."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchdoa
from torchdoa.arrays import Array, CalibratedArray, MeasuredArray
from torchdoa.dictionaries import CovarianceDictionary, Dictionary, Grid, MatrixDictionary
from torchdoa.estimates import Estimator
from torchdoa.io._atomic import atomic_path
from torchdoa.io._guards import MAX_LOADED_BYTES, PathLike, Refusal, check_size, file_size, reading

# Saved solvers and training checkpoints both keep their estimator under this key.
KEY = "torchdoa"
VERSION = 1

Record = dict[str, Any]


def save(solver: Estimator, path: PathLike) -> None:
    """Write a solver or baseline with its dictionary, array and learned values.

    The file loads with ``torch.load(path, weights_only=True)``, and appears whole or not at all.
    """
    write({KEY: describe(solver)}, path)


def load(path: PathLike) -> Estimator:
    """Return the estimator in a file from ``save``, or in a training checkpoint, on the CPU.

    No code in the file is run. Parameters require gradients if they did when they were saved.
    """
    record = read(path)[KEY]
    with reading(path), warnings.catch_warnings():
        # The stand-in grid of a tilted array is ambiguous, and the real one has had its warning.
        warnings.filterwarnings("ignore", "the array is ambiguous")
        return _rebuild(record)


def write(content: Record, path: PathLike) -> None:
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save(content, file)


def read(path: PathLike) -> Record:
    """Return the content of a file of ours, of a version that we know."""
    with reading(path):
        size = file_size(Path(path))
        check_size(size, MAX_LOADED_BYTES, "it", "check that it is a saved solver")
        with zipfile.ZipFile(path) as archive:
            # torch stores its entries uncompressed, and does not verify their checksums.
            if sum(entry.file_size for entry in archive.infolist()) > size:
                raise _foreign()
            if archive.testzip() is not None:
                raise Refusal("it is corrupt (a checksum fails); copy or save it again")
        try:
            with open(path, "rb") as file:
                content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise _foreign() from error
        if not isinstance(content, dict) or not isinstance(content.get(KEY), dict):
            raise _foreign()
        if content[KEY]["version"] > VERSION:
            raise Refusal(
                f"it has format version {content[KEY]['version']}, newer than version {VERSION} "
                "that this torchdoa reads; upgrade torchdoa"
            )
    return content


def describe(solver: Estimator) -> Record:
    """Return all that rebuilds ``solver``, as tensors and plain values."""
    if not isinstance(solver, Estimator):
        raise ValueError(
            f"save takes a solver or baseline and then a path, not a {type(solver).__name__}"
        )
    state = {name: values.cpu().clone() for name, values in solver.state_dict().items()}
    for name, values in state.items():
        if not values.isfinite().all():
            raise ValueError(f"{name} is not finite: if training diverged, lower the learning rate")
    return {
        "version": VERSION,
        "kind": _kind(solver),
        "settings": solver.settings(),
        "dictionary": _describe_dictionary(solver.dictionary),
        "state": state,
        "trainable": [name for name, values in solver.named_parameters() if values.requires_grad],
    }


def _kind(module: nn.Module) -> str:
    name = type(module).__name__
    if getattr(torchdoa, name, None) is not type(module):
        raise ValueError(
            f"{name} is not one of torchdoa's classes, so load could not rebuild it: "
            "save its state_dict() instead"
        )
    return name


def _describe_dictionary(dictionary: Dictionary) -> Record:
    if isinstance(dictionary, MatrixDictionary):
        return {"kind": _kind(dictionary), "settings": {"normalize": bool(dictionary.normalize)}}
    points, settings = dictionary.points, {}
    if isinstance(dictionary, CovarianceDictionary):
        settings["noise_power"] = dictionary.noise_power
    azimuths, elevations = (None if axis is None else torch.tensor(axis) for axis in points.axes)
    return {
        "kind": _kind(dictionary),
        "settings": settings,
        "array": _describe_array(dictionary.get_submodule("array")),
        "grid": {
            "angles": azimuths,
            "elevations": elevations,
            # This depends on the response, which training may have changed since.
            "join_ends": points.join_ends,
            "facing": points.facing,
        },
    }


def _describe_array(array: Any) -> Record:
    if isinstance(array, CalibratedArray):
        nominal = _describe_array(array.nominal)
        return {"kind": _kind(array), "nominal": nominal, "learnable": list(array.learnable)}
    movable = isinstance(array.positions, nn.Parameter)
    return {"kind": _kind(array), "wavelength": array.wavelength, "learnable": movable}


def _rebuild(record: Record) -> Estimator:
    state = record["state"]
    for name, values in state.items():
        if values.nbytes > values.untyped_storage().nbytes() or not values.isfinite().all():
            raise Refusal(f"it is corrupt: {name} does not hold finite values; save it again")
    dictionary = _rebuild_dictionary(record["dictionary"], _within(state, "dictionary"))
    solver = _named(record["kind"], Estimator)(dictionary, **record["settings"])
    solver.load_state_dict(state, assign=True)
    for name, parameter in solver.named_parameters():
        parameter.requires_grad_(name in record["trainable"])
    return solver


def _rebuild_dictionary(record: Record, state: dict[str, Tensor]) -> Dictionary:
    kind = _named(record["kind"], Dictionary)
    if kind is MatrixDictionary:
        matrix = torch.complex(*state["parts"].double())
        return MatrixDictionary(matrix, state["points.angles"], **record["settings"])
    array, grid = _rebuild_array(record["array"], _within(state, "array")), record["grid"]
    dictionary = kind(array, grid["angles"], elevations=grid["elevations"], **record["settings"])
    dictionary.points = Grid(**grid)
    return dictionary


def _rebuild_array(record: Record, state: dict[str, Tensor]) -> Array:
    kind = _named(record["kind"], Array)
    if kind is CalibratedArray:
        parts = state.get("coupling_parts")
        return CalibratedArray(
            _rebuild_array(record["nominal"], _within(state, "nominal")),
            offsets=state.get("offsets"),
            coupling=None if parts is None else torch.zeros_like(parts[0]),
            learnable=record["learnable"],
        )
    # A layout or a table only serves to make the state, which is at hand.
    array, positions = kind.__new__(kind), state["positions"]
    positions = nn.Parameter(positions) if record["learnable"] else positions
    Array.__init__(array, positions, record["wavelength"])
    if kind is MeasuredArray:
        for name in ("series", "sector"):
            array.register_buffer(name, state[name])
    return array


def _named(name: str, base: type) -> Any:
    kind = getattr(torchdoa, name) if name in torchdoa.__all__ else None
    if not isinstance(kind, type) or not issubclass(kind, base):
        raise Refusal(f"it holds a {name!r}, which this torchdoa does not know; upgrade torchdoa")
    return kind


def _within(state: dict[str, Tensor], module: str) -> dict[str, Tensor]:
    prefix = f"{module}."
    return {name.removeprefix(prefix): t for name, t in state.items() if name.startswith(prefix)}


def _foreign() -> Refusal:
    return Refusal("it is not a torchdoa solver; name a file from td.save or from a training run")
