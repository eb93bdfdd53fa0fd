"""Estimators named in a configuration, and their scores on a batch."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchdoa
from torchdoa.arrays import Array
from torchdoa.checks import one_of
from torchdoa.dictionaries import CovarianceDictionary, SteeringDictionary
from torchdoa.estimates import Estimate, Estimator
from torchdoa.training._channels import ChannelScenes
from torchdoa.training._config import call
from torchdoa.training._display import BOUND
from torchdoa.training._results import METRICS, Row, summarise
from torchdoa.training._scenes import ArrayScenes, Batch, Scenes

# A class name, the path of a saved solver, {"kind": class name, **arguments}, or an estimator.
Spec = str | Path | Mapping[str, Any] | nn.Module

_DICTIONARIES = {"steering": SteeringDictionary, "covariance": CovarianceDictionary}


class Recommended(nn.Module):
    """``torchdoa.estimate`` on one array, called as a solver is."""

    def __init__(self, array: Array, options: dict[str, Any]) -> None:
        super().__init__()
        self.array, self.options = array, options

    def forward(self, data: Tensor, num_sources: int | None = None) -> Estimate:
        return call(torchdoa.estimate, "estimate", data, self.array, num_sources, **self.options)

    def extra_repr(self) -> str:
        return str(self.options)


def named(specs: Spec | Sequence[Spec] | Mapping[str, Spec | None]) -> dict[str, Spec]:
    """Return one spec, a list or a mapping of them by name. None drops an entry of a mapping."""
    if isinstance(specs, Mapping) and "kind" not in specs:
        return {str(name): spec for name, spec in specs.items() if spec is not None}
    listed: Any = specs if isinstance(specs, list | tuple) else [specs]
    result = {_name(spec): spec for spec in listed}
    if len(result) < len(listed):
        raise ValueError("two solvers have the same name: give a mapping from names to solvers")
    return result


def _name(spec: Spec) -> str:
    if isinstance(spec, nn.Module):
        return type(spec).__name__
    name = str(spec.get("kind") if isinstance(spec, Mapping) else spec)
    return _kinds().get(_folded(name), name)


def _kinds() -> dict[str, str]:
    rooms = torchdoa.ROOMS
    return {_folded(name): name for name in rooms["solvers"] + rooms["baselines"]}


def _folded(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")


def build(spec: Spec, scenes: Scenes, learned: Array | None = None) -> nn.Module:
    """Return the estimator that ``spec`` describes, on the model of ``scenes``.

    Besides the estimator's own arguments, a mapping may hold ``dictionary`` (``"steering"`` or
    ``"covariance"``), its ``noise_power``, and ``array`` (``"nominal"``, ``"actual"``, or
    ``"learned"`` if given).
    """
    if isinstance(spec, nn.Module):
        return spec
    name = _name(spec)
    if name not in _kinds().values():
        if isinstance(spec, Mapping) or not (Path(name).suffix or Path(name).exists()):
            known = ", ".join(_kinds().values())
            raise ValueError(f"there is no solver {name!r}: name a saved one, or one of {known}")
        return torchdoa.load(name)
    options = dict(spec) if isinstance(spec, Mapping) else {}
    options.pop("kind", None)
    kind, wanted = getattr(torchdoa, name), options.pop("dictionary", None)
    if isinstance(scenes, ChannelScenes):
        if name == "estimate" or wanted:
            raise ValueError(f"{wanted or name} needs an array: a channel has its pilot matrix")
        return call(kind, name, scenes.dictionary(), **options)

    assert isinstance(scenes, ArrayScenes)
    arrays = {"nominal": scenes.array, "actual": scenes.actual_array}
    arrays |= {} if learned is None else {"learned": learned}
    array = arrays[one_of(options.pop("array", "nominal"), "array", list(arrays))]
    if name == "estimate":
        return Recommended(array, options)
    usual: Callable[..., Any] = kind.dictionary_types[0]
    if wanted is not None:
        usual = _DICTIONARIES[one_of(wanted, "dictionary", list(_DICTIONARIES))]
    noise = {"noise_power": options.pop("noise_power")} if "noise_power" in options else {}
    dictionary = call(usual, f"the dictionary of {name}", array, scenes.search_grid, **noise)
    return call(kind, name, dictionary, **options)


def candidates(spec: Spec, scenes: Scenes, learned: Array | None = None) -> list[nn.Module]:
    """Return the estimator of ``spec``, or one for each value in a list of lam or lam_ratio."""
    if not isinstance(spec, Mapping):
        return [build(spec, scenes, learned)]
    searched = [key for key in ("lam", "lam_ratio") if isinstance(spec.get(key), list | tuple)]
    fixed = {key: value for key, value in spec.items() if key not in searched}
    for key in searched:
        if not spec[key]:
            raise ValueError(f"{key} is an empty list: give the values to choose from")
    specs: list[Spec] = [{**fixed, key: value} for key in searched for value in spec[key]]
    return [build(one, scenes, learned) for one in specs or [spec]]


@torch.no_grad()
def trial_scores(estimator: nn.Module, scenes: Scenes, batch: Batch) -> dict[str, Tensor]:
    """Return each trial's scores, ordered by source count."""
    parts = [
        scenes.scores(estimator(group.data, count if scenes.known_count else None), group)
        for start in range(0, len(batch.data), 4096)
        for count, group in batch.take(slice(start, start + 4096)).by_count()
    ]
    return {metric: torch.cat([part[metric] for part in parts]) for metric in parts[0]}


def best_of(options: list[nn.Module], scenes: Scenes, batch: Batch, metric: str) -> nn.Module:
    """Return the estimator that does best in ``metric`` on ``batch``."""
    if len(options) == 1:
        return options[0]
    choose = max if METRICS[metric].higher_is_better else min
    return choose(options, key=lambda one: float(trial_scores(one, scenes, batch)[metric].mean()))


def measure(
    name: str, estimator: nn.Module, scenes: Scenes, batch: Batch, metrics: Sequence[str]
) -> list[Row]:
    """Return one row for each metric."""
    scores = trial_scores(estimator, scenes, batch)
    lam = getattr(estimator, "lam", None) if isinstance(estimator, Estimator) else None
    return [summarise(name, metric, scores[metric])._replace(lam=lam) for metric in metrics]


def bound_rows(batch: Batch, metrics: Sequence[str]) -> list[Row]:
    """Return the Cramer-Rao bound on whichever metric is an error, if the batch has one."""
    if batch.bound is None:
        return []
    return [summarise(BOUND, name, batch.bound) for name in metrics if not METRICS[name].is_share]
