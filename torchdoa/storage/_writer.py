"""Modules as tensors and plain values.

One of our classes is stored as its arguments. Any other is stored as the name of its class and the
attributes that it adds to its nearest built-in base, so its own constructor never has to run.
"""

import inspect
import io
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchdoa.penalties import Penalty
from torchdoa.storage import _classes
from torchdoa.storage._archive import unpack
from torchdoa.storage._attributes import ACTIVATIONS, BOOKKEEPING, MEMBERS, misplaced
from torchdoa.storage._built_in import Record, State, arguments_of, is_dense
from torchdoa.storage._reader import CONTAINERS, PLAIN, Reader

_USUAL_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128, torch.int64)


class Unsavable(ValueError):
    """Something in a module cannot be written as tensors and plain values."""


class Writer:
    """Records modules. What they share stays shared, since a file keeps each object once."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, Any]] = {}

    def state(self, module: nn.Module) -> State:
        held = module.state_dict(keep_vars=True)
        copies = {name: self._copy(t) for name, t in held.items() if _holds_values(t)}
        return {name: copy for name, copy in copies.items() if copy is not None}

    def whole(self, module: Any, path: str) -> Record:
        """Return a record that stands alone."""
        if id(module) in self._seen:
            if (record := self._seen[id(module)][1]) is None:
                raise Unsavable(f"{path} refers back to a module that holds it")
            return record
        self._seen[id(module)] = module, None
        record = self._part(module, path)
        if isinstance(module, nn.Module):
            named = module.named_parameters(remove_duplicate=False)
            record |= {
                "state": self._whole_state(module, path),
                "parameters": [name for name, _ in named],
            }
        self._seen[id(module)] = module, record
        return record

    def _whole_state(self, module: nn.Module, path: str) -> State:
        state = self.state(module)
        for name, value in module.state_dict(keep_vars=True).items():
            if not _holds_values(value):
                raise Unsavable(
                    f"{path} has state that is no tensor, or is lazy and has not been called"
                )
            # Nested tensors of the strided layout have no shape, which load_state_dict asks for.
            if name not in state or (value.is_nested and value.layout is torch.strided):
                raise _odd_tensor(value, f"{path}.{name}")
        return state

    def _part(self, module: Any, path: str) -> Record:
        """Return a record that needs the state of the module that holds it."""
        kind, base = type(module), _classes.built_in_base(type(module))
        record: Record = {"kind": kind.__name__}
        if base is not None:
            record["kind"] = base.__name__
            record |= arguments_of(module, base, lambda part: self._part(part, path))
            settings = record.get("settings", {}).items()
            record["settings"] = {name: self._value(v, f"{path}.{name}") for name, v in settings}
        if kind is base:
            return record
        if base is None and kind.__module__.startswith("torchdoa.wideband"):
            raise Unsavable(f"{path} learns nothing, and is made anew from its arguments")
        if not _classes.is_storable(kind):
            raise Unsavable(f"{path} is a {kind.__name__}, which is not one of torch's layers")
        record |= {"class": _classes.name_of(kind), "built_in": base is not None}
        if not isinstance(module, nn.Module):
            return record | self._holdings(kind, vars(module) | _slots(module), [], path)
        if parametrize.is_parametrized(module):
            raise Unsavable(f"{path} has parametrizations, which remove_parametrizations folds in")
        if module._forward_hooks or module._forward_pre_hooks:  # noqa: SLF001
            raise Unsavable(f"{path} has forward hooks")
        made: nn.Module = nn.Module()
        if base is not None:
            if "schedules" in vars(module):
                record["schedules"] = tuple(module.schedules)  # type: ignore[arg-type]
            made = Reader().bare(kind, record, self._whole_state(module, path))
        held = module.__getstate__() | _slots(module)
        own = {n: v for n, v in held.items() if n not in BOOKKEEPING and _differs(v, vars(made), n)}
        members = [
            {n: v for n, v in held[group].items() if _differs(v, vars(made)[group], n)}
            for group in MEMBERS
        ]
        record |= self._holdings(kind, own, members, path)
        return record | {"transient": sorted(held["_non_persistent_buffers_set"])}

    def _holdings(self, kind: type, attributes: Record, members: list[Record], path: str) -> Record:
        groups = zip(("attributes", *MEMBERS), (attributes, *members), strict=False)
        record = {group: self._values(named, path) for group, named in groups}
        if (fault := misplaced(kind, attributes, members)) is not None:
            raise Unsavable(f"{path}.{fault}")
        return record

    def _values(self, named: dict[str, Any], path: str) -> Record:
        return {name: self._value(value, f"{path}.{name}") for name, value in named.items()}

    def _value(self, value: Any, path: str) -> Any:
        """Return plain values, lists and tuples as they are, and the rest as {type: content}."""
        kind = type(value)
        if kind in PLAIN:
            return value
        if kind in (list, tuple, torch.Size):
            return (list if kind is list else tuple)(self._value(item, path) for item in value)
        if isinstance(value, nn.Module | Penalty):
            return {"module": self.whole(value, path)}
        if _holds_values(value):
            if (copy := self._copy(value)) is None:
                raise _odd_tensor(value, path)
            return {"parameter" if isinstance(value, nn.Parameter) else "tensor": copy}
        if isinstance(value, np.ndarray | np.generic | complex):
            dtype = np.asarray(value).dtype
            if dtype.kind not in "biufc" or dtype.type in (np.longdouble, np.clongdouble):
                raise Unsavable(f"{path} is a {kind.__name__} of {dtype}")
            if not np.ma.is_masked(value):
                name = "array" if isinstance(value, np.ndarray) else "number"
                return {name: torch.from_numpy(np.array(value, dtype.newbyteorder("=")))}
        elif kind in CONTAINERS.values():
            items = list(value.items() if isinstance(value, dict) else value)
            return {kind.__name__: self._value(items, path)}
        elif kind is range:
            return {"range": (value.start, value.stop, value.step)}
        elif kind in (torch.dtype, torch.device):
            return {kind.__name__: str(value)}
        for name, function in ACTIVATIONS.items():
            if value is function:
                return {"activation": name}
        raise Unsavable(f"{path} is a {kind.__name__}")

    def _copy(self, tensor: Tensor) -> Tensor | None:
        if id(tensor) not in self._seen:
            self._seen[id(tensor)] = tensor, _storable_copy(tensor)
        return self._seen[id(tensor)][1]


def _storable_copy(tensor: Tensor) -> Tensor | None:
    """Return a copy on the CPU, or None for a tensor that no file could give back."""
    try:
        copy = tensor.detach().cpu().clone()
        # Which layouts, types and subclasses torch can store changes with its version, so try.
        if not (type(copy) is Tensor and is_dense(copy) and copy.dtype in _USUAL_TYPES):
            torch.save(copy, file := io.BytesIO())
            unpack(file, file.tell())
    except Exception:
        return None
    return copy


def _odd_tensor(tensor: Tensor, path: str) -> Unsavable:
    traits = (
        f"{tensor.dtype}, {'nested' if tensor.is_nested else tensor.layout}, on {tensor.device}"
    )
    return Unsavable(f"{path} is a {type(tensor).__name__} that no file can hold ({traits})")


def _holds_values(value: Any) -> bool:
    return isinstance(value, Tensor) and not nn.parameter.is_lazy(value)


def _slots(instance: Any) -> dict[str, Any]:
    members = inspect.getmembers_static(type(instance), inspect.ismemberdescriptor)
    return {name: getattr(instance, name) for name, _ in members if hasattr(instance, name)}


def _differs(value: Any, made: dict[str, Any], name: str) -> bool:
    """Whether a member is other than the one that the built-in base makes under this name."""
    if name not in made:
        return True
    other = made[name]
    if isinstance(value, Tensor) and isinstance(other, Tensor):
        return value.shape != other.shape
    return type(value) is not type(other) or (type(value) in PLAIN and value != other)
