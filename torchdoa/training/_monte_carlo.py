"""A comparison of estimators over a swept scene parameter."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from torch import nn
from tqdm.auto import tqdm

from torchdoa._checks import integer, one_of
from torchdoa.io._guards import PathLike
from torchdoa.training._config import check_keys
from torchdoa.training._contenders import Spec, best_of, bound_rows, candidates, measure, named
from torchdoa.training._display import plot_results
from torchdoa.training._results import METRICS, Row, as_table, remembered, write_table
from torchdoa.training._scenes import Batch, Scenes


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MonteCarlo:
    """Scores every solver on the same trials, at each value of one parameter of the scenes.

    Args:
        solvers: a list, or a mapping from names. Each is a class name, ``"estimate"``, the path of
            a saved solver, an estimator, or ``{"kind": class name, **arguments}``. A list as
            ``lam`` is searched at each point, for the first metric, on trials of its own.
        parameter, values: a field of ``scenes`` and what it takes. None runs the scenes as given.
        metrics: by default, all that suit the scenes.
    """

    scenes: Scenes
    solvers: Spec | Sequence[Spec] | Mapping[str, Spec | None]
    parameter: str | None = None
    values: Sequence[Any] = ()
    trials: int = 500
    tuning_trials: int = 200
    metrics: Sequence[str] | None = None
    seed: int = 0

    def run(self, folder: PathLike) -> pd.DataFrame:
        """Write ``results.csv`` and ``results.png``, and return the table.

        Each finished solver and point is kept in the folder, where a later run finds it.
        """
        folder, solvers, points = Path(folder), named(self.solvers), self._points()
        trials = integer(self.trials, "trials")
        if not solvers:
            raise ValueError("solvers is empty: name at least one")
        folder.mkdir(parents=True, exist_ok=True)
        rows: list[Row] = []
        with tqdm(total=len(points) * len(solvers), unit="point", disable=None) as progress:
            for point, scenes in points:
                batch, metrics = scenes.held_out("test", trials, self.seed), self._metrics(scenes)
                entrants = {name: candidates(spec, scenes) for name, spec in solvers.items()}
                found = []
                for name, options in entrants.items():
                    found += self._measure(name, options, scenes, batch, folder / "points")
                    progress.update()
                found += bound_rows(batch, metrics)
                rows += [row._replace(parameter=self.parameter, point=point) for row in found]
                write_table(as_table(rows), folder / "results.csv")
        plot_results(as_table(rows), folder / "results.png")
        return as_table(rows)

    def _points(self) -> list[tuple[Any, Scenes]]:
        if self.parameter is None:
            return [(None, self.scenes)]
        scenes: Any = self.scenes
        fields = [field.name for field in dataclasses.fields(scenes)]
        check_keys([self.parameter], fields, f"the parameter to sweep: {type(scenes).__name__}")
        values = [self.values] if isinstance(self.values, int | float) else list(self.values)
        if not values:
            raise ValueError(f"values is empty: give the values of {self.parameter} to run")
        labels = values if all(isinstance(v, int | float) for v in values) else map(str, values)
        varied = (dataclasses.replace(scenes, **{self.parameter: value}) for value in values)
        return list(zip(labels, varied, strict=True))

    def _metrics(self, scenes: Scenes) -> list[str]:
        wanted = [self.metrics] if isinstance(self.metrics, str) else self.metrics or scenes.metrics
        # Scenes also score some metrics that they do not show by default.
        channel = "tap_error" in scenes.metrics
        known = scenes.metrics if channel else [name for name in METRICS if name != "tap_error"]
        return [one_of(metric, "each metric", known) for metric in wanted]

    def _measure(
        self, name: str, options: list[nn.Module], scenes: Scenes, batch: Batch, store: Path
    ) -> list[Row]:
        metrics, size = self._metrics(scenes), integer(self.tuning_trials, "tuning_trials")

        def fresh() -> list[Row]:
            chosen = options[0]
            if len(options) > 1:
                tuning = scenes.held_out("validation", size, self.seed)
                chosen = best_of(options, scenes, tuning, metrics[0])
            return measure(name, chosen, scenes, batch, metrics)

        return remembered(store, [name, metrics, size, scenes, *batch, *options], fresh)
