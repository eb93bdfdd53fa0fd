"""``torchdoa-train``, ``torchdoa-evaluate`` and ``torchdoa-gather``.

Torch and Lightning load inside a job, so that ``--help`` and a mistyped key answer at once. A job
compiles its kernels at their first use, so that its results never depend on what was in the cache.
"""

import argparse
import importlib
import logging
import multiprocessing
import os
import re
import shlex
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchdoa.io import atomic_path
from torchdoa.kernels.waiting import compiling
from torchdoa.training._configs import CONFIGS, stated_keys

_BAD_INPUT = ValueError, OSError, HydraException, OmegaConfBaseException


def train() -> None:
    """Train a solver as the command line says."""
    _run(_train_job, "train")


def evaluate() -> None:
    """Run the study that the command line names."""
    _run(_evaluate_job, "evaluate")


def gather() -> None:
    """Gather the results of a sweep into sweep.csv and sweep.png in its folder."""
    parser = argparse.ArgumentParser(prog="torchdoa-gather", description=gather.__doc__)
    parser.add_argument("sweep", type=Path, help="the folder of the sweep, under multirun/")
    sweep = parser.parse_args().sweep
    from torchdoa import evaluation

    try:
        unfinished = evaluation.gather(sweep)
    except _BAD_INPUT as error:
        _refuse(error)
    for job in unfinished:
        print(f"warning: {job} has no results, and is left out", file=sys.stderr)
    print(f"Saved {sweep / 'sweep.csv'} and {sweep / 'sweep.png'}")


def _train_job(config: DictConfig) -> float | None:
    from torchdoa.training import _idle, _job, _resume

    # The children of a joblib worker would inherit a start method that only joblib knows.
    if multiprocessing.get_start_method(allow_none=True) == "loky":
        multiprocessing.set_start_method("spawn", force=True)
    values = _resume.as_begun(_plain(config), _folder(), HydraConfig.get().overrides.task)
    _import_users_code(values)
    # A run can only go on with the settings that it began with, even where some were idle.
    stated = stated_keys().as_filed(_resume.continued_run(values, _folder())[1])
    read = set(config) - {"array"}
    _idle.report(_idle.idle_settings(config, values, read, _in_sweep()), stated)
    with _labelling_results(values), _reporting_progress(), compiling():
        return _job.train(values, _folder(), stated, in_sweep=_in_sweep())


def _evaluate_job(config: DictConfig) -> None:
    from torchdoa.evaluation import check_keys, construct, print_results
    from torchdoa.training import _idle

    values = _plain(config)
    check_keys(values, ("seed", "array", "data", "study", "imports"), "the configuration")
    _import_users_code(values)
    if (_folder() / "checkpoints").exists():
        raise ValueError(f"{_folder()} holds a training run: choose another hydra.run.dir")
    read = "study", "imports"
    _idle.report(_idle.idle_settings(config, values, read, _in_sweep()), stated_keys())
    with _labelling_results(values), _reporting_progress(), compiling():
        print_results(construct(values["study"], "study").run(_folder()))
    print(f"Saved the results in {_folder()}")


def _import_users_code(config: dict[str, Any]) -> None:
    """Make the current folder importable, and import the modules that saved solvers need."""
    # At the end of the path, a stray file cannot hide an installed package.
    if (here := HydraConfig.get().runtime.cwd) not in sys.path:
        sys.path.append(here)
    names = config.get("imports") or []
    for name in [names] if isinstance(names, str) else names:
        try:
            importlib.import_module(str(name))
        except ImportError as error:
            raise ValueError(f"imports names {name!r}, which cannot be imported: {error}") from None


