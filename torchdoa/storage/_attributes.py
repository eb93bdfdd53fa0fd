"""The names under which a file may set something. The writer and the reader both keep to this."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from torchdoa.storage._classes import built_in_base, is_ours_or_torchs

# The only functions that a file can name, so that none can make a module call anything else.
ACTIVATIONS = {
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
MEMBERS: dict[str, type] = {"_parameters": Tensor, "_buffers": Tensor, "_modules": nn.Module}
BOOKKEEPING = frozenset(vars(nn.Module()))
# A module's other public methods may be hidden by plain data, as in ``self.type = "wide"``.
_MACHINERY = BOOKKEEPING | {
    *(name for name in dir(nn.Module) if name.startswith(("_", "named_"))),
    "forward",
    "state_dict",
    "load_state_dict",
} - {"_version", "__doc__", "__module__"}


def misplaced(kind: type, attributes: dict[str, Any], members: list[dict[str, Any]]) -> str | None:
    """Return what no instance of ``kind`` may hold among these, as "name does so", or None.

    ``members`` has a dictionary for each of ``MEMBERS``, if ``kind`` is a module.
    """
    taken = set()
    for named in (attributes, *members):
        for name, value in named.items():
            if not isinstance(name, str) or name in taken:
                return f"{name} is no name, or names two things"
            taken.add(name)
            # copy and torch look for such names on the instance, and call what they find.
            if name.startswith("__") and callable(value):
                return f"{name} would be called as a special method"
    for (group, expected), named in zip(MEMBERS.items(), members, strict=False):
        for name, value in named.items():
            if "." in name or not isinstance(value, expected | None):
                return f"{name} does not belong among the {group[1:]}"
    for name, value in attributes.items():
        if members and name in _MACHINERY:
            return f"{name} replaces a part of nn.Module"
        if _hides_code(kind, name, value):
            return f"{name} hides a method, a property or a constant of its class"
    return None


def is_slot(kind: type, name: str) -> bool:
    return inspect.ismemberdescriptor(inspect.getattr_static(kind, name, None))


def _hides_code(kind: type, name: str, value: Any) -> bool:
    owners = [base for base in kind.__mro__ if name in vars(base)]
    if not owners or is_slot(kind, name):
        return False
    hidden = vars(owners[0])[name]
    if any(base is object or is_ours_or_torchs(base.__module__) for base in owners):
        return callable(value) or inspect.isdatadescriptor(hidden)
    # A user's class may give a default activation, or keep what a property has computed.
    function = hidden.__func__ if isinstance(hidden, staticmethod | classmethod) else hidden
    # Our constructors may reach any method of a subclass of ours, but none of another module.
    stand_ins = (function,) if built_in_base(kind) else (function, value)
    is_activation = any(known is one for known in ACTIVATIONS.values() for one in stand_ins)
    return callable(value) and inspect.isfunction(function) and not is_activation
