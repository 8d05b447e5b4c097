"""Latitude and longitude: telling them from metres, and projecting them."""

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cofilter.errors import InputError

# There, the projection stretches distances by half a percent.
_FARTHEST_M = 640_000
# In degrees a second: from 1 cm/s to 200 m/s.
_SLOWEST, _FASTEST = 1e-7, 2e-3


def coordinate_in_name(name: str) -> str | None:
    """Gives "lat" or "lon" for a name such as gps_lat or Longitude. lat_offset_m is neither."""
    words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]
    words = [word for word in words if word not in ("deg", "degree", "degrees", "wgs", "dd")]
    if {"latitude", "longitude"} & set(words) or (
        words and words[-1] in ("lat", "lon", "lng", "long")
    ):
        return "lat" if "latitude" in words or words[-1] == "lat" else "lon"
    return None


def look_like_degrees(positions: np.ndarray, speeds: np.ndarray) -> bool:
    """From positions (n, 2) and speeds in their unit a second."""
    if not len(speeds) or positions.shape[1] != 2:
        return False
    low, high = np.sort(np.nanmax(np.abs(positions), axis=0))
    return bool(
        low <= 90 and 0.1 < high <= 360 and _SLOWEST < np.nanquantile(speeds, 0.9) < _FASTEST
    )


class Projection(NamedTuple):
    """A transverse Mercator around one place, so that no zone's edge can cross the data."""

    lat: float
    lon: float

    def metres(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """East and north: (n, 2)."""
        if (np.abs(lat) > 90).any() or (np.abs(lon) > 360).any():
            raise InputError(
                "A latitude lies beyond 90°, or a longitude beyond 360°. Check that the columns "
                "are in degrees, and not swapped."
            )
        found = np.column_stack(_projector(self)(lon, lat))
        if (np.abs(found[:, 0]) > _FARTHEST_M)[np.isfinite(lat + lon)].any():
            raise InputError(
                f"Some positions lie over {_FARTHEST_M // 1000} km east or west of the others. "
                "Give each region in a file of its own, and remove rows without a fix, such "
                "as 0, 0."
            )
        return np.where(np.isfinite(found), found, np.nan)

    def degrees(self, metres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude."""
        lon, lat = _projector(self)(metres[:, 0], metres[:, 1], inverse=True)
        return np.where(np.isfinite(lat), lat, np.nan), np.where(np.isfinite(lon), lon, np.nan)

    @classmethod
    def near(cls, lat: np.ndarray, lon: np.ndarray) -> "Projection":
        middle = (
            np.nanquantile(values, 0.5, method="lower") for values in (np.clip(lat, -90, 90), lon)
        )
        return cls(*(round(float(value), 2) for value in middle))


@cache
def _projector(centre: Projection) -> Any:
    from pyproj import Proj

    return Proj(proj="tmerc", lat_0=centre.lat, lon_0=centre.lon, ellps="WGS84")
