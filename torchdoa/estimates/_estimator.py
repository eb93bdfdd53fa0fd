"""The call that solvers and baselines share."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array
from torchdoa.checks import integer
from torchdoa.dictionaries import Data, Dictionary, Samples, SteeringDictionary
from torchdoa.estimates.estimate import Estimate, join
from torchdoa.modules import RealModule, refuse_tracing

Model = Array | Dictionary

# A batch is solved in chunks whose X has about this many real numbers, on a CPU.
_CHUNK = 2**22


class Estimator(RealModule):
    """Checks the data, estimates it chunk by chunk, and restores its batch axes.

    A subclass implements ``estimate``. Ours keep each constructor argument as an attribute of the
    same name, from which ``repr`` and ``save`` read them.
    """

    # The dictionaries that the method can use. An array becomes the first.
    dictionary_types: ClassVar[tuple[type[Dictionary], ...]] = (SteeringDictionary, Dictionary)

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.dictionary: Dictionary = self.check_model(model)

    def check_model(self, model: Model) -> Dictionary:
        if isinstance(model, Array):
            usual: Callable[[Array], Dictionary] = self.dictionary_types[0]
            model = usual(model)
        if not isinstance(model, self.dictionary_types):
            kinds = " or ".join(kind.__name__ for kind in self.dictionary_types)
            raise ValueError(
                f"{type(self).__name__} needs an array or a {kinds}, not a {type(model).__name__}"
            )
        return model

    def forward(self, data: Data, num_sources: int | None = None) -> Estimate:
        """Estimate the sources in snapshots ``(..., M, L)`` or ``(M,)``, or in a ``Covariance``."""
        samples, shape = self.dictionary.check(data)
        num_sources = self.check_count(num_sources)
        with full_precision(samples):
            chunks = samples.split(self.chunk_size(samples))
            return join([self.estimate(chunk, num_sources) for chunk in chunks], shape)

    def estimate(self, samples: Samples, num_sources: int | None) -> Estimate:
        """Return the estimate of a flat batch, which may be empty."""
        raise NotImplementedError

    def source_limit(self) -> int:
        return self.dictionary.max_sources

    def check_count(self, num_sources: int | None) -> int | None:
        if num_sources is None:
            refuse_tracing("a count that depends on the data")
            return None
        if integer(num_sources, "num_sources") > self.source_limit():
            raise ValueError(
                f"num_sources is {num_sources}, but {type(self).__name__} can identify at most "
                f"{self.source_limit()} sources with this model: ask for fewer, or use more sensors"
            )
        return int(num_sources)

    def chunk_size(self, samples: Samples) -> int:
        _, sensors, snapshots = samples.values.shape
        budget = _CHUNK if samples.values.is_cpu else 16 * _CHUNK
        return max(1, budget // (2 * min(sensors, snapshots) * len(self.dictionary.grid)))

    def settings(self, kind: type | None = None) -> dict[str, Any]:
        """Return the arguments after the model that rebuild this, or its base class ``kind``."""
        parameters = list(inspect.signature(kind or type(self)).parameters.values())[1:]
        names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    def extra_repr(self) -> str:
        shown = {n: v for n, v in self.settings().items() if not isinstance(v, nn.Module)}
        return ", ".join(
            f"{name}={value.item() if isinstance(value, Tensor) and not value.ndim else value!r}"
            for name, value in shown.items()
        )


def full_precision(samples: Samples) -> AbstractContextManager[Any]:
    """Switch autocast off: nearly parallel atoms cannot be told apart in half precision."""
    device = samples.values.device.type
    if device == "meta" or not torch.is_autocast_enabled(device):
        return nullcontext()
    return torch.autocast(device, enabled=False)
