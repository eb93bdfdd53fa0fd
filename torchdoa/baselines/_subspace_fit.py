"""The search for the K directions whose responses best span a target."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdoa.arrays import Manifold
from torchdoa.dictionaries import Grid, least_squares, squared_magnitude
from torchdoa.estimates import beam_powers
from torchdoa.modules import carries_derivative

_STEPS = 50
_SETTLED = 1e-7  # degrees
_SWEEPS = 3
_WIDEST_SPLIT = 20.0  # degrees, for a source at endfire
# Each undamped step from the optimum shrinks the error of its derivative by the relative misfit.
_STEPS_FOR_GRADIENTS = 6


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
        # A fit that is held by an edge of the grid, or by nothing at all, has no derivative.
        with torch.no_grad():
            steady = (self._undamped(places) - places).abs().amax((1, 2)) < 1e-3
        moved = self._of(steady)._undamped(places[steady])  # noqa: SLF001
        return places.index_put((steady,), moved)

    def _of(self, chosen: Tensor) -> "SubspaceFit":
        return replace(self, target=self.target[chosen], live=self.live[chosen])

    def _search(self, columns: Tensor, count: int) -> Tensor:
        """Add the sources one by one, then put each back anew (Ziskind and Wax 1988)."""
        axes = 1 if self.grid.elevations is None else 2
        places = columns.real.new_zeros(len(self.target), axes, 0)
        for _ in range(count):
            starts = self._with_one_more(places, columns), *self._splits(places)
            fits, misfits = zip(*map(self._descend, starts), strict=True)
            misfit, best = torch.stack(misfits).min(0)
            places = torch.stack(fits)[best, torch.arange(len(best), device=best.device)]
        for _ in range(_SWEEPS * (count > 1)):
            before = misfit
            for _ in range(count):
                trial, lower = self._descend(self._with_one_more(places[..., 1:], columns))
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

    def _descend(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """Return the local optimum and its misfit ``(B,)``, by Levenberg and Marquardt's method."""
        places, model = places.clone(), self._linearised(places)
        damping = torch.full_like(model[0], 1e-3)
        moving = torch.arange(len(places), device=places.device)
        for _ in range(_STEPS):
            start = places[moving]
            step = _step(model[1][moving], model[2][moving], damping[moving, None])
            trial = self._inside(start + step.view_as(start))
            there = self._of(moving)._linearised(trial)  # noqa: SLF001
            better = there[0] < model[0][moving]
            for old, new in zip((places, *model), (trial, *there), strict=True):
                old[moving[better]] = new[better]
            damping[moving] *= torch.where(better, 0.1, 10)
            moving = moving[(trial - start).abs().amax((1, 2)) > _SETTLED]
            if not len(moving):
                break
        return places, model[0]

    def _undamped(self, places: Tensor) -> Tensor:
        for _ in range(_STEPS_FOR_GRADIENTS):
            _, descent, curvature = self._linearised(places)
            places = places + _step(descent, curvature, 1e-9).view_as(places)
        return places

    def _linearised(self, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the misfit, and half its downhill gradient and its Gauss-Newton Hessian."""
        responses, slopes = self.manifold.slopes(*places.unbind(1))
        responses, turns = responses * self.live, torch.cat(slopes, dim=2) * self.live
        both = torch.cat([self.target, turns], dim=2)
        fitted, width = least_squares(responses, both), self.target.shape[2]
        outside = both - responses @ fitted
        residual, turns = outside[..., :width], outside[..., width:]
        rows = fitted[..., :width].repeat(1, len(slopes), 1)
        return (
            squared_magnitude(residual).sum((1, 2)),
            (turns.mH @ residual * rows.conj()).real.sum(2),
            (turns.mH @ turns * (rows @ rows.mH).conj()).real.contiguous(),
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


def _step(descent: Tensor, curvature: Tensor, damping: Tensor | float) -> Tensor:
    diagonal = curvature.diagonal(0, 1, 2)
    # The target's energy is at most 1, so the floor acts only where the response stands still.
    ridge = damping * (diagonal + 1e-3 * diagonal.amax(1, keepdim=True)) + 1e-20
    return torch.linalg.solve(curvature + ridge.diag_embed(), descent)
