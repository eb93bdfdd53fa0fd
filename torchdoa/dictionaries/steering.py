"""The snapshot model."""

from torchdoa.arrays import Array
from torchdoa.checks import Values
from torchdoa.dictionaries._grid import Elevations, Ranges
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
        ranges: distances from the centroid of the sensors, in the unit of the positions, with
            ``math.inf`` for a plane wave; or ``"auto"`` for the near field. Each direction then
            has a spherical wave at each.
    """

    def __init__(
        self,
        array: Array,
        grid: Values | None = None,
        *,
        elevations: Elevations = None,
        ranges: Ranges = None,
    ) -> None:
        super().__init__(array, grid, elevations, rows=check_array(array).sensors, ranges=ranges)
