"""Studies other than ``MonteCarlo``.

Each ``run(folder)`` writes a summary as ``results.csv``, a figure as ``results.png``, and what the
figure shows as a further table. It returns the summary.
"""

from torchdoa.training.studies._landscapes import LossSurfaces, PairLandscapes
from torchdoa.training.studies._paths import Paths
from torchdoa.training.studies._spectra import Spectra
from torchdoa.training.studies._timing import Timing

__all__ = ["LossSurfaces", "PairLandscapes", "Paths", "Spectra", "Timing"]
