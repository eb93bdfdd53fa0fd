"""From plain configuration values to objects."""

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from hydra.utils import get_object

Made = TypeVar("Made")


def construct(node: Any, where: str) -> Any:
    """Return ``node`` with each mapping that has a ``_target_`` replaced by what that builds.

    Unlike Hydra's ``instantiate``, this names a mistyped key and lets a ValueError through.
    """
    if not isinstance(node, Mapping):
        return node
    values = {key: construct(value, f"{where}.{key}") for key, value in node.items()}
    if "_target_" not in values:
        return values
    try:
        target = get_object(values.pop("_target_"))
    except ImportError:
        raise ValueError(f"{where}._target_ names nothing: {node['_target_']!r}") from None
    return call(target, where, **values)


def call(target: Callable[..., Made], where: str, /, *args: Any, **values: Any) -> Made:
    """Call ``target`` with the keys of the section ``where``."""
    parameters = list(inspect.signature(target).parameters.values())[len(args) :]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        check_keys(values, [parameter.name for parameter in parameters], where)
    try:
        inspect.signature(target).bind(*args, **values)
    except TypeError as error:
        raise ValueError(f"{where} is incomplete: {error}") from None
    return target(*args, **values)


def check_keys(keys: Collection[str], known: Collection[str], where: str) -> None:
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, n=1)
            remedy = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(known)}"
            raise ValueError(f"{where} has no key {key!r}: {remedy}")
