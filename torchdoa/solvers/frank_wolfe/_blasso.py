"""The BLASSO on a few atoms, with the amplitudes eliminated.

Since lam |x| is the least (|x|^2 / t + lam^2 t) / 2 over t >= 0, the objective is the least

    J(t, angles) = tr(Y^H (I + A T A^H)^-1 Y) / 2 + lam^2 sum_k t_k / 2,    T = diag(t),

and X = T A^H R for the residual R = (I + A T A^H)^-1 Y. J is smooth, convex in the weights t, and
has two unknowns for each atom however many snapshots there are, so Newton's method suits it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa import fitting
from torchdoa.arrays import Manifold
from torchdoa.dictionaries import root
from torchdoa.fitting import ROUNDING, Expansion
from torchdoa.solvers.frank_wolfe._atom_search import AtomSearch, inner, unit_atoms

NEWTON_LIMIT = 100
ALIKE = 0.99  # atoms that correlate this well are offered a merger


class Measure(NamedTuple):
    """Atoms, with the problem that they belong to. A weight of 0 marks an empty slot."""

    weights: Tensor  # (B, K)
    angles: Tensor  # (B, K), radians
    y: Tensor  # (B, M, C)
    lam: Tensor  # (B, 1)
    shrinkage: Tensor  # (B, 1): the price of weight on a strong atom over that on a weak one

    @property
    def unknowns(self) -> Tensor:
        return torch.cat([self.weights, self.angles], dim=1)

    def at(self, unknowns: Tensor) -> "Measure":
        weights, angles = unknowns.chunk(2, dim=1)
        return self._replace(weights=weights, angles=angles)


class Regression(NamedTuple):
    measure: Measure
    atoms: tuple[Tensor, Tensor, Tensor]  # A and its two derivatives, (B, M, K)
    system: Tensor  # I + A^H A T
    amplitudes: Tensor  # X, (B, K, C)
    residual: Tensor  # (B, M, C)
    cost: Tensor  # J, (B,)


def fit(manifold: Manifold, measure: Measure) -> Regression:
    weights, angles, y, lam, shrinkage = measure
    atoms = unit_atoms(manifold, angles)
    a = atoms[0]
    system = (a.mH @ a) * weights[:, None] + torch.ones_like(weights).diag_embed()
    pulls = torch.linalg.solve(system, a.mH @ y)
    amplitudes = weights[..., None] * pulls
    residual = y - a @ amplitudes
    price = lam.square() * weights * (shrinkage + (1 - shrinkage) / (1 + weights))
    cost = inner(residual, residual).sum(1) + (inner(pulls, amplitudes) + price).sum(1)
    return Regression(measure, atoms, system, amplitudes, residual, cost / 2)


def objective(fitted: Regression, lam: Tensor) -> Tensor:
    """Return |Y - A X|^2 / 2 + lam sum_k |x_k|, ``(B,)``."""
    return inner(fitted.residual, fitted.residual).sum(1) / 2 + lam * sizes(fitted).sum(1)


def sizes(fitted: Regression) -> Tensor:
    """Return |x_k|, ``(B, K)``."""
    return root(inner(fitted.amplitudes, fitted.amplitudes))


def add_atom(manifold: Manifold, measure: Measure, angle: Tensor, wanted: Tensor) -> Measure:
    """Take the Frank-Wolfe step towards the atom at ``angle``, which fills the last slot.

    The vertex is that atom with the phase of a^H R and the size |Y|^2 / (2 lam), which bounds
    sum |x_k|. Along the way to it the objective is a parabola, whose lowest point is gamma.
    """
    weights, angles, y, lam, _ = measure
    fitted, lam = fit(manifold, measure), lam[:, 0]
    atom = unit_atoms(manifold, angle[:, None])[0]
    pull = atom.mH @ fitted.residual
    radius = inner(y, y).sum(1) / (2 * lam)
    vertex = atom @ pull * (radius / inner(pull, pull)[:, 0].sqrt())[:, None, None]
    direction = vertex - (y - fitted.residual)
    gain = inner(fitted.residual, direction).sum(1) + lam * (sizes(fitted).sum(1) - radius)
    gamma = torch.where(wanted, (gain / inner(direction, direction).sum(1)).clamp(0, 1), 0)
    weights, angles = weights * (1 - gamma[:, None]), angles.clone()
    weights[:, -1] += gamma * radius / lam
    angles[:, -1] = torch.where(wanted, angle, angles[:, -1])
    return measure._replace(weights=weights, angles=angles)


def minimise(search: AtomSearch, measure: Measure, *, slide: bool) -> tuple[Measure, Tensor]:
    """Minimise J over the weights, and with ``slide`` the angles too, by damped Newton steps.

    Also returns which samples have converged.
    """

    def expand(fitted: Regression, low: Tensor, high: Tensor) -> Expansion:
        unknowns, (gradient, hessian, scales) = fitted.measure.unknowns, _expansion(fitted)
        held = ((unknowns <= low) & (gradient >= 0)) | ((unknowns >= high) & (gradient <= 0))
        held[:, weights.shape[1] :] |= fitted.measure.weights == 0
        return Expansion(gradient, hessian, scales, ~held)

    def move(fitted: Regression, step: Tensor, low: Tensor, high: Tensor) -> Regression:
        unknowns = (fitted.measure.unknowns + step).clamp(low, high)
        return fit(search.manifold, fitted.measure.at(unknowns))

    def is_last(fitted: Regression, _: Regression, promised: Tensor) -> Tensor:
        return promised <= ROUNDING * fitted.cost

    weights, angles = measure[:2]
    low, high = search.bounds(angles) if slide else (angles, angles)
    # At the endfire of a line every slope is zero, so an atom must start a little inside.
    inset = ((high - low) / 2).clamp(max=search.step / 2)
    start = fit(search.manifold, measure._replace(angles=angles.clamp(low + inset, high - inset)))
    low = torch.cat([torch.zeros_like(weights), low], dim=1)
    high = torch.cat([weights.masked_fill(weights > 0, math.inf), high], dim=1)
    fitted, converged = fitting.minimise(
        start, expand, move, is_last, low, high, limit=NEWTON_LIMIT
    )
    return fitted.measure, converged


def merge(search: AtomSearch, measure: Measure) -> tuple[Measure, Tensor]:
    """Join the two most alike atoms at their centroid unless J would rise, and say where."""
    weights, angles = measure[:2]
    fitted = fit(search.manifold, measure)
    atoms = fitted.atoms[0] * (weights > 0)[:, None]
    likeness, pair = (atoms.mH @ atoms).abs().triu(1).flatten(1).max(1, keepdim=True)
    first, second = pair // weights.shape[1], pair % weights.shape[1]
    swap = weights.gather(1, second) > weights.gather(1, first)
    kept, lost = torch.where(swap, second, first), torch.where(swap, first, second)
    total, centre = weights.gather(1, kept) + weights.gather(1, lost), angles.gather(1, kept)
    gap = (angles.gather(1, lost) - centre + math.pi) % (2 * math.pi) - math.pi
    # The two endfires of a line can be one atom, with nothing like it in between.
    shift = gap * (gap.abs() < math.pi / 2) * weights.gather(1, lost) / total.clamp(min=1e-300)
    joined = measure._replace(
        weights=weights.scatter(1, kept, total).scatter(1, lost, 0),
        angles=angles.scatter(1, kept, (centre + shift).clamp(*search.bounds(centre))),
    )
    cheaper = fit(search.manifold, joined).cost <= fitted.cost * (1 + ROUNDING)
    merged = (likeness > ALIKE) & cheaper[:, None]
    weights = torch.where(merged, joined.weights, weights)
    angles = torch.where(merged, joined.angles, angles)
    return measure._replace(weights=weights, angles=angles), merged[:, 0]


def attach_gradients(manifold: Manifold, search: AtomSearch, measure: Measure) -> Measure:
    """Make a minimiser of J differentiable in the problem, by the implicit function theorem."""
    weights, angles = measure[:2]
    gradient, hessian, scales = _expansion(fit(manifold, measure))
    low, high = search.bounds(angles)
    free = torch.cat([weights > 0, (weights > 0) & (low < angles) & (angles < high)], dim=1)
    system = fitting.restricted(hessian + (1e-12 * scales).diag_embed(), free).detach()
    unknowns = fitting.implicit(
        measure.unknowns,
        lambda unknowns: _expansion(fit(manifold, measure.at(unknowns)))[0],
        lambda slope: torch.linalg.solve(system, slope * free),
        gradient,
    )
    return measure.at(unknowns)


def _expansion(fitted: Regression) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gradient and Hessian of J in (weights, angles), and a scale for each unknown."""
    t, _, _, lam, shrinkage = fitted.measure
    a, d, _ = fitted.atoms
    value, first, second = (atoms.mH @ fitted.residual for atoms in fitted.atoms)
    bend = lam.square() * (1 - shrinkage) / (1 + t).square()
    price = lam.square() * shrinkage + bend
    slope = inner(value, first)
    gradient = torch.cat([(price - inner(value, value)) / 2, -t * slope], dim=1)

    def blocks(matrix: Tensor) -> list[Tensor]:
        return [block for rows in matrix.chunk(2, dim=1) for block in rows.chunk(2, dim=2)]

    # Inner products of a and its derivative d under (I + A T A^H)^-1, and of their pulls on R.
    both, pulls = torch.cat([a, d], dim=2), torch.cat([value, first], dim=1)
    whitened = both - (a * t[:, None]) @ torch.linalg.solve(fitted.system, a.mH @ both)
    aa, ad, _, dd = blocks(both.mH @ whitened)
    vv, vf, fv, ff = blocks(pulls.conj() @ pulls.mT)
    by_weights = (aa * vv).real
    mixed = (ad * vv + aa * vf).real * t[:, None] - slope.diag_embed()
    by_angles = (dd * vv + ad.mH * vf + ad * fv + aa * ff).real * t[:, None] * t[..., None]
    positive = torch.cat([by_weights.diagonal(0, 1, 2), by_angles.diagonal(0, 1, 2)], dim=1)
    own = torch.cat([bend / (1 + t), t * (inner(first, first) + inner(value, second))], dim=1)
    rows = torch.cat([by_weights, mixed], dim=2), torch.cat([mixed.mT, by_angles], dim=2)
    return gradient, torch.cat(rows, dim=1) - own.diag_embed(), positive + own.abs() + 1e-100
