"""Coefficients to angles."""

from torchdoa.checks import ModelWarning
from torchdoa.estimates._beams import beam_powers, chunk_size, double_atoms, quadratic_forms
from torchdoa.estimates._doubt import Doubt
from torchdoa.estimates._estimator import Estimator, Model, full_precision
from torchdoa.estimates._peaks import RIPPLE, Peaks, find_peaks, highest_peak
from torchdoa.estimates._pursuit import (
    DYNAMIC_RANGE_DB,
    fit_peaks,
    live_sensors,
    pursue,
    refit,
    significant_count,
)
from torchdoa.estimates._report import coefficients_of, from_coefficients, from_peaks, grid_fields
from torchdoa.estimates._settings import passes_on
from torchdoa.estimates._spectrum import from_spectrum
from torchdoa.estimates.estimate import Estimate, Trace, join, updated, widen

__all__ = ["Estimate", "ModelWarning", "Trace", "from_spectrum"]
