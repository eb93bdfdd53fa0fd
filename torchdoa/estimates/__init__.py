"""Coefficients to angles."""

from torchdoa.estimates.estimate import Estimate, Trace

__all__ = ["Estimate", "Trace"]
