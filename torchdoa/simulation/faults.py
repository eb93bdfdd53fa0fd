"""What goes wrong in real receivers."""

import math
import numbers
from dataclasses import dataclass, fields

from torchdoa.checks import integer, number

_COUNTS = ("failed", "flipped", "swapped")
_SHARES = ("noise_correlation", "impulsive", "clipping", "probability")
# Single precision still holds a sample that is this much too loud.
_MOST_DB = 300


@dataclass(frozen=True, kw_only=True)
class Faults:
    """The sizes of the faults that ``simulate`` draws anew for each scene. All are off by default.

    They act in the order listed. With one seed, each is the same draw whatever the others are.
    Powers are per sensor, relative to a unit source.

    Args:
        spread: each source is scattered: the standard deviation of its azimuth from one snapshot
            to the next, in degrees.
        drift: the degrees that each source moves during the block, centred on its azimuth.
        stretch: the array is larger by this share, as with a wrong spacing or frequency. -0.2
            makes it a fifth smaller.
        position: the standard deviation, in wavelengths, of each coordinate that the array has.
        distortion: each source's response is off by a complex factor at each sensor, with this
            standard deviation about 1. So it is no plane wave, and no calibration mends it.
        multipath: the power of each source's echoes together, as a share of its own. There are
            eight, coherent with it and each 1.5 dB weaker on average: four from within four
            beamwidths of its azimuth, and then four from any that is visible.
        diffuse: the power of noise that arrives from all azimuths, 13 dB more from one side than
            from the other.
        coupling: its magnitude between the two closest sensors, as in ``perturb``.
        gain: the standard deviation of the logarithm of each sensor's amplitude.
        phase: the standard deviation of each sensor's phase, in degrees.
        failed: how many sensors carry only noise.
        noise_correlation: rho, for a correlation of rho^|m - n| between the noise of sensors m
            and n.
        noise_floor_db: each sensor's noise is up to this much stronger or weaker.
        noisy_sensor_db: one sensor's noise is this much stronger.
        impulsive: the noise of each snapshot is divided by |z|^impulsive, for a unit Gaussian z.
            At 1, the most, its variance is infinite.
        delay: each channel is up to this many samples early or late.
        oversampling: all is filtered to this much less than the sampled band, at the same power.
        iq_imbalance: the root mean square of each channel's mirror image, as an amplitude.
        dc_offset: the mean power of a constant in each channel.
        channel_gain_db: each channel, noise included, is up to this much louder or quieter.
        flipped: how many channels have the opposite sign.
        clipping: the share of one channel's I and Q values that are clipped.
        swapped: how many pairs of neighbouring channels have changed places.
        probability: the chance that a fault strikes a scene, for each fault on its own. Below 1,
            a batch holds mixtures of them.
    """

    spread: float = 0.0
    drift: float = 0.0
    stretch: float = 0.0
    position: float = 0.0
    distortion: float = 0.0
    multipath: float = 0.0
    diffuse: float = 0.0
    coupling: float = 0.0
    gain: float = 0.0
    phase: float = 0.0
    failed: int = 0
    noise_correlation: float = 0.0
    noise_floor_db: float = 0.0
    noisy_sensor_db: float = 0.0
    impulsive: float = 0.0
    delay: float = 0.0
    oversampling: float = 1.0
    iq_imbalance: float = 0.0
    dc_offset: float = 0.0
    channel_gain_db: float = 0.0
    flipped: int = 0
    clipping: float = 0.0
    swapped: int = 0
    probability: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in _COUNTS:
                integer(value, name, least=0)
            elif name == "stretch":
                if not isinstance(value, numbers.Real) or not -1 < float(value) < math.inf:
                    raise ValueError(f"stretch must be a finite number above -1, not {value!r}")
            else:
                most = 1 if name in _SHARES else _MOST_DB if name.endswith("_db") else math.inf
                number(value, name, zero=True, most=most)
        if self.oversampling < 1:
            raise ValueError(f"oversampling must be at least 1, not {self.oversampling!r}")

    def __repr__(self) -> str:
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return f"Faults({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"
