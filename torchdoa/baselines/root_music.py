"""MUSIC by polynomial rooting."""

import math

import torch
from torch import Tensor

from torchdoa.baselines._subspace import LineMethod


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
        roots = _roots(torch.stack(sums, dim=1))
        # Roots pair up as z and 1 / z*. Rounding can leave both on one side of the circle, so all
        # are folded inside, and each is taken together with its twin.
        roots = roots / roots.abs().square().clamp(min=1)
        limit = abs(self._endfire_step())
        visible = torch.exp(1j * roots.detach().angle().clamp(-limit, limit))
        distance = (roots.detach() - visible).abs()
        steps = []
        for _ in range(count):
            nearest = roots.gather(1, distance.argmin(1, keepdim=True))
            gaps = (roots - nearest).abs().masked_fill(distance.isinf(), math.inf)
            pair = gaps.topk(2, largest=False).indices
            steps.append(roots.gather(1, pair).sum(1).angle())
            distance = distance.scatter(1, pair, math.inf)
        return torch.stack(steps, dim=1)


def _roots(coefficients: Tensor) -> Tensor:
    """Return the roots of polynomials, highest power first, as eigenvalues of their companions."""
    batch, degree = len(coefficients), coefficients.shape[1] - 1
    # A dead sensor at an end lowers the degree. The floor sends the spare root far away instead.
    leading = coefficients[:, :1].where(coefficients[:, :1].abs() > 1e-12, 1e-12)
    shift = torch.eye(degree - 1, degree, device=leading.device).expand(batch, -1, -1)
    return torch.linalg.eigvals(torch.cat([(-coefficients[:, 1:] / leading)[:, None], shift], 1))
