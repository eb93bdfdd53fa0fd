"""Sources as NumPy arrays or as tensors, and which of them are far."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdoa.kernels.sliding.constants import PARALLAX
from torchdoa.kernels.sliding.sources import Numbers, Sources
from torchdoa.solvers.sliding_l0._count import Plan
from torchdoa.solvers.sliding_l0._region import Region


def library(values: Numbers) -> Any:
    return torch if isinstance(values, Tensor) else np


def on_host(values: Numbers) -> np.ndarray:
    if not isinstance(values, Tensor):
        return values
    return (values if values.is_cpu else values.cpu()).numpy(force=True)


def with_far_sources(
    sources: Sources,
    plan: Plan,
    region: Region,
    refit: Callable[[np.ndarray, np.ndarray], Sources],
) -> Sources:
    """Make a plane wave of each source whose curvature noise might explain, the most likely first.

    ``refit(rows, far)`` slides the samples ``rows`` again, with the sources ``far`` ``(B, K)`` held
    at no curvature. So a far source's angle pays nothing for the search in range.
    """
    if PARALLAX not in region.axes or not sources.points.shape[1]:
        return sources
    from scipy.special import stdtrit

    count, rules = on_host(sources.count), plan.rules
    freedom = 2 * (rules.sensors - count) * rules.snapshots - count * len(region.axes)
    significant = -stdtrit(np.maximum(freedom, 1), plan.false_alarm)
    used = np.arange(sources.points.shape[1]) < count[:, None]
    far = np.zeros_like(used)
    while True:
        with np.errstate(all="ignore"):
            scores = on_host(sources.points)[..., -1] / on_host(sources.errors)[..., -1]
        scores = np.where(used & ~far, np.nan_to_num(scores), math.inf)
        rows = np.flatnonzero(scores.min(1) <= significant)
        if not len(rows):
            return sources
        far[rows] |= scores[rows] == scores[rows].min(1, keepdims=True)
        sources = refit(rows, far)
