"""Simulated records as items of a ``DataLoader``."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

# torch's documentation of default_collate names this table as the way to add a type.
from torch.utils.data._utils.collate import default_collate_fn_map

Kind = TypeVar("Kind", bound="Record")


@dataclass(frozen=True, eq=False)
class Record:
    """A dataclass of tensors, some of which may be None."""

    def to(self: Kind, device: torch.device | str, *, non_blocking: bool = False) -> Kind:
        """Return a copy on ``device``. Lightning moves a batch with this."""
        present = {name: values for name, values in vars(self).items() if values is not None}
        return replace(
            self, **{name: t.to(device, non_blocking=non_blocking) for name, t in present.items()}
        )


def collatable(
    *, per_source: Mapping[str, int], shared: Sequence[str] = ()
) -> Callable[[type[Kind]], type[Kind]]:
    """Teach ``default_collate`` a kind of record.

    Args:
        per_source: the axis of sources in each field that has one. Its length may vary.
        shared: fields that are kept once if all records agree on them.
    """

    def joined(name: str, parts: list[Tensor]) -> Tensor | None:
        if all(part is None for part in parts):
            return None
        if any(part is None for part in parts):
            raise ValueError(f"only some of the batch has {name}: simulate all of it alike")
        if name in shared and all(torch.equal(part, parts[0]) for part in parts):
            return parts[0]
        if name in per_source:
            width = max(part.shape[per_source[name]] for part in parts)
            parts = [_filled(part, per_source[name], width) for part in parts]
        if len(shapes := {tuple(part.shape) for part in parts}) > 1:
            raise ValueError(f"{name} has shapes {sorted(shapes)} in one batch: give it one size")
        return torch.stack(parts)

    def collate(batch: Sequence[Record], **_: Any) -> Record:
        fields = {
            name: joined(name, [vars(item)[name] for item in batch]) for name in vars(batch[0])
        }
        return replace(batch[0], **fields)

    def register(kind: type[Kind]) -> type[Kind]:
        default_collate_fn_map[kind] = collate
        return kind

    return register


def _filled(values: Tensor, axis: int, width: int) -> Tensor:
    """Lengthen a trailing axis: with NaN for places, and with zeros for complex waveforms."""
    padding = [0, 0] * (-1 - axis) + [0, width - values.shape[axis]]
    return nn.functional.pad(values, padding, value=0 if values.is_complex() else math.nan)
