"""Maximum likelihood on a real receiver, in stages of rising cost."""

from torchdoa.audit import causes
from torchdoa.estimates import Doubt
from torchdoa.robust._inputs import pooled
from torchdoa.robust._recommended import estimate
from torchdoa.robust._remarks import remarks
from torchdoa.robust._snapshots import Summary
from torchdoa.robust.solver import RobustML

__all__ = ["Doubt", "RobustML", "Summary", "causes", "estimate", "remarks"]
