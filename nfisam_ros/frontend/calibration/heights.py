"""What is known of the beacons' heights, and what that makes of a planar map in space."""

import math
import re
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from nfisam_ros.core.results import Mode
from nfisam_ros.errors import InputError
from nfisam_ros.frontend import entries
from nfisam_ros.frontend.maps.saved import SavedBeacon, SavedMap
from nfisam_ros.frontend.snapshot import Estimate
from nfisam_ros.settings.mapper import MapperSettings

_SIDES = {"": 0, "above": 1, "below": -1}
_CLEAR = 3.0  # Sigmas of a height from which its two images are apart.


class HeightPriors:
    """The settings' heights, above the base frame where the robot starts."""

    def __init__(self, settings: MapperSettings) -> None:
        found = (entries.parse(e, "beacon_heights", "id height") for e in settings.beacon_heights)
        self._single, self._settings = {name: height for name, (height,) in found}, settings
        said = settings.beacon_heights_are.strip().lower()
        self.side = _SIDES.get(said, 0)
        self.band = (-math.inf, math.inf) if said in _SIDES else _band(said)

    def stated(self, beacon: str) -> float | None:
        """A height that is to be trusted."""
        settings = self._settings
        common = settings.beacon_height or (None if settings.beacon_height_sigma else 0.0)
        return self._single.get(beacon, common)

    def in_space(self, saved: SavedMap, floor: float) -> SavedMap:
        """With z for each beacon. A planar map's robot stood at the z of `floor`."""
        saved = saved if saved.floor is not None else replace(saved, floor=floor)
        beacons = {
            name: beacon if len(beacon.modes[0].mean) > 2 else self._lifted(name, saved)
            for name, beacon in saved.beacons.items()
        }
        sided = {name: self._sided(beacon) for name, beacon in beacons.items()}
        factors = {}  # Where a z takes the place of a height's square.
        for name in saved.placed:
            if sided[name].has_z and not saved.beacons[name].has_z:
                level = beacons[name].level
                slope = 0.0 if level is None else 1 / (2 * (sided[name].position[2] - level))
                factors[name] = 1.0, 1.0, slope, 1.0
        return replace(saved, beacons=sided).rescaled(factors)

    def _lifted(self, name: str, saved: SavedMap) -> SavedBeacon:
        beacon, floor = saved.beacons[name], saved.floor or 0.0
        terms, level = dict(beacon.terms), floor + saved.antenna_height
        height, sigma = terms.pop("height", Estimate(0.0, 0.0))
        if not (height or sigma):  # It was never estimated.
            height, sigma = saved.antenna_height, self._settings.beacon_height_sigma
        under = level if sigma else floor + height  # What its ranges' own heights count from.
        ranges = tuple(each._replace(height=each.height - under) for each in beacon.ranges)
        if (stated := self.stated(name)) is not None:
            height, sigma = stated, 0.0
        images = {floor + height, 2 * level - floor - height if sigma else floor + height}
        modes = tuple(
            Mode(weight / len(images), np.append(mean, z), block_diag(covariance, sigma**2))
            for weight, mean, covariance in beacon.modes
            for z in sorted(images, reverse=True)
        )
        beacon = replace(beacon, modes=modes, ranges=ranges, terms=terms)
        return replace(beacon, resolved=False, level=level) if beacon.resolved and sigma else beacon

    def _sided(self, beacon: SavedBeacon) -> SavedBeacon:
        """Resolved, if it is level and the settings leave it one of two clear images."""
        if beacon.level is None:
            return beacon
        _, mean, covariance = beacon.modes[0]
        height = abs(mean[2] - beacon.level)
        if not self.side or height <= _CLEAR * covariance[2, 2] ** 0.5:
            return beacon
        mode = Mode(1.0, np.append(mean[:2], beacon.level + self.side * height), covariance)
        return replace(beacon, resolved=True, modes=(mode,), level=None)


def _band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, re.split(r"\s*(?:to|\.\.|,|\s)\s*", text.strip("[]() ")))
    except ValueError:
        low = high = math.nan
    if not -math.inf < low <= high < math.inf:
        raise InputError(
            f"beacon_heights_are is {text[:80]!r}; write above, below, or a band such as 0.5 to 3"
        )
    return low, high
