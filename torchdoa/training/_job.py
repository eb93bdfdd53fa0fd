"""One training run, from its configuration to the files that it leaves."""

import copy
import sys
from collections.abc import Iterator
from pathlib import Path

from torch import nn

from torchdoa.arrays import Array
from torchdoa.checks import one_of
from torchdoa.evaluation import (
    AnyArrayScenes,
    Scenes,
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
from torchdoa.solvers import SBLNet
from torchdoa.storage import saved
from torchdoa.training._configs import Config, Stated
from torchdoa.training._data import SceneDataModule
from torchdoa.training._idle import Idle, report
from torchdoa.training._loss import Loss, uses_width
from torchdoa.training._module import SolverModule
from torchdoa.training._network import left_out, network
from torchdoa.training._optimisers import parameter_groups
from torchdoa.training._posterior_module import PosteriorModule
from torchdoa.training._resume import IDENTITY, starting_point
from torchdoa.training._trainer import fit, make_trainer, quiet_lightning

_RATE_KEYS = ("learning_rate", "array_learning_rate", "weight_learning_rate", "probes")
_LOADER_KEYS = ("batch_size", "batches", "validation_size", "test_size", "workers")
_KEYS = (*IDENTITY, "trainer", "callbacks", "logger", "resume", "compare", "imports")


def train(config: Config, folder: Path, stated: Stated, *, in_sweep: bool) -> float | None:
    """Train, and return the best validation value of the monitored metric."""
    check_keys(config, _KEYS, "the configuration")
    loader = {key: value for key, value in config["data"].items() if key in _LOADER_KEYS}
    scenes = construct({k: v for k, v in config["data"].items() if k not in loader}, "data")
    data = SceneDataModule(scenes, seed=config["seed"], **loader)
    if config["calibrate"] and isinstance(scenes, AnyArrayScenes):
        raise ValueError("wide scenes have no one calibration to learn: use data=doa or data=file")
    solver = network(config, scenes, stated)
    if obstacle := saved.describe(solver).get("obstacle"):
        print(f"warning: solver.pt will hold weights alone, because {obstacle}", file=sys.stderr)
    untrained = copy.deepcopy(solver)
    loss = call(Loss, "loss", **config["loss"])
    module = call(
        _module_for(loss, solver, scenes),
        "optimizer",
        solver,
        scenes,
        loss,
        **_optimisation(config),
    )
    learned = part_of(solver, Array)
    rivals = {
        name: candidates(spec, scenes, learned)
        for name, spec in named(config.get("compare") or {}).items()
    }
    one_of(config["monitor"], "monitor", ("loss", *scenes.metrics))
    report(_idle_in_training(config, solver, loss), stated)
    with quiet_lightning():
        trainer, best = make_trainer(config, folder, in_sweep)
        start = starting_point(config, folder, solver, trainer.is_global_zero)
        fit(trainer, module, data, start)
    if not trainer.is_global_zero:
        return None
    # Any other value was refused. These can wait, so that an error on the way stands alone.
    report(left_out(config, stated), stated)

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


def _module_for(loss: Loss, solver: nn.Module, scenes: Scenes) -> type[SolverModule]:
    if loss.posterior and not isinstance(solver, SBLNet):
        raise ValueError("the posterior loss needs solver=sbl_net: choose that, or another loss")
    if isinstance(scenes, AnyArrayScenes) and not loss.posterior:
        raise ValueError("scenes on any array need solver=sbl_net loss=posterior: choose those")
    return PosteriorModule if loss.posterior else SolverModule


def _idle_in_training(config: Config, solver: nn.Module, loss: Loss) -> Iterator[Idle]:
    own_rate = config["optimizer"].get("weight_learning_rate") is not None
    groups = [*parameter_groups(solver, 0, 0, 0), {"params": []}]
    factors, geometry, weights = (any(p.requires_grad for p in g["params"]) for g in groups[:3])
    for key, serves, lacking in [
        ("learning_rate", factors or (weights and not own_rate), "layers' factors"),
        ("array_learning_rate", geometry, "array or dictionary"),
        ("weight_learning_rate", weights, "matrices or other weights"),
    ]:
        if not serves:
            yield Idle(f"optimizer.{key}", f"the run learns no {lacking}", misleads=False)
    if not uses_width(loss):
        yield Idle("loss.width", "no term of this loss has a width", misleads=False)
    if "logger" in config["trainer"]:
        yield Idle("logger", "trainer.logger takes its place: choose one")
    if config["trainer"].get("limit_val_batches") == 0:
        yield Idle("monitor", "trainer.limit_val_batches=0 leaves nothing to monitor")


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
