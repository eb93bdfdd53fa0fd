"""The l0 and CEL0 objectives of a noiseless scene."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchdoa.checks import as_real, integer, number
from torchdoa.dictionaries import least_squares
from torchdoa.evaluation._results import Row
from torchdoa.evaluation._scenes import ends
from torchdoa.evaluation.studies._noiseless import NoiselessStudy
from torchdoa.evaluation.studies._output import RECOMMENDED, fact, panel_grid, write_tables
from torchdoa.io import PathLike
from torchdoa.metrics import lambda_interval, loss_surface, pair_landscape
from torchdoa.robust import estimate

_PENALTIES = {"l0": "l0", "CEL0": "cel0"}


@dataclass(frozen=True, eq=False, kw_only=True)
class LossSurfaces(NoiselessStudy):
    """Both objectives over the coefficients of two atoms (Delmer et al. 2021, Figure 1).

    The summary has each surface's least value and its number of local minima.

    Args:
        array, angles, grid: the noiseless scene, and ``[first, last, step]`` in degrees.
        second_angles: one for each column of panels. The first atom is at ``angles[0]``.
        coefficients, points: the range of both axes, and the number of steps across it.
    """

    lam: float
    second_angles: Sequence[float]
    coefficients: Sequence[float] = (-2.0, 14.0)
    points: int = 81

    def run(self, folder: PathLike) -> pd.DataFrame:
        """Write ``results.csv``, ``results.png`` and ``surfaces.csv``, and return the first."""
        folder, lam = Path(folder), number(self.lam, "lam")
        seconds = as_real(self.second_angles, "second_angles").flatten().tolist()
        integer(len(seconds), "the number of second_angles", most=20)
        steps = integer(self.points, "points", least=2)
        low, high = ends(self.coefficients, "coefficients")
        number(high - low, "the width of the range of coefficients")
        values = torch.linspace(low, high, steps, dtype=torch.float64)
        # l0 has its trenches at exactly zero.
        values[values.abs() < (values[1] - values[0]) / 2] = 0
        found, rows, parts = estimate(self._data, self.array), [], []
        folder.mkdir(parents=True, exist_ok=True)
        with panel_grid(folder, 2, len(seconds), (2.4, 2.5)) as (figure, axes):
            for line, (name, penalty) in zip(axes, _PENALTIES.items(), strict=True):
                for ax, second in zip(line, seconds, strict=True):
                    pair = torch.tensor([self._truth[0], second], dtype=torch.float64)
                    surface = self._surface(pair, values, penalty)
                    points, stable = self._stationary(pair, penalty)
                    least = min(float(self._surface(pair, one, penalty)[0, 1]) for one in points)
                    _draw_surface(ax, values, surface, points, stable)
                    ax.set_title(f"{name}, second atom at {second:g}°", size=10)
                    if found.angles.shape == (2,) and (found.angles - pair).abs().max() < 0.01:
                        place = found.powers * self.array.sensors
                        ax.plot(*place, "rs", mfc="none", ms=13, label=RECOMMENDED)
                    facts = fact(name, "least", least, lam), fact(name, "minima", stable.sum(), lam)
                    rows += [row._replace(parameter="second_angle", point=second) for row in facts]
                    parts.append(_long(values, surface, penalty=name, second_angle=second))
            figure.supxlabel(f"coefficient of the atom at {self._truth[0]:g}°", size=10)
            figure.supylabel("coefficient of the second atom", size=10)
        return write_tables(folder, rows, "surfaces.csv", parts)

    def _surface(self, pair: Tensor, values: Tensor, penalty: str) -> Tensor:
        model = self._dictionary
        return loss_surface(model, self._data, pair, values, lam=self.lam, penalty=penalty)

    def _stationary(self, pair: Tensor, penalty: str) -> tuple[Tensor, Tensor]:
        """Return the least-squares fit ``(4, 2)`` on each support, and which are local minima.

        Those of l0 are all such fits. CEL0 keeps one if no coefficient is short of the knee
        sqrt(2 lam), and no absent atom correlates with the residual by more than that.
        """
        model, knee = self._dictionary, math.sqrt(2 * self.lam)
        y = model.observed(model.check(self._data)[0])
        columns = torch.nn.functional.normalize(model.columns_for(pair, None), dim=0)
        supports = torch.tensor([[0, 0], [1, 0], [0, 1], [1, 1]], dtype=torch.bool)
        fits = least_squares(columns * supports[:, None], y)
        pulls = (columns.T @ (y - columns @ fits))[..., 0].abs()
        stable = torch.where(supports, fits[..., 0].abs() >= knee, pulls < knee).all(1)
        return fits[..., 0], stable | (penalty == "l0")


@dataclass(frozen=True, eq=False, kw_only=True)
class PairLandscapes(NoiselessStudy):
    """The least of both objectives on each pair of grid points (Delmer et al. 2021, Figure 2).

    The summary has the admissible lambdas, the global minimum, the level of the best single atom,
    and ``plateau``: the share of the pairs shown that lie within 5 % of that level.

    Args:
        array, angles, grid: the noiseless scene, and ``[first, last, step]`` in degrees.
        view: the azimuths to show, ``[least, most]``.
    """

    lam: float
    view: Sequence[float]

    def run(self, folder: PathLike) -> pd.DataFrame:
        """Write ``results.csv``, ``results.png`` and ``landscapes.csv``, and return the first."""
        folder, model, lam = Path(folder), self._dictionary, number(self.lam, "lam")
        first, last = ends(self.view, "view")
        shown = (model.grid >= first) & (model.grid <= last)
        integer(int(shown.sum()), "the number of grid points in view", least=2)
        low, high, _ = lambda_interval(model, self._data, len(self._truth))
        rows: list[Row] = []
        angles, found, parts = model.grid[shown], estimate(self._data, self.array).angles, []
        folder.mkdir(parents=True, exist_ok=True)
        with panel_grid(folder, 1, 2, (4.2, 3.6)) as (figure, axes):
            for ax, (name, penalty) in zip(axes[0], _PENALTIES.items(), strict=True):
                whole = pair_landscape(model, self._data, lam=lam, penalty=penalty)
                part, single = whole[shown][:, shown], whole.diagonal().min()
                plateau = ((part / single - 1).abs() <= 0.05).double().mean()
                facts = {"least": whole.min(), "single_atom": single, "plateau": plateau}
                facts |= {"lam_low": low, "lam_high": high}
                rows += [fact(name, metric, value, lam) for metric, value in facts.items()]
                parts.append(_long(angles, part, penalty=name))
                # The basins that matter are shallow, so the colours end a little above them.
                limits = {"vmin": float(whole.min()), "vmax": 2 * float(whole.min())}
                mesh = ax.pcolormesh(angles.numpy(), angles.numpy(), part.T.numpy(), **limits)
                best = model.grid[list(divmod(int(whole.argmin()), len(whole)))]
                ax.plot(best, best.flip(0), "o", color="w", mec="k", label="global minimum")
                ax.plot(found, found.flip(0), "rs", mfc="none", ms=13, label=RECOMMENDED)
                ax.set(title=name, xlabel="first atom (degrees)", xlim=(first, last))
            axes[0, 0].set(ylabel="second atom (degrees)", ylim=(first, last))
            figure.colorbar(mesh, ax=axes[0], label="least objective", extend="max")
        return write_tables(folder, rows, "landscapes.csv", parts)


def _draw_surface(
    ax: Axes, values: Tensor, surface: Tensor, points: Tensor, stable: Tensor
) -> None:
    ax.contourf(values, values, surface.T.log1p(), levels=16, cmap="Blues_r")
    ax.plot(*points[stable].T, "*", color="gold", mec="k", mew=0.5, ms=12, label="local minimum")
    if not stable.all():
        ax.plot(*points[~stable].T, "x", color="tab:orange", mew=2, label="minimum of l0 alone")
    ax.set(xlim=values[[0, -1]].tolist(), ylim=values[[0, -1]].tolist())


def _long(axis: Tensor, heights: Tensor, **labels: object) -> pd.DataFrame:
    """Return a square table of heights with one row for each."""
    first, second = torch.cartesian_prod(axis, axis).T
    columns = {"first": first, "second": second, "objective": heights.flatten()}
    return pd.DataFrame(labels | {name: values.numpy() for name, values in columns.items()})
