"""Estimators named in a configuration, and their scores on a batch."""

import inspect
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchdoa
from torchdoa.arrays import Array
from torchdoa.checks import ModelWarning, one_of
from torchdoa.dictionaries import CovarianceDictionary, Dictionary, SteeringDictionary
from torchdoa.estimates import Estimate, Estimator
from torchdoa.evaluation._any_array import ArrayBatch
from torchdoa.evaluation._config import call, construct, find
from torchdoa.evaluation._display import BOUND
from torchdoa.evaluation._modules import estimate_with, evaluating, lam_of
from torchdoa.evaluation._results import METRICS, Row, summarise
from torchdoa.evaluation._scenes import ArrayScenes, Batch, Scenes
from torchdoa.solvers import SBLNet

# A class name, the path of a saved solver, a module, or a mapping of arguments with either
# "kind": one of our class names, or "_target_": the import path of any class or function.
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
    if isinstance(specs, Mapping) and not {"kind", "_target_"} & set(specs):
        return {str(name): spec for name, spec in specs.items() if spec is not None}
    listed: Any = specs if isinstance(specs, list | tuple) else [specs]
    result = {_name(spec): spec for spec in listed}
    if len(result) < len(listed):
        raise ValueError("two solvers have the same name: give a mapping from names to solvers")
    return result


def _name(spec: Spec) -> str:
    if isinstance(spec, nn.Module):
        return type(spec).__name__
    if isinstance(spec, Mapping) and "_target_" in spec:
        return str(spec["_target_"]).rpartition(".")[2]
    name = str(spec.get("kind") if isinstance(spec, Mapping) else spec)
    return _kinds().get(_folded(name), name)


def _kinds() -> dict[str, str]:
    rooms = torchdoa.ROOMS
    names = rooms["solvers"] + rooms["robust"] + rooms["trained"] + rooms["baselines"]
    return {_folded(name): name for name in names}


