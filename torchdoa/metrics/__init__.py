"""Matched errors, success rates and Cramer-Rao bounds."""

from torchdoa.metrics.bounds import deterministic_crb, oracle_crb, stochastic_crb
from torchdoa.metrics.matching import matched_errors
from torchdoa.metrics.scores import outlier_rate, resolution_rate, rmse, support_recovery

__all__ = [
    "deterministic_crb",
    "matched_errors",
    "oracle_crb",
    "outlier_rate",
    "resolution_rate",
    "rmse",
    "stochastic_crb",
    "support_recovery",
]
