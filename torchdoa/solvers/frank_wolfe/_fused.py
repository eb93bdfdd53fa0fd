"""Sliding Frank-Wolfe on the fused back end."""

import torch
from torch import Tensor

from torchdoa.fitting import ROUNDING
from torchdoa.solvers.frank_wolfe import _atom_search, _blasso
from torchdoa.solvers.frank_wolfe._atom_search import AtomSearch
from torchdoa.solvers.frank_wolfe._blasso import Measure
from torchdoa.unrolling import Progress, bridge


def run(
    search: AtomSearch, measure: Measure, schedule: Tensor, entry: float, limit: int, tol: float
) -> tuple[Measure, Progress]:
    """Iterate from ``measure``. ``schedule`` holds each layer's threshold and shrinkage."""
    from torchdoa.kernels.frank_wolfe import atom_search, blasso

    manifold, (size, sensors, columns) = search.manifold, measure.y.shape
    mixing = measure.y.new_zeros(0, 0) if manifold.mixing is None else manifold.mixing
    scan = manifold.rates, mixing, search.sectors, search.points, search.atoms.T, *search.regions()
    settings = search.step, _atom_search.MARGIN, _atom_search.NEWTON_STEPS
    tables = (*map(bridge.to_array, scan), *settings)
    weights, angles, y, lam = map(bridge.to_array, (*measure[:2], measure.y.mT, measure.lam[:, 0]))
    progress, results = bridge.new_progress(size)
    batch = blasso.Batch(y, lam, weights, angles, *results, limit, tol)
    layers = bridge.to_array(schedule)
    rules = blasso.Rules(entry, _blasso.NEWTON_LIMIT, ROUNDING, _blasso.ALIKE)

    def solve(start: int, stop: int) -> None:
        scanner = atom_search.scanner(tables)
        workspace = blasso.workspace(weights.shape[1], sensors, columns)
        blasso.sliding_frank_wolfe(start, stop, scanner, workspace, batch, layers, rules)

    bridge.run_batch(solve, size)
    return Measure(torch.from_numpy(weights), torch.from_numpy(angles), *measure[2:]), progress
