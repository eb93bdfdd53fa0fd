"""The atoms of each solver as its iterations go by."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm

from torchdoa.estimates import Estimate
from torchdoa.evaluation._contenders import build
from torchdoa.evaluation._display import literal
from torchdoa.evaluation._modules import lam_of
from torchdoa.evaluation._monte_carlo import Specs, entrants
from torchdoa.evaluation._progress import progress
from torchdoa.evaluation._results import Row
from torchdoa.evaluation._scenes import ends
from torchdoa.evaluation.studies._noiseless import NoiselessStudy
from torchdoa.evaluation.studies._output import RECOMMENDED, fact, panel_grid, write_tables
from torchdoa.io import PathLike
from torchdoa.metrics import rmse
from torchdoa.robust import estimate
from torchdoa.unrolling import Solver

_MOST_STEPS_SHOWN = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Paths(NoiselessStudy):
    """Traces iterative solvers on a noiseless scene (Delmer et al. 2021, Figure 3).

    The summary has the final number of atoms, the objective, and the RMSE of the strongest peaks.

    Args:
        array, angles, grid: the noiseless scene, and ``[first, last, step]`` in degrees.
        solvers: as for ``MonteCarlo``, with one lam each.
        view: the azimuths to show, ``[least, most]``. None shows the whole grid.
    """

    solvers: Specs
    view: Sequence[float] | None = None

    @torch.no_grad()
    def run(self, folder: PathLike) -> pd.DataFrame:
        """Write ``results.csv``, ``results.png`` and ``paths.csv``, and return the first."""
        folder, count = Path(folder), len(self._truth)
        solvers: dict[str, Solver] = {}
        for name, spec in entrants(self.solvers).items():
            if not isinstance(solver := build(spec, self._scenes), Solver):
                raise ValueError(f"{name} has no iterations to trace: name an iterative solver")
            solvers[name] = solver
        view = None if self.view is None else ends(self.view, "view")
        recommended, rows, parts = estimate(self._data, self.array), [], []
        colours = ScalarMappable(LogNorm(1e-2, 1))
        folder.mkdir(parents=True, exist_ok=True)
        with (
            panel_grid(folder, 1, len(solvers), (3.2, 2.8)) as (figure, axes),
            progress(len(solvers)) as advance,
        ):
            for ax, name in zip(axes[0], solvers, strict=True):
                found = solvers[name](self._data, count, trace=True)
                rows += self._summary(name, found, lam_of(solvers[name]))
                parts.append(path := _path(name, found))
                shades = colours.to_rgba(path["power"].to_numpy())
                spans = path["angle"], path["iteration"], path["until"]
                ax.hlines(*spans, shades, lw=2, antialiased=False)
                for angle in self._truth.tolist():
                    ax.axhline(angle, color="k", ls=":", lw=1, label="true angle")
                end = (int(found.iterations) + 1) ** 1.05
                places = torch.full_like(recommended.angles, end), recommended.angles
                ax.plot(*places, "r<", label=RECOMMENDED)
                ax.set(title=literal(name), xlabel="iteration", xscale="log", ylim=view)
                advance(name)
            axes[0, 0].set_ylabel("azimuth (degrees)")
            figure.colorbar(colours, ax=axes[0], label="power", extend="both")
        rows += self._summary(RECOMMENDED, recommended, None)[:2]
        return write_tables(folder, rows, "paths.csv", parts)

    def _summary(self, name: str, found: Estimate, lam: float | None) -> list[Row]:
        low, high = self.array.field_of_view
        facts = {
            "atoms": found.coefficients.any(1).sum(),
            "rmse": rmse(found.angles, self._truth, circular=high - low == 360),
            "objective": found.objective,
        }
        return [fact(name, metric, v, lam) for metric, v in facts.items() if v is not None]


def _path(name: str, found: Estimate) -> pd.DataFrame:
    """Return the atoms of positive power, at iterations spread evenly over a logarithmic axis."""
    assert found.trace is not None
    spectra = found.trace.spectrum.numpy()
    steps = np.unique(np.geomspace(1, len(spectra), _MOST_STEPS_SHOWN).round().astype(int))
    step, point = spectra[steps - 1].nonzero()
    times = {"iteration": steps[step], "until": np.append(steps[1:], len(spectra) + 1)[step]}
    atoms = {"angle": found.grid.numpy()[point], "power": spectra[steps[step] - 1, point]}
    return pd.DataFrame({"solver": name, **times, **atoms})
