"""Matched errors, success rates, Cramer-Rao bounds and loss landscapes."""

from torchdoa.metrics.bounds import deterministic_crb, oracle_crb, stochastic_crb
from torchdoa.metrics.landscapes import lambda_interval, loss_surface, pair_landscape
from torchdoa.metrics.matching import matched_errors
from torchdoa.metrics.scores import (
    outlier_rate,
    resolution_rate,
    rmse,
    success_rate,
    support_recovery,
)

__all__ = [
    "deterministic_crb",
    "lambda_interval",
    "loss_surface",
    "matched_errors",
    "oracle_crb",
    "outlier_rate",
    "pair_landscape",
    "resolution_rate",
    "rmse",
    "stochastic_crb",
    "success_rate",
    "support_recovery",
]
