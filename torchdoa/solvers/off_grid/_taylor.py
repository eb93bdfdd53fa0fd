"""The covariance dictionary with its first-order terms in the angle."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdoa.arrays import Manifold
from torchdoa.dictionaries import Atoms, CovarianceDictionary, Problem, Samples, root
from torchdoa.modules import is_transformed, once


@dataclass(frozen=True, eq=False)
class TaylorModel:
    """G = [A, B] in double precision: unit-norm columns, and their unit-norm derivatives.

    Sensor pairs with the same lag give equal rows. Each such group becomes one row, its sum over
    the root of its size, which keeps all inner products: a uniform line has 2 M - 1 rows, not M^2.
    """

    atoms: Atoms  # A
    operator: Tensor  # G^T, (2 N, D)
    reach: Tensor  # (N,), the r of |p| <= r s
    degrees: Tensor  # (N,), what turns p / s into an offset
    groups: Tensor  # (M^2,), the row that each pair of sensors joins
    sizes: Tensor  # (D,), the number of pairs in each row

    @once
    def lipschitz(self) -> Tensor:
        """|G|_2^2."""
        return Atoms(self.operator.T, self.atoms.gains).lipschitz

    def problem(self, observed: Tensor, samples: Samples) -> tuple[Problem, Tensor]:
        """Return the problem for ``(B, M^2, 1)``, and the energy ``(B,)`` that it leaves out."""
        scale = Problem.scale_of(observed)
        full = observed[..., 0] / scale[:, None]
        sums = full.new_zeros(len(full), len(self.sizes)).index_add(1, self.groups, full)
        unreachable = (full - (sums / self.sizes)[:, self.groups]).square().sum(1)
        target = (sums / self.sizes.sqrt())[..., None]
        return Problem(self.atoms, target, scale, samples), unreachable

    def residual(self, x: Tensor, y: Tensor) -> Tensor:
        """Return y - G x, ``(B, D)``, for ``x`` ``(B, 2, N)`` and ``y`` ``(B, 1, D)``."""
        return torch.addmm(y[:, 0], x.flatten(1), self.operator, alpha=-1)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """Return G^T (G x - y), shaped like ``x``."""
        return (-self.residual(x, y) @ self.operator.T).view(x.shape)

    def project(self, x: Tensor) -> Tensor:
        """Project each pair (s, p) onto its cone |p| <= r s."""
        s, p = x.unbind(1)
        edge = (s + self.reach * p.abs()) / (1 + self.reach.square())
        s = torch.maximum(s, edge).relu()
        bound = self.reach * s
        return torch.stack([s, torch.where(p.abs() <= bound, p, bound * p.sign())], dim=1)


def taylor_model(dictionary: CovarianceDictionary) -> TaylorModel:
    """Return the model, which is kept for as long as the dictionary keeps its own matrix."""
    derived = dictionary.atoms(torch.complex128, dictionary.grid.device).derived
    if "taylor" not in derived:
        derived["taylor"] = _build(dictionary)
    return derived["taylor"]


def _build(dictionary: CovarianceDictionary) -> TaylorModel:
    manifold, grid = dictionary.array.manifold(), dictionary.points
    angles = grid.angles.double()
    first, groups, sizes = _equal_lags(manifold, dictionary.sensors)
    left, right = first // dictionary.sensors, first % dictionary.sensors
    weights = sizes.double().sqrt()[:, None]

    a, slope = manifold.derivatives(angles)
    products = a[left] * a[right].conj()
    changes = slope[left] * a[right].conj() + a[left] * slope[right].conj()
    columns, tangents = ((z.real + z.imag) * weights for z in (products, changes))
    gains = root(columns.square().sum(0))
    gains = torch.where(gains > 0, gains, 1)
    columns = columns / gains
    tangents = (tangents - columns * (columns * tangents).sum(0)) / gains
    speeds = root(tangents.square().sum(0))
    # A line's response stands still at endfire, where the tangent is rounding error.
    moving = speeds > 1e-9
    per_speed = moving / torch.where(moving, speeds, 1)
    cell = grid.difference(angles[grid.lines[0]], angles).abs().amax(0).deg2rad()
    operator = torch.cat([columns, tangents * per_speed], dim=1).T.contiguous()
    reach = cell / 2 * speeds * moving
    atoms = Atoms(columns, gains)
    return TaylorModel(atoms, operator, reach, per_speed.rad2deg(), groups, sizes.double())


def _equal_lags(manifold: Manifold, sensors: int) -> tuple[Tensor, ...]:
    """Group the M^2 pairs: return the first of each group, each pair's group, and group sizes."""
    rates, mixing = manifold.rates, manifold.mixing
    # Moving one sensor would split its groups, so a gradient in the geometry needs every row.
    if mixing is not None or rates.requires_grad or is_transformed() or rates[:, 3].any():
        pairs = torch.arange(sensors**2, device=rates.device)
        return pairs, pairs, torch.ones_like(pairs)
    places = rates[:, :2].cpu().numpy() @ [1, 1j]
    keys = (places[:, None] - places).round(10).ravel()
    _, *grouping = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    return tuple(torch.from_numpy(part).to(rates.device) for part in grouping)
