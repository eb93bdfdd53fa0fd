"""Weighted subspace fitting in the gains of the sensors and the unknown azimuths."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdoa.arrays import Manifold, Places
from torchdoa.dictionaries import least_squares, squared_magnitude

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
        return squared_magnitude(self._projector @ self.vectors).sum(1)

    @cached_property
    def cost(self) -> float:
        """Twice the negative log likelihood, which is chi-squared at the optimum."""
        return 2 * float((self.weights * self.misfits).sum())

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
        """Return the nearest optimum, by Levenberg and Marquardt's method."""
        fit, damping = self, 1e-4
        for _ in range(_STEPS):
            step = fit.step(damping)
            trial = fit.moved(step)
            change = trial.cost / fit.cost - 1 if fit.cost else 0
            fit, damping = (trial, damping / 10) if change < 0 else (fit, damping * 10)
            if abs(change) < 1e-6 or step.abs().max() < 1e-8:
                break
        return fit

    def step(self, damping: float) -> Tensor:
        values, vectors = self._information
        return vectors @ (self._normal[1] @ vectors / (values.abs() + damping) * (values > _NULL))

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
    def _responses(self) -> tuple[Tensor, Tensor]:
        """B, and its slopes in the azimuths, ``(C, M, K)``."""
        responses, slopes = self.manifold.slopes(*self.places)
        return self.gains[:, None] * responses, self.gains[:, None] * slopes[0]

    @cached_property
    def _projector(self) -> Tensor:
        responses = self._responses[0]
        identity = torch.eye(len(self.gains), dtype=responses.dtype, device=responses.device)
        return identity - responses @ least_squares(responses, identity)

    @cached_property
    def _normal(self) -> tuple[Tensor, Tensor]:
        """The Fisher information of the unknowns, and the gradient of the log likelihood."""
        (responses, slopes), projector = self._responses, self._projector
        target = self.vectors * self.weights.sqrt()[:, None]
        rows, residual = least_squares(responses, target), projector @ target
        fitted = responses @ rows
        gains = (projector * (fitted @ fitted.mH).conj()).sum(0)
        pull = (fitted.conj() * residual).sum((0, 2))

        turns = (projector @ slopes)[self.free]
        rows, fitted, residual = rows[self.free], fitted[self.free], residual[self.free]
        angles = (turns.mH @ turns * (rows @ rows.mH).conj()).real
        mixed = (turns * (fitted.conj() @ rows.mT)).transpose(0, 1).flatten(1)
        top = torch.cat([gains, 1j * gains, mixed], dim=1)
        bottom = [mixed.real.T, mixed.imag.T, torch.block_diag(angles.new_zeros(0, 0), *angles)]
        information = torch.cat([top.real, top.imag, torch.cat(bottom, dim=1)])
        turning = (turns.mH @ residual * rows.conj()).real.sum(2).flatten()
        return 2 * information, 2 * torch.cat([pull.real, pull.imag, turning])

    @cached_property
    def _information(self) -> tuple[Tensor, Tensor]:
        """The information's eigenvalues at a unit diagonal, and its vectors scaled back."""
        information = self._normal[0]
        diagonal = information.diagonal()
        scale = diagonal.clamp(min=1e-16 * float(diagonal.max())).rsqrt()
        values, vectors = torch.linalg.eigh(information * scale * scale[:, None])
        return values, vectors * scale[:, None]
