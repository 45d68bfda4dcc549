"""The site's frame, in which fixes are given, and the map frame near it."""

import math
from typing import NamedTuple

from pymap3d import enu2geodetic, geodetic2enu

from nfisam_ros.errors import InputError
from nfisam_ros.sensors.base import Row

_LARGE, _ROUND = 1e4, 1e3  # Metres. Beyond the first, 32 bits lose millimetres.


class Site(NamedTuple):
    """Where the map frame's origin is. With a `datum`, its axes point east, north and up."""

    origin: tuple[float, float] = (0.0, 0.0)  # In the fixes' own coordinates.
    datum: tuple[float, ...] = ()  # Latitude and longitude in degrees, and metres above WGS 84.

    @classmethod
    def stated(cls, datum: tuple[float, ...]) -> "Site | None":
        """By the setting."""
        if len(datum) not in (0, 2, 3) or any(abs(latitude) > 90 for latitude in datum[:1]):
            raise InputError(
                "datum needs a latitude and a longitude in degrees, and perhaps an altitude"
            )
        return cls(datum=(*datum, 0.0)[:3]) if datum else None

    @classmethod
    def about(cls, row: Row) -> "Site":
        """For a first fix."""
        if math.isfinite(row["latitude"]):
            altitude = row["altitude"] if math.isfinite(row["altitude"]) else 0.0
            return cls(datum=tuple(map(float, (row["latitude"], row["longitude"], altitude))))
        is_large = max(abs(row["x"]), abs(row["y"])) > _LARGE
        x, y = (is_large * _ROUND * round(row[axis] / _ROUND) + 0.0 for axis in "xy")
        return cls((x, y))

    def local(self, row: Row) -> Row | None:
        """A fix in the map frame. None for a latitude, if there is no datum."""
        if not math.isfinite(row["latitude"]):
            return {**row, "x": row["x"] - self.origin[0], "y": row["y"] - self.origin[1]}
        if not self.datum:
            return None
        has_altitude = math.isfinite(row["altitude"])
        altitude = row["altitude"] if has_altitude else self.datum[2]
        x, y, z = map(float, geodetic2enu(row["latitude"], row["longitude"], altitude, *self.datum))
        return {**row, "x": x, "y": y, "z": z if has_altitude else math.nan}

    def geodetic(self, x: float, y: float, z: float = 0.0) -> tuple[float, float]:
        """The latitude and the longitude of a place in the map."""
        latitude, longitude, _ = enu2geodetic(x, y, z, *self.datum)
        return float(latitude), float(longitude)

    def describe(self) -> str:
        """Where the origin is, in words. Nothing if it is the site's own."""
        if self.datum:
            return "latitude {:.8f}, longitude {:.8f} and altitude {:.2f} m".format(*self.datum)
        return "x {:.0f} m and y {:.0f} m of the fixes' frame".format(*self.origin) * any(
            self.origin
        )
