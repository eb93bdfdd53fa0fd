"""Where a training run starts: afresh, or from a checkpoint that agrees with its settings."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchdoa.estimates import Estimator
from torchdoa.io import atomic_path, reading, saved

Config = dict[str, Any]

# A checkpoint brings these with it, so other values could not take effect.
_RESTORED = ("array", "solver", "calibrate", "optimizer")
# What defines the weights and the data. A run may resume with other values for the rest.
IDENTITY = ("seed", "data", "loss", "monitor", *_RESTORED)


def starting_point(config: Config, folder: Path, solver: Estimator, lead: bool) -> Path | None:
    """Return the checkpoint to resume from, if any, and note in the folder whose run it holds."""
    identity = {key: config[key] for key in IDENTITY}
    identity["data"] = {
        k: v for k, v in config["data"].items() if k not in ("workers", "test_size")
    }
    last, origin = folder / "checkpoints" / "last.ckpt", _origin(config["resume"])
    note = _note(folder) if last.exists() and _may_continue(config["resume"], folder) else None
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
                content = {"version": 1, "settings": identity, **began}
                temporary.write_text(json.dumps(content, indent=2))
    return start


def _origin(resume: Any) -> Path | None:
    """Return the checkpoint that ``resume`` names, if it names one."""
    if isinstance(resume, bool):
        return None
    path = Path(str(resume))
    return (path / "checkpoints" / "last.ckpt" if path.is_dir() else path).resolve()


def _may_continue(resume: Any, folder: Path) -> bool:
    """``resume=false`` replaces an earlier run, but not that of a Slurm job before its requeue."""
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
        return note | {"settings": dict(note["settings"])}


def _changes(note: Config, identity: Config, keys: Sequence[str]) -> str:
    return ", ".join(key for key in keys if note["settings"].get(key) != identity[key])


def _set_aside(folder: Path, keep: Path | None) -> None:
    """Rename the checkpoints of an earlier run, which would be lost if this one failed to start."""
    # Under Slurm, Lightning would resume from one of its own checkpoints unasked.
    patterns = "checkpoints/last.ckpt", "checkpoints/best.ckpt", "hpc_ckpt_*.ckpt"
    for path in [path for pattern in patterns for path in folder.glob(pattern)]:
        if keep is None or path.resolve() != keep.resolve():
            (folder / "replaced").mkdir(exist_ok=True)
            path.replace(folder / "replaced" / path.name)


def _check_resumable(
    path: Path, solver: Estimator, identity: Config, trainer: Config | None
) -> None:
    """``trainer`` is given for a run that starts in a new folder, and must have epochs left."""

    def layout(record: Mapping[str, Any]) -> tuple[str, Config]:
        return record["kind"], {name: values.shape for name, values in record["state"].items()}

    content, ours = saved.read(path), saved.describe(solver)
    if "optimizer_states" not in content:
        raise ValueError(f"{path} is a saved solver: resume from checkpoints/last.ckpt instead")
    theirs, frozen = content[saved.KEY], ours["state"].keys() - set(ours["trainable"])
    if layout(theirs) != layout(ours) or not all(
        torch.allclose(theirs["state"][name], ours["state"][name]) for name in frozen
    ):
        raise ValueError(f"{path} holds another solver or array: repeat the settings of its run")
    origin = path.resolve().parent.parent
    if (origin / "settings.json").exists() and (
        changed := _changes(_note(origin), identity, _RESTORED)
    ):
        raise ValueError(f"{path} restores its own {changed}: repeat the settings of its run")
    done = content["epoch"] + 1
    if trainer is not None and 0 <= (trainer["max_epochs"] or -1) <= done:
        raise ValueError(f"{path} has done {done} epochs already: raise trainer.max_epochs")
