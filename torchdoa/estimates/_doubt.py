"""The causes for which an estimate is not reliable."""

import enum


class Doubt(enum.IntFlag):
    """The bits of ``Estimate.doubts``."""

    ARRAY_MISMATCH = 1
    SWAPPED_CHANNELS = 2
    FLIPPED_CHANNEL = 4
    WRONG_WAVELENGTH = 8
    NEAR_SOURCE = 16
    TOO_MANY_SOURCES = 32
    UNEXPLAINED = 64
    AMBIGUOUS = 128
    REMOVED_SIGNAL = 256
    DISTORTION = 512
    UNCERTAIN_COUNT = 1024
