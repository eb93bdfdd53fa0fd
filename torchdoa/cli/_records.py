"""Estimates as records of plain values. Version 1 only ever gains keys, behind those it has."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchdoa.cli._wording import with_flags
from torchdoa.estimates import Estimate
from torchdoa.robust import causes, remarks

FORMAT_VERSION = 1

Record = dict[str, Any]


class Column(NamedTuple):
    """How a list with a value for each source is shown."""

    name: str
    heading: str
    style: str


PER_SOURCE = {
    "angles": Column("angle", "Azimuth (deg)", ".3f"),
    "standard_errors": Column("standard_error", "Std. error", ".2g"),
    "elevations": Column("elevation", "Elevation (deg)", ".3f"),
    "elevation_errors": Column("elevation_error", "Std. error", ".2g"),
    "ranges": Column("range", "Range", ".5g"),
    "range_errors": Column("range_error", "Std. error", ".2g"),
    "speeds": Column("speed", "Speed (m/s)", ".1f"),
    "speed_errors": Column("speed_error", "Std. error", ".2g"),
    "powers": Column("power", "Power", ".4g"),
    "spreads": Column("spread", "Spread (deg)", ".2g"),
    "probabilities": Column("probability", "Probability", ".2f"),
}
_FIELDS = (
    *(name for name in PER_SOURCE if name not in ("spreads", "probabilities")),
    *("count", "noise_power", "iterations", "converged"),
    *("reliable", "doubts", "detection", "beyond_dynamic_range", "spreads", "left_out"),
    "probabilities",
)


def records(
    estimate: Estimate, labels: Iterable[Record], channels: Sequence[int], heading: float | None
) -> Iterator[Record]:
    """Yield a record for each sample of a flat batch, after the label that says where it is.

    ``channels`` are the file's numbers for the sensors. With a ``heading``, the bearing of the x
    axis, the angles are clockwise from north.
    """
    fields = {name: getattr(estimate, name) for name in _FIELDS}
    lists = {name: values.tolist() for name, values in fields.items() if values is not None}
    receiver = _receiver(estimate, channels, heading)
    for sample, (angles, label) in enumerate(zip(lists["angles"], labels, strict=False)):
        # A network may leave a gap anywhere among its angles.
        order = [at for at, angle in enumerate(angles) if not math.isnan(angle)]
        if heading is not None:
            angles[:] = [_bearing(angle, heading) for angle in angles]
        order.sort(key=angles.__getitem__)
        record = {"format_version": FORMAT_VERSION, **label}
        for name, values in lists.items():
            value = values[sample]
            if name in PER_SOURCE:
                record[name] = [_finite(value[at]) for at in order]
            elif name == "left_out":
                record[name] = [
                    channel for channel, out in zip(channels, value, strict=True) if out
                ]
            else:
                record[name] = list(causes(value)) if name == "doubts" else _finite(value)
        record |= {name: values[sample] for name, values in receiver.items()}
        yield record if heading is None else record | {"compass": True}


def _bearing(azimuth: float, heading: float) -> float:
    return (heading - azimuth) % 360 % 360  # Rounding can make the first remainder 360.


def _finite(value: float) -> float | None:
    """JSON has no word for the infinite range of a far source, or its error at endfire."""
    return value if math.isfinite(value) else None


def _receiver(
    estimate: Estimate, channels: Sequence[int], heading: float | None
) -> dict[str, list[Any]]:
    """Return what each sample found of the receiver, in numbers and in words."""
    if estimate.sensor_gains is None or estimate.sensor_noise is None or estimate.spreads is None:
        return {}
    gains, noise = estimate.sensor_gains.numpy(), estimate.sensor_noise.numpy()

    def reworded(line: str) -> str:
        line = re.sub(r"(?<=channel )\d+", lambda row: str(channels[int(row[0])]), line)
        if heading is not None:
            azimuth = r"(?<=source at )-?[\d.]+"
            line = re.sub(azimuth, lambda at: f"{_bearing(float(at[0]), heading):.1f}", line)
        return with_flags(line)

    # Wording a sample takes longer than solving an ideal one, of which there is nothing to say.
    notable = (gains != 1).any(1) | (noise != noise[:, :1]).any(1)
    notable |= (estimate.spreads > 0).any(1).numpy()
    notable |= np.asarray(estimate.beyond_dynamic_range, bool)
    return {
        "sensor_gains": abs(gains).round(4).tolist(),
        "sensor_phases": (np.angle(gains, deg=True).round(2) + 0.0).tolist(),
        "sensor_noise": [[float(f"{power:.4g}") for power in row] for row in noise.tolist()],
        "findings": [
            list(map(reworded, remarks(estimate[at]))) if is_notable else []
            for at, is_notable in enumerate(notable)
        ],
    }
