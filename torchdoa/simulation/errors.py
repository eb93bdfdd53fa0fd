"""Random imperfections of an array."""

import math

import torch

from torchdoa.arrays import Array, CalibratedArray
from torchdoa.checks import number
from torchdoa.simulation._random import generator_for


def perturb(
    array: Array,
    *,
    gain: float = 0.0,
    phase: float = 0.0,
    position: float = 0.0,
    coupling: float = 0.0,
    seed: int | torch.Generator | None = None,
) -> CalibratedArray:
    """Return ``array`` with one draw of errors, to simulate from.

    The errors are those of one receiver, in every trial. ``Faults`` draws new ones for each.
    With one seed, each kind of error is the same draw whatever the size of the others.

    Args:
        gain: the standard deviation of the logarithm of each amplitude; 0.1 is about 10 %.
        phase: the standard deviation of each phase, in degrees.
        position: the standard deviation, in wavelengths, of each coordinate that the array has.
        coupling: the magnitude between the two closest sensors. It falls as 1 / distance, with a
            phase that lags by the distance from a random start. The matrix is symmetric:
            Toeplitz for a ULA and circulant for a UCA.
        seed: an integer or a CPU generator. With one, the global random state is left alone.
    """
    sizes = {"gain": gain, "phase": phase, "position": position, "coupling": coupling}
    gain, phase, position, coupling = (number(v, name, zero=True) for name, v in sizes.items())
    generator = generator_for(seed)
    gains, phases, offsets = (
        torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        for shape in [(array.sensors,), (array.sensors,), array.positions.shape]
    )
    start = float(torch.rand((), generator=generator, device="cpu"))
    return CalibratedArray(
        array,
        gains=(gain * gains).exp(),
        phases=phase * phases,
        offsets=position * offsets if position else None,
        coupling=coupling * unit_coupling(array, start) if coupling else None,
    )


def unit_coupling(array: Array, start: float) -> torch.Tensor:
    """Return the coupling ``(M, M)`` that is 1 between the closest sensors, ``start`` turns on."""
    coordinates = array.coordinates.detach()
    distances = (coordinates[:, None] - coordinates).norm(dim=2)
    apart = distances.masked_fill(distances == 0, math.inf)
    if apart.isinf().all():
        raise ValueError("coupling needs sensors at distinct positions: check the array")
    return torch.polar(apart.min() / apart, 2 * math.pi * (start - distances))
