"""The least-squares fit of K plane waves, and its refinement by damped Newton steps.

With the amplitudes eliminated, the cost is c = |Y - A S|^2 with S = A^+ Y (variable projection).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.arrays import Manifold, unit_vectors
from torchdoa.dictionaries import squared_magnitude
from torchdoa.solvers.sliding_l0._region import Region, tangents
from torchdoa.unrolling import iterate

NEWTON_STEPS = 60
# Atoms have merged once one of them is within 1 / sqrt(MERGED) of the span of the others.
MERGED = 1e6
# Atoms with this many times the energy of the data are cancelling each other.
CANCELLING = 10.0


class Fit(NamedTuple):
    atoms: Tensor  # A, (B, M, K)
    inverse: Tensor  # (A^H A)^-1, (B, K, K)
    rows: Tensor  # S, (B, K, C)
    residual: Tensor  # (B, M, C)
    cost: Tensor  # (B,), infinite where the atoms are dependent
    energies: Tensor  # |a_k S_k|^2, (B, K)
    crowding: Tensor  # |a_k|^2 / |its part outside the span of the others|^2, (B, K)


class Slopes(NamedTuple):
    """Halves of the derivatives of the cost, over the P = K axes coordinates in radians."""

    gradient: Tensor  # (B, P)
    hessian: Tensor  # (B, P, P)
    novelty: Tensor  # D^H (I - A A^+) D for the derivatives D of the atoms, (B, P, P)


def fit(
    manifold: Manifold,
    y: Tensor,
    points: Tensor,
    used: Tensor | None = None,
    ridge: Tensor | None = None,
) -> Fit:
    """Fit ``y`` ``(B, M, C)`` with atoms at ``points`` ``(B, K, 2)``, or at the ``used`` ones.

    A ``ridge`` ``(B,)`` adds that multiple of |S|^2 to the cost.
    """
    atoms = manifold.response(*points.unbind(2))
    atoms = atoms if used is None else atoms * used[:, None]
    gram = atoms.mH @ atoms
    lengths = gram.diagonal(0, 1, 2).real
    loading = (lengths == 0) + (0.0 if ridge is None else ridge[:, None])
    inverse, failed = torch.linalg.inv_ex(gram + loading.diag_embed())
    rows = inverse @ (atoms.mH @ y)
    residual = y - atoms @ rows
    crowding = lengths * inverse.diagonal(0, 1, 2).real
    independent = (failed == 0) & ((crowding >= 0) & (crowding < 100 * MERGED)).all(1)
    sizes = squared_magnitude(rows).sum(2)
    cost = squared_magnitude(residual).sum((1, 2)) + (loading * sizes).sum(1)
    cost = cost.where(independent, torch.inf)
    return Fit(atoms, inverse, rows, residual, cost, lengths * sizes, crowding)


def slopes(manifold: Manifold, axes: int, points: Tensor, model: Fit) -> Slopes:
    """Return the exact derivatives. Gauss-Newton would crawl on an atom that fits only noise."""
    size = points.shape[1]
    owner = torch.arange(size, device=points.device).repeat_interleave(axes)
    vectors, rates = unit_vectors(*points.unbind(2)), manifold.rates
    waves = manifold.waves(vectors, points[..., 0])[..., owner]
    speed = rates[:, :3] @ tangents(points)[:, :, :axes].flatten(1, 2).mT + rates[:, 3:]
    first = manifold.mix(1j * speed * waves)

    rows, inverse = model.rows[:, owner], model.inverse[:, owner][:, :, owner]
    pull = first.mH @ model.residual
    overlap = model.atoms.mH @ first
    leak = model.inverse @ overlap
    novelty = first.mH @ first - overlap.mH @ leak
    coupling = leak[:, owner] * (pull @ rows.mH).conj()
    hessian = novelty * (rows @ rows.mH).mT + coupling + coupling.mH - inverse * (pull @ pull.mH).mT

    # The second derivatives of an atom matter only between its own coordinates.
    weights = model.residual @ rows.mH
    weights = (weights if manifold.mixing is None else manifold.mixing.mH @ weights).conj() * waves
    bend = (weights.real * speed).mT @ speed * (owner[:, None] == owner)
    bend = bend - (weights.imag * (rates[:, :3] @ vectors.mT)[..., owner]).sum(1).diag_embed()
    return Slopes(-(pull * rows.conj()).real.sum(2), hessian.real + bend, novelty)


def restrict(matrix: Tensor, free: Tensor) -> Tensor:
    """Replace the rows and columns that are not ``free`` by those of the identity."""
    return matrix * (free[:, None] & free[:, :, None]) + (~free).diag_embed()


def refine(
    manifold: Manifold, region: Region, y: Tensor, points: Tensor, snapshots: int, tol: float
) -> Tensor:
    """Slide all atoms together to a minimum of the cost.

    In noise, the likelihood of two close sources often peaks where their atoms coincide, with huge
    opposite amplitudes. Such a slide is done again with a weak prior on the amplitudes: one noise
    variance for as much energy as the data has. Its result stands if the atoms coincide again
    once the prior is lifted.
    """
    none = points.new_zeros(len(y))
    slid = _slide(manifold, region, y, points, none, tol)
    model = fit(manifold, y, slid)
    again = (model.energies.amax(1) > CANCELLING) & model.cost.isfinite()
    if again.any():
        variance = model.cost / ((y.shape[1] - points.shape[1]) * snapshots)
        ridge = variance * squared_magnitude(model.atoms).sum(1).mean(1)
        held = _slide(manifold, region, y[again], points[again], ridge[again], tol)
        released = _slide(manifold, region, y[again], held, none[again], tol)
        apart = fit(manifold, y[again], released).energies.amax(1) <= CANCELLING
        slid[again] = released.where(apart[:, None, None], held)
    return slid


class _Newton(NamedTuple):
    points: Tensor
    y: Tensor
    ridge: Tensor
    damping: Tensor


def _slide(
    manifold: Manifold, region: Region, y: Tensor, points: Tensor, ridge: Tensor, tol: float
) -> Tensor:
    """Take damped Newton steps until one promises less than ``tol`` of the cost."""

    def update(state: _Newton, _: int) -> tuple[_Newton, Tensor]:
        model = fit(manifold, state.y, state.points, ridge=state.ridge)
        gradient, hessian, _novelty = slopes(manifold, region.axes, state.points, model)
        free = ~region.pinned(state.points, gradient)
        stiffness = region.sharpness * (model.energies + 0.01 * model.cost[:, None])
        brake = state.damping[:, None] * stiffness.repeat_interleave(region.axes, dim=1)
        factor, failed = torch.linalg.cholesky_ex(restrict(hessian + brake.diag_embed(), free))
        step = -torch.cholesky_solve((gradient * free)[..., None], factor)[..., 0]
        step = step.where(failed[:, None] == 0, 0)
        moved = region.move(state.points, step.unflatten(1, (-1, region.axes)))
        trial = fit(manifold, state.y, moved, ridge=state.ridge)

        better = (failed == 0) & (trial.cost <= model.cost)
        settled = (failed == 0) & (-(gradient * step).sum(1) <= tol * model.cost + 1e-18)
        settled |= better & (trial.crowding.amax(1) > MERGED) | model.cost.isinf()
        damping = torch.where(better, state.damping / 10, (10 * state.damping).clamp(min=1e-6))
        moved = moved.where(better[:, None, None], state.points)
        return state._replace(points=moved, damping=damping), settled

    start = _Newton(points, y, ridge, points.new_full((len(y),), 1e-3))
    return iterate(update, start, NEWTON_STEPS)[0].points
