"""Lightning's trainer, from the groups ``trainer``, ``callbacks`` and ``logger``."""

import inspect
import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from torchdoa.checks import integer
from torchdoa.evaluation import METRICS, call, construct, target_of
from torchdoa.training._callbacks import (
    BestCheckpoint,
    LeaveSigterm,
    ProgressLines,
    ResumeEarlyStopping,
    SafeCheckpoints,
    SeedEachStep,
)
from torchdoa.training._configs import Config

_WHOLE_NUMBERS = {
    "max_epochs": -1,
    "max_steps": -1,
    "accumulate_grad_batches": 1,
    "check_val_every_n_epoch": 1,
    "log_every_n_steps": 0,
}
# Arguments of the trainer that a run can only honour at their defaults, and why.
_FIXED = {
    "default_root_dir": "a run writes to hydra.run.dir",
    "enable_checkpointing": "solver.pt comes from the best checkpoint",
    "limit_test_batches": "data.test_size gives the size of the test",
    "limit_predict_batches": "a run makes no predictions",
    "overfit_batches": "every training batch is drawn anew",
    "use_distributed_sampler": "each rank always has its own scenes",
}


def make_trainer(
    config: Config, folder: Path, in_sweep: bool
) -> tuple[lightning.Trainer, BestCheckpoint]:
    """Return the trainer, and the callback that keeps its best checkpoint."""
    options = _checked(config["trainer"])
    own = [
        *_parts(config.get("callbacks"), "callbacks", lightning.Callback),
        *_parts(options.pop("callbacks", None), "trainer.callbacks", lightning.Callback),
    ]
    plugins = _parts(options.pop("plugins", None), "trainer.plugins", object)
    if any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        raise ValueError(
            "trainer.plugins cannot hold a CheckpointIO, because a run writes its checkpoints "
            "itself, so that they are whole and load without running code"
        )
    where = "trainer.logger" if "logger" in options else "logger"
    logger = options.pop("logger", config.get("logger"))
    options = construct(options, "trainer")
    several = options.get("devices", 1) != 1 or options.get("num_nodes", 1) != 1
    if several and options.get("strategy", "auto") == "auto":
        # Plain DDP starts its ranks by repeating the command, which would repeat a whole sweep.
        spawn = in_sweep and not SLURMEnvironment.detect()
        options["strategy"] = f"ddp{'_spawn' * spawn}_find_unused_parameters_true"
    has_bar = sys.stdout.isatty() or any(isinstance(one, ProgressBar) for one in own)
    bar = options.get("enable_progress_bar", True) and has_bar
    best, last = _checkpoints(folder, f"val/{config['monitor']}", own)
    callbacks = [SeedEachStep(config["seed"]), LeaveSigterm(), *own, best, last]
    if stoppers := [one for one in own if isinstance(one, EarlyStopping)]:
        callbacks.append(ResumeEarlyStopping(stoppers))
    options |= {
        "enable_progress_bar": bar,
        "logger": logger is True or _parts(logger, where, Logger) or False,
        "callbacks": callbacks if bar else [*callbacks, ProgressLines()],
        "plugins": [SafeCheckpoints(), *plugins],
        "default_root_dir": folder,
    }
    try:
        return call(lightning.Trainer, "trainer", **options), best
    except (MisconfigurationException, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"check the trainer's settings: {error}") from None


def _checked(trainer: Config) -> Config:
    parameters = inspect.signature(lightning.Trainer).parameters
    for key, cause in _FIXED.items():
        if trainer.get(key) not in (None, parameters[key].default):
            raise ValueError(f"trainer.{key} would have no effect, because {cause}")
    for key, least in _WHOLE_NUMBERS.items():
        # Lightning takes any value here, and fails in the middle of its loop.
        if trainer.get(key) is not None:
            integer(trainer[key], f"trainer.{key}", least=least)
    return dict(trainer)


def _parts(node: Any, where: str, kind: type) -> list[Any]:
    """Build one ``_target_``, a list of them, or a mapping from names. None drops an entry."""
    if not node:
        return []
    if isinstance(node, list) or (isinstance(node, dict) and "_target_" not in node):
        entries = enumerate(node) if isinstance(node, list) else node.items()
        return [part for name, entry in entries for part in _parts(entry, f"{where}.{name}", kind)]
    if not isinstance(node, dict):
        raise ValueError(f"{where} is {node!r}, but needs a class: write {{_target_: its path}}")
    if "monitor" in node and "mode" in inspect.signature(target_of(node)).parameters:
        # Lightning's default would take the worst rate for the best.
        node = {"mode": _mode(str(node["monitor"]))} | node
    try:
        part = construct(node, where)
    except (MisconfigurationException, TypeError, ImportError) as error:
        raise ValueError(f"check {where}: {error}") from None
    if not isinstance(part, kind):
        raise ValueError(f"{where} must be a {kind.__name__}, not a {type(part).__name__}")
    return [part]


def _mode(monitor: str) -> str:
    metric = METRICS.get(monitor.removeprefix("val/"))
    return "max" if metric is not None and metric.higher_is_better else "min"


def _checkpoints(
    folder: Path, monitor: str, own: list[lightning.Callback]
) -> tuple[BestCheckpoint, ModelCheckpoint]:
    shared: Config = {"dirpath": folder / "checkpoints", "enable_version_counter": False}
    best = BestCheckpoint(filename="best", monitor=monitor, mode=_mode(monitor), **shared)
    # Lightning's own save_last only follows an improvement.
    last = ModelCheckpoint(filename="last", save_on_train_epoch_end=True, **shared)
    if any(one.state_key == last.state_key for one in own):
        # Each callback needs a key of its own. The mode is part of it, and idle without a monitor.
        last.mode = "max"
    return best, last


def fit(
    trainer: lightning.Trainer,
    module: lightning.LightningModule,
    data: lightning.LightningDataModule,
    start: Path | None,
) -> None:
    """Train from the checkpoint ``start``, or afresh."""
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
    except (MisconfigurationException, RuntimeError) as error:
        # A metric that early stopping cannot find has no class of its own.
        if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping"):
            raise
        raise ValueError(f"check the trainer's settings: {error}") from None


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Drop Lightning's notices, and advice that does not apply.

    Profilers and callbacks only speak when they were asked to, so they are still heard.
    """
    levels = {f"lightning.{name}": logging.WARNING for name in ("pytorch", "fabric")}
    levels |= {f"lightning.pytorch.{name}": logging.INFO for name in ("profilers", "callbacks")}
    before = {name: logging.getLogger(name).level for name in levels}
    with warnings.catch_warnings():
        # A batch is simulated in less time than a worker takes to hand it over.
        warnings.filterwarnings("ignore", ".*does not have many workers")
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
        warnings.filterwarnings("ignore", "The dirpath has changed")
        warnings.filterwarnings("ignore", ".*LeafSpec.* is deprecated")
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        try:
            yield
        finally:
            for name, level in before.items():
                logging.getLogger(name).setLevel(level)
