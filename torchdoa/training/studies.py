"""Another name for ``torchdoa.evaluation.studies``, which programs and configurations use."""

from torchdoa.evaluation.studies import LossSurfaces, PairLandscapes, Paths, Spectra, Timing

__all__ = ["LossSurfaces", "PairLandscapes", "Paths", "Spectra", "Timing"]
