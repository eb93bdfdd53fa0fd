"""The greedy path on the fused back end."""

import math

import numpy as np
import torch

from torchdoa.arrays import Manifold
from torchdoa.kernels.linear.products import padded
from torchdoa.kernels.runtime import run_batch
from torchdoa.kernels.sliding.count import Priors
from torchdoa.kernels.sliding.path import Batch, Problem, sliding_l0
from torchdoa.kernels.sliding.rows import pack
from torchdoa.kernels.sliding.state import Geometry, Work, workspace
from torchdoa.solvers.sliding_l0._beamformer import beamformer
from torchdoa.solvers.sliding_l0._count import Plan
from torchdoa.solvers.sliding_l0._region import Region, offsets, rate_covariance, uncoupled
from torchdoa.solvers.sliding_l0._sources import Fits


class FusedSearch:
    """The kernel's tables for one array and grid, and the workspaces of its last call."""

    def __init__(self, manifold: Manifold, region: Region, ends_meet: bool) -> None:
        self.beamformer = beamformer(manifold, region)
        is_coarse = len(self.beamformer.roots) > 0
        self.geometry = _geometry(manifold, region, ends_meet and is_coarse)
        self._idle: dict[tuple[int, int], list[Work]] = {}

    def run(
        self, plan: Plan, y: np.ndarray, priors: Priors, seeds: np.ndarray
    ) -> tuple[Fits, np.ndarray, np.ndarray]:
        """Return the chosen fits of ``y`` ``(B, M, C)``, the iterations, and who converged."""
        size, depth = len(y), plan.depth
        fits = Fits(
            count=np.zeros(size, np.int64),
            points=np.zeros((size, depth, 3)),
            amplitudes=np.zeros((size, depth, y.shape[2]), complex),
            cost=np.zeros(size),
            snapshots=np.zeros(size),
            variances=np.zeros((size, depth, 3)),
            noise_gains=np.zeros((size, depth)),
        )
        progress = np.zeros(size, np.int64), np.zeros(size, bool)
        self._call(plan, priors, Batch(y, seeds, np.zeros((size, 0), bool), *fits, *progress))
        width = fits.count.max(initial=0)
        return Fits(*(field if field.ndim == 1 else field[:, :width] for field in fits)), *progress

    def refit(
        self, plan: Plan, y: np.ndarray, fits: Fits, rows: np.ndarray, far: np.ndarray
    ) -> Fits:
        """Slide the fits of the samples ``rows`` again, with their ``far`` sources held there."""
        part, unused = Fits(*(field[rows] for field in fits)), np.zeros(0)
        part.points[far[rows], -1] = 0
        progress = np.zeros(0, np.int64), np.zeros(0, bool)
        batch = Batch(y[rows], np.zeros((len(rows), 0, 3)), far[rows], *part, *progress)
        self._call(plan, Priors(unused, unused, unused), batch)
        for field, values in zip(fits, part, strict=True):
            field[rows] = values
        return fits

    def _call(self, plan: Plan, priors: Priors, batch: Batch) -> None:
        tables, sizes = (self.geometry, self.beamformer), (batch.y.shape[2], plan.depth)
        problem = Problem(*tables, plan.rules, plan.nominal_snapshots, plan.terms, plan.tol)
        idle = self._idle.get(sizes, [])
        self._idle = {sizes: idle}

        def solve(start: int, stop: int) -> None:
            # Taking one is atomic, so threads and callers never share a workspace.
            try:
                work = idle.pop()
            except IndexError:
                work = workspace(*tables, *sizes)
            sliding_l0(start, stop, problem, work, priors, batch)
            idle.append(work)

        run_batch(solve, len(batch.y), torch.get_num_threads())


def _geometry(manifold: Manifold, region: Region, ends_meet: bool) -> Geometry:
    plain = uncoupled(manifold)
    if plain is None:
        assert manifold.mixing is not None
        mixing, gains = manifold.mixing.numpy(force=True), np.ones(len(manifold.rates))
        spread = np.zeros((3, 3))
    else:
        manifold, mixing, gains = plain[0], np.zeros((0, 0)), plain[1].numpy()
        spread = rate_covariance(*plain).numpy()

    def as_rows(table: torch.Tensor) -> np.ndarray:
        rows = np.zeros((table.shape[1], padded(len(table), np.dtype(float))))
        rows[:, : len(table)] = table.numpy(force=True).T
        return rows

    return Geometry(
        rates=as_rows(manifold.rates / math.tau),
        offsets=as_rows(offsets(manifold)),
        radius=region.radius,
        gains=pack(gains[None]),
        mixing=pack(mixing.T),
        unmixing=pack(mixing.conj()),
        sensors=len(mixing) or len(gains),
        axes=np.array(region.axes),
        bounds=region.bounds.numpy(),
        sharpness=region.sharpness,
        spread=np.ascontiguousarray(spread),
        ends_meet=ends_meet,
    )
