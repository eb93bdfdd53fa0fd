"""The spectra of several estimators on the same few draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import nn

from torchdoa.checks import integer, one_of
from torchdoa.estimates import Estimate
from torchdoa.evaluation._contenders import Spec
from torchdoa.evaluation._display import literal
from torchdoa.evaluation._modules import evaluating, lam_of
from torchdoa.evaluation._monte_carlo import Specs, entrants
from torchdoa.evaluation._progress import progress
from torchdoa.evaluation._scenes import ArrayScenes, Batch, ends
from torchdoa.evaluation._trials import Trials, best_index, options_for
from torchdoa.evaluation.studies._output import fact, panel_grid, write_tables
from torchdoa.io import PathLike

_FLOOR_DB, _MARKS_DB = -50.0, 4.0
_Z = 1.96


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectra:
    """Shows each solver's normalised spectrum on the first draws of the test split.

    The summary has the RMSE and the number of non-zero grid points of each.

    Args:
        solvers, tuning_trials: as for ``MonteCarlo``.
        metric: what a list of lambdas is searched for.
        view: the azimuths to show, ``[least, most]``. None shows the whole grid.
    """

    scenes: ArrayScenes
    solvers: Specs
    draws: int = 1
    view: Sequence[float] | None = None
    tuning_trials: int = 200
    metric: str = "rmse"
    seed: int = 0

    @torch.no_grad()
    def run(self, folder: PathLike) -> pd.DataFrame:
        """Write ``results.csv``, ``results.png`` and ``spectra.csv``, and return the first."""
        folder, scenes = Path(folder), self.scenes
        if not isinstance(scenes, ArrayScenes):
            raise ValueError("a spectrum over angles needs an array: use data=doa")
        view = None if self.view is None else ends(self.view, "view")
        batch = scenes.held_out("test", integer(self.draws, "draws", most=20), self.seed)
        solvers, rows, parts = self._tuned(entrants(self.solvers), folder), [], []
        with panel_grid(folder, len(batch.data), len(solvers), (2.0, 2.1)) as (figure, axes):
            for draw, line in enumerate(axes):
                _, one = next(batch.take(slice(draw, draw + 1)).by_count())
                for ax, (name, solver) in zip(line, solvers.items(), strict=True):
                    with evaluating(solver):
                        found = scenes.solve(solver, one)
                    if not len(found.grid):
                        raise ValueError(f"{name} returns only angles: it has no spectrum to show")
                    _draw(ax, found, one)
                    ax.set(xlim=view, ylim=(_FLOOR_DB, 2 * _MARKS_DB))
                    ax.set_title("" if draw else literal(name), size=10)
                    power, lam = found.spectrum[0], lam_of(solver)
                    error = scenes.scores(found, one)["rmse"].sqrt()
                    for metric, value in ("rmse", error), ("atoms", power.count_nonzero()):
                        row = fact(name, metric, value, lam)
                        rows.append(row._replace(parameter="draw", point=draw + 1))
                    columns = {"angle": found.grid.numpy(), "power": power.numpy()}
                    parts.append(pd.DataFrame({"solver": name, "draw": draw + 1, **columns}))
            figure.supxlabel("azimuth (degrees)", size=10)
            figure.supylabel("power (dB)", size=10)
        return write_tables(folder, rows, "spectra.csv", parts)

    def _tuned(self, specs: dict[str, Spec], folder: Path) -> dict[str, nn.Module]:
        scenes, size = self.scenes, integer(self.tuning_trials, "tuning_trials")
        metric = one_of(self.metric, "metric", scenes.metrics)
        options = {name: options_for(spec, scenes) for name, spec in specs.items()}
        chosen = {name: several[0] for name, several in options.items()}
        searched = {name: several for name, several in options.items() if len(several) > 1}
        folder.mkdir(parents=True, exist_ok=True)
        with progress(sum(map(len, searched.values()))) as advance:
            trials = Trials(folder, advance)
            for name, several in searched.items():
                batch = scenes.held_out("validation", size, self.seed)
                rows = trials.compare(name, specs[name], scenes, batch, metric)
                chosen[name] = several[best_index([rows])]
        return chosen


def _draw(ax: Axes, found: Estimate, batch: Batch) -> None:
    for angle in batch.angles[0].tolist():
        ax.axvline(angle, color="k", ls=":", lw=1, label="true angle")
        if batch.bound is not None and batch.bound.isfinite().all():
            reach = _Z * float(batch.bound[0].sqrt())
            label = "95 % range at the Cramer-Rao bound"
            ax.axvspan(angle - reach, angle + reach, color="0.85", label=label)
    power, support = found.spectrum[0], found.spectrum[0] > 0
    levels = (10 * (power / power.max()).log10()).clamp(min=_FLOOR_DB)
    if 2 * support.sum() > len(support):
        ax.plot(found.grid, levels)
    else:
        ax.vlines(found.grid[support], _FLOOR_DB, levels[support])
        ax.plot(found.grid[support], levels[support], "o", ms=3)
    angles, errors = found.angles[0], found.standard_errors
    ax.errorbar(
        angles,
        torch.full_like(angles, _MARKS_DB),
        xerr=None if errors is None else _Z * errors[0].nan_to_num(0, 0),
        fmt="rv",
        ms=3,
        capsize=3,
        label="angle found, with any 95 % interval",
    )
