"""Modules as tensors and plain values, and back.

One of our classes is stored as its arguments. Any other is stored as the name of its class and the
attributes that it adds to its nearest built-in base, so its own constructor never has to run.
"""

import inspect
from collections import OrderedDict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchdoa.io import Refusal
from torchdoa.penalties import Penalty
from torchdoa.storage import _classes
from torchdoa.storage._built_in import Record, State, arguments_of, initialise

# The only functions that a file can name, so that none can make a module call anything else.
_ACTIVATIONS = {
    f"{home.__name__}.{name}": getattr(home, name)
    for home in (torch, nn.functional)
    for name in (
        "relu",
        "gelu",
        "silu",
        "elu",
        "leaky_relu",
        "softplus",
        "tanh",
        "sigmoid",
        "softmax",
    )
    if hasattr(home, name)
}
_DTYPES = {str(value): value for value in vars(torch).values() if isinstance(value, torch.dtype)}
_CONTAINERS = {kind.__name__: kind for kind in (dict, OrderedDict, set, frozenset)}
_PLAIN = (type(None), bool, int, float, str)
_MEMBERS = ("_parameters", "_buffers", "_modules")
_BOOKKEEPING = frozenset(vars(nn.Module()))


class Unsavable(ValueError):
    """Something in a module cannot be written as tensors and plain values."""


