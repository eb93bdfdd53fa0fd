"""The greedy path on the fused back end."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchdoa.arrays import Manifold
from torchdoa.kernels.linear.products import padded
from torchdoa.kernels.runtime import run_batch
from torchdoa.kernels.sliding.count import Priors
from torchdoa.kernels.sliding.describe import Diagnostics
from torchdoa.kernels.sliding.path import Batch, sliding_l0
from torchdoa.kernels.sliding.rows import pack
from torchdoa.kernels.sliding.state import Geometry, Problem, Work, workspace
from torchdoa.solvers.sliding_l0._beamformer import beamformer
from torchdoa.solvers.sliding_l0._count import Plan
from torchdoa.solvers.sliding_l0._region import Region, offsets, rate_covariance, uncoupled
from torchdoa.solvers.sliding_l0._sources import Sources, with_far_sources


class FusedSearch:
    """The kernel's tables for one array and grid, and the workspaces of its last call."""

    def __init__(self, manifold: Manifold, region: Region, ends_meet: bool) -> None:
        self.region, self.beamformer = region, beamformer(manifold, region)
        is_coarse = len(self.beamformer.roots) > 0
        self.geometry = _geometry(manifold, region, ends_meet and is_coarse)
        self._entry: Callable[..., None] | None = None
        self._idle: dict[tuple[int, int], list[Work]] = {}

    def run(
        self,
        plan: Plan,
        y: np.ndarray,
        lam: np.ndarray,
        eigenvalues: np.ndarray,
        seeds: np.ndarray,
    ) -> tuple[Sources, Diagnostics]:
        """Search ``y`` ``(B, M, C)``. The other arguments are those of ``Batch`` and ``Priors``."""
        # The kernel takes these types on trust.
        y, contiguous = np.ascontiguousarray(y, complex), np.ascontiguousarray
        lam, eigenvalues, seeds = [contiguous(v, float) for v in (lam, eigenvalues, seeds)]
        (size, sensors, columns), zeros = y.shape, np.zeros
        each = size, plan.depth
        results = Sources(
            count=zeros(size, np.int64),
            points=zeros((*each, 3)),
            errors=zeros((*each, 3)),
            powers=zeros(each),
            noise_power=zeros(size),
            amplitudes=zeros((*each, columns), complex),
            residual=zeros(size),
            iterations=zeros(size, np.int64),
            converged=zeros(size, bool),
        )
        checks = Diagnostics(
            sensor_residuals=zeros((size, sensors)),
            sphericity=zeros(size),
            shared=zeros(size),
            too_weak=zeros(size, bool),
            energies=zeros(each),
            inflation=zeros(each),
            independent=zeros(each),
        )
        priors = Priors(lam, eigenvalues)
        self._call(plan, Batch(y, priors, seeds, zeros((size, 0), bool), results, checks))
        width = max(results.count.tolist(), default=0)
        sources = Sources(*[field if field.ndim == 1 else field[:, :width] for field in results])

        def refit(rows: np.ndarray, far: np.ndarray) -> Sources:
            part = Sources(*(field[rows] for field in results))
            tested = Diagnostics._make(field[rows] for field in checks)
            self._call(plan, Batch(y[rows], priors, seeds, far[rows], part, tested))
            for field, values in zip((*results, *checks), (*part, *tested), strict=True):
                field[rows] = values
            return sources

        return with_far_sources(sources, plan, self.region, refit), checks

    def _call(self, plan: Plan, batch: Batch) -> None:
        tables, sizes = (self.geometry, self.beamformer), (batch.y.shape[2], plan.depth)
        problem = Problem(*tables, plan.rules, plan.snapshots or 0, plan.terms, float(plan.tol))
        idle = self._idle.get(sizes, [])
        self._idle = {sizes: idle}

        def solve(start: int, stop: int) -> None:
            # Taking one is atomic, so threads and callers never share a workspace.
            try:
                work = idle.pop()
            except IndexError:
                work = workspace(*tables, *sizes)
            self._compiled(start, stop, problem, work, batch)
            idle.append(work)

        run_batch(solve, len(batch.y), torch.get_num_threads())

    def _compiled(self, *arguments: Any) -> None:
        """Call the kernel. Looking up the types of a hundred arrays takes as long as a search."""
        if self._entry is None:
            self._entry = sliding_l0.entry_point(*arguments)
        (self._entry or sliding_l0)(*arguments)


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
