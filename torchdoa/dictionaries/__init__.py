"""Data to the linear problem (A, Y)."""

from torchdoa.dictionaries._samples import Covariance
from torchdoa.dictionaries.covariance import CovarianceDictionary
from torchdoa.dictionaries.dictionary import Dictionary
from torchdoa.dictionaries.matrix import MatrixDictionary
from torchdoa.dictionaries.steering import SteeringDictionary

__all__ = [
    "Covariance",
    "CovarianceDictionary",
    "Dictionary",
    "MatrixDictionary",
    "SteeringDictionary",
]
