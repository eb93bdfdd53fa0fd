"""Building every kernel ahead of time, by making each kind of call once."""

from collections.abc import Iterator
from typing import Any

import torch

import torchdoa as td


def compile_kernels() -> Iterator[str]:
    """Compile all kernels into the cache, and yield the name of each method as it becomes ready."""
    array = td.ULA(6)
    scene: dict[str, Any] = {"snapshots": 200, "snr_db": 20, "seed": 0}
    clean = td.simulate(array, [-20, 30], **scene).data
    rough = td.simulate(array, [-20, 30], faults=td.Faults(gain=0.1, phase=10), **scene).data
    for data in (clean, clean[:, :1], rough):
        td.estimate(data, array)
    td.SlidingL0(array, backend="torch")(clean)
    yield "td.estimate and SlidingL0"

    fused = td.FISTA, td.GroupMCP, td.ALICE, td.JLZA, td.ASPG, td.LFBF, td.SlidingFrankWolfe
    both_precisions = clean.to(torch.complex64), clean.to(torch.complex128)
    for kind in fused:
        for data in both_precisions:
            kind(array, iterations=2)(data)
        yield "ISTA, FISTA, IHT and CEL0" if kind is td.FISTA else kind.__name__
    td.FISTA(array, iterations=2, newton=True)(clean)
    yield "FISTA with newton=True"
    for data in both_precisions:
        td.FISTA(array, iterations=2, learnable=True)(data).spectrum.sum().backward()
    yield "the training of ISTA, FISTA and CEL0"
