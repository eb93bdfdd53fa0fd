"""Where a training run starts: afresh, or from a checkpoint that agrees with its settings."""

import json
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
    resume, last = config["resume"], folder / "checkpoints" / "last.ckpt"
    continuing = resume is not False and last.exists()
    if continuing and (changed := _changes(folder, identity, IDENTITY)):
        raise ValueError(
            f"{folder} holds a run that differs in {changed}: choose another hydra.run.dir, or "
            "replace that run with resume=false"
        )
    start = last if continuing else None
    if not isinstance(resume, bool):
        start = Path(str(resume))
        start = start / "checkpoints" / "last.ckpt" if start.is_dir() else start
    if start is not None:
        _check_resumable(start, solver, identity, None if continuing else config["trainer"])
    if lead:
        if start is not None:
            print(f"Resuming from {start}")
        if not continuing:
            _set_aside(folder, keep=start)
        with atomic_path(folder / "settings.json") as temporary:
            temporary.write_text(json.dumps({"version": 1, "settings": identity}, indent=2))
    return start


def _changes(folder: Path, identity: Config, keys: Sequence[str]) -> str:
    note = folder / "settings.json"
    with reading(note):
        earlier = json.loads(note.read_text())["settings"]
    return ", ".join(key for key in keys if earlier.get(key) != identity[key])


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
    if (origin / "settings.json").exists() and (changed := _changes(origin, identity, _RESTORED)):
        raise ValueError(f"{path} restores its own {changed}: repeat the settings of its run")
    done = content["epoch"] + 1
    if trainer is not None and 0 <= (trainer["max_epochs"] or -1) <= done:
        raise ValueError(f"{path} has done {done} epochs already: raise trainer.max_epochs")
