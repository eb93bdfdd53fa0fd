"""What an iterative solver is built from."""

from torchdoa.unrolling._azimuth import AzimuthSolver
from torchdoa.unrolling._forward_backward import ForwardBackward
from torchdoa.unrolling._loop import Progress, iterate, select
from torchdoa.unrolling._proximal import Descent, hard_factor, proximal_step, run_kernel, to_numpy
from torchdoa.unrolling._reweighted import Outer, majorised, soft_factor
from torchdoa.unrolling._schedule import Schedule, at
from torchdoa.unrolling._solver import GridSolver, Observer, Request, Solver, stack_trace

__all__ = ["Solver"]
