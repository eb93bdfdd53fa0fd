"""The released path of ``torchdoa.robust``. That room is built on this one, so it loads on use."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Doubt", "RobustML", "Summary", "causes", "remarks"]

if TYPE_CHECKING:
    from torchdoa.robust import Doubt, RobustML, Summary, causes, estimate, pooled, remarks
else:

    def __getattr__(name: str) -> object:
        if name not in (*__all__, "estimate", "pooled"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("torchdoa.robust"), name)
