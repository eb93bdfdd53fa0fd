"""Weighted subspace fitting in the gains of the sensors and the unknown azimuths."""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import torch
from torch import Tensor

from torchdoa.arrays import Manifold, Places
from torchdoa.dictionaries import least_squares, squared_magnitude
from torchdoa.fitting import Expansion, minimise

_STEPS = 100
# A direction of the unknowns with this share of the information of the others has none.
_NULL = 1e-10
# The least variance of an eigenvector's entry: single precision knows it no better.
_LEAST_VARIANCE = 1e-14


@dataclass(frozen=True)
class GainFit:
    """A guess of the gains g and the azimuths, and how well the captures' subspaces bear it out.

    The cost is sum_c |(I - B_c B_c^+) U_c W_c^(1/2)|^2 with B_c = diag(g) A(azimuths of c), and the
    unknowns are the M logarithms of the amplitudes, the M phases, and the azimuths that are free.
    """

    manifold: Manifold
    vectors: Tensor  # (C, M, K), U
    variances: Tensor  # (C, K), of its entries through noise
    gains: Tensor  # (M,)
    places: Places  # (C, K)
    free: Tensor  # (C,), the captures whose azimuths are unknown
    excess: float = 0.0  # the variance that errors of the model add to each entry

    @cached_property
    def weights(self) -> Tensor:
        return 1 / (self.variances + self.excess + _LEAST_VARIANCE)

    @cached_property
    def misfits(self) -> Tensor:
        """The share ``(C, K)`` of each eigenvector that the model does not explain."""
        return squared_magnitude(self._model[0] @ self.vectors).sum(1)

    @cached_property
    def cost(self) -> Tensor:
        """Twice the negative log likelihood, which is chi-squared at the optimum."""
        return 2 * (self.weights * self.misfits).sum()

    @cached_property
    def freedom(self) -> int:
        """How many real numbers in the captures are left to test the fit on."""
        captures, sensors, sources = self.vectors.shape
        unknowns, undetermined = self.null_space.shape
        return 2 * captures * sources * (sensors - sources) - unknowns + undetermined

    @property
    def covariance(self) -> Tensor:
        """That of the unknowns, within what the data determines."""
        values, vectors = self._information
        return vectors / values.where(values > _NULL, torch.inf) @ vectors.T

    @property
    def null_space(self) -> Tensor:
        """Columns of changes to the unknowns that change no cost. The common gain makes two."""
        values, vectors = self._information
        return vectors[:, values <= _NULL]

    @property
    def log_gains(self) -> Tensor:
        """The logarithms of the amplitudes, then the phases about their circular mean."""
        turned = self.gains * self.gains.sgn().sum().conj()
        return torch.cat([self.gains.abs().log(), turned.angle()])

    def moved(self, step: Tensor) -> "GainFit":
        sensors, angles = len(self.gains), self.places.angles.clone()
        amplitudes, phases, turns = step.tensor_split([sensors, 2 * sensors])
        angles[self.free] += turns.view(-1, angles.shape[1])
        # One step of a poor start must not silence a sensor for good.
        gains = self.gains * torch.complex(amplitudes.clamp(-2, 2), phases).exp()
        return replace(self, gains=gains, places=self.places._replace(angles=angles))

    def converged(self) -> "GainFit":
        """Return the nearest optimum."""

        def is_last(fit: GainFit, trial: GainFit, _: Tensor) -> Tensor:
            return (trial.cost - fit.cost).abs() <= 1e-6 * (1 + fit.cost)

        steps = attrgetter("_expansion"), GainFit.moved
        return minimise(self, *steps, is_last, limit=_STEPS, first_damping=1e-4)[0]

    def with_excess(self) -> "GainFit":
        """Refit with the model error that brings the cost down to its degrees of freedom.

        Real captures miss the model by far more than their noise, so their SNR would be the wrong
        weight, and would give error bars that are far too narrow.
        """
        if self.freedom <= 0 or self.cost <= self.freedom:
            return self
        levels = torch.logspace(-14, 0, 281, dtype=torch.float64, device=self.gains.device)
        costs = 2 * (self.misfits / (self.variances + levels[:, None, None])).sum((1, 2))
        excess = levels[(costs - self.freedom).abs().argmin()]
        return replace(self, excess=float(excess)).converged()

    @cached_property
    def _model(self) -> tuple[Tensor, Tensor, Tensor]:
        """I - B B^+, B^+, and the slopes of A in the azimuths."""
        responses, slopes = self.manifold.slopes(*self.places)
        responses = self.gains[:, None] * responses
        identity = torch.eye(len(self.gains), dtype=responses.dtype, device=responses.device)
        inverse = least_squares(responses, identity)
        return identity - responses @ inverse, inverse, slopes[0]

    @cached_property
    def _expansion(self) -> Expansion:
        """That of the negative log likelihood, with the Fisher information for its Hessian."""
        projector, inverse, slopes = self._model
        target = self.vectors * self.weights.sqrt()[:, None]
        rows, residual = inverse @ target, projector @ target
        fitted = target - residual
        gains = (projector * (fitted @ fitted.mH).conj()).sum(0)
        pull = (fitted.conj() * residual).sum((0, 2))

        free, turns = self.free.nonzero()[:, 0], projector @ (self.gains[:, None] * slopes)
        turns, rows, fitted, residual = turns[free], rows[free], fitted[free], residual[free]
        angles = (turns.mH @ turns * (rows @ rows.mH).conj()).real
        mixed = (turns * (fitted.conj() @ rows.mT)).transpose(0, 1).flatten(1)
        top = torch.cat([gains, 1j * gains, mixed], dim=1)
        bottom = [mixed.real.T, mixed.imag.T, torch.block_diag(angles.new_zeros(0, 0), *angles)]
        information = 2 * torch.cat([top.real, top.imag, torch.cat(bottom, dim=1)])
        turning = (turns.mH @ residual * rows.conj()).real.sum(2).flatten()
        gradient = -2 * torch.cat([pull.real, pull.imag, turning])
        scales = information.diagonal().clamp(min=1e-16 * float(information.diagonal().max()))
        return Expansion(gradient, information, scales)

    @cached_property
    def _information(self) -> tuple[Tensor, Tensor]:
        """The information's eigenvalues at a unit diagonal, and its vectors scaled back."""
        information, scale = self._expansion.hessian, self._expansion.scales.rsqrt()
        values, vectors = torch.linalg.eigh(information * scale * scale[:, None])
        return values, vectors * scale[:, None]
