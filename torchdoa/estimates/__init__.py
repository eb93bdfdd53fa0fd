"""Coefficients to angles."""

from torchdoa.estimates._estimator import Estimator, Model, full_precision
from torchdoa.estimates._peaks import Peaks, find_peaks, highest_peak
from torchdoa.estimates._report import from_coefficients, from_peaks
from torchdoa.estimates.estimate import Estimate, Trace, join, updated, widen

__all__ = ["Estimate", "Trace"]
