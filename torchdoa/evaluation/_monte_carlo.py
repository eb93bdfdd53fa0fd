"""A comparison of estimators over a swept scene parameter."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torchdoa.checks import as_real, integer, number, one_of
from torchdoa.evaluation._config import check_keys
from torchdoa.evaluation._contenders import Spec, bound_rows, named
from torchdoa.evaluation._display import plot_results
from torchdoa.evaluation._progress import progress
from torchdoa.evaluation._results import Row, as_table, write_table
from torchdoa.evaluation._scenes import Scenes
from torchdoa.evaluation._trials import Trials, best_index, options_for
from torchdoa.io import PathLike
from torchdoa.simulation import Faults

Specs = Spec | Sequence[Spec] | Mapping[str, Spec | None]
Point = tuple[Any, Scenes]

# Scenes show only some of these by default.
_ANGLE_METRICS = (
    *("correct", "resolved", "unresolved", "rmse", "resolved_rmse"),
    *("outliers", "count", "support"),
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MonteCarlo:
    """Scores every solver on the same trials, at each value of one parameter of the scenes.

    Args:
        solvers: a list, or a mapping from names. Each is a class name, ``"estimate"``, the path of
            a saved solver, any module that returns an ``Estimate`` or angles ``(B, K)``, or
            ``{"kind": class name, **arguments}``, or the same with ``"_target_": import path``. A
            list as ``lam`` is searched for the first metric, on ``tuning_trials`` other draws. With
            ``snapshot_exponent: e`` among the arguments, each lam is multiplied by L^e.
        parameter, values: a field of ``scenes`` and what it takes. None runs the scenes as given.
            With fixed angles, ``"separation"`` keeps the first and spaces the others from it.
            ``"faults.phase"`` names one of the faults.
        shared_lam: choose one entry of each list for all points, instead of one at each. It has
            the best mean rate, or the least geometric mean error.
        metrics: by default, all that suit the scenes. ``"resolved_rmse"`` leaves out unresolved
            scenes, and is NaN where they are the majority.
    """

    scenes: Scenes
    solvers: Specs
    parameter: str | None = None
    values: Sequence[Any] = ()
    trials: int = 500
    tuning_trials: int = 200
    shared_lam: bool = False
    metrics: Sequence[str] | None = None
    seed: int = 0

    def run(self, folder: PathLike) -> pd.DataFrame:
        """Write ``results.csv``, ``results.png`` and any ``search.csv``, and return the table.

        Each finished solver and point is kept in the folder, where a later run finds it.
        """
        folder, solvers, points = Path(folder), entrants(self.solvers), self._points()
        size, first = integer(self.trials, "trials"), points[0][1]
        integer(self.tuning_trials, "tuning_trials")
        metrics = self._metrics(first)
        counts = {name: len(options_for(spec, first)) for name, spec in solvers.items()}
        searched = {name: spec for name, spec in solvers.items() if counts[name] > 1}
        runs = len(points) * (len(solvers) + sum(counts[name] for name in searched))
        folder.mkdir(parents=True, exist_ok=True)
        rows: list[Row] = []
        with progress(runs) as advance:
            trials = Trials(folder, advance)
            for group in [points] if self.shared_lam else [[point] for point in points]:
                chosen = self._search(trials, searched, group, metrics[0])
                for point, scenes in group:
                    batch, found = scenes.held_out("test", size, self.seed), []
                    for name, spec in solvers.items():
                        estimator = options_for(spec, scenes)[chosen.get(name, 0)]
                        found += trials.score(name, estimator, scenes, batch, metrics)
                    found += bound_rows(batch, metrics)
                    rows += [row._replace(parameter=self.parameter, point=point) for row in found]
                    write_table(as_table(rows), folder / "results.csv")
        plot_results(as_table(rows), folder / "results.png")
        return as_table(rows)

    def _search(
        self, trials: Trials, solvers: Mapping[str, Spec], points: Sequence[Point], metric: str
    ) -> dict[str, int]:
        """Return the index of each solver's best candidate over these points."""
        found: dict[str, list[list[Row]]] = {name: [] for name in solvers}
        for point, scenes in points if solvers else []:
            batch = scenes.held_out("validation", self.tuning_trials, self.seed)
            place = {"parameter": self.parameter, "point": point}
            for name, spec in solvers.items():
                found[name].append(trials.compare(name, spec, scenes, batch, metric, **place))
        return {name: best_index(comparisons) for name, comparisons in found.items()}

    def _points(self) -> list[Point]:
        if self.parameter is None:
            return [(None, self.scenes)]
        scenes: Any = self.scenes
        fields = [field.name for field in dataclasses.fields(scenes)]
        if "faults" in fields:
            fields += [f"faults.{field.name}" for field in dataclasses.fields(Faults)]
        check_keys(
            [self.parameter], fields, f"study.parameter (null for none): {type(scenes).__name__}"
        )
        values = [self.values] if isinstance(self.values, int | float) else list(self.values)
        if not values:
            raise ValueError(f"values is empty: give the values of {self.parameter} to run")
        labels = values if all(isinstance(v, int | float) for v in values) else map(str, values)
        varied = (_with(scenes, self.parameter, value) for value in values)
        return list(zip(labels, varied, strict=True))

    def _metrics(self, scenes: Scenes) -> list[str]:
        wanted = [self.metrics] if isinstance(self.metrics, str) else self.metrics or scenes.metrics
        known = _ANGLE_METRICS if "resolved" in scenes.metrics else scenes.metrics
        return [one_of(metric, "each metric", known) for metric in wanted]


def entrants(specs: Specs) -> dict[str, Spec]:
    """Return the solvers of a study by name."""
    if not (solvers := named(specs)):
        raise ValueError("solvers is empty: name at least one")
    return solvers


def _with(scenes: Any, parameter: str, value: Any) -> Scenes:
    if parameter == "separation" and scenes.angles is not None:
        given, gap = as_real(scenes.angles, "angles").flatten(), number(value, "each separation")
        parameter, value = "angles", [float(given[0]) + k * gap for k in range(len(given))]
    if parameter.startswith("faults."):
        fault = {parameter.removeprefix("faults."): value}
        parameter, value = "faults", dataclasses.replace(scenes.faults or Faults(), **fault)
    return dataclasses.replace(scenes, **{parameter: value})
