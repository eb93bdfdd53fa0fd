"""The iterative solvers: one module per algorithm."""

from typing import TYPE_CHECKING

from torchdoa.solvers import robust_ml
from torchdoa.solvers.admm import ADMM
from torchdoa.solvers.alice import ALICE
from torchdoa.solvers.cel0 import CEL0
from torchdoa.solvers.fista import FISTA
from torchdoa.solvers.frank_wolfe.solver import SlidingFrankWolfe
from torchdoa.solvers.group_mcp import GroupMCP
from torchdoa.solvers.iaa import IAA
from torchdoa.solvers.iht import IHT
from torchdoa.solvers.ista import ISTA
from torchdoa.solvers.jlza import JLZA
from torchdoa.solvers.lista import LISTA
from torchdoa.solvers.off_grid._solver import OffGridSolver, Solution
from torchdoa.solvers.off_grid._taylor import TaylorModel
from torchdoa.solvers.off_grid.aspg import ASPG
from torchdoa.solvers.off_grid.lfbf import LFBF
from torchdoa.solvers.proximal_gradient import ProximalGradient
from torchdoa.solvers.sbl import SBL
from torchdoa.solvers.sbl_net._decisions import Trust
from torchdoa.solvers.sbl_net._mesh import NEAR, Mesh
from torchdoa.solvers.sbl_net._state import Candidates, Evidence, Spectrum
from torchdoa.solvers.sbl_net.network import MOST_SOURCES, NETWORK_FALSE_ALARM, SBLNet
from torchdoa.solvers.sliding_l0 import (
    DYNAMIC_RANGE_DB,
    FALSE_ALARM,
    SlidingL0,
    Sources,
    on_host,
    report,
)
from torchdoa.unrolling import Solver

__all__ = [
    "ADMM",
    "ALICE",
    "ASPG",
    "CEL0",
    "FISTA",
    "IAA",
    "IHT",
    "ISTA",
    "JLZA",
    "LFBF",
    "LISTA",
    "SBL",
    "GroupMCP",
    "ProximalGradient",
    "RobustML",
    "SBLNet",
    "SlidingFrankWolfe",
    "SlidingL0",
    "Solver",
    "estimate",
]

# These were released here, and live in ``torchdoa.robust``.
if TYPE_CHECKING:
    from torchdoa.solvers.robust_ml import RobustML, Summary, causes, estimate, remarks
else:

    def __getattr__(name: str) -> object:
        if name not in ("RobustML", "Summary", "causes", "estimate", "remarks"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(robust_ml, name)
