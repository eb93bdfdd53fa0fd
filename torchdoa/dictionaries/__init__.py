"""Data to the linear problem (A, Y)."""

from torchdoa.dictionaries._cover import Cover, cover
from torchdoa.dictionaries._diagonal import lacks_diagonal
from torchdoa.dictionaries._grid import Elevations, Grid, Ranges, search_grid
from torchdoa.dictionaries._noise import eigenvalue_count, noise_peak, noise_share
from torchdoa.dictionaries._problem import Atoms, Problem, root, row_norms
from torchdoa.dictionaries._samples import Covariance, Data, Samples, check_data, squared_magnitude
from torchdoa.dictionaries._spatial import SpatialDictionary, check_array, with_module
from torchdoa.dictionaries.covariance import CovarianceDictionary
from torchdoa.dictionaries.dictionary import Dictionary, least_squares, state_of, version_of
from torchdoa.dictionaries.matrix import MatrixDictionary
from torchdoa.dictionaries.steering import SteeringDictionary

__all__ = [
    "Covariance",
    "CovarianceDictionary",
    "Dictionary",
    "MatrixDictionary",
    "SteeringDictionary",
]
