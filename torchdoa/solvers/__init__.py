"""The iterative solvers: one module per algorithm."""

from torchdoa.solvers._solver import Solver
from torchdoa.solvers.cel0 import CEL0
from torchdoa.solvers.fista import FISTA
from torchdoa.solvers.iht import IHT
from torchdoa.solvers.ista import ISTA

__all__ = ["CEL0", "FISTA", "IHT", "ISTA", "Solver"]
