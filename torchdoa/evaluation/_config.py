"""From plain configuration values to objects."""

import difflib
import inspect
import logging
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, TypeVar

from hydra.utils import get_object

Made = TypeVar("Made")


def construct(node: Any, where: str) -> Any:
    """Return ``node`` with each mapping that has a ``_target_`` replaced by what that builds.

    Unlike Hydra's ``instantiate``, this names a mistyped key and lets a ValueError through.
    """
    if isinstance(node, list):
        return [construct(item, where) for item in node]
    if not isinstance(node, Mapping):
        return node
    values = dict(node)
    target = find(values.pop("_target_"), where) if "_target_" in values else None
    # Our studies build their solvers themselves, on the array of each point's scenes.
    ours = getattr(target, "__module__", "").startswith("torchdoa.evaluation.")
    for key in values:
        if not (ours and key == "solvers"):
            values[key] = construct(values[key], f"{where}.{key}")
    return values if target is None else call(target, where, **values)


def factory(node: Mapping[str, Any], where: str) -> Callable[..., Any]:
    """Return the ``_target_`` of ``node`` with its other keys bound, to be called later."""
    values = dict(node)
    target = find(values.pop("_target_", None), where)
    _check_names(target, where, 1, values)
    return partial(target, **construct(values, where))


def find(name: Any, where: str) -> Callable[..., Any]:
    """Import and return the class or function that a ``_target_`` names."""
    # Hydra would log the error as well as raise it.
    logger = logging.getLogger("hydra.utils")
    disabled, logger.disabled = logger.disabled, True
    try:
        target = get_object(str(name))
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise ValueError(f"{where}._target_ names nothing: {name!r} ({cause})") from error
    finally:
        logger.disabled = disabled
    if not callable(target):
        raise ValueError(f"{where}._target_ must name a class or a function, not {name!r}")
    return target


def call(target: Callable[..., Made], where: str, /, *args: Any, **values: Any) -> Made:
    """Call ``target`` with the keys of the section ``where``."""
    _check_names(target, where, len(args), values)
    try:
        inspect.signature(target).bind(*args, **values)
    except TypeError as error:
        raise ValueError(f"{where} is incomplete: {error}") from None
    return target(*args, **values)


def _check_names(target: Callable[..., Any], where: str, skip: int, keys: Collection[str]) -> None:
    parameters = list(inspect.signature(target).parameters.values())[skip:]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        check_keys(keys, [parameter.name for parameter in parameters], where)


def check_keys(keys: Collection[str], known: Collection[str], where: str) -> None:
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, n=1)
            remedy = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(known)}"
            raise ValueError(f"{where} has no key {key!r}: {remedy}")
