"""Training of unrolled solvers and other networks. The scenes of ``evaluation`` are here too.

Names load on first use, so that an evaluation does not wait for Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdoa.evaluation import (
        AnyArrayScenes,
        ChannelScenes,
        LabelledScenes,
        MonteCarlo,
        SourceScenes,
        UnlabelledScenes,
    )
    from torchdoa.training._data import SceneDataModule
    from torchdoa.training._loss import Loss
    from torchdoa.training._module import SolverModule
    from torchdoa.training._optimisers import cosine_decay, trapezoid

_HOMES = {
    "Loss": "training._loss",
    "SceneDataModule": "training._data",
    "SolverModule": "training._module",
    "cosine_decay": "training._optimisers",
    "trapezoid": "training._optimisers",
}

__all__ = [
    "AnyArrayScenes",
    "ChannelScenes",
    "LabelledScenes",
    "Loss",
    "MonteCarlo",
    "SceneDataModule",
    "SolverModule",
    "SourceScenes",
    "UnlabelledScenes",
    "cosine_decay",
    "trapezoid",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"torchdoa.{_HOMES.get(name, 'evaluation')}"), name)
