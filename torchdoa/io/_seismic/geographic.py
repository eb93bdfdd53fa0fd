"""Positions from latitude and longitude, and the libraries of the ``seismic`` extra."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from torchdoa.io._guards import Refusal


class Place(NamedTuple):
    latitude: float
    longitude: float
    height: float | None


def seismic_library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise Refusal(f"that needs {name}; run pip install 'torchdoa[seismic]'") from None


def project(places: Sequence[Place]) -> np.ndarray:
    latitudes, longitudes, heights = zip(*places, strict=True)
    known = None if None in heights else np.array(heights)
    return local_positions(np.array(latitudes), np.array(longitudes), known)


def local_positions(
    latitudes: np.ndarray, longitudes: np.ndarray, heights: np.ndarray | None = None
) -> np.ndarray:
    """Return metres east and north of the array's middle, and up if the heights differ.

    The projection is azimuthal equidistant on WGS 84, so bearings from the middle are true.
    """
    if not np.isfinite([latitudes, longitudes]).all():
        raise Refusal("a latitude or a longitude is NaN or infinite; fill it in")
    if not ((abs(latitudes) <= 90).all() and (abs(longitudes) <= 360).all()):
        raise Refusal("a latitude is past 90 degrees, or a longitude past 360; check the columns")
    # The mean of the directions, since an array may straddle the date line.
    middle = np.angle(np.exp(1j * np.radians(longitudes)).mean(), deg=True)
    to_metres = seismic_library("pyproj").Proj(
        proj="aeqd", ellps="WGS84", lat_0=float(latitudes.mean()), lon_0=float(middle)
    )
    columns = list(to_metres(longitudes.tolist(), latitudes.tolist()))
    if heights is not None and np.ptp(heights) > 0:
        columns.append(heights)
    positions = np.stack(columns, axis=1)
    return positions - positions.mean(axis=0)
