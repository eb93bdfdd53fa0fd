"""The weights that come with the package."""

from torchdoa.trained._pretrained import WEIGHTS, pretrained, weights_file, with_weights

__all__ = ["pretrained"]
