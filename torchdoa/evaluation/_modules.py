"""Any module that maps data to an ``Estimate`` or to angles, used as an estimator."""

import inspect
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchdoa.estimates import Estimate
from torchdoa.penalties import Penalty

Part = TypeVar("Part", bound=nn.Module)


def estimate_with(module: nn.Module, data: Tensor, num_sources: int | None) -> Estimate:
    """Call ``module``, with the number of sources if it takes one."""
    parameter, name = _count_parameter(module), type(module).__name__
    if parameter is None:
        others = _forward_parameters(module)[1:]
        if num_sources is not None and others and others[0].default is None:
            warnings.warn(
                f"{name} is not told the number of sources: if that is its argument "
                f"{others[0].name!r}, call it num_sources",
                stacklevel=2,
            )
        output = module(data)
    elif parameter.name == "num_sources" and parameter.kind is not parameter.POSITIONAL_ONLY:
        output = module(data, num_sources=num_sources)
    else:
        output = module(data, num_sources)
    return as_estimate(output, len(data), num_sources, maker=name)


def takes_count(module: nn.Module) -> bool:
    """Whether ``estimate_with`` tells the module the number of sources."""
    return _count_parameter(module) is not None


def as_estimate(
    output: Any, size: int, num_sources: int | None = None, *, maker: str = "the network"
) -> Estimate:
    """Return what a module gave for ``size`` samples as an estimate.

    Bare angles get an empty grid. Those past ``num_sources`` are dropped, as spare guesses would
    raise the scores for nothing.
    """
    angles = output.angles if isinstance(output, Estimate) else output
    is_real = isinstance(angles, Tensor) and angles.is_floating_point()
    if not is_real or angles.ndim != 2 or len(angles) != size:
        found = f"a {type(output).__name__}"
        if isinstance(angles, Tensor):
            found = f"{angles.dtype} of shape {tuple(angles.shape)}"
        raise ValueError(
            f"{maker} must return an Estimate or real angles of shape ({size}, K), in degrees; "
            f"it returned {found}"
        )
    if isinstance(output, Estimate):
        return output
    angles = angles[:, :num_sources]
    return Estimate(
        angles=angles,
        powers=torch.full_like(angles, torch.nan),
        count=(~angles.isnan()).sum(1),
        spectrum=angles.new_empty(size, 0),
        grid=angles.new_empty(0),
    )


def part_of(module: nn.Module, kind: type[Part]) -> Part | None:
    """Return the outermost submodule of a kind, such as a network's dictionary or array."""
    return next((part for part in module.modules() if isinstance(part, kind)), None)


def fingerprint(module: nn.Module) -> Iterator[str | Tensor]:
    """Yield what decides a module's answers.

    A user's class has no release to stand for it, and its ``repr`` seldom shows its settings. So
    its file and its public attributes count too.
    """
    yield repr(module)
    yield from (value for value in module.state_dict().values() if isinstance(value, Tensor))
    parts = list(module.modules())
    penalties = [
        item for part in parts for item in vars(part).values() if isinstance(item, Penalty)
    ]
    for part in [*parts, *penalties]:
        for kind in type(part).__mro__:
            if kind.__module__.partition(".")[0] not in ("torchdoa", "torch", "builtins", "abc"):
                yield _code_of(kind)
                yield from _settings_of(part)


def _code_of(kind: type) -> str:
    try:
        return Path(inspect.getfile(kind)).read_text(errors="replace")
    except (TypeError, OSError):
        return str(uuid.uuid4())  # A class from a notebook may be anything by now.


def _settings_of(part: object) -> Iterator[str | Tensor]:
    for name, value in vars(part).items():
        if not name.startswith("_") and name != "training":
            # A list of tensors is a record of past calls, not a setting.
            if isinstance(value, list) and all(isinstance(item, Tensor) for item in value):
                continue
            yield value if isinstance(value, Tensor) else f"{name}={value!r}"


def lam_of(module: nn.Module) -> float | None:
    """Return the module's lambda, if it has one absolute value."""
    lam = getattr(module, "lam", None)
    is_one = lam.numel() == 1 if isinstance(lam, Tensor) else isinstance(lam, int | float)
    return torch.as_tensor(lam, dtype=torch.float64).item() if is_one else None


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Switch dropout and batch statistics off, and leave the module as it was."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, training in modes.items():
            part.training = training


def _forward_parameters(module: nn.Module) -> list[inspect.Parameter]:
    try:
        parameters = list(inspect.signature(module.forward).parameters.values())
    except ValueError:
        return []  # A traced module has no signature, and takes the data alone.
    children = list(module.children())
    if parameters and parameters[0].kind is parameters[0].VAR_POSITIONAL and len(children) == 1:
        return _forward_parameters(children[0])  # a wrapper, such as that of torch.compile
    return parameters


def _count_parameter(module: nn.Module) -> inspect.Parameter | None:
    """Return ``num_sources``, or else a second argument that ``forward`` cannot do without."""
    others = _forward_parameters(module)[1:]
    named = [parameter for parameter in others if parameter.name == "num_sources"]
    needed = [p for p in others[:1] if p.default is p.empty and p.kind < p.KEYWORD_ONLY]
    return next(iter(named + needed), None)