def _folded(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")


def build(spec: Spec, scenes: Scenes, learned: Array | None = None, *, seed: int = 0) -> nn.Module:
    """Return the estimator that ``spec`` describes, on the model of ``scenes``.

    Besides the estimator's own arguments, a mapping may hold ``dictionary`` (``"steering"`` or
    ``"covariance"``), its ``noise_power``, and ``array`` (``"nominal"``, ``"actual"``, or
    ``"learned"`` if given). ``seed`` draws any random initial weights.
    """
    if isinstance(spec, nn.Module):
        return spec
    name = _name(spec)
    is_path = name not in _kinds().values() and (Path(name).suffix or Path(name).exists())
    if is_path and not isinstance(spec, Mapping):
        if re.fullmatch(r"(\w+\.)+[A-Z][a-z]\w*", name) and not Path(name).exists():
            raise ValueError(f"there is no file {name}: name a class as {{_target_:{name}}}")
        return torchdoa.load(name)
    target, given = target_of(spec), spec if isinstance(spec, Mapping) else {}
    naming_key = "_target_" if "_target_" in given else "kind"
    options = {key: value for key, value in given.items() if key != naming_key}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        made = _on_model(target, name, construct(options, name), scenes, learned)
    if not isinstance(made, nn.Module):
        raise ValueError(f"{name} must be a torch.nn.Module, not a {type(made).__name__}")
    return made


def target_of(spec: Spec) -> Callable[..., Any]:
    """Return the class or function that a name or a mapping stands for."""
    name = _name(spec)
    if isinstance(spec, Mapping) and "_target_" in spec:
        return find(spec["_target_"], name)
    if name not in _kinds().values():
        known = ", ".join(_kinds().values())
        raise ValueError(f"there is no solver {name!r}: name a saved one, or one of {known}")
    return getattr(torchdoa, name)


def _on_model(
    target: Callable[..., Any],
    name: str,
    options: dict[str, Any],
    scenes: Scenes,
    learned: Array | None,
) -> Any:
    """Call ``target`` with the scenes' array or dictionary, wherever it asks for one."""
    parameters = inspect.signature(target).parameters
    chosen, wanted = options.pop("array", "nominal"), options.pop("dictionary", None)
    array = _array(chosen, scenes, learned)
    if array is None and (wanted or "array" in parameters):
        raise ValueError(f"{wanted or name} needs an array: a channel has its pilot matrix")
    if array is not None and target is torchdoa.estimate:
        return Recommended(array, options)
    if target is torchdoa.pretrained and isinstance(scenes, ArrayScenes):
        options.setdefault("grid", scenes.search_grid)

    def dictionary() -> Dictionary:
        if not isinstance(scenes, ArrayScenes):
            return scenes.dictionary()
        usual = getattr(target, "dictionary_types", [SteeringDictionary])[0]
        if wanted is not None:
            usual = _DICTIONARIES[one_of(wanted, "dictionary", list(_DICTIONARIES))]
        given = "noise_power" in options and "noise_power" not in parameters
        noise = {"noise_power": options.pop("noise_power")} if given else {}
        return call(usual, f"the dictionary of {name}", array, scenes.search_grid, **noise)

    first, leading = next(iter(parameters), None), []
    if "array" in parameters:
        options["array"] = array
    if "dictionary" in parameters:
        options["dictionary"] = wanted if isinstance(wanted, Dictionary) else dictionary()
    if _takes_model(target) and first not in options:
        leading = [dictionary()]
    return call(target, name, *leading, **options)


def takes_dictionary(target: Callable[..., Any]) -> bool:
    """Whether ``build`` gives this class or function a dictionary."""
    return _takes_model(target) or "dictionary" in inspect.signature(target).parameters


def _takes_model(target: Callable[..., Any]) -> bool:
    is_estimator = isinstance(target, type) and issubclass(target, Estimator)
    return is_estimator or next(iter(inspect.signature(target).parameters), None) == "model"


def _array(chosen: Any, scenes: Scenes, learned: Array | None) -> Array | None:
    if isinstance(chosen, Array):
        return chosen
    if not isinstance(scenes, ArrayScenes):
        return None
    arrays = {"nominal": scenes.array, "actual": scenes.actual_array}
    arrays |= {} if learned is None else {"learned": learned}
    return arrays[one_of(chosen, "array", list(arrays))]


def candidates(spec: Spec, scenes: Scenes, learned: Array | None = None) -> list[nn.Module]:
    """Return the estimator of ``spec``, or one for each value in a list of lam or lam_ratio."""
    if not isinstance(spec, nn.Module) and _name(spec) == "SBLNet":
        raise ValueError("a new SBLNet has random weights: name pretrained, or a saved solver")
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
    with evaluating(estimator), warnings.catch_warnings():
        # Among thousands of trials some are always doubtful, and the scores say how that ends.
        warnings.simplefilter("ignore", ModelWarning)
        if isinstance(batch, list):
            parts = [solved_on_own_array(estimator, scenes, part) for part in batch]
        else:
            parts = [
                scenes.assess(estimator, scenes.solve(estimator, group), group)
                for start in range(0, len(batch.data), 4096)
                for _, group in batch.take(slice(start, start + 4096)).by_count()
            ]
    return {metric: torch.cat([part[metric] for part in parts]) for metric in parts[0]}


def solved_on_own_array(estimator: nn.Module, scenes: Any, part: ArrayBatch) -> dict[str, Tensor]:
    """Return the scores of an estimator's twin on the array of these scenes."""
    with warnings.catch_warnings(action="ignore"):  # Some arrays are meant to be ambiguous.
        twin, data = _twin(estimator, part), part.batch.data
        if not scenes.known_count:
            return scenes.scores(estimate_with(twin, data, None), part)
        counts, scores = part.batch.angles.isfinite().sum(1), []
        for count in counts.unique().tolist():
            group = part.take(counts == count)
            scores.append(
                scenes.scores(estimate_with(twin, group.batch.data, count or None), group)
            )
    return {metric: torch.cat([one[metric] for one in scores]) for metric in scores[0]}


def _twin(estimator: nn.Module, part: ArrayBatch) -> nn.Module:
    dictionary = part.dictionary
    if isinstance(estimator, SBLNet):
        most = estimator.max_sources and min(estimator.max_sources, part.mesh.identifiable)
        return estimator.for_dictionary(dictionary, mesh=part.mesh, max_sources=most)
    if isinstance(estimator, Recommended):
        grid, elevations = dictionary.points.axes
        return Recommended(
            dictionary.array, estimator.options | {"grid": grid, "elevations": elevations}
        )
    if isinstance(estimator, Estimator) and next(estimator.parameters(), None) is None:
        return type(estimator)(dictionary, **estimator.settings())
    raise ValueError(
        f"this {type(estimator).__name__} is bound to one array, but these scenes have many: use "
        "an SBLNet or an estimator without weights, or other scenes"
    )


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
    lam = lam_of(estimator)
    return [summarise(name, metric, scores[metric])._replace(lam=lam) for metric in metrics]


def bound_rows(batch: Batch, metrics: Sequence[str]) -> list[Row]:
    """Return the Cramer-Rao bound on whichever metric is an error, if the batch has one."""
    if isinstance(batch, list) or batch.bound is None:
        return []
    return [summarise(BOUND, name, batch.bound) for name in metrics if not METRICS[name].is_share]
