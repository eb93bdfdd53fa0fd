"""The base of the solvers that move azimuths off the grid."""

from torchdoa.dictionaries import SpatialDictionary
from torchdoa.estimates import Model
from torchdoa.unrolling._solver import Solver


class AzimuthSolver(Solver):
    """A solver that works on the array's response itself, along the azimuth alone."""

    dictionary: SpatialDictionary

    def __init__(
        self,
        model: Model,
        *,
        lam: float | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            model, lam=lam, iterations=iterations, tol=tol, learnable=learnable, backend=backend
        )
        if self.dictionary.elevations is not None:
            raise ValueError(
                f"{type(self).__name__} searches the azimuth alone: leave out elevations, or use "
                "SlidingL0 for a two-dimensional search"
            )
