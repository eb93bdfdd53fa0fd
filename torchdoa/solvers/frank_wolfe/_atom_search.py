"""Finding the direction that correlates best with a residual, anywhere in the field of view."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchdoa.arrays import Manifold, uniform_spacing
from torchdoa.dictionaries import Grid, SpatialDictionary, squared_magnitude

# Between two points of the scan, no wave turns by more than this many radians. By Bernstein's
# inequality a peak then lies at most 0.005 |R| above its nearest point, well within the margin.
_TURN = 0.2
MARGIN = 0.01
NEWTON_STEPS = 4
REGION = 4  # the points that one screening test covers


@dataclass(frozen=True, eq=False)
class AtomSearch:
    """The continuous dictionary of unit-norm responses. Angles are in radians."""

    manifold: Manifold  # detached, with its phase centre in the middle of the array
    sectors: Tensor  # (S, 2), ascending: where atoms may lie. A full circle is (-inf, inf).
    spacing: float | None  # of a uniform line that can be searched by rooting

    @classmethod
    def of(cls, dictionary: SpatialDictionary) -> "AtomSearch":
        with torch.no_grad():
            rates, mixing = dictionary.array.manifold()[:2]
            centred = Manifold(rates - rates.mean(0), None if mixing is None else mixing.detach())
        sectors, spacing = _sectors(dictionary.points), uniform_spacing(dictionary.array)
        # Only then does each root stand for one direction.
        if spacing is not None and (abs(spacing) > 0.5 + 1e-9 or sectors.abs().max() > 90):
            spacing = None
        return cls(centred, sectors.deg2rad(), spacing)

    @cached_property
    def step(self) -> float:
        """The largest gap between points of the scan."""
        rates = self.manifold.rates
        return _TURN / (1 + float((rates[:, :2].norm(dim=1) + rates[:, 3].abs()).max()))

    @cached_property
    def points(self) -> Tensor:
        """The angles of the scan, in whole regions."""
        pieces = []
        for low, high in self.sectors.nan_to_num(neginf=0, posinf=2 * math.pi).tolist():
            count = REGION * math.ceil(((high - low) / self.step + 1) / REGION)
            even = torch.linspace(low, high, count, dtype=torch.float64, device=self.sectors.device)
            pieces.append(even.clamp(low, high))
        return torch.cat(pieces)

    @cached_property
    def atoms(self) -> Tensor:
        """The atoms of the scan, ``(M, P)``."""
        return unit_atoms(self.manifold, self.points)[0]

    def regions(self) -> tuple[Tensor, Tensor]:
        """Return each region's mean atom ``(P / REGION, M)``, and its distance to the farthest."""
        grouped = self.atoms.T.unflatten(0, (-1, REGION))
        means = grouped.mean(1)
        return means, squared_magnitude(grouped - means[:, None]).sum(2).amax(1).sqrt()

    def bounds(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ends of the sector that each angle lies in."""
        sector = (angles[..., None] >= self.sectors[1:, 0]).sum(-1)
        return self.sectors[sector, 0], self.sectors[sector, 1]

    def enter(self, angles: Tensor) -> Tensor:
        """Bring any angles into the sectors."""
        first = self.points[0] - 1e-9
        turned = (angles - first) % (2 * math.pi) + first
        return turned.clamp(*self.bounds(turned))

    def select(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Return the angle ``(B,)`` that maximises |a^H R| for ``(B, M, C)``, and that maximum."""
        if self.spacing is None:
            heights = squared_magnitude(self.atoms.mH @ residual).sum(2).sqrt()
            margin = MARGIN * squared_magnitude(residual).sum((1, 2)).sqrt()
            contenders = (heights >= (heights.amax(1) - margin)[:, None]).sum(1)
            width = int(contenders.max()) if len(residual) else 1
            starts = self.points[heights.topk(width).indices]
        else:
            ends = self.sectors.flatten().expand(len(residual), -1)
            starts = torch.cat([_stationary_angles(residual, self.spacing), ends], dim=1)
        angles, heights = self._climb(residual, starts.clamp(*self.bounds(starts)))
        peak, best = heights.max(1)
        return angles.gather(1, best[:, None])[:, 0], peak

    def _climb(self, residual: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
        """Take Newton steps on |a^H R|^2 near ``angles`` ``(B, K)``. Also return |a^H R|."""
        low, high = self.bounds(angles)
        low, high = low.maximum(angles - self.step / 2), high.minimum(angles + self.step / 2)
        for _ in range(NEWTON_STEPS):
            value, first, second = (a.mH @ residual for a in unit_atoms(self.manifold, angles))
            slope = inner(value, first)
            bend = inner(first, first) + inner(value, second)
            move = torch.where(bend < 0, -slope / bend, slope.sign() * self.step)
            angles = (angles + move).clamp(low, high)
        value = unit_atoms(self.manifold, angles)[0].mH @ residual
        return angles, inner(value, value).sqrt()


def unit_atoms(manifold: Manifold, angles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a / |a| and its first two derivatives, each ``(..., M, K)``, at radians."""
    terms = manifold.derivatives(angles.rad2deg(), 2)
    energy = squared_magnitude(terms[0]).sum(-2, keepdim=True)
    a, first, second = (term * torch.where(energy > 0, energy, 1).rsqrt() for term in terms)
    if manifold.mixing is None:
        return a, first, second
    growth = inner(a.mT, first.mT).unsqueeze(-2)
    bend = (inner(first.mT, first.mT) + inner(a.mT, second.mT)).unsqueeze(-2)
    return a, first - growth * a, second - 2 * growth * first + (3 * growth.square() - bend) * a


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Return the real inner products along the last axis."""
    return (left.conj() * right).real.sum(-1)


def _stationary_angles(residual: Tensor, spacing: float) -> Tensor:
    """Return angles ``(B, 2 M - 2)`` among which are all extrema of |a^H R| on a uniform line.

    With z = exp(-j 2 pi d sin az), |a^H R|^2 is the sum of rho_l z^l over the lags l, where rho is
    the autocorrelation of R. Its derivative vanishes where the sum of l rho_l z^l does.
    """
    batch, sensors, _ = residual.shape
    index = torch.arange(sensors, device=residual.device)
    lags = torch.arange(1 - sensors, sensors, device=residual.device)
    slots = (index[:, None] - index).flatten() + sensors - 1
    products = (residual @ residual.mH).flatten(1)
    coefficients = lags * residual.new_zeros(batch, len(lags)).index_add(1, slots, products)
    # A dead sensor at an end lowers the degree. The Newton steps undo this nudge.
    least = (1e-12 * coefficients.abs().amax(1, keepdim=True)).clamp(min=1e-300)
    leading = torch.where(coefficients[:, -1:].abs() > least, coefficients[:, -1:], least)
    companion = residual.new_ones(batch, len(lags) - 2).diag_embed(-1)
    companion[:, :, -1] = -coefficients[:, :-1] / leading
    phases = torch.linalg.eigvals(companion).angle()
    return (phases / (-2 * math.pi * spacing)).clamp(-1, 1).asin()


def _sectors(grid: Grid) -> Tensor:
    """Return the first and last degree ``(S, 2)`` of each unbroken stretch of a grid."""
    first, last = (grid.angles[side == grid.twins].double() for side in grid.lines[0])
    if not len(first):
        return first.new_tensor([[-math.inf, math.inf]])
    first = first.unique()
    return torch.stack([first, first + ((last - first[:, None]) % 360).amin(1)], dim=1)
