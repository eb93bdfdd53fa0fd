"""Orthogonal matching pursuit."""

from torchdoa.checks import number
from torchdoa.dictionaries import MatrixDictionary, Samples, SteeringDictionary
from torchdoa.estimates import (
    DYNAMIC_RANGE_DB,
    Estimate,
    Estimator,
    Model,
    chunk_size,
    from_peaks,
    pursue,
)


class OMP(Estimator):
    """Simultaneous orthogonal matching pursuit (Tropp, Gilbert and Strauss 2006).

    Each step adds the unit-norm atom with the largest |a^H R|, and the residual R is what least
    squares on all atoms so far leaves of Y. Without ``num_sources``, atoms are kept while they
    explain more than white noise would, a test that holds for one snapshot and coherent sources.

    Args:
        model: an array, a ``SteeringDictionary`` or a ``MatrixDictionary``.
        refine: after each step, choose every atom again with the others subtracted, between the
            points of a grid of directions. False is the textbook method, whose first choices are
            shifted by the sidelobes of later ones.
        dynamic_range_db: an atom that explains this much less than the first is not counted.
    """

    dictionary_types = (SteeringDictionary, MatrixDictionary)

    def __init__(
        self, model: Model, *, refine: bool = True, dynamic_range_db: float = DYNAMIC_RANGE_DB
    ) -> None:
        super().__init__(model)
        self.refine = bool(refine)
        self.dynamic_range_db = number(dynamic_range_db, "dynamic_range_db")

    def chunk_size(self, samples: Samples) -> int:
        return chunk_size(self.dictionary, max(min(samples.values.shape[1:]), 16))

    def estimate(self, samples: Samples, num_sources: int | None) -> Estimate:
        fit = pursue(
            self.dictionary,
            samples,
            num_sources,
            refine=self.refine,
            dynamic_range_db=self.dynamic_range_db,
        )
        return from_peaks(self.dictionary, samples, fit.peaks, num_sources)
