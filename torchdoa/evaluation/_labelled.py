"""A user's own snapshots, with or without labels."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchdoa.arrays import Array
from torchdoa.checks import as_tensor, integer, number
from torchdoa.estimates import Estimate
from torchdoa.evaluation._modules import estimate_with, part_of
from torchdoa.evaluation._scenes import SPLITS, ArrayScenes, Batch, stream, unexplained
from torchdoa.io import PathLike, Refusal, check_loadable, file_size, npz_variables, reading


@dataclass(frozen=True, eq=False, kw_only=True)
class LabelledScenes(ArrayScenes):
    """The examples of an .npz file, divided once and for all into three splits.

    The file holds ``data`` ``(B, M, L)`` and ``angles`` ``(B, K)`` in degrees, with NaN where an
    example has fewer sources. ``powers`` ``(B, K)`` and ``signals`` ``(B, K, L)`` are optional.

    Args:
        array, grid, tolerance, known_count: as for ``SourceScenes``.
        held_out_share: the share of the examples for validation, and again for the test.
    """

    path: PathLike
    held_out_share: float = 0.1

    def training_batch(self, number: int, size: int, seed: int) -> Batch:
        examples = self._splits["train"]
        total = len(examples.data)
        passes, places = np.divmod(np.arange(number * size, (number + 1) * size), total)
        index = torch.empty(size, dtype=torch.long)
        for turn in np.unique(passes).tolist():
            order = torch.randperm(total, generator=stream(seed, "train", turn))
            index[passes == turn] = order[places[passes == turn]]
        return examples.take(index)

    def held_out(self, split: str, size: int, seed: int) -> Batch:
        return self._splits[split].take(slice(size))

    def _examples(self) -> Batch:
        arrays = _read(Path(self.path), ["data", "angles"], ["powers", "signals"])
        return _labelled(_snapshots(arrays["data"], self.array), arrays, self.array)

    @cached_property
    def _splits(self) -> dict[str, Batch]:
        share = number(self.held_out_share, "held_out_share", most=0.45)
        with reading(self.path):
            examples = self._examples()
        total = len(examples.data)
        held = max(1, int(share * total))
        # The same division for every seed, so that no run is tested on what another trained on.
        order = torch.randperm(total, generator=stream(0, "test"))
        parts = order.split([total - 2 * held, held, held])
        return {split: examples.take(part) for split, part in zip(SPLITS, parts, strict=True)}


@dataclass(frozen=True, eq=False, kw_only=True)
class UnlabelledScenes(LabelledScenes):
    """Captures ``data`` ``(B, M, L)`` in an .npz file, for the ``residual`` loss.

    Their one metric, ``unexplained``, is the share of the energy that is left after a fit at the
    estimated angles, with the estimator's own array.

    Args:
        sources: the number in every capture. It cannot be learned, as more always explain more.
    """

    sources: int

    def __post_init__(self) -> None:
        super().__post_init__()
        integer(self.sources, "sources", most=self.array.sensors - 1)

    @property
    def metrics(self) -> tuple[str, ...]:
        return ("unexplained",)

    def solve(self, estimator: nn.Module, batch: Batch) -> Estimate:
        return estimate_with(estimator, batch.data, self.sources)

    def assess(self, estimator: nn.Module, estimate: Estimate, batch: Batch) -> dict[str, Tensor]:
        own = part_of(estimator, Array)
        array = self.array if own is None else own
        return {"unexplained": unexplained(array, batch.data, estimate.angles).detach()}

    def _examples(self) -> Batch:
        data = _snapshots(_read(Path(self.path), ["data"], [])["data"], self.array)
        nothing = data.real.new_empty(len(data), 0)
        return Batch(data, nothing, nothing)


def _read(path: Path, needed: list[str], optional: list[str]) -> dict[str, Tensor]:
    size, variables = file_size(path), npz_variables(path)
    if not set(needed) <= set(variables):
        held = ", ".join(variables) or "none"
        raise Refusal(f"it needs numeric arrays named {' and '.join(needed)}; it has {held}")
    names = [name for name in needed + optional if name in variables]
    with np.load(path) as archive:
        members = [archive.zip.getinfo(f"{name}.npy") for name in names]
        check_loadable(sum(member.file_size for member in members), size)
        for name in names:
            # Opening compares the header's claim with what follows it, before NumPy trusts it.
            variables[name].open()
        return {name: as_tensor(archive[name], name) for name in names}


def _snapshots(data: Tensor, array: Array) -> Tensor:
    data, sensors = data[..., None] if data.ndim == 2 else data, array.sensors
    if data.ndim != 3 or data.shape[1] != sensors or len(data) < 3 or not data.numel():
        transposed = data.ndim == 3 and data.shape[2] == sensors != data.shape[1]
        raise Refusal(
            f"data must have shape (B, {sensors}, L) with at least 3 examples, not "
            f"{tuple(data.shape)}" + ("; it looks transposed" if transposed else "")
        )
    _refuse_any(~data.isfinite().all(2).all(1), "holds NaN or infinite samples")
    return data


def _refuse_any(examples: Tensor, fault: str) -> None:
    if examples.any():
        raise Refusal(f"example {int(examples.nonzero()[0])} {fault}; correct or remove it")


def _labelled(data: Tensor, arrays: dict[str, Tensor], array: Array) -> Batch:
    angles = arrays["angles"][:, None] if arrays["angles"].ndim == 1 else arrays["angles"]
    if angles.ndim != 2 or len(angles) != len(data) or angles.is_complex() or angles.isinf().any():
        raise Refusal(f"angles must be real degrees of shape ({len(data)}, K), padded with NaN")
    present, (first, last) = angles.isfinite(), array.field_of_view
    unseen = ((angles < first) | (angles > last)) & (last - first < 360)
    _refuse_any(~present.any(1), "has no angle")
    _refuse_any(unseen.any(1), f"has an angle outside the field of view, {first:g} to {last:g}")

    # Each example's padding moves to its end.
    order = torch.arange(len(data))[:, None], (~present).int().argsort(dim=1, stable=True)
    labels = {}
    for name, shape in [("powers", angles.shape), ("signals", (*angles.shape, data.shape[2]))]:
        if name in arrays:
            if arrays[name].shape != shape or not arrays[name][present].isfinite().all():
                raise Refusal(f"{name} must be finite with shape {tuple(shape)}")
            labels[name] = arrays[name][order]
    signals = labels.get("signals")
    fallback = torch.ones_like(angles) if signals is None else signals.abs().square().mean(2)
    powers = labels.get("powers", fallback)
    if powers.is_complex() or (powers < 0).any():
        raise Refusal("powers must be real and not negative; give powers, not decibels")
    real = data.real.dtype
    return Batch(data, angles[order].to(real), powers.to(real), signals)
