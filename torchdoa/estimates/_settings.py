"""Constructors that name their own arguments, and pass their base's on."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, TypeVar, cast

Constructor = TypeVar("Constructor", bound=Callable[..., None])


def passes_on(base: type, *, but: Collection[str] = ()) -> Callable[[Constructor], Constructor]:
    """Make the ``**settings`` of a constructor stand for the keyword arguments of ``base``.

    ``help``, ``repr``, saving and the commands then see each of them by name, with its default.
    Any other name is refused, as are those in ``but``.
    """

    def decorate(constructor: Constructor) -> Constructor:
        written = inspect.signature(constructor)
        own = [p for p in written.parameters.values() if p.kind is not p.VAR_KEYWORD]
        inherited = [
            p
            for p in inspect.signature(base).parameters.values()
            if p.kind is p.KEYWORD_ONLY and p.name not in (*written.parameters, *but)
        ]
        signature = written.replace(parameters=sorted(inherited + own, key=lambda p: p.kind))

        @wraps(constructor)
        def checked(self: Any, *args: Any, **settings: Any) -> None:
            for name in settings:
                if name not in signature.parameters:
                    raise TypeError(
                        f"{constructor.__qualname__}() got an unexpected keyword argument {name!r}"
                    )
            constructor(self, *args, **settings)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        return cast(Constructor, checked)

    return decorate