@contextmanager
def _labelling_results(config: dict[str, Any]) -> Iterator[None]:
    """Keep the record of a job beside new results. Even a refused job overwrites Hydra's own."""
    folder, overrides = _folder(), list(HydraConfig.get().overrides.task)

    def written() -> list[int]:
        return [path.stat().st_mtime_ns for path in folder.glob("results.csv")]

    before = written()
    try:
        yield
    finally:
        if written() != before:
            for name, content in ("config", config), ("overrides", overrides):
                with atomic_path(folder / f"results.{name}.yaml") as temporary:
                    OmegaConf.save(OmegaConf.create(content), temporary)


@contextmanager
def _reporting_progress() -> Iterator[None]:
    """Write each line at once, even to a file or a pipe, and show the progress of studies."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(line_buffering=True)
    logger, handler = logging.getLogger("torchdoa.progress"), logging.StreamHandler(sys.stdout)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """Unwind on SIGTERM, say how to resume, and exit with the status of a terminated process."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    advice = []

    def stop(number: int, _: Any) -> NoReturn:
        advice.append(_how_to_resume())
        raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if advice:
            if os.environ.get("LOCAL_RANK", "0") == "0":
                print(f"stopped by SIGTERM: {advice[0]}", file=sys.stderr)
            # Workers that the same signal has killed raise errors of their own on the way here.
            raise SystemExit(128 + signal.SIGTERM) from None


class FolderNote(Callback):
    """Notes where a command writes. Hydra tells its jobs, but not the process of a launcher."""

    override: ClassVar[str | None] = None

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        FolderNote.override = f"hydra.run.dir={_quoted(config.hydra.run.dir)}"

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        FolderNote.override = f"hydra.sweep.dir={_quoted(config.hydra.sweep.dir)}"


def _quoted(folder: Any) -> str:
    """Return a path as Hydra's command line reads it."""
    plain = re.fullmatch(r"[\w./-]+", str(folder), re.ASCII)
    return str(folder) if plain else QuotedString(str(folder), Quote.double).with_quotes()


def _how_to_resume() -> str:
    if FolderNote.override is None:
        return "to resume, repeat the command in the same output folder"
    replacing = any(word.lower() == "resume=false" for word in sys.argv)
    words = [FolderNote.override, *["resume=true"] * replacing]
    return f"to resume, repeat the command with {shlex.join(words)}"


def _plain(config: DictConfig) -> Any:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def _in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def _folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


@contextmanager
def _allowing_lazy_help() -> Iterator[None]:
    """From Python 3.14 on, argparse refuses a help that is no string, such as one of Hydra 1.3."""
    parser: Any = argparse.ArgumentParser
    if (check := getattr(parser, "_check_help", None)) is None:
        yield
        return

    def check_strings(self: Any, action: argparse.Action) -> None:
        if isinstance(action.help, str):
            check(self, action)

    parser._check_help = check_strings  # noqa: SLF001
    try:
        yield
    finally:
        parser._check_help = check  # noqa: SLF001


@_stopping_on_sigterm()
@_allowing_lazy_help()
def _run(job: Callable[[DictConfig], Any], name: str) -> None:
    def reporting(config: DictConfig) -> Any:
        try:
            return job(config)
        except _BAD_INPUT as error:
            if not _in_sweep():
                # Leaving from here keeps Hydra from adding a line of its own.
                _refuse(error)
            # Hydra goes on with the other jobs, and only reports the first failure, at the end.
            print(f"warning: job {_folder()} failed: {_line(error)}", file=sys.stderr)
            raise

    application = hydra.main(str(CONFIGS), name, version_base="1.3")
    if os.environ.get("HYDRA_FULL_ERROR") == "1":
        application(job)()
        return
    # This makes Hydra raise errors instead of printing them.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        application(reporting)()
    except _BAD_INPUT as error:
        _refuse(error)
    finally:
        del os.environ["HYDRA_FULL_ERROR"]


def _refuse(error: Exception) -> NoReturn:
    print(f"error: {_line(error)}", file=sys.stderr)
    raise SystemExit(2) from None


def _line(error: Exception) -> str:
    return " ".join(str(error).partition("Config search path")[0].split())
