"""The CPU time that each solver takes for one problem."""

import importlib.util
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
import torch
from torch import nn

from torchdoa.checks import integer
from torchdoa.dictionaries import CovarianceDictionary
from torchdoa.evaluation._contenders import bound_rows, build
from torchdoa.evaluation._display import plot_results
from torchdoa.evaluation._modules import evaluating
from torchdoa.evaluation._monte_carlo import Specs, entrants
from torchdoa.evaluation._progress import progress
from torchdoa.evaluation._results import Row, as_table, remembered, summarise, write_table
from torchdoa.evaluation._scenes import ArrayScenes, Batch
from torchdoa.io import PathLike
from torchdoa.kernels.waiting import compiling


@dataclass(frozen=True, eq=False, kw_only=True)
class Timing:
    """Times one call for each trial, on one thread and after a warm-up, and gives the RMSE too.

    Args:
        solvers: as for ``MonteCarlo``, with one lam each. ``"cvxpy"`` is the problem of ``ASPG`` at
            its default lam, solved by cvxpy with Clarabel. It is left out if that is not installed.
    """

    scenes: ArrayScenes
    solvers: Specs
    trials: int = 100
    seed: int = 0

    def run(self, folder: PathLike) -> pd.DataFrame:
        """Write ``results.csv`` and ``results.png``, and return the table.

        Each finished solver is kept in the folder, so use a new one to measure again.
        """
        folder, scenes, rows = Path(folder), self.scenes, []
        if not isinstance(scenes, ArrayScenes):
            raise ValueError("the timing study needs an array: use data=doa")
        batch = scenes.held_out("test", integer(self.trials, "trials"), self.seed)
        solvers, threads = self._solvers(), torch.get_num_threads()
        folder.mkdir(parents=True, exist_ok=True)
        torch.set_num_threads(1)
        try:
            with progress(len(solvers)) as advance:
                for name, solver in solvers.items():
                    measure = partial(self._measure, name, solver, batch)
                    inputs = [name, "seconds", scenes, *batch, solver]
                    with evaluating(solver):
                        rows += remembered(folder / "points", inputs, measure)
                    advance(name)
        finally:
            torch.set_num_threads(threads)
        table = as_table(rows + bound_rows(batch, ["rmse"]))
        write_table(table, folder / "results.csv")
        plot_results(table, folder / "results.png")
        return table

    def _solvers(self) -> dict[str, nn.Module]:
        scenes, solvers = self.scenes, {}
        for name, spec in entrants(self.solvers).items():
            if spec != "cvxpy":
                solvers[name] = build(spec, scenes)
            elif importlib.util.find_spec("cvxpy") is None:
                warnings.warn(f"{name} is left out: install cvxpy to time it", stacklevel=3)
            else:
                from torchdoa.evaluation.studies._cone_program import ConeProgram

                solvers[name] = ConeProgram(CovarianceDictionary(scenes.array, scenes.search_grid))
        return solvers

    @torch.no_grad()
    @compiling()
    def _measure(self, name: str, solver: nn.Module, batch: Batch) -> list[Row]:
        seconds, errors = [], []
        for trial in [0, *range(len(batch.data))]:
            _, one = next(batch.take(slice(trial, trial + 1)).by_count())
            start = time.process_time()
            found = self.scenes.solve(solver, one)
            seconds.append(time.process_time() - start)
            errors.append(float(self.scenes.scores(found, one)["rmse"]))
        # The first call was the warm-up.
        scores = {"seconds": seconds[1:], "rmse": errors[1:]}
        return [summarise(name, metric, torch.tensor(values)) for metric, values in scores.items()]
