"""What an iterative solver is built from. The manual's page on extending walks through it."""

from torchdoa.dictionaries import row_norms
from torchdoa.unrolling import bridge
from torchdoa.unrolling._azimuth import AzimuthSolver
from torchdoa.unrolling._backend import Backend
from torchdoa.unrolling._forward_backward import ForwardBackward
from torchdoa.unrolling._layer import Inputs, Layer, barely_moved
from torchdoa.unrolling._levels import detection_level, level_between, scaled_lam
from torchdoa.unrolling._loop import Progress, iterate, select, stack_trace
from torchdoa.unrolling._request import Request, Task
from torchdoa.unrolling._schedule import Learnable, Schedule, at
from torchdoa.unrolling._solver import ON_PEAKS, Lam, Observer, Solver
from torchdoa.unrolling._thresholds import hard_threshold, soft_threshold

__all__ = ["Layer", "Schedule", "Solver", "row_norms", "soft_threshold"]
