"""The weights that come with the package."""

from torchdoa.trained._pretrained import WEIGHTS, pretrained, weights_file

__all__ = ["pretrained"]
