"""Any estimator's answer, held against the data as it was given."""

from torchdoa.audit._causes import causes, warning_for
from torchdoa.audit._clutter import Clutter
from torchdoa.audit._scan import Answer, Directions, Scan
from torchdoa.audit._verdict import STRONG, Capture, audit, leaves_a_wave
