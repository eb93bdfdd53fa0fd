"""Modules from their records. Only what the writer writes is accepted."""

import math
from collections import OrderedDict
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdoa.checks import MAX_SENSORS
from torchdoa.io import Refusal
from torchdoa.penalties import Penalty
from torchdoa.storage import _classes
from torchdoa.storage._attributes import ACTIVATIONS, MEMBERS, is_slot, misplaced
from torchdoa.storage._built_in import PARTS, Record, State, initialise, is_dense
from torchdoa.storage._pickle import corrupt
from torchdoa.storage._watch import Allocations, no_module_runs

PLAIN = (type(None), bool, int, float, str)
CONTAINERS = {kind.__name__: kind for kind in (dict, OrderedDict, set, frozenset)}
_DTYPES = {str(value): value for value in vars(torch).values() if isinstance(value, torch.dtype)}
# Our constructors make the tensors that the stored ones replace, so a file pays for each with its
# own. They may make this many numbers more, for scratch and for what a subclass has dropped.
_FREE_NUMBERS = 2**23
# torch visits a shared module once for each path to it. A file may ask for this many visits, and
# for one more with each byte.
_FREE_VISITS = 2**15


class Reader:
    """Rebuilds what a ``Writer`` recorded, in a file of so many bytes."""

    def __init__(self, file_bytes: float = math.inf) -> None:
        self._seen: dict[int, Any] = {}
        self._used: set[int] = set()
        self._find = cache(_classes.find)
        self._numbers_left = _FREE_NUMBERS
        self._visits_left = _FREE_VISITS + file_bytes

    def module(self, record: Record) -> nn.Module:
        """Return the module of a file's outermost record."""
        trainable, evaluating = (
            names_in(record["trainable"]),
            names_in(record.get("evaluating", [])),
        )
        with no_module_runs(), Allocations(self._spend):
            module = self._whole(record)
            for name, parameter in module.named_parameters():
                parameter.requires_grad_(name in trainable)
            for name, part in module.named_modules():
                part.training = name not in evaluating
        return module

    def bare(self, kind: type, record: Record, state: State) -> Any:
        """Return an instance with what its nearest built-in base gives it, and nothing else."""
        module: Any = object.__new__(kind)
        if not record.get("built_in", True):
            if (base := _classes.built_in_base(kind)) is not None:
                raise Refusal(f"its {kind.__name__} was no {base.__name__} yet; save it again")
            if isinstance(module, nn.Module):
                nn.Module.__init__(module)
            return module
        base = _classes.built_in(record["kind"])
        if not issubclass(kind, base):
            raise Refusal(f"it holds a {base.__name__}, but {kind.__name__} is none any more")
        if "schedules" in record:
            names_in(record["schedules"])
            module.schedules = record["schedules"]
        settings = self._values(record.get("settings", {}))
        for name, value in settings.items():
            if not all(map(_is_setting, _leaves(value))):
                raise corrupt(f"the {name} of its {base.__name__} is no setting")
        initialise(module, base, record | {"settings": settings}, state, self._part)
        return module

    def _whole(self, record: Record) -> Any:
        if id(record) not in self._seen:
            held = check_state(self._once(record.get("state", {})))
            names = names_in(self._once(record.get("parameters", [])))
            state = {name: self._tensor(t, parameter=name in names) for name, t in held.items()}
            stored = sum(values.numel() for values in set(held.values()) if is_dense(values))
            spare, self._numbers_left = self._numbers_left, self._numbers_left + 2 * stored
            module = self._seen[id(record)] = self._part(record, state)
            self._numbers_left = min(spare, self._numbers_left)
            if isinstance(module, nn.Module):
                self._visit(module)
                # Not the module's own method, which a subclass may have replaced.
                nn.Module.load_state_dict(module, state, assign=True)
        return self._seen[id(record)]

    def _part(self, record: Record, state: State) -> Any:
        if "class" not in self._once(record):
            return self.bare(_classes.built_in(record["kind"]), record, state)
        kind = self._find(*(record["class"][key] for key in ("module", "name", "in_script")))
        module = self.bare(kind, record, state)
        attributes = self._values(record["attributes"])
        groups = list(MEMBERS) if isinstance(module, nn.Module) else []
        members = [self._values(record[group]) for group in groups]
        if (fault := misplaced(kind, attributes, members)) is not None:
            raise corrupt(f"{kind.__name__}.{fault}")
        _check_sizes(kind, attributes)
        held = vars(module)
        places = [held, *(held[group] for group in groups)]
        for place, named in zip(places, (attributes, *members), strict=True):
            for name, value in named.items():
                # A subclass may have put a module where its base keeps None, or the reverse.
                for other in (other for other in places if name in other):
                    if name in PARTS:
                        raise corrupt(f"{kind.__name__}.{name} is given twice")
                    if other is not place:
                        del other[name]
                if place is held and is_slot(kind, name):
                    object.__setattr__(module, name, value)
                else:
                    place[name] = value
        if groups:
            held["_non_persistent_buffers_set"] |= names_in(self._once(record["transient"]))
        if isinstance(module, nn.RNNBase):
            # It keeps weak references to its weights, which only this restores.
            nn.RNNBase.__setstate__(module, held)
        return module

    def _values(self, named: Record) -> Record:
        return {name: self._value(value) for name, value in self._once(named).items()}

    def _value(self, value: Any) -> Any:
        if type(value) in PLAIN:
            return value
        if type(value) in (list, tuple):
            return type(value)(map(self._value, self._once(value)))
        if type(value) is not dict or len(value) != 1:
            raise corrupt(f"it holds a {type(value).__name__} where td.save writes none")
        ((kind, content),) = self._once(value).items()
        match kind, content:
            case "module", dict():
                return self._whole(content)
            case "parameter" | "tensor", Tensor():
                return self._tensor(content, parameter=kind == "parameter")
            case "array", Tensor():
                return content.numpy()
            case "number", Tensor():
                return content.item()
            case "range", (int(), int(), int()):
                return range(*content)
            case "dtype", str() if content in _DTYPES:
                return _DTYPES[content]
            case "device", str():
                return torch.device("cpu")
            case "activation", str() if content in ACTIVATIONS:
                return ACTIVATIONS[content]
            case "set" | "frozenset", list():
                return CONTAINERS[kind](self._value(content))
            case "dict" | "OrderedDict", list() if all(type(pair) is tuple for pair in content):
                return CONTAINERS[kind](self._value(content))
        raise corrupt(f"it holds a {kind!s:.40} that td.save would not write")

    def _tensor(self, tensor: Tensor, *, parameter: bool = False) -> Tensor:
        if not parameter:
            return tensor
        trainable = tensor.is_floating_point() or tensor.is_complex()
        return self._seen.setdefault(id(tensor), nn.Parameter(tensor, requires_grad=trainable))

    def _once(self, container: Any) -> Any:
        """The writer shares only modules and tensors. Anything else is copied for each use."""
        if container and id(container) in self._used:
            raise corrupt(f"it uses one {type(container).__name__} in several places")
        if container:
            self._used.add(id(container))
        return container

    def _spend(self, numbers: int) -> None:
        self._numbers_left -= numbers
        if self._numbers_left < 0:
            raise corrupt(f"its settings call for {numbers:,} values that it does not hold")

    def _visit(self, module: nn.Module) -> None:
        waiting = [module]
        while waiting:
            self._visits_left -= 1
            if self._visits_left < 0:
                raise corrupt("it repeats its modules far more often than its size allows")
            waiting += [
                part for part in vars(waiting.pop())["_modules"].values() if part is not None
            ]


