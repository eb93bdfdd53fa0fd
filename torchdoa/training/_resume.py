"""Where a training run starts: afresh, or from a checkpoint that agrees with its settings."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchdoa.io import Refusal, atomic_path, reading
from torchdoa.storage import saved
from torchdoa.training._configs import Config
from torchdoa.training._optimisers import geometry_prefixes

VERSION = 2  # of settings.json

# A checkpoint brings these with it, so other values could not take effect.
_RESTORED = ("array", "solver", "calibrate", "optimizer", "scheduler")
# What defines the weights and the data. A run may resume with other values for the rest.
IDENTITY: tuple[str, ...] = ("seed", "data", "loss", "monitor", "initial_weights", *_RESTORED)
# The keys of the data group that change neither.
_FREE = ("workers", "test_size")


def continued_run(config: Config, folder: Path) -> tuple[Path, Sequence[str]]:
    """Return the folder of the run that goes on, and its sections that must be repeated, if any."""
    if _holds_run(folder, config["resume"]):
        return folder, IDENTITY
    origin = _origin(config["resume"])
    if origin is not None and (origin.parent.parent / "settings.json").exists():
        return origin.parent.parent, _RESTORED
    return folder, ()


def as_begun(config: Config, folder: Path, overrides: Sequence[str]) -> Config:
    """Return the configuration under which a run with settings of version 1 goes on.

    Such a run knew fewer keys, and an experiment may set the new ones by now. Without them every
    class has its default, which is what the run had. Keys on the command line stay, to be compared.
    """
    begun, sections = continued_run(config, folder)
    if not sections or (note := _note(begun))["version"] > 1:
        return config
    named = [word.lstrip("+~").partition("=")[0] for word in overrides]
    earlier, kept = note["settings"], dict(config)
    for section in set(sections) & set(config):
        if section not in earlier:
            if not any(name.partition(".")[0] == section for name in named):
                del kept[section]
        elif isinstance(config[section], dict) and (section != "optimizer" or section not in named):
            asked = {name.split(".")[1] for name in named if name.startswith(f"{section}.")}
            known = {*earlier[section], *asked, *_FREE}
            kept[section] = {key: value for key, value in config[section].items() if key in known}
    return kept


def starting_point(config: Config, folder: Path, solver: nn.Module, lead: bool) -> Path | None:
    """Return the checkpoint to resume from, if any, and note in the folder whose run it holds."""
    identity = {key: config[key] for key in IDENTITY if key in config}
    identity["data"] = {key: value for key, value in config["data"].items() if key not in _FREE}
    last, origin = folder / "checkpoints" / "last.ckpt", _origin(config["resume"])
    note = _note(folder) if _holds_run(folder, config["resume"]) else None
    if note and (changed := _changes(note, identity, IDENTITY)):
        raise ValueError(
            f"{folder} holds a run that differs in {changed}: choose another hydra.run.dir, or "
            "replace that run with resume=false"
        )
    # A repeated command, such as a requeued job, goes on from where its run has got to.
    repeated = note and (origin in (None, last.resolve()) or _began_at(note, origin))
    start = last if repeated else origin
    if start is not None:
        _check_resumable(start, solver, identity, None if repeated else config["trainer"])
    if lead:
        if start is not None:
            print(f"Resuming from {start}")
        if not repeated:
            _set_aside(folder, keep=start)
            began = {"origin": origin and str(origin), "job": os.environ.get("SLURM_JOB_ID")}
            with atomic_path(folder / "settings.json") as temporary:
                # A run that goes on from one of version 1 has settings of that version.
                version = VERSION if "scheduler" in identity else 1
                content = {"version": version, "settings": identity, **began}
                temporary.write_text(json.dumps(content, indent=2))
    return start


def _origin(resume: Any) -> Path | None:
    """Return the checkpoint that ``resume`` names, if it names one."""
    if isinstance(resume, bool):
        return None
    path = Path(str(resume))
    return (path / "checkpoints" / "last.ckpt" if path.is_dir() else path).resolve()


def _holds_run(folder: Path, resume: Any) -> bool:
    """``resume=false`` replaces an earlier run, but not that of a Slurm job before its requeue."""
    if not (folder / "checkpoints" / "last.ckpt").exists():
        return False
    if resume is not False:
        return True
    requeued = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    return requeued and _note(folder).get("job", "") == os.environ.get("SLURM_JOB_ID")


def _began_at(note: Config, origin: Path | None) -> bool:
    # The first release did not record it, and going on is the choice that loses nothing.
    return note.get("origin", str(origin)) == str(origin)


def _note(folder: Path) -> Config:
    with reading(folder / "settings.json"):
        note = json.loads((folder / "settings.json").read_text())
        if note["version"] > VERSION:
            raise Refusal(f"its format is newer than version {VERSION}; upgrade torchdoa")
        return note | {"settings": dict(note["settings"])}


def _changes(note: Config, identity: Config, keys: Sequence[str]) -> str:
    return ", ".join(key for key in keys if note["settings"].get(key) != identity.get(key))


def _set_aside(folder: Path, keep: Path | None) -> None:
    """Rename the checkpoints of an earlier run, which would be lost if this one failed to start."""
    # Under Slurm, Lightning would resume from one of its own checkpoints unasked.
    patterns = "checkpoints/last.ckpt", "checkpoints/best.ckpt", "hpc_ckpt_*.ckpt"
    for path in [path for pattern in patterns for path in folder.glob(pattern)]:
        if keep is None or path.resolve() != keep.resolve():
            (folder / "replaced").mkdir(exist_ok=True)
            path.replace(folder / "replaced" / path.name)


def _check_resumable(
    path: Path, solver: nn.Module, identity: Config, trainer: Config | None
) -> None:
    """``trainer`` is given for a run that starts in a new folder, and must have epochs left."""

    def layout(record: Mapping[str, Any]) -> tuple[str, Config]:
        return record["kind"], {name: values.shape for name, values in record["state"].items()}

    content, ours = saved.read(path), saved.describe(solver)
    if "optimizer_states" not in content:
        raise ValueError(f"{path} is a saved solver: resume from checkpoints/last.ckpt instead")
    # A network's other buffers, such as running means, change as it trains.
    theirs, untrained = content[saved.KEY], ours["state"].keys() - set(ours["trainable"])
    frozen = [name for name in untrained if name.startswith(geometry_prefixes(solver))]
    if layout(theirs) != layout(ours) or not all(
        torch.allclose(theirs["state"][name], ours["state"][name]) for name in frozen
    ):
        raise ValueError(f"{path} holds another solver or array: repeat the settings of its run")
    origin = path.resolve().parent.parent
    note = _note(origin) if (origin / "settings.json").exists() else None
    if note and (changed := _changes(note, identity, _RESTORED)):
        raise ValueError(f"{path} restores its own {changed}: repeat the settings of its run")
    began_with = note and note["settings"].get("initial_weights")
    if trainer is not None and identity.get("initial_weights") not in (None, began_with):
        raise ValueError(
            f"initial_weights would have no effect, because {path} restores its own: choose one"
        )
    done = content["epoch"] + 1
    if trainer is not None and 0 <= (trainer.get("max_epochs") or -1) <= done:
        raise ValueError(f"{path} has done {done} epochs already: raise trainer.max_epochs")
