"""Random draws that leave the global state alone when seeded."""

import torch
from torch import Tensor

from torchdoa.checks import integer


def generator_for(seed: int | torch.Generator | None) -> torch.Generator | None:
    """Return a CPU generator for ``seed``, or None for torch's global one."""
    if seed is None or isinstance(seed, torch.Generator):
        return seed
    return torch.Generator().manual_seed(integer(seed, "seed", least=0, most=2**64 - 1))


def gaussian(shape: tuple[int, ...], generator: torch.Generator | None, like: Tensor) -> Tensor:
    """Draw unit-power circular noise. A seed gives the same values on any device and precision."""
    return torch.randn(shape, generator=generator, dtype=torch.complex64, device="cpu").to(like)
