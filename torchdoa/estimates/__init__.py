"""Coefficients to angles."""

from torchdoa.checks import ModelWarning
from torchdoa.estimates._estimator import Estimator, Model, full_precision
from torchdoa.estimates._peaks import Peaks, find_peaks, highest_peak
from torchdoa.estimates._report import coefficients_of, from_coefficients, from_peaks, grid_fields
from torchdoa.estimates._spectrum import from_spectrum
from torchdoa.estimates.estimate import Estimate, Trace, join, updated, widen

__all__ = ["Estimate", "ModelWarning", "Trace", "from_spectrum"]
