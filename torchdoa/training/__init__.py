"""Training of unrolled solvers, and Monte Carlo evaluation.

Names load on first use, so that an evaluation does not wait for Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdoa.training._channels import ChannelScenes
    from torchdoa.training._data import SceneDataModule
    from torchdoa.training._labelled import LabelledScenes
    from torchdoa.training._loss import Loss
    from torchdoa.training._module import SolverModule
    from torchdoa.training._monte_carlo import MonteCarlo
    from torchdoa.training._sources import SourceScenes

_HOMES = {
    "ChannelScenes": "_channels",
    "LabelledScenes": "_labelled",
    "Loss": "_loss",
    "MonteCarlo": "_monte_carlo",
    "SceneDataModule": "_data",
    "SolverModule": "_module",
    "SourceScenes": "_sources",
}

__all__ = [
    "ChannelScenes",
    "LabelledScenes",
    "Loss",
    "MonteCarlo",
    "SceneDataModule",
    "SolverModule",
    "SourceScenes",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
