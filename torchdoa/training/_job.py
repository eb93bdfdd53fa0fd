"""One training run, from its configuration to the files that it leaves."""

import copy
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchdoa._checks import one_of
from torchdoa.arrays import CalibratedArray
from torchdoa.io import saved
from torchdoa.io._atomic import atomic_path
from torchdoa.io._guards import reading
from torchdoa.solvers._estimator import Estimator
from torchdoa.training._config import call, check_keys, construct
from torchdoa.training._contenders import best_of, bound_rows, build, candidates, measure, named
from torchdoa.training._data import SceneDataModule
from torchdoa.training._display import plot_results, plot_schedules, print_results
from torchdoa.training._loss import Loss
from torchdoa.training._module import SolverModule
from torchdoa.training._results import METRICS, as_table, write_table
from torchdoa.training._scenes import ArrayScenes, Scenes

Config = dict[str, Any]

_LOADER_KEYS = ("batch_size", "batches", "validation_size", "test_size", "workers")
# What defines the weights and the data. A run may resume with other values for the rest.
_IDENTITY = ("seed", "array", "data", "solver", "calibrate", "loss", "optimizer", "monitor")
_KEYS = (*_IDENTITY, "trainer", "logger", "resume", "compare")


class _CheckedCheckpoints(TorchCheckpointIO):
    """Writes checkpoints atomically, and reads them with the checks of a saved solver."""

    def save_checkpoint(self, checkpoint: Config, path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        saved.write(checkpoint, path)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> Any:
        return saved.read(path)


def train(config: Config, folder: Path, *, in_sweep: bool = False) -> float | None:
    """Train, and return the best validation value of the monitored metric."""
    check_keys(config, _KEYS, "the configuration")
    loader = {key: value for key, value in config["data"].items() if key in _LOADER_KEYS}
    scenes = construct({k: v for k, v in config["data"].items() if k not in loader}, "data")
    data = SceneDataModule(scenes, seed=config["seed"], **loader)
    solver = _solver(config, scenes)
    untrained = copy.deepcopy(solver)
    loss = call(Loss, "loss", **config["loss"])
    module = call(SolverModule, "optimizer", solver, scenes, loss, **config["optimizer"])
    learned = getattr(solver.dictionary, "array", None)
    rivals = {
        name: candidates(spec, scenes, learned) for name, spec in named(config["compare"]).items()
    }
    monitor = one_of(config["monitor"], "monitor", ("loss", *scenes.metrics))
    trainer, best = _trainer(config, folder, monitor, in_sweep)
    start = _starting_point(config, folder, solver, trainer.is_global_zero)

    with warnings.catch_warnings():
        # A batch is simulated in less time than a worker takes to hand it over.
        warnings.filterwarnings("ignore", ".*does not have many workers")
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
        trainer.fit(module, data, ckpt_path=start)
    if not trainer.is_global_zero:
        return None

    if best.best_model_path:
        solver.load_state_dict(saved.read(best.best_model_path)[saved.KEY]["state"])
    # Without gradients, a loaded solver takes the fused path.
    saved.save(solver.cpu().requires_grad_(False), folder / "solver.pt")
    plot_schedules(solver, folder / "schedules.png")
    rows = []
    for name, options in {"untrained": [untrained], "trained": [solver], **rivals}.items():
        chosen = best_of(options, scenes, data.validation, scenes.metrics[0])
        rows += measure(name, chosen, scenes, data.test, scenes.metrics)
    table = as_table(rows + bound_rows(data.test, scenes.metrics))
    write_table(table, folder / "results.csv")
    plot_results(table, folder / "results.png")
    print_results(table)
    print(f"Saved {folder / 'solver.pt'}")
    score = trainer.callback_metrics.get(f"val/{monitor}")
    score = score if best.best_model_score is None else best.best_model_score
    return None if score is None else float(score)


def _solver(config: Config, scenes: Scenes) -> Estimator:
    spec, array = dict(config["solver"]), None
    if config["calibrate"]:
        if not isinstance(scenes, ArrayScenes):
            raise ValueError("a channel has no array to calibrate: set calibrate=false")
        array = CalibratedArray(scenes.array, learnable=config["calibrate"])
        spec["array"] = "learned"
    # Moving the solver to a device must leave the simulator's array where it is.
    solver = copy.deepcopy(build(spec, scenes, array))
    if not isinstance(solver, Estimator):
        raise ValueError(f"{spec['kind']} cannot be trained: choose a solver")
    return solver


def _trainer(
    config: Config, folder: Path, monitor: str, in_sweep: bool
) -> tuple[lightning.Trainer, ModelCheckpoint]:
    rising = monitor in METRICS and METRICS[monitor].higher_is_better
    shared: Config = {"dirpath": folder / "checkpoints", "enable_version_counter": False}
    best = ModelCheckpoint(
        filename="best", monitor=f"val/{monitor}", mode="max" if rising else "min", **shared
    )
    # Lightning's own save_last only follows an improvement.
    last = ModelCheckpoint(filename="last", save_on_train_epoch_end=True, **shared)
    options = dict(config["trainer"])
    if options["strategy"] == "auto" and (options["devices"] != 1 or options["num_nodes"] != 1):
        # Plain DDP starts its ranks by repeating the command, which would repeat a whole sweep.
        spawn = in_sweep and not _started_by_slurm()
        options["strategy"] = f"ddp{'_spawn' * spawn}_find_unused_parameters_true"
    options |= {
        "logger": construct(config["logger"], "logger") or False,
        "callbacks": [best, last],
        "plugins": [_CheckedCheckpoints()],
        "default_root_dir": folder,
    }
    return call(lightning.Trainer, "trainer", **options), best


def _started_by_slurm() -> bool:
    from lightning.pytorch.plugins.environments import SLURMEnvironment

    return SLURMEnvironment.detect()


def _starting_point(config: Config, folder: Path, solver: Estimator, lead: bool) -> Path | None:
    """Return the checkpoint to resume from, if any, and note in the folder whose run it holds."""
    identity = {key: config[key] for key in _IDENTITY}
    identity["data"] = {
        k: v for k, v in config["data"].items() if k not in ("workers", "test_size")
    }
    resume, note, start = config["resume"], folder / "settings.json", None
    if isinstance(resume, str):
        start = Path(resume)
        start = start / "checkpoints" / "last.ckpt" if start.is_dir() else start
    elif resume and (folder / "checkpoints" / "last.ckpt").exists():
        start = folder / "checkpoints" / "last.ckpt"
        with reading(note):
            earlier = json.loads(note.read_text())["settings"]
        changed = [key for key in _IDENTITY if earlier.get(key) != identity[key]]
        if changed:
            raise ValueError(
                f"{folder} holds a run that differs in {', '.join(changed)}: choose another "
                "hydra.run.dir, or replace that run with resume=false"
            )
    if start is not None:
        _check_resumable(start, solver)
    if lead:
        if start is None:
            for name in ("last", "best"):
                (folder / "checkpoints" / f"{name}.ckpt").unlink(missing_ok=True)
        with atomic_path(note) as temporary:
            temporary.write_text(json.dumps({"version": 1, "settings": identity}, indent=2))
    return start


def _check_resumable(path: Path, solver: Estimator) -> None:
    def layout(record: Mapping[str, Any]) -> tuple[str, Config]:
        return record["kind"], {name: values.shape for name, values in record["state"].items()}

    content = saved.read(path)
    if "optimizer_states" not in content:
        raise ValueError(f"{path} is a saved solver: resume from checkpoints/last.ckpt instead")
    if layout(content[saved.KEY]) != layout(saved.describe(solver)):
        raise ValueError(f"{path} holds another solver: repeat the settings of its run")
