"""The snapshot model."""

from torchdoa.arrays import Array
from torchdoa.checks import Values
from torchdoa.dictionaries._grid import Elevations
from torchdoa.dictionaries._spatial import SpatialDictionary, check_array


class SteeringDictionary(SpatialDictionary):
    """Y = A X + N, with the unit-norm steering vectors of a grid as the columns of A.

    More snapshots than sensors are reduced to M columns without loss (Soubies et al. 2021,
    Proposition 1). The model holds for correlated and coherent sources.

    Args:
        grid: azimuths in degrees. The default covers the field of view finely enough for the
            aperture.
        elevations: degrees, or ``"auto"`` for all that the array can see. The search then covers
            every pair of an azimuth and an elevation.
    """

    def __init__(
        self, array: Array, grid: Values | None = None, *, elevations: Elevations = None
    ) -> None:
        super().__init__(array, grid, elevations, rows=check_array(array).sensors)
