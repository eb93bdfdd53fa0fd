"""The arguments of a call, checked and cut to the chunks of its batch."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdoa.checks import Values, as_real, as_tensor
from torchdoa.dictionaries import Dictionary, Problem, Samples, SpatialDictionary
from torchdoa.estimates import Estimate
from torchdoa.unrolling._backend import Backend
from torchdoa.unrolling._layer import Layer


class Request(NamedTuple):
    """What one call asks of a solver, for a flat batch."""

    num_sources: int | None
    start: Tensor | None  # (B, N, L), coefficients in the data's units
    lam: Tensor | None  # (B,) in double precision, for the data as given; None for the default
    backend: Backend
    trace: bool

    @property
    def fused(self) -> bool:
        """Whether a kernel runs, and no gradient is wanted."""
        return self.backend in (Backend.KERNEL, Backend.SINGLE)

    def part(self, rows: slice) -> "Request":
        start, lam = (None if t is None else t[rows] for t in (self.start, self.lam))
        return self._replace(start=start, lam=lam)


class Task(NamedTuple):
    """A request as the problem that the iterations solve."""

    request: Request
    problem: Problem
    layers: Layer  # stands for all layers: each learned factor is (layers,)
    start: Any  # the packed X, or what the solver has in its place
    unreachable: Tensor | float = 0.0  # (B,), any misfit that the problem leaves out


def check_start(
    init: Estimate | Values, dictionary: Dictionary, samples: Samples, shape: torch.Size
) -> Tensor:
    """Return a warm start with a flat batch axis, ``(B, N, L)``."""
    start = init.coefficients if isinstance(init, Estimate) else as_tensor(init, "init")
    start = start[:, None] if start.ndim == 1 else start
    wanted = len(dictionary.grid), dictionary.width(samples)
    if start.shape not in (wanted, shape + wanted) or not start.isfinite().all():
        raise ValueError(
            f"init must be finite coefficients of shape {(*shape, *wanted)}, grid points by "
            f"snapshots; it has shape {tuple(start.shape)}"
        )
    return start.to(samples.values.device).expand(shape + wanted).reshape(-1, *wanted)


def check_lam(lam: Values, samples: Samples, shape: torch.Size) -> Tensor:
    """Return one lambda for each sample of the flat batch, ``(B,)``, with its gradient."""
    values = as_real(lam, "lam", device=samples.values.device)
    if (values < 0).any():
        raise ValueError("lam must not be negative: end a network that predicts it in softplus")
    try:
        return values.expand(shape).reshape(-1)
    except RuntimeError:
        raise ValueError(
            f"lam must be one number, or one for each sample: shape {tuple(shape)}, "
            f"not {tuple(values.shape)}"
        ) from None


def check_packed(result: Tensor, x: Tensor) -> None:
    """Refuse an update whose X is not of the form that it was given."""
    if result.shape != x.shape or result.is_complex():
        raise ValueError(
            f"update must return X packed as real numbers {tuple(x.shape)}, not {result.dtype} "
            f"{tuple(result.shape)}: pass a matrix through layer.pack"
        )


def for_each_sample(lam: Tensor | float, samples: Samples) -> Tensor:
    """Return the magnitude of a solver's own lambda, ``(B,)``."""
    # Filling a tensor on a device does not wait for it, as copying a number there would.
    lam = lam * torch.ones((), dtype=torch.float64, device=samples.values.device)
    # Training may carry a parameter past 0, where a clamp would leave it without a gradient.
    return torch.where(lam < 0, -lam, lam).expand(samples.values.shape[0])


def in_parts(
    dictionary: Dictionary, samples: Samples, request: Request, size: int | None, as_given: bool
) -> Iterator[tuple[Dictionary, Samples, Request]]:
    """Yield chunks of up to ``size`` samples. Unless ``as_given``, dead sensors are left out."""
    if size is None:
        yield dictionary, samples, request
        return
    for index, chunk in enumerate(samples.split(size)):
        if as_given or samples.unread:
            yield dictionary, chunk, request.part(slice(index * size, (index + 1) * size))
        else:
            yield from ((*run, request) for run in _on_live_sensors(dictionary, chunk))


def _on_live_sensors(
    dictionary: Dictionary, samples: Samples
) -> Iterator[tuple[Dictionary, Samples]]:
    """Yield runs of samples, each without its dead sensors, and a dictionary to match.

    A row of zeros is no plane wave, and takes several ghost sources to fit.
    """
    if not isinstance(dictionary, SpatialDictionary) or samples.live.all():
        yield dictionary, samples
        return
    live = samples.live | (samples.live.sum(1, keepdim=True) < 2)
    masks, lengths = live.unique_consecutive(dim=0, return_counts=True)
    for mask, length, end in zip(masks, lengths, lengths.cumsum(0), strict=True):
        kept = mask.nonzero()[:, 0].tolist()
        model = dictionary if mask.all() else dictionary.of_sensors(kept)
        yield model, samples.of_sensors(slice(end - length, end), kept)
