"""The base of the solvers that move azimuths off the grid."""

from torchdoa.dictionaries import Dictionary, SpatialDictionary
from torchdoa.estimates import Model
from torchdoa.unrolling._solver import Solver


class AzimuthSolver(Solver):
    """A solver that works on the array's response itself, along the azimuth alone."""

    dictionary: SpatialDictionary

    def check_model(self, model: Model) -> Dictionary:
        dictionary = super().check_model(model)
        if dictionary.points.elevations is not None:
            raise ValueError(
                f"{type(self).__name__} searches the azimuth alone: leave out elevations, or use "
                "SlidingL0 for a two-dimensional search"
            )
        return dictionary
