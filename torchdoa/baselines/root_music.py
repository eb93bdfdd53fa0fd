"""MUSIC by polynomial rooting."""

import math

import torch
from torch import Tensor

from torchdoa.baselines._subspace import LineMethod
from torchdoa.fitting import implicit

# Rounding moves a root this near the unit circle by a noticeable share of the way to its twin.
_DOUBLE_ROOT = 1e-4


class RootMUSIC(LineMethod):
    """Finds the nulls of MUSIC on a ULA without a grid (Barabell 1983).

    With a(z) = (1, z, z^2, ...), the sources are the K roots of a(1/z)^T (I - U U^H) a(z) nearest
    to the unit circle, at z = exp(j 2 pi d sin az). The spectrum has each power at the grid point
    nearest to its source.

    The arguments are those of ``MUSIC``.
    """

    def _phase_steps(self, signal: Tensor, live: Tensor) -> Tensor:
        _, size, count = signal.shape
        noise = torch.eye(size, device=signal.device) - signal @ signal.mH
        sums = [noise.diagonal(lag, 1, 2).sum(1) for lag in range(size - 1, -size, -1)]
        coefficients = torch.stack(sums, dim=1)
        roots = _roots(coefficients.detach())
        # Roots pair up as z and 1 / z*. Rounding can leave both on one side of the circle, so all
        # are folded inside, and each is taken together with its twin.
        roots = roots / roots.abs().square().clamp(min=1)
        limit = abs(self._endfire_step())
        visible = torch.exp(1j * roots.angle().clamp(-limit, limit))
        distance = (roots - visible).abs()
        chosen = []
        for _ in range(count):
            nearest = roots.gather(1, distance.argmin(1, keepdim=True))
            gaps = (roots - nearest).abs().masked_fill(distance.isinf(), math.inf)
            pair = gaps.topk(2, largest=False).indices
            chosen.append(roots.gather(1, pair).mean(1))
            distance = distance.scatter(1, pair, math.inf)
        return _phases(torch.stack(chosen, dim=1), coefficients)


def _phases(roots: Tensor, coefficients: Tensor) -> Tensor:
    """Return the phases of ``roots`` ``(B, K)``, with their derivatives in the coefficients.

    A null that is exact makes a double root, which has none. Its phase is that of the null's
    minimum, a simple root of the polynomial whose coefficients are weighted by their lags.
    """
    degree = coefficients.shape[1] - 1
    powers = torch.arange(degree, -1, -1, device=roots.device)
    double = (roots.abs() > 1 - _DOUBLE_ROOT)[..., None]
    terms = coefficients[:, None] * torch.where(double, powers - degree // 2, 1)
    terms = terms * torch.polar(roots.abs()[..., None] ** powers, roots.angle()[..., None] * powers)
    slopes = (terms.detach() * powers).sum(2)
    # Roots that meet away from the circle, as they do for R = I, mark no direction.
    inverses = (1 / slopes).where(slopes.abs() > 1e-8, 0)
    shift = implicit(  # of the root's logarithm
        torch.zeros_like(roots),
        lambda s: (terms * (s[..., None] * powers).exp()).sum(2),
        inverses.mul,
    )
    return roots.angle() + shift.imag


def _roots(coefficients: Tensor) -> Tensor:
    """Return the roots of polynomials, highest power first, as eigenvalues of their companions."""
    batch, degree = len(coefficients), coefficients.shape[1] - 1
    # A dead sensor at an end lowers the degree. The floor sends the spare root far away instead.
    leading = coefficients[:, :1].where(coefficients[:, :1].abs() > 1e-12, 1e-12)
    shift = torch.eye(degree - 1, degree, device=leading.device).expand(batch, -1, -1)
    return torch.linalg.eigvals(torch.cat([(-coefficients[:, 1:] / leading)[:, None], shift], 1))
