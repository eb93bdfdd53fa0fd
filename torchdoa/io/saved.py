"""Another path to ``torchdoa.storage.saved``, which released programs import."""

import sys
from importlib import import_module

sys.modules[__name__] = import_module("torchdoa.storage.saved")