def check_state(state: Any) -> State:
    if type(state) is not dict or not all(
        isinstance(name, str) and isinstance(values, Tensor) for name, values in state.items()
    ):
        raise corrupt("its state is not made of named tensors")
    return state


def names_in(names: Any) -> set[str]:
    if type(names) not in (list, tuple) or not all(isinstance(name, str) for name in names):
        raise corrupt("a list of names holds something else")
    return set(names)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple | set | frozenset):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield value


def _is_setting(value: Any) -> bool:
    """Constructors iterate over some settings, and a range or an empty tensor is long for free."""
    if isinstance(value, Tensor):
        return is_dense(value) and value.numel() > 0
    if isinstance(value, np.ndarray):
        return value.size > 0
    return isinstance(value, Penalty) or not (callable(value) or isinstance(value, range))


def _check_sizes(kind: type, attributes: Record) -> None:
    """Refuse attributes that our classes or torch's would expand as they load."""
    if issubclass(kind, nn.RNNBase):
        # Otherwise torch takes it for an old layer, and names the weights of ``num_layers`` anew.
        names_in(attributes["_all_weights"][0][:1] or None)
        names_in(attributes["_flat_weights_names"])
    if kind.__module__.startswith("torchdoa."):
        ranges = (leaf for leaf in _leaves(attributes) if isinstance(leaf, range))
        if any(steps[MAX_SENSORS:] for steps in ranges):
            raise corrupt(f"its {kind.__name__} holds a range that td.save would not write")
