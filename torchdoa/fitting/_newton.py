"""Damped Newton steps (Levenberg and Marquardt), in which each sample stops on its own test."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdoa.modules import choose, mapped

# Nested tuples of tensors, batch first, with a ``cost`` (B,). With no batch, anything with a cost.
Fit = TypeVar("Fit", bound=Any)
ROUNDING = 1e-13  # changes of a cost below this share of it are rounding error


class Expansion(NamedTuple):
    """The cost about a fit, to second order in its P unknowns."""

    gradient: Tensor  # (B, P)
    hessian: Tensor  # (B, P, P), exact or Gauss-Newton
    scales: Tensor  # (B, P): what a damping of 1 adds to the diagonal
    free: Tensor | None = None  # (B, P): False for an unknown that must stay

    def step(self, damping: Tensor) -> tuple[Tensor, Tensor]:
        """Return the step, and where the damping is enough for one. Elsewhere it is zero."""
        gradient, hessian, scales, free = self
        system = hessian + (damping[..., None] * scales).diag_embed()
        if free is not None:
            gradient, system = gradient * free, restricted(system, free)
        factor, failed = torch.linalg.cholesky_ex(system)
        step, solved = -torch.cholesky_solve(gradient[..., None], factor)[..., 0], failed == 0
        return step.where(solved[..., None], 0), solved


@torch.no_grad()
def minimise(
    fit: Fit,
    expand: Callable[..., Expansion],
    move: Callable[..., Fit],
    is_last: Callable[[Fit, Fit, Tensor], Tensor],
    *data: Tensor,
    limit: int,
    first_damping: float = 1e-3,
    retry_damping: float = 0.0,
) -> tuple[Fit, Tensor]:
    """Return the fit at the nearest minimum, and which samples came to rest in ``limit`` steps.

    ``expand(fit, *data)`` describes the cost, and ``move(fit, step, *data)`` makes a trial.
    ``is_last(fit, trial, promised)`` ends the search, where ``promised`` is -gradient . step.
    A step that fails is tried again with ten times the damping, and at least ``retry_damping``.
    """
    damping, settled = torch.full_like(fit.cost, first_damping), fit.cost.isinf()
    running, retired = torch.arange(settled.numel(), device=settled.device), []
    for _ in range(limit):
        if settled.all():
            break
        if settled.any():
            retired.append(_select((running, fit, settled), settled))
            running, fit, data, damping = _select((running, fit, data, damping), ~settled)
        expansion = expand(fit, *data)
        step, solved = expansion.step(damping)
        trial = move(fit, step, *data)
        better = solved & (trial.cost <= fit.cost * (1 + ROUNDING))
        settled = solved & is_last(fit, trial, -(expansion.gradient * step).sum(-1))
        if better.any():
            fit = trial if better.all() else choose(better, trial, fit)
        damping = (damping / 10).clamp(min=1e-12).where(better, (10 * damping).clamp(retry_damping))
    if retired:
        groups = *retired, (running, fit, settled)
        running, fit, settled = mapped(lambda *parts: torch.cat(parts), *groups)
        fit, settled = _select((fit, settled), running.argsort())
    return fit, settled


def restricted(matrix: Tensor, free: Tensor) -> Tensor:
    """Put the identity in the rows and columns that are not ``free``."""
    return matrix * (free[..., None, :] & free[..., None]) + (~free).diag_embed()


def _select(state: Any, samples: Tensor) -> Any:
    return mapped(lambda tensor: tensor[samples], state)
