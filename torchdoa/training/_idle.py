"""Settings that the rest of a configuration leaves without effect, and what the user is told."""

import inspect
import re
import sys
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf

from torchdoa.evaluation import takes_dictionary, target_of
from torchdoa.training._configs import Config, Stated, walk

_ARRAY_ERRORS = "gain_error", "phase_error", "position_error", "coupling"


class Idle(NamedTuple):
    key: str
    cause: str
    # Whether the job would answer another question than the one that this key asks.
    misleads: bool = True


def report(idle: Iterable[Idle], stated: Stated) -> None:
    """Refuse a misleading key on the command line, and warn of any other that the user has set.

    A file serves many jobs, so that one of them may well have no use for a key in it.
    """

    def has(keys: Collection[str], key: str) -> bool:
        return any(f"{name}.".startswith(f"{key}.") for name in keys)

    found = [one for one in idle if has(stated.typed | stated.filed, one.key)]
    for key, cause, misleads in found:
        if misleads and has(stated.typed, key):
            raise ValueError(f"{key} would have no effect, because {cause}")
    for key, cause, _ in found:
        print(f"warning: {key} has no effect, because {cause}", file=sys.stderr)


def idle_settings(
    composed: DictConfig, config: Config, read: Collection[Any], in_sweep: bool
) -> list[Idle]:
    """Return what is idle in a job that reads these sections. ``config`` is the resolved form."""
    unresolved: Any = OmegaConf.to_container(composed)
    return [*_sections(unresolved, read), *_keys(config), *_of_hydra(in_sweep)]


def _sections(unresolved: Config, read: Collection[str]) -> Iterator[Idle]:
    """Yield the sections that the job does not read, and that those it reads do not refer to."""
    used = [name for name in read if name in unresolved]
    for section in used:
        references = " ".join(re.findall(r"\$\{[^}]*", str(unresolved[section])))
        used += {*re.findall(r"\w+", references)} & {*unresolved} - {*used}
    for name in unresolved:
        if name not in used:
            user = "data" if "data" in used else "study"
            yield Idle(name, f"the chosen {user} does not use it", misleads=name != "seed")


def _of_hydra(in_sweep: bool) -> Iterator[Idle]:
    """Yield Hydra's own settings for the other of its two modes."""
    if in_sweep:
        yield Idle("hydra.run.dir", "a sweep writes to hydra.sweep.dir", misleads=False)
    else:
        for key in ("hydra.sweep", "hydra.launcher", "hydra/launcher"):
            yield Idle(key, "it is for a sweep: add --multirun", misleads=False)


def _keys(config: Config) -> Iterator[Idle]:
    """Yield what the other keys of our scenes, studies and solvers leave idle."""
    for place, node in walk(config):
        if not isinstance(node, dict):
            continue
        found: Iterable[Idle] = ()
        if place.startswith(("solver", "compare", "study.solvers")):
            found = _of_solver(node, config, trained=place == "solver")
        elif place in ("data", "study.scenes") and _is_ours(node):
            found = _of_scenes(node)
        elif place == "study" and _is_ours(node):
            yield from _of_study(node)
        yield from (one._replace(key=f"{place}.{one.key}") for one in found)


def _is_ours(node: Config) -> bool:
    return str(node.get("_target_")).startswith("torchdoa.")


def _of_scenes(scenes: Config) -> Iterator[Idle]:
    if (angles := scenes.get("angles")) is not None:
        cause = "data.angles fixes the sources: leave it out, or set data.angles=null"
        count = len(angles) if isinstance(angles, list) else 1
        yield Idle("sources", cause, misleads=scenes.get("sources") != count)
        yield from (Idle(key, cause) for key in ("sector", "separation"))
    if scenes["_target_"].endswith(".UnlabelledScenes"):
        cause = "captures have no labels, and data.sources is always given to the solver"
        yield from (Idle(key, cause) for key in ("known_count", "tolerance"))


def _of_study(study: Config) -> Iterator[Idle]:
    scenes, swept = study.get("scenes"), study.get("parameter")
    scenes = scenes if isinstance(scenes, dict) else {}
    if swept is None:
        yield Idle("study.values", "study.parameter is null: name the key that takes them")
    else:
        cause = f"the study sweeps {swept}: set study.values, or study.parameter=null"
        yield from (Idle(f"{place}.{swept}", cause) for place in ("data", "study.scenes"))
    if swept in ("sources", "sector") and scenes.get("angles") is not None:
        yield Idle("study.parameter", "data.angles fixes the sources: set data.angles=null")
    if swept not in _ARRAY_ERRORS and not any(map(scenes.get, _ARRAY_ERRORS)):
        yield Idle("data.error_seed", "the array has no errors", misleads=False)
    if not any(_is_search(key, value) for key, value in walk(study.get("solvers"))):
        for key in ("tuning_trials", "shared_lam", "metric"):
            yield Idle(f"study.{key}", "no solver has a list of lambdas", misleads=False)


def _is_search(key: str, value: Any) -> bool:
    return key.rpartition(".")[2] in ("lam", "lam_ratio") and isinstance(value, list)


def _of_solver(spec: Config, config: Config, trained: bool) -> Iterator[Idle]:
    if not {"kind", "_target_"} & set(spec):
        return
    searched = all(isinstance(spec.get(key), list) for key in ("lam", "lam_ratio"))
    if spec.get("lam") is None:
        yield Idle("snapshot_exponent", "it scales lam, which is not set")
    elif not searched and ("_target_" not in spec or _is_ours(spec)):
        yield Idle("lam_ratio", "lam is set too: choose one")
    if not any(isinstance(spec.get(key), str) for key in ("array", "dictionary")):
        return
    target = target_of(spec)
    if not takes_dictionary(target):
        yield Idle("dictionary", f"{target.__name__} takes no dictionary")
        if "array" not in inspect.signature(target).parameters:
            yield Idle("array", f"{target.__name__} takes no array")
    if str((config.get("data") or {}).get("_target_")).endswith(".ChannelScenes"):
        yield Idle("array", "a channel has no array")
    elif trained and config["calibrate"]:
        yield Idle("array", "calibrate starts from the nominal array")
