"""The iterative solvers: one module per algorithm."""

from torchdoa.solvers._recommended import estimate
from torchdoa.solvers.alice import ALICE
from torchdoa.solvers.cel0 import CEL0
from torchdoa.solvers.fista import FISTA
from torchdoa.solvers.frank_wolfe.solver import SlidingFrankWolfe
from torchdoa.solvers.group_mcp import GroupMCP
from torchdoa.solvers.iht import IHT
from torchdoa.solvers.ista import ISTA
from torchdoa.solvers.jlza import JLZA
from torchdoa.solvers.off_grid._solver import OffGridSolver, Solution
from torchdoa.solvers.off_grid._taylor import TaylorModel
from torchdoa.solvers.off_grid.aspg import ASPG
from torchdoa.solvers.off_grid.lfbf import LFBF
from torchdoa.solvers.proximal_gradient import ProximalGradient
from torchdoa.solvers.sliding_l0 import SlidingL0
from torchdoa.unrolling import Solver

__all__ = [
    "ALICE",
    "ASPG",
    "CEL0",
    "FISTA",
    "IHT",
    "ISTA",
    "JLZA",
    "LFBF",
    "GroupMCP",
    "ProximalGradient",
    "SlidingFrankWolfe",
    "SlidingL0",
    "Solver",
    "estimate",
]
