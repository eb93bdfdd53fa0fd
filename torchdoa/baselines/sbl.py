"""Sparse Bayesian learning."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.baselines._beams import beam_powers, chunk_size, double_atoms
from torchdoa.baselines._pursuit import (
    DYNAMIC_RANGE_DB,
    fit_peaks,
    live_sensors,
    pursue,
    significant_count,
)
from torchdoa.checks import MAX_ITERATIONS, integer, number
from torchdoa.dictionaries import MatrixDictionary, Samples, SteeringDictionary, squared_magnitude
from torchdoa.estimates import Estimate, Estimator, Model, Peaks, find_peaks, from_peaks
from torchdoa.unrolling import iterate


class _Belief(NamedTuple):
    """The model of data that is scaled to a covariance of unit trace."""

    powers: Tensor  # (B, N), gamma
    target: Tensor  # (B, M, C), a square root of that covariance
    noise: Tensor  # (B,)
    live: Tensor  # (B, M, M), False in the row and column of a dead sensor


class SBL(Estimator):
    """Sparse Bayesian learning for many snapshots (Nannuru et al. 2019).

    Row n of X is Gaussian with power gamma_n, so Y has the covariance S = A diag(gamma) A^H +
    sigma^2 I. The powers that maximise the evidence are a fixed point of

        gamma_n <- gamma_n (a_n^H S^-1 R S^-1 a_n) / (a_n^H S^-1 a_n),

    and form the spectrum. sigma^2 is the power that ``OMP`` leaves unexplained. Without
    ``num_sources``, the strongest peaks are kept while they pass the test of ``OMP``.

    Args:
        model: an array, a ``SteeringDictionary`` or a ``MatrixDictionary``.
        iterations: the most iterations.
        tol: a sample stops when the relative l1 change of gamma falls to this.
        dynamic_range_db: a peak that explains this much less than the first is not counted.
    """

    dictionary_types = (SteeringDictionary, MatrixDictionary)

    def __init__(
        self,
        model: Model,
        *,
        iterations: int = 2000,
        tol: float = 1e-3,
        dynamic_range_db: float = DYNAMIC_RANGE_DB,
    ) -> None:
        super().__init__(model)
        self.iterations = integer(iterations, "iterations", most=MAX_ITERATIONS)
        self.tol = number(tol, "tol", zero=True)
        self.dynamic_range_db = number(dynamic_range_db, "dynamic_range_db")

    def chunk_size(self, samples: Samples) -> int:
        return chunk_size(self.dictionary, 2 * self.dictionary.sensors)

    def estimate(self, samples: Samples, num_sources: int | None) -> Estimate:
        atoms = double_atoms(self.dictionary, samples)
        columns = atoms.matrix / atoms.norms
        energy = torch.where(samples.energy > 0, samples.energy, 1)
        target = samples.factor / energy.sqrt()[:, None, None]
        greedy = pursue(
            self.dictionary, samples, num_sources, dynamic_range_db=self.dynamic_range_db
        )
        live = live_sensors(self.dictionary, samples)
        spare = (live.sum((1, 2)) - greedy.peaks.found.sum(1)).clamp(min=1)
        # Without noise, a source between grid points would be spread over ever more of them.
        noise = (greedy.misfit / energy / spare).clamp(min=1e-5 / len(columns))
        start = _Belief(beam_powers(target, columns).sum(1), target, noise, live & live.mT)
        belief, progress = iterate(partial(self._update, columns), start, self.iterations)

        peaks = self._strongest(belief.powers, num_sources or self.dictionary.max_sources)
        if num_sources is None:
            peaks = self._significant(samples, peaks)
        power = samples.energy / samples.weight
        spectrum = belief.powers * power[:, None] / (atoms.gains * atoms.norms).square()
        return replace(
            from_peaks(self.dictionary, samples, peaks, num_sources, spectrum=spectrum),
            noise_power=(noise * power).to(samples.dtype.to_real()),
            iterations=progress.iterations,
            converged=progress.converged,
        )

    def _update(self, columns: Tensor, belief: _Belief, _: int) -> tuple[_Belief, Tensor | None]:
        # A power of zero stays zero, so the work shrinks with the support.
        support = belief.powers.any(0).nonzero()[:, 0]
        columns, old = columns[:, support], belief.powers[:, support]
        identity = torch.eye(len(columns), device=columns.device)
        sources = (columns * old[:, None]) @ columns.mH * belief.live
        inverse = torch.linalg.inv(sources + belief.noise[:, None, None] * identity) * belief.live
        seen = beam_powers(inverse @ belief.target, columns).sum(1)
        expected = (columns.conj() * (inverse @ columns)).real.sum(1)
        new = old * seen / torch.where(expected > 0, expected, 1)
        total = new.sum(1, keepdim=True)
        new = new * (new > 1e-9 * total)
        settled = (new - old).abs().sum(1) <= self.tol * total[:, 0]
        powers = belief.powers.index_copy(1, support, new)
        return belief._replace(powers=powers), settled if self.tol else None

    def _strongest(self, powers: Tensor, wanted: int) -> Peaks:
        grid = self.dictionary.points
        if grid.angular:
            return find_peaks(powers, grid, wanted, sparse=True)
        # Neighbouring columns of a plain matrix are separate unknowns, such as adjacent taps.
        top, index = powers.topk(wanted)
        return Peaks(top > 0, index, grid.angles[index].double(), None)

    def _significant(self, samples: Samples, peaks: Peaks) -> Peaks:
        """Keep as many of the peaks, which come strongest first, as the data bears out."""
        basis = torch.linalg.qr(fit_peaks(self.dictionary, samples, peaks).columns.detach()).Q
        explained = squared_magnitude(basis.mH @ samples.factor).sum(2) * peaks.found
        misfits = samples.energy[:, None] - torch.nn.functional.pad(explained, (1, 0)).cumsum(1)
        count = significant_count(samples, misfits, self.dynamic_range_db)
        rank = torch.arange(peaks.found.shape[1], device=count.device)
        return peaks._replace(found=rank < count[:, None])
