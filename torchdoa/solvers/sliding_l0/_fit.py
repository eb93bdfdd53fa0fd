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
from torchdoa.kernels.sliding.constants import (
    AZIMUTH,
    CANCELLING,
    ELEVATION,
    MERGED,
    NEWTON_STEPS,
    PARALLAX,
)
from torchdoa.solvers.sliding_l0._region import Region, arc_per_degree, offsets, tangents
from torchdoa.unrolling import iterate


class Projection(NamedTuple):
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


class _Newton(NamedTuple):
    points: Tensor
    y: Tensor
    far: Tensor
    ridge: Tensor
    damping: Tensor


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
        return Projection(atoms, inverse, amplitudes, residual, cost, lengths * sizes, inflation)

    def slopes(self, points: Tensor, model: Projection) -> Slopes:
        """Return the exact derivatives. Gauss-Newton would crawl on an atom that fits noise."""
        manifold, owner = self.manifold, self._owners(points)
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
        slid = self._slide(y, points, far, none, tol)
        model = self.fit(y, slid)
        again = (model.energies.amax(1) > CANCELLING) & model.cost.isfinite()
        if again.any():
            variance = model.cost / ((y.shape[1] - points.shape[1]) * snapshots)
            ridge = variance * squared_magnitude(model.atoms).sum(1).mean(1)
            held = self._slide(y[again], points[again], far[again], ridge[again], tol)
            released = self._slide(y[again], held, far[again], none[again], tol)
            apart = self.fit(y[again], released).energies.amax(1) <= CANCELLING
            slid[again] = released.where(apart[:, None, None], held)
        return slid

    def differentiable(self, y: Tensor, points: Tensor, used: Tensor, far: Tensor) -> Tensor:
        """Return the same points, with the gradient of a minimiser: -H^-1 times the slope's."""
        region = self.region
        gradient, hessian, _ = self.slopes(points, self.fit(y, points, used))
        free = used[:, self._owners(points)] & region.free(points, gradient, far)
        inverse = torch.linalg.pinv(_restrict(hessian.detach(), free), rtol=1e-13, hermitian=True)
        arcs = arc_per_degree(points)

        def stepped(points: Tensor, gradient: Tensor) -> Tensor:
            step = -(inverse @ ((gradient - gradient.detach()) * free)[..., None])[..., 0]
            step = region.spread_out(step.unflatten(1, (used.shape[1], len(region.axes))))
            return points + step.rad2deg() / arcs

        # Each Newton step of length zero makes one more order of derivatives right.
        points = stepped(points, gradient)
        return stepped(points, self.slopes(points, self.fit(y, points, used)).gradient)

    def variances(
        self, points: Tensor, used: Tensor, far: Tensor, model: Projection, terms: int
    ) -> Tensor:
        """Return the variances ``(B, K, 3)`` of the points.

        The Fisher information F at the fitted amplitudes is too large at low SNR, because a part E
        of it is fitted noise. The variance is (F - E)^-1 F (F - E)^-1 (Stoica and Nehorai 1990).
        F - E is known to about F / sqrt(L), so its inverse is a series of about sqrt(L) / 2 terms.
        """
        region, owner = self.region, self._owners(points)
        outside, rows = self.slopes(points, model).outside, model.amplitudes[:, owner]
        free = used[:, owner] & ~region.held(far)
        noise = (model.cost / (model.atoms.shape[1] - used.sum(1)))[:, None, None]
        fisher = _restrict((outside * (rows @ rows.mH).mT).real, free)
        fitted = noise * (outside * model.inverse[:, owner][:, :, owner].mT).real
        inverse = torch.linalg.inv_ex(fisher).inverse
        ratio = inverse @ (fitted * (free[:, None] & free[:, :, None]))
        series = inverse
        for _ in range(terms - 1):
            series = inverse + ratio @ series
        variances = (noise / 2 * series @ fisher @ series).diagonal(0, 1, 2)
        return region.spread_out(variances.unflatten(1, (used.shape[1], len(region.axes))))

    def _slide(self, y: Tensor, points: Tensor, far: Tensor, ridge: Tensor, tol: float) -> Tensor:
        """Take damped Newton steps until one promises less than ``tol`` of the cost."""
        region, owner = self.region, self._owners(points)

        def update(state: _Newton, _: int) -> tuple[_Newton, Tensor]:
            model = self.fit(state.y, state.points, ridge=state.ridge)
            gradient, hessian, _outside = self.slopes(state.points, model)
            free = region.free(state.points, gradient, state.far)
            stiffness = region.sharpness * (model.energies + 0.01 * model.cost[:, None])
            damped = hessian + (state.damping[:, None] * stiffness[:, owner]).diag_embed()
            factor, failed = torch.linalg.cholesky_ex(_restrict(damped, free))
            step = -torch.cholesky_solve((gradient * free)[..., None], factor)[..., 0]
            step = step.where(failed[:, None] == 0, 0)
            moved = region.move(state.points, step.unflatten(1, (-1, len(region.axes))))
            trial = self.fit(state.y, moved, ridge=state.ridge)

            better = (failed == 0) & (trial.cost <= model.cost)
            settled = (failed == 0) & (-(gradient * step).sum(1) <= tol * model.cost + 1e-18)
            settled |= better & (trial.inflation.amax(1) > MERGED) | model.cost.isinf()
            damping = torch.where(better, state.damping / 10, (10 * state.damping).clamp(min=1e-6))
            moved = moved.where(better[:, None, None], state.points)
            return state._replace(points=moved, damping=damping), settled

        start = _Newton(points, y, far, ridge, points.new_full((len(y),), 1e-3))
        return iterate(update, start, NEWTON_STEPS)[0].points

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


def _restrict(matrix: Tensor, free: Tensor) -> Tensor:
    """Replace the rows and columns that are not ``free`` by those of the identity."""
    return matrix * (free[:, None] & free[:, :, None]) + (~free).diag_embed()
