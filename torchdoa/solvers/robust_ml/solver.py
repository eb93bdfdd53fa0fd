"""Where pickles that release 0.2.0 wrote look for the class."""

from torchdoa.solvers.robust_ml import RobustML

__all__ = ["RobustML"]
