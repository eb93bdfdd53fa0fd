"""The least-squares fit of K waves, and its refinement by damped Newton steps.

With the amplitudes eliminated, the cost is c = |Y - A S|^2 with S = A^+ Y (variable projection).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.arrays import Manifold, unit_vectors
from torchdoa.dictionaries import squared_magnitude
from torchdoa.fitting import Expansion, implicit, minimise, pseudo_solver, restricted
from torchdoa.kernels.sliding.constants import (
    AZIMUTH,
    CANCELLING,
    ELEVATION,
    MERGED,
    NEWTON_STEPS,
    PARALLAX,
)
from torchdoa.solvers.sliding_l0._region import Region, arc_per_degree, offsets, tangents


class Projection(NamedTuple):
    points: Tensor  # (B, K, 3)
    atoms: Tensor  # A, (B, M, K)
    inverse: Tensor  # (A^H A)^-1, (B, K, K)
    amplitudes: Tensor  # S, (B, K, C)
    residual: Tensor  # (B, M, C)
    cost: Tensor  # (B,), infinite where the atoms are dependent
    energies: Tensor  # |a_k S_k|^2, (B, K)
    inflation: Tensor  # |a_k|^2 / |its part outside the span of the others|^2, (B, K)


class Slopes(NamedTuple):
    """Halves of the derivatives of the cost, over the P = K axes coordinates in radians."""

    gradient: Tensor  # (B, P)
    hessian: Tensor  # (B, P, P)
    outside: Tensor  # D^H (I - A A^+) D for the derivatives D of the atoms, (B, P, P)


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits data ``y`` ``(B, M, C)`` with atoms at ``points`` ``(B, K, 3)``.

    Where they are given, only the atoms ``used`` ``(B, K)`` take part, and those that are ``far``
    ``(B, K)`` stay plane waves.
    """

    manifold: Manifold
    region: Region

    def fit(
        self, y: Tensor, points: Tensor, used: Tensor | None = None, ridge: Tensor | None = None
    ) -> Projection:
        """A ``ridge`` ``(B,)`` adds that multiple of |S|^2 to the cost."""
        atoms = self.region.response(self.manifold, points)
        atoms = atoms if used is None else atoms * used[:, None]
        gram = atoms.mH @ atoms
        lengths = gram.diagonal(0, 1, 2).real
        loading = (lengths == 0) + (0.0 if ridge is None else ridge[:, None])
        inverse, failed = torch.linalg.inv_ex(gram + loading.diag_embed())
        amplitudes = inverse @ (atoms.mH @ y)
        residual = y - atoms @ amplitudes
        inflation = lengths * inverse.diagonal(0, 1, 2).real
        independent = (failed == 0) & ((inflation >= 0) & (inflation < 100 * MERGED)).all(1)
        sizes = squared_magnitude(amplitudes).sum(2)
        cost = squared_magnitude(residual).sum((1, 2)) + (loading * sizes).sum(1)
        cost = cost.where(independent, torch.inf)
        energies = lengths * sizes
        return Projection(points, atoms, inverse, amplitudes, residual, cost, energies, inflation)

    def slopes(self, model: Projection) -> Slopes:
        """Return the exact derivatives. Gauss-Newton would crawl on an atom that fits noise."""
        manifold, points, owner = self.manifold, model.points, self._owners(model.points)
        waves = self.region.response(manifold._replace(mixing=None), points)
        rate, bend = self._log_derivatives(points)
        first = manifold.mix((rate * waves[..., None]).flatten(2))

        rows, inverse = model.amplitudes[:, owner], model.inverse[:, owner][:, :, owner]
        pull = first.mH @ model.residual
        overlap = model.atoms.mH @ first
        leak = model.inverse @ overlap
        outside = first.mH @ first - overlap.mH @ leak
        coupling = leak[:, owner] * (pull @ rows.mH).conj()
        hessian = outside * (rows @ rows.mH).mT + coupling + coupling.mH
        hessian = hessian - inverse * (pull @ pull.mH).mT

        # The second derivatives of an atom matter only between its own coordinates.
        matched = model.residual @ model.amplitudes.mH
        matched = matched if manifold.mixing is None else manifold.mixing.mH @ matched
        second = rate[..., None] * rate[..., None, :] + bend
        blocks = ((matched.conj() * waves)[..., None, None] * second).real.sum(1).flatten(1, 2)
        own = blocks.repeat(1, 1, points.shape[1]) * (owner[:, None] == owner)
        return Slopes(-(pull * rows.conj()).real.sum(2), hessian.real - own, outside)

    def refine(
        self, y: Tensor, points: Tensor, snapshots: int, tol: float, far: Tensor | None = None
    ) -> Tensor:
        """Slide all atoms together to a minimum of the cost.

        In noise, the likelihood of two close sources often peaks where their atoms coincide, with
        huge opposite amplitudes. Such a slide is done again with a weak prior on the amplitudes:
        one noise variance for as much energy as the data has. Its result stands if the atoms
        coincide again once the prior is lifted.
        """
        far = torch.zeros_like(points[..., 0], dtype=torch.bool) if far is None else far
        none = points.new_zeros(len(y))
        model = self._slide(y, points, far, none, tol)
        again = (model.energies.amax(1) > CANCELLING) & model.cost.isfinite()
        if not again.any():
            return model.points
        variance = model.cost / ((y.shape[1] - points.shape[1]) * snapshots)
        ridge = variance * squared_magnitude(model.atoms).sum(1).mean(1)
        held = self._slide(y[again], points[again], far[again], ridge[again], tol).points
        released = self._slide(y[again], held, far[again], none[again], tol)
        apart = released.energies.amax(1) <= CANCELLING
        return model.points.index_put((again,), released.points.where(apart[:, None, None], held))

    def differentiable(self, y: Tensor, points: Tensor, used: Tensor, far: Tensor) -> Tensor:
        """Return the same points, with the gradient of a minimiser: -H^-1 times the slope's."""
        region, arcs = self.region, arc_per_degree(points)
        gradient, hessian, _ = self.slopes(self.fit(y, points, used))
        free = used[:, self._owners(points)] & region.free(points, gradient, far)
        solve, shape = pseudo_solver(hessian, free, rtol=1e-13), (used.shape[1], len(region.axes))
        return implicit(
            points,
            lambda points: self.slopes(self.fit(y, points, used)).gradient,
            lambda slope: region.spread_out(solve(slope).unflatten(1, shape)).rad2deg() / arcs,
            gradient,
        )

    def variances(self, model: Projection, used: Tensor, far: Tensor, terms: int) -> Tensor:
        """Return the variances ``(B, K, 3)`` of the points.

        The Fisher information F at the fitted amplitudes is too large at low SNR, because a part E
        of it is fitted noise. The variance is (F - E)^-1 F (F - E)^-1 (Stoica and Nehorai 1990).
        F - E is known to about F / sqrt(L), so its inverse is a series of about sqrt(L) / 2 terms.
        """
        region, owner = self.region, self._owners(model.points)
        outside, rows = self.slopes(model).outside, model.amplitudes[:, owner]
        free = used[:, owner] & ~region.held(far)
        noise = (model.cost / (model.atoms.shape[1] - used.sum(1)))[:, None, None]
        fisher = restricted((outside * (rows @ rows.mH).mT).real, free)
        fitted = noise * (outside * model.inverse[:, owner][:, :, owner].mT).real
        inverse = torch.linalg.inv_ex(fisher).inverse
        ratio = inverse @ (fitted * (free[:, None] & free[:, :, None]))
        series = inverse
        for _ in range(terms - 1):
            series = inverse + ratio @ series
        variances = (noise / 2 * series @ fisher @ series).diagonal(0, 1, 2)
        return region.spread_out(variances.unflatten(1, (used.shape[1], len(region.axes))))

    def _slide(
        self, y: Tensor, points: Tensor, far: Tensor, ridge: Tensor, tol: float
    ) -> Projection:
        """Take damped Newton steps until one promises less than ``tol`` of the cost."""
        region, owner = self.region, self._owners(points)

        def expand(model: Projection, _y: Tensor, _ridge: Tensor, far: Tensor) -> Expansion:
            gradient, hessian, _ = self.slopes(model)
            stiffness = region.sharpness * (model.energies + 0.01 * model.cost[:, None])
            free = region.free(model.points, gradient, far)
            return Expansion(gradient, hessian, stiffness[:, owner], free)

        def move(
            model: Projection, step: Tensor, y: Tensor, ridge: Tensor, _: Tensor
        ) -> Projection:
            moved = region.move(model.points, step.unflatten(1, (-1, len(region.axes))))
            return self.fit(y, moved, ridge=ridge)

        def is_last(model: Projection, trial: Projection, promised: Tensor) -> Tensor:
            merged = (trial.cost <= model.cost) & (trial.inflation.amax(1) > MERGED)
            return merged | (promised <= tol * model.cost + 1e-18)

        start, steps = self.fit(y, points, ridge=ridge), (expand, move, is_last)
        return minimise(start, *steps, y, ridge, far, limit=NEWTON_STEPS, retry_damping=1e-6)[0]

    def _owners(self, points: Tensor) -> Tensor:
        """Return the atom ``(P,)`` of each coordinate."""
        atoms = torch.arange(points.shape[1], device=points.device)
        return atoms.repeat_interleave(len(self.region.axes))

    def _log_derivatives(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return those of the waves' logarithms: ``(B, Q, K, axes)``, and ``(..., axes, axes)``."""
        rates, spherical = self.manifold.rates, PARALLAX in self.region.axes
        angular = len(self.region.axes) - spherical
        vectors = unit_vectors(points[..., AZIMUTH], points[..., ELEVATION])
        frames = torch.cat([vectors[:, :, None], tangents(points)[:, :, :angular]], dim=2)
        phases = torch.einsum("qx,bkax->bqka", rates[:, :3], frames)
        identity = torch.eye(angular, dtype=points.dtype, device=points.device)
        rate = 1j * (phases[..., 1:] + rates[:, 3, None, None])
        bend = -1j * phases[..., :1, None] * identity
        if not spherical:
            return rate, bend

        # A spherical wave adds f = -2 pi j k sag - log rho, a function of s = u.d and k.
        d, radius = offsets(self.manifold), self.region.radius
        along = torch.einsum("qx,bkax->bqka", d, frames)
        s, sideways, squared = along[..., :1], along[..., 1:], d.square().sum(1)[:, None, None]
        k, turn = points[:, None, :, PARALLAX, None].deg2rad() / radius, 1j * math.tau
        rho = (1 - 2 * k * s + k**2 * squared).sqrt()
        rho_k, divisor = (k * squared - s) / rho, 1 - k * s + rho
        sag = (squared - s**2) / divisor
        f_s = turn * (1 / rho - 1) + k / rho**2
        f_k = -(turn * sag + rho_k) / rho
        f_ss = turn * k / rho**3 + 2 * k**2 / rho**4
        f_sk = (1 - turn * rho_k - 2 * k * rho_k / rho) / rho**2
        f_kk = turn * sag / rho * ((rho_k - s) / divisor + rho_k / rho)
        f_kk = f_kk - (squared - 2 * rho_k**2) / rho**2
        bend = bend + (f_ss * sideways)[..., None] * sideways[..., None, :]
        bend, crossed = bend - (f_s * s)[..., None] * identity, f_sk * sideways / radius
        last = torch.cat([crossed, f_kk / radius**2], dim=3)[..., None, :]
        bend = torch.cat([torch.cat([bend, crossed[..., None]], dim=4), last], dim=3)
        return torch.cat([rate + f_s * sideways, f_k / radius], dim=3), bend
