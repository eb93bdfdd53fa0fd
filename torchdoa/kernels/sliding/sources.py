"""What a search finds, on both back ends. This module does not load Numba."""

from typing import Any, NamedTuple

# The kernel gives NumPy arrays, on which a single call is several times faster. The torch path
# gives tensors that carry gradients.
Numbers = Any


class Sources(NamedTuple):
    """The sources of each sample, in any order. Entries past a sample's count are filler."""

    count: Numbers  # (B,)
    points: Numbers  # (B, K, 3): degrees of azimuth and of elevation, and wavelength / range
    errors: Numbers  # (B, K, 3), in the same units
    powers: Numbers  # (B, K), net of the noise
    noise_power: Numbers  # (B,)
    amplitudes: Numbers  # (B, K, C): S, for the C columns F that were searched
    residual: Numbers  # (B,): |F - A S|^2
    iterations: Numbers = None  # (B,)
    converged: Numbers = None  # (B,)
