"""The base of the solvers that move azimuths off the grid."""

from typing import Any

from torchdoa.dictionaries import Dictionary, SpatialDictionary
from torchdoa.estimates import Model, passes_on
from torchdoa.unrolling._solver import ON_PEAKS, Solver


class AzimuthSolver(Solver):
    """A solver that works on the array's response itself, along the azimuth alone."""

    dictionary: SpatialDictionary
    exports = False

    @passes_on(Solver, but=ON_PEAKS)
    def __init__(self, model: Model, **settings: Any) -> None:
        super().__init__(model, **settings)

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
