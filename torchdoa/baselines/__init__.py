"""Beamformers, subspace methods and the classic sparse estimators."""

from torchdoa.baselines.bartlett import Bartlett
from torchdoa.baselines.capon import Capon
from torchdoa.baselines.esprit import ESPRIT
from torchdoa.baselines.min_norm import MinNorm
from torchdoa.baselines.music import MUSIC
from torchdoa.baselines.omp import OMP
from torchdoa.baselines.root_music import RootMUSIC
from torchdoa.baselines.wsf import WSF
from torchdoa.solvers import SBL

__all__ = ["ESPRIT", "MUSIC", "OMP", "SBL", "WSF", "Bartlett", "Capon", "MinNorm", "RootMUSIC"]
