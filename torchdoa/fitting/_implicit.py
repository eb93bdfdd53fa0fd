"""The derivatives of a solution, whichever way it was found."""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def implicit(root: Tensor, equations: Map, solve: Map, value: Tensor | None = None) -> Tensor:
    """Return ``root`` with the derivatives that keep ``equations(root)`` at zero.

    ``solve`` applies the inverse of their Jacobian, as a constant. For a minimum, they are the
    gradient and the Jacobian is the Hessian. ``value`` is ``equations(root)``, if that is at hand.
    """
    for _ in range(2):  # Each Newton step of length zero makes one more order of derivatives right.
        value = equations(root) if value is None else value
        root, value = root - solve(value - value.detach()), None
    return root


def pseudo_solver(hessian: Tensor, free: Tensor, rtol: float) -> Map:
    """Return the map from g ``(B, P)`` to H^+ g, in which only the ``free`` unknowns move."""
    hessian = hessian.detach() * (free[:, None] & free[..., None])
    inverse = torch.linalg.pinv(hessian, rtol=rtol, hermitian=True)
    return lambda slope: (inverse @ slope[..., None])[..., 0] * free


@torch.no_grad()
def jacobian_by_differences(equations: Map, root: Tensor, lengths: Tensor) -> Tensor:
    """Return it ``(B, P, P)`` at ``root`` ``(B, P)``, from central steps of ``lengths`` (P,)."""
    changes = [equations(root + step) - equations(root - step) for step in lengths.diag()]
    return torch.stack(changes, dim=2) / (2 * lengths)
