"""Maximum likelihood on a real receiver, in stages of rising cost."""

from torchdoa.robust._doubts import Doubt, causes, remarks
from torchdoa.robust._inputs import pooled
from torchdoa.robust._recommended import estimate
from torchdoa.robust._snapshots import Summary
from torchdoa.robust.solver import RobustML

__all__ = ["Doubt", "RobustML", "Summary", "causes", "estimate", "remarks"]
