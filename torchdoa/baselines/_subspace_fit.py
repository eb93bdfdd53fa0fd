"""The search for the K directions whose responses best span a target."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.arrays import Manifold
from torchdoa.dictionaries import Grid, least_squares, squared_magnitude
from torchdoa.estimates import beam_powers
from torchdoa.fitting import Expansion, implicit, jacobian_by_differences, minimise, pseudo_solver
from torchdoa.modules import carries_derivative

_STEPS = 50
_SETTLED = 1e-7  # degrees
_SWEEPS = 3
_WIDEST_SPLIT = 20.0  # degrees, for a source at endfire
_NUDGE = 1e-4  # degrees, of the differences that give the exact Hessian


class _Misfit(NamedTuple):
    places: Tensor
    cost: Tensor  # (B,)
    gradient: Tensor  # (B, axes K), halved like the Hessian
    hessian: Tensor  # of Gauss and Newton

    def expansion(self, *_: Tensor) -> Expansion:
        diagonal = self.hessian.diagonal(0, 1, 2)
        # The target's energy is at most 1, so the floor acts only where the response stands still.
        scales = diagonal + 1e-3 * diagonal.amax(1, keepdim=True) + 1e-17
        return Expansion(self.gradient, self.hessian, scales)


@dataclass(frozen=True)
class SubspaceFit:
    """Minimises |(I - A A^+) target|^2 over places ``(B, axes, K)``: azimuths, then elevations."""

    manifold: Manifold
    grid: Grid
    target: Tensor  # (B, M, C)
    live: Tensor  # (B, M, 1), False for a sensor that gave only zeros

    def solve(self, columns: Tensor, count: int) -> Tensor:
        """Return the best places, starting from the grid, whose unit responses are ``columns``."""
        with torch.no_grad():
            places = self._search(columns, count).detach()
        wanted = self.target, self.manifold.rates, self.manifold.mixing
        if not any(map(carries_derivative, wanted)):
            return places

        def gradient(flat: Tensor) -> Tensor:
            return self._misfit(flat.view_as(places), self.target, self.live).gradient

        with torch.no_grad():
            here, flat = self._misfit(places, self.target, self.live), places.flatten(1)
        # A fit that is held by an edge of the grid, or by nothing at all, has no derivative.
        step, solved = here.expansion().step(flat.new_tensor(1e-9))
        steady = solved & (step.abs().amax(1) < 1e-3)
        hessian = jacobian_by_differences(gradient, flat, flat.new_full(flat.shape[1:], _NUDGE))
        solve = pseudo_solver(hessian, steady[:, None], rtol=1e-11)
        # The descent ends within its tolerance, and one exact step within rounding error.
        return implicit(flat - solve(here.gradient.detach()), gradient, solve).view_as(places)

    def _search(self, columns: Tensor, count: int) -> Tensor:
        """Add the sources one by one, then put each back anew (Ziskind and Wax 1988)."""
        axes = 1 if self.grid.elevations is None else 2
        places = columns.real.new_zeros(len(self.target), axes, 0)
        for _ in range(count):
            starts = self._with_one_more(places, columns), *self._splits(places)
            fits, misfits = self._descend(*starts)
            misfit, best = misfits.min(0)
            places = fits[best, torch.arange(len(best), device=best.device)]
        for _ in range(_SWEEPS * (count > 1)):
            before = misfit
            for _ in range(count):
                (trial,), (lower,) = self._descend(self._with_one_more(places[..., 1:], columns))
                better = lower < misfit * (1 - 1e-6)
                places = trial.where(better[:, None, None], places.roll(-1, 2))
                misfit = lower.where(better, misfit)
            if torch.equal(misfit, before):
                break
        return places

    def _with_one_more(self, places: Tensor, columns: Tensor) -> Tensor:
        """Append the grid point that lowers the misfit most."""
        basis = torch.linalg.qr(self.manifold.response(*places.unbind(1)) * self.live).Q
        residual = self.target - basis @ (basis.mH @ self.target)
        outside = self.live[..., 0].double() @ squared_magnitude(columns)
        outside = outside - beam_powers(basis, columns).sum(1)
        gains = beam_powers(residual, columns).sum(1) / outside
        best = gains.where(outside > 1e-9, -1).argmax(1)
        axes = [axis for axis in (self.grid.angles, self.grid.elevations) if axis is not None]
        return torch.cat([places, torch.stack(axes).double().T[best, :, None]], dim=2)

    def _splits(self, places: Tensor) -> Iterator[Tensor]:
        """Yield the places with one source divided in two, for each source and axis.

        Two coherent sources in one beam leave a residual whose peak is near neither.
        """
        responses, slopes = self.manifold.slopes(*places.unbind(1))
        energies = squared_magnitude(responses).sum(1)
        for axis, slope in enumerate(slopes):
            across = slope - responses * ((responses.conj() * slope).sum(1) / energies)[:, None]
            # Over these degrees the response turns by half a radian, a quarter of a beam.
            reach = (energies / squared_magnitude(across).sum(1)).sqrt().nan_to_num() / 2
            for source in range(places.shape[2]):
                split = torch.cat([places, places[..., source, None]], dim=2)
                split[:, axis, source] -= reach[:, source].clamp(max=_WIDEST_SPLIT)
                split[:, axis, -1] += reach[:, source].clamp(max=_WIDEST_SPLIT)
                yield self._inside(split)

    def _descend(self, *starts: Tensor) -> tuple[Tensor, Tensor]:
        """Return the local optimum from each of S starts, and its misfit ``(S, B)``."""

        def move(fit: _Misfit, step: Tensor, *data: Tensor) -> _Misfit:
            return self._misfit(self._inside(fit.places + step.view_as(fit.places)), *data)

        def is_last(fit: _Misfit, trial: _Misfit, _: Tensor) -> Tensor:
            return (trial.places - fit.places).abs().amax((1, 2)) <= _SETTLED

        data = [values.repeat(len(starts), 1, 1) for values in (self.target, self.live)]
        fit = self._misfit(torch.cat(starts), *data)
        fit, _ = minimise(fit, _Misfit.expansion, move, is_last, *data, limit=_STEPS)
        return fit.places.unflatten(0, (len(starts), -1)), fit.cost.view(len(starts), -1)

    def _misfit(self, places: Tensor, target: Tensor, live: Tensor) -> _Misfit:
        responses, slopes = self.manifold.slopes(*places.unbind(1))
        responses, turns = responses * live, torch.cat(slopes, dim=2) * live
        both = torch.cat([target, turns], dim=2)
        fitted, width = least_squares(responses, both), target.shape[2]
        outside = both - responses @ fitted
        residual, turns = outside[..., :width], outside[..., width:]
        rows = fitted[..., :width].repeat(1, len(slopes), 1)
        return _Misfit(
            places,
            squared_magnitude(residual).sum((1, 2)),
            -(turns.mH @ residual * rows.conj()).real.sum(2),
            (turns.mH @ turns * (rows @ rows.mH).conj()).real,
        )

    def _inside(self, places: Tensor) -> Tensor:
        """Keep places within the limits of the grid."""
        azimuths = places[:, :1]
        if self.grid.start is None:
            azimuths = azimuths.clamp(*self.grid.limits)
        if self.grid.elevations is None:
            return azimuths
        lowest, highest = self.grid.elevations.double().aminmax()
        # Past a pole lies the opposite azimuth.
        over = (places[:, 1:].abs() > 90) & (self.grid.start is not None)
        elevations = places[:, 1:].where(~over, 180 * places[:, 1:].sign() - places[:, 1:])
        return torch.cat([azimuths + 180 * over, elevations.clamp(lowest, highest)], dim=1)
