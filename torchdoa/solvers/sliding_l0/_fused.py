"""The greedy path on the fused back end."""

import numpy as np
import torch
from torch import Tensor

from torchdoa.dictionaries import Atoms
from torchdoa.solvers.sliding_l0 import _count, _fit, _path, _sources
from torchdoa.unrolling import Progress


def run(
    search: _path.Search, atoms: Atoms, y: Tensor, lam: Tensor, hints: Tensor, seeds: Tensor
) -> tuple[_sources.Sources, Progress]:
    """Follow the path for ``y`` ``(B, M, C)``, and return the chosen fits."""
    from torchdoa.kernels import runtime
    from torchdoa.kernels.linear import products
    from torchdoa.kernels.sliding import greedy, plane_waves

    if "geometry" not in atoms.derived:
        (rates, mixing), region = search.manifold[:2], search.region
        atoms.derived["geometry"] = plane_waves.Geometry(
            _array(rates),
            np.zeros((0, 0), np.complex128) if mixing is None else _array(mixing),
            _array(region.bounds),
            _array(region.starts),
            products.pad_operator(atoms.operator.numpy(), atoms.parts)[1],
            region.axes,
            region.sharpness,
        )
    rules = search.rules
    settings = greedy.Settings(
        excess=_array(rules.excess),
        caution=_array(rules.caution),
        factors=_array(rules.factors),
        snapshots=rules.snapshots,
        terms=rules.terms,
        floor=rules.floor,
        rounding=rules.rounding,
        wanted=rules.wanted,
        tol=search.tol,
        newton_steps=_fit.NEWTON_STEPS,
        merged=_fit.MERGED,
        swaps=_path.SWAPS,
        novel=_path.NOVEL,
        split=_path.SPLIT,
        better=_path.BETTER,
        patience=_count.PATIENCE,
        hopeful=_count.HOPEFUL,
        cancelling=_fit.CANCELLING,
        least_gain=_count.LEAST_GAIN,
        most_gain=_count.MOST_GAIN,
    )
    size, depth = seeds.shape
    inputs = _array(y.mT), _array(lam), _array(hints), _array(seeds)
    results = (
        np.zeros((size, depth, 2)),
        np.zeros((size, 4)),
        np.zeros(size, np.int64),
        np.zeros((size, depth, y.shape[2]), np.complex128),
        np.zeros((size, depth, search.region.axes)),
        np.zeros((size, depth)),
    )
    progress = np.zeros(size, np.int64), np.zeros(size, bool)
    batch = greedy.Batch(*inputs, *results, *progress)
    geometry = atoms.derived["geometry"]

    def solve(start: int, stop: int) -> None:
        work = greedy.workspace(geometry, y.shape[2], y.shape[1], depth)
        greedy.sliding_l0(start, stop, work, batch, geometry, settings)

    runtime.run_batch(solve, size, torch.get_num_threads())
    points, records, chosen, rows, variances, gains = results
    kept = np.s_[:, : chosen.max(initial=0)]
    cost, snapshots = records[:, _count.COST], records[:, _count.SNAPSHOTS]
    fields = chosen, points[kept], rows[kept], cost, snapshots, variances[kept], gains[kept]
    sources = _sources.Sources(*map(torch.from_numpy, fields))
    return sources, Progress(*map(torch.from_numpy, progress))


def _array(tensor: Tensor) -> np.ndarray:
    # Numba compiles anew for each memory layout.
    return np.ascontiguousarray(tensor.numpy(force=True))