class Writer:
    """Records modules. What they share stays shared, since a file keeps each object once."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, Any]] = {}

    def state(self, module: nn.Module) -> State:
        held = module.state_dict(keep_vars=True)
        return {name: self._copy(t) for name, t in held.items() if _holds_values(t)}

    def whole(self, module: Any, path: str) -> Record:
        """Return a record that stands alone."""
        if id(module) in self._seen:
            if (record := self._seen[id(module)][1]) is None:
                raise Unsavable(f"{path} refers back to a module that holds it")
            return record
        self._seen[id(module)] = module, None
        record = self._part(module, path)
        if isinstance(module, nn.Module):
            if len(state := self.state(module)) < len(module.state_dict()):
                raise Unsavable(
                    f"{path} has state that is no tensor, or is lazy and has not been called"
                )
            named = module.named_parameters(remove_duplicate=False)
            record |= {"state": state, "parameters": [name for name, _ in named]}
        self._seen[id(module)] = module, record
        return record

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
        record |= {"class": _classes.name_of(kind), "built_in": base is not None}
        if not isinstance(module, nn.Module):
            return record | {"attributes": self._values(vars(module) | _slots(module), path)}
        if parametrize.is_parametrized(module):
            raise Unsavable(f"{path} has parametrizations, which remove_parametrizations folds in")
        if module._forward_hooks or module._forward_pre_hooks:  # noqa: SLF001
            raise Unsavable(f"{path} has forward hooks")
        made: nn.Module = nn.Module()
        if base is not None:
            if "schedules" in vars(module):
                record["schedules"] = tuple(module.schedules)  # type: ignore[arg-type]
            made = Reader().bare(kind, record, self.state(module))
        held = module.__getstate__() | _slots(module)
        own = {
            n: v for n, v in held.items() if n not in _BOOKKEEPING and _differs(v, vars(made), n)
        }
        record["attributes"] = self._values(own, path)
        for group in _MEMBERS:
            own = {n: v for n, v in held[group].items() if _differs(v, vars(made)[group], n)}
            record[group] = self._values(own, path)
        return record | {"transient": sorted(held["_non_persistent_buffers_set"])}

    def _values(self, named: dict[str, Any], path: str) -> Record:
        return {name: self._value(value, f"{path}.{name}") for name, value in named.items()}

    def _value(self, value: Any, path: str) -> Any:
        """Return plain values, lists and tuples as they are, and the rest as {type: content}."""
        kind = type(value)
        if kind in _PLAIN:
            return value
        if kind in (list, tuple, torch.Size):
            return (list if kind is list else tuple)(self._value(item, path) for item in value)
        if isinstance(value, nn.Module | Penalty):
            return {"module": self.whole(value, path)}
        if _holds_values(value):
            return {"parameter" if isinstance(value, nn.Parameter) else "tensor": self._copy(value)}
        if isinstance(value, np.ndarray | np.generic | complex):
            if (numbers := np.array(value)).dtype.kind in "biufc":
                name = "array" if isinstance(value, np.ndarray) else "number"
                return {name: torch.from_numpy(numbers)}
        elif kind in _CONTAINERS.values():
            items = list(value.items() if isinstance(value, dict) else value)
            return {kind.__name__: self._value(items, path)}
        elif kind is range:
            return {"range": (value.start, value.stop, value.step)}
        elif kind in (torch.dtype, torch.device):
            return {kind.__name__: str(value)}
        for name, function in _ACTIVATIONS.items():
            if value is function:
                return {"activation": name}
        raise Unsavable(f"{path} is a {kind.__name__}")

    def _copy(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._seen:
            self._seen[id(tensor)] = tensor, tensor.detach().cpu().clone()
        return self._seen[id(tensor)][1]


class Reader:
    """Rebuilds what a ``Writer`` recorded."""

    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}

    def whole(self, record: Record) -> Any:
        if id(record) not in self._seen:
            held, names = record.get("state", {}), record.get("parameters", ())
            state = {name: self._tensor(t, parameter=name in names) for name, t in held.items()}
            module = self._seen[id(record)] = self._part(record, state)
            if isinstance(module, nn.Module):
                # Not the module's own method, which a subclass may have replaced.
                nn.Module.load_state_dict(module, state, assign=True)
        return self._seen[id(record)]

    def bare(self, kind: type, record: Record, state: State) -> Any:
        """Return an instance with what its nearest built-in base gives it, and nothing else."""
        module: Any = object.__new__(kind)
        if record.get("built_in", True):
            base = _classes.built_in(record["kind"])
            if not issubclass(kind, base):
                raise Refusal(f"it holds a {base.__name__}, but {kind.__name__} is none any more")
            if "schedules" in record:
                module.schedules = record["schedules"]
            settings = self._values(record.get("settings", {}))
            initialise(module, base, record | {"settings": settings}, state, self._part)
        elif isinstance(module, nn.Module):
            nn.Module.__init__(module)
        return module

    def _part(self, record: Record, state: State) -> Any:
        if "class" not in record:
            return self.bare(_classes.built_in(record["kind"]), record, state)
        module = self.bare(_classes.find(record["class"]), record, state)
        held = vars(module)
        for name, value in self._values(record["attributes"]).items():
            if inspect.ismemberdescriptor(getattr(type(module), name, None)):
                object.__setattr__(module, name, value)
            else:
                held[name] = value
        if isinstance(module, nn.Module):
            for group in _MEMBERS:
                held[group].update(self._values(record[group]))
            held["_non_persistent_buffers_set"].update(record["transient"])
            if isinstance(module, nn.RNNBase):
                # It keeps weak references to its weights, which only this restores.
                nn.RNNBase.__setstate__(module, held)
        return module

    def _values(self, named: Record) -> Record:
        return {name: self._value(value) for name, value in named.items()}

    def _value(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(self._value, value))
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        match kind:
            case "module":
                return self.whole(content)
            case "parameter" | "tensor":
                return self._tensor(content, parameter=kind == "parameter")
            case "array":
                return self._tensor(content).numpy()
            case "number":
                return content.item()
            case "range":
                return range(*content)
            case "dtype":
                return _DTYPES[content]
            case "device":
                return torch.device("cpu")
            case "activation":
                return _ACTIVATIONS[content]
        return _CONTAINERS[kind](self._value(content))

    def _tensor(self, tensor: Tensor, *, parameter: bool = False) -> Tensor:
        if tensor.nbytes > tensor.untyped_storage().nbytes():
            raise Refusal("it is corrupt: a tensor is larger than its storage; save it again")
        if not parameter:
            return tensor
        trainable = tensor.is_floating_point() or tensor.is_complex()
        return self._seen.setdefault(id(tensor), nn.Parameter(tensor, requires_grad=trainable))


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
    return type(value) is not type(other) or (type(value) in _PLAIN and value != other)
