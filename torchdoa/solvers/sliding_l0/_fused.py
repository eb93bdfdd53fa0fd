"""The greedy path on the fused back end."""

import numpy as np
import torch
from torch import Tensor

from torchdoa.dictionaries._problem import Atoms
from torchdoa.solvers._loop import Progress
from torchdoa.solvers.sliding_l0 import _count, _fit, _path


def run(
    search: _path.Search, atoms: Atoms, y: Tensor, lam: Tensor, seeds: Tensor
) -> tuple[Tensor, Tensor, Tensor, Progress]:
    """Return the chosen fits: their points ``(B, K, 2)``, records ``(B, 4)`` and sizes."""
    from torchdoa.kernels import _runtime, descent, greedy, plane_waves

    if "geometry" not in atoms.derived:
        (rates, mixing), region = search.manifold, search.region
        mixing = (
            torch.zeros(0, 0, dtype=torch.complex128, device="cpu") if mixing is None else mixing
        )
        arrays = (rates, mixing, region.bounds, region.starts)
        atoms.derived["geometry"] = plane_waves.Geometry(
            *(np.array(tensor.detach().resolve_conj().numpy(), order="C") for tensor in arrays),
            descent.pad_operator(atoms.operator.numpy(), atoms.parts)[1],
            region.axes,
            region.sharpness,
        )
    rules = search.rules
    settings = greedy.Settings(
        *(np.ascontiguousarray(table.detach().numpy()) for table in rules[:3]),
        floor=rules.floor,
        rounding=rules.rounding,
        wanted=rules.wanted,
        tol=search.tol,
        newton_steps=_fit.NEWTON_STEPS,
        merged=_fit.MERGED,
        swaps=_path.SWAPS,
        novel=_path.NOVEL,
        better=_path.BETTER,
        patience=_count.PATIENCE,
        hopeful=_count.HOPEFUL,
        cancelling=_count.CANCELLING,
        overlap=_count.OVERLAP,
    )
    size, depth = seeds.shape
    inputs = (np.ascontiguousarray(t.resolve_conj().numpy()) for t in (y.mT, lam, seeds))
    results = np.zeros((size, depth, 2)), np.zeros((size, 4)), np.zeros(size, np.int64)
    progress = np.zeros(size, np.int64), np.zeros(size, bool)
    batch = greedy.Batch(*inputs, *results, *progress)
    geometry = atoms.derived["geometry"]

    def solve(start: int, stop: int) -> None:
        work = greedy.workspace(geometry, y.shape[2], y.shape[1], depth)
        greedy.sliding_l0(start, stop, work, batch, geometry, settings)

    _runtime.run_batch(solve, size, torch.get_num_threads())
    points, records, chosen = map(torch.from_numpy, results)
    return points, records, chosen, Progress(*map(torch.from_numpy, progress))
