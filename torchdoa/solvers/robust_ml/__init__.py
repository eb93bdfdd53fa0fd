"""Maximum likelihood on a real receiver, in stages of rising cost."""

from torchdoa.solvers.robust_ml._doubts import Doubt, causes, remarks
from torchdoa.solvers.robust_ml._inputs import pooled
from torchdoa.solvers.robust_ml._snapshots import Summary
from torchdoa.solvers.robust_ml.solver import RobustML

__all__ = ["Doubt", "RobustML", "Summary", "causes", "remarks"]
