"""The base of the solvers that move azimuths off the grid."""

from torchdoa.dictionaries import Dictionary, SpatialDictionary
from torchdoa.estimates import Model
from torchdoa.unrolling._schedule import Learnable
from torchdoa.unrolling._solver import Lam, Solver


class AzimuthSolver(Solver):
    """A solver that works on the array's response itself, along the azimuth alone."""

    dictionary: SpatialDictionary
    exports = False

    def __init__(
        self,
        model: Model,
        *,
        lam: Lam = None,
        iterations: int | None = None,
        tol: float | None = None,
        learnable: Learnable = False,
        backend: str = "auto",
    ) -> None:
        # The other arguments of a solver act on the peaks of a grid.
        super().__init__(
            model, lam=lam, iterations=iterations, tol=tol, learnable=learnable, backend=backend
        )

    def check_model(self, model: Model) -> Dictionary:
        dictionary = super().check_model(model)
        if dictionary.points.elevations is not None or dictionary.points.ranges is not None:
            raise ValueError(
                f"{type(self).__name__} searches the azimuth alone: leave out elevations and "
                "ranges, or use SlidingL0 for a search in more dimensions"
            )
        if isinstance(dictionary, SpatialDictionary):
            dictionary.require_own_response(type(self).__name__)
        return dictionary
