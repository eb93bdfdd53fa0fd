"""A user's own labelled snapshots."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchdoa.arrays import Array
from torchdoa.checks import as_tensor, number
from torchdoa.io import PathLike, Refusal, check_loadable, file_size, npz_variables, reading
from torchdoa.training._scenes import SPLITS, ArrayScenes, Batch, stream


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

    @cached_property
    def _splits(self) -> dict[str, Batch]:
        share = number(self.held_out_share, "held_out_share", most=0.45)
        with reading(self.path):
            examples = _checked(_read(Path(self.path)), self.array)
        total = len(examples.data)
        held = max(1, int(share * total))
        # The same division for every seed, so that no run is tested on what another trained on.
        order = torch.randperm(total, generator=stream(0, "test"))
        parts = order.split([total - 2 * held, held, held])
        return {split: examples.take(part) for split, part in zip(SPLITS, parts, strict=True)}


def _read(path: Path) -> dict[str, Tensor]:
    size, variables = file_size(path), npz_variables(path)
    if not {"data", "angles"} <= set(variables):
        held = ", ".join(variables) or "none"
        raise Refusal(f"it needs numeric arrays named data and angles; it has {held}")
    names = [name for name in ("data", "angles", "powers", "signals") if name in variables]
    with np.load(path) as archive:
        members = [archive.zip.getinfo(f"{name}.npy") for name in names]
        check_loadable(sum(member.file_size for member in members), size)
        for name in names:
            # Opening compares the header's claim with what follows it, before NumPy trusts it.
            variables[name].open()
        return {name: as_tensor(archive[name], name) for name in names}


def _checked(arrays: dict[str, Tensor], array: Array) -> Batch:
    data, angles, sensors = arrays["data"], arrays["angles"], array.sensors
    data = data[..., None] if data.ndim == 2 else data
    angles = angles[:, None] if angles.ndim == 1 else angles
    if data.ndim != 3 or data.shape[1] != sensors or len(data) < 3 or not data.numel():
        transposed = data.ndim == 3 and data.shape[2] == sensors != data.shape[1]
        raise Refusal(
            f"data must have shape (B, {sensors}, L) with at least 3 examples, not "
            f"{tuple(data.shape)}" + ("; it looks transposed" if transposed else "")
        )
    if angles.ndim != 2 or len(angles) != len(data) or angles.is_complex() or angles.isinf().any():
        raise Refusal(f"angles must be real degrees of shape ({len(data)}, K), padded with NaN")
    present, (first, last) = angles.isfinite(), array.field_of_view
    unseen = ((angles < first) | (angles > last)) & (last - first < 360)
    for fault, rows in [
        ("has no angle", ~present.any(1)),
        (f"has an angle outside the field of view, {first:g} to {last:g}", unseen.any(1)),
        ("holds NaN or infinite samples", ~data.isfinite().all(2).all(1)),
    ]:
        if rows.any():
            raise Refusal(f"example {int(rows.nonzero()[0])} {fault}; correct or remove it")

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
