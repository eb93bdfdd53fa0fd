"""Studies other than ``MonteCarlo``.

Each ``run(folder)`` writes a summary as ``results.csv``, a figure as ``results.png``, and what the
figure shows as a further table. It returns the summary.
"""

from torchdoa.evaluation.studies._landscapes import LossSurfaces, PairLandscapes
from torchdoa.evaluation.studies._paths import Paths
from torchdoa.evaluation.studies._spectra import Spectra
from torchdoa.evaluation.studies._timing import Timing

__all__ = ["LossSurfaces", "PairLandscapes", "Paths", "Spectra", "Timing"]
