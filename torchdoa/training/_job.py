"""One training run, from its configuration to the files that it leaves."""

import copy
import logging
import signal
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch import nn

from torchdoa.arrays import Array
from torchdoa.checks import integer, one_of
from torchdoa.evaluation import (
    METRICS,
    as_table,
    best_of,
    bound_rows,
    call,
    candidates,
    check_keys,
    construct,
    factory,
    measure,
    named,
    part_of,
    plot_results,
    plot_schedules,
    print_results,
    write_table,
)
from torchdoa.storage import saved
from torchdoa.training._callbacks import (
    BestCheckpoint,
    LeaveSigterm,
    ProgressLines,
    SafeCheckpoints,
    SeedEachStep,
)
from torchdoa.training._data import SceneDataModule
from torchdoa.training._loss import Loss
from torchdoa.training._module import SolverModule
from torchdoa.training._network import network
from torchdoa.training._resume import IDENTITY, starting_point

Config = dict[str, Any]

_RATE_KEYS = ("learning_rate", "array_learning_rate", "weight_learning_rate", "probes")
_LOADER_KEYS = ("batch_size", "batches", "validation_size", "test_size", "workers")
_KEYS = (*IDENTITY, "trainer", "logger", "resume", "compare", "imports")
_WHOLE_NUMBERS = {
    "max_epochs": -1,
    "max_steps": -1,
    "accumulate_grad_batches": 1,
    "check_val_every_n_epoch": 1,
    "log_every_n_steps": 0,
}


def train(
    config: Config, folder: Path, *, in_sweep: bool = False, stated: Collection[str] = ()
) -> float | None:
    """Train, and return the best validation value of the monitored metric."""
    check_keys(config, _KEYS, "the configuration")
    loader = {key: value for key, value in config["data"].items() if key in _LOADER_KEYS}
    scenes = construct({k: v for k, v in config["data"].items() if k not in loader}, "data")
    data = SceneDataModule(scenes, seed=config["seed"], **loader)
    solver = network(config, scenes, stated)
    if obstacle := saved.describe(solver).get("obstacle"):
        print(f"warning: solver.pt will hold weights alone, because {obstacle}", file=sys.stderr)
    untrained = copy.deepcopy(solver)
    loss = call(Loss, "loss", **config["loss"])
    module = call(SolverModule, "optimizer", solver, scenes, loss, **_optimisation(config))
    learned = part_of(solver, Array)
    rivals = {
        name: candidates(spec, scenes, learned)
        for name, spec in named(config.get("compare") or {}).items()
    }
    monitor = one_of(config["monitor"], "monitor", ("loss", *scenes.metrics))
    with _quiet_lightning():
        trainer, best = _trainer(config, folder, monitor, in_sweep)
        start = starting_point(config, folder, solver, trainer.is_global_zero)
        _fit(trainer, module, data, start)
    if not trainer.is_global_zero:
        return None

    # The file is the one record that spawned ranks and resumed runs both leave.
    score, path = None, folder / "checkpoints" / "best.ckpt"
    if path.exists():
        checkpoint = saved.read(path)
        module.load_state_dict(checkpoint["state_dict"])
        score = float(best.score_in(checkpoint))
    # Without gradients, a loaded solver takes the fused path.
    record = saved.describe(solver.cpu().eval().requires_grad_(False))
    saved.write({saved.KEY: record}, folder / "solver.pt")
    plot_schedules(solver, folder / "schedules.png")
    entrants: dict[str, list[nn.Module]] = {"untrained": [untrained], "trained": [solver]}
    rows = []
    for name, options in (entrants | rivals).items():
        chosen = best_of(options, scenes, data.validation, scenes.metrics[0])
        rows += measure(name, chosen, scenes, data.test, scenes.metrics)
    table = as_table(rows + bound_rows(data.test, scenes.metrics))
    write_table(table, folder / "results.csv")
    plot_results(table, folder / "results.png")
    print_results(table)
    print(f"Saved {folder / 'solver.pt'}")
    return score


def _fit(
    trainer: lightning.Trainer, module: SolverModule, data: SceneDataModule, start: Path | None
) -> None:
    try:
        trainer.fit(module, data, ckpt_path=start)
    except SIGTERMException:
        # The signal came in the moment before LeaveSigterm took it back.
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit:
        # The other ranks would wait for this one.
        if trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(signal.SIGTERM)
        raise


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Drop Lightning's notices, which Hydra would print twice, and advice that does not apply."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        # A batch is simulated in less time than a worker takes to hand it over.
        warnings.filterwarnings("ignore", ".*does not have many workers")
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
        warnings.filterwarnings("ignore", "The dirpath has changed")
        warnings.filterwarnings("ignore", ".*LeafSpec.* is deprecated")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def _optimisation(config: Config) -> Config:
    """Return the arguments of ``SolverModule`` that the optimizer and scheduler groups give."""
    options = {key: value for key, value in config["optimizer"].items() if key in _RATE_KEYS}
    rest = {key: value for key, value in config["optimizer"].items() if key not in options}
    if "lr" in rest:
        raise ValueError("optimizer.lr would have no effect: set optimizer.learning_rate")
    options |= {"optimizer": factory(rest, "optimizer")} if "_target_" in rest else rest
    if "scheduler" in config:
        wanted = config["scheduler"]
        options["scheduler"] = factory(wanted, "scheduler") if wanted else None
    return options


def _trainer(
    config: Config, folder: Path, monitor: str, in_sweep: bool
) -> tuple[lightning.Trainer, BestCheckpoint]:
    rising = monitor in METRICS and METRICS[monitor].higher_is_better
    shared: Config = {"dirpath": folder / "checkpoints", "enable_version_counter": False}
    best = BestCheckpoint(
        filename="best", monitor=f"val/{monitor}", mode="max" if rising else "min", **shared
    )
    # Lightning's own save_last only follows an improvement.
    last = ModelCheckpoint(filename="last", save_on_train_epoch_end=True, **shared)
    options = dict(config["trainer"])
    for key, least in _WHOLE_NUMBERS.items():
        # Lightning takes any value here, and fails in the middle of its loop.
        if options[key] is not None:
            integer(options[key], f"trainer.{key}", least=least)
    if options["strategy"] == "auto" and (options["devices"] != 1 or options["num_nodes"] != 1):
        # Plain DDP starts its ranks by repeating the command, which would repeat a whole sweep.
        spawn = in_sweep and not _started_by_slurm()
        options["strategy"] = f"ddp{'_spawn' * spawn}_find_unused_parameters_true"
    bar = options["enable_progress_bar"] and sys.stdout.isatty()
    options |= {
        "enable_progress_bar": bar,
        "logger": construct(config["logger"], "logger") or False,
        "callbacks": [
            best,
            last,
            SeedEachStep(config["seed"]),
            LeaveSigterm(),
            *([] if bar else [ProgressLines()]),
        ],
        "plugins": [SafeCheckpoints()],
        "default_root_dir": folder,
    }
    try:
        return call(lightning.Trainer, "trainer", **options), best
    except (MisconfigurationException, TypeError, AttributeError) as error:
        raise ValueError(f"check the trainer's settings: {error}") from None


def _started_by_slurm() -> bool:
    from lightning.pytorch.plugins.environments import SLURMEnvironment

    return SLURMEnvironment.detect()
