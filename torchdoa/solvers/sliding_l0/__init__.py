"""Greedy l0 minimisation with continuous directions."""

from torchdoa.solvers.sliding_l0._report import report
from torchdoa.solvers.sliding_l0._sources import Sources, on_host
from torchdoa.solvers.sliding_l0.solver import DYNAMIC_RANGE_DB, FALSE_ALARM, SlidingL0

__all__ = ["SlidingL0"]
