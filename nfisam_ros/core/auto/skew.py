"""The long tail that a beacon in space has towards the plane of the path.

Ranges from a nearly flat path tell mostly the square of a beacon's height over it. A Gaussian in
the height itself gets narrower the higher the estimate has strayed, so an error of three sigmas in
the square can look like six. The beacon is therefore widened until three sigmas cover that tail.
"""

import math

import numpy as np

from nfisam_ros.core.geometry import Array

_COVERED = 3.0  # Sigmas of the square.
_CLEAR = 5.0  # Sigmas of a height: as far as one mode reaches.
# Ranges from a path of thickness t give a beacon at height h the energy (z² - h²)² + 4t²(z - h)²,
# which has one minimum while h is under so many t.
_ONE_MODE = math.sqrt(8)


class Skew:
    """For beacons that were heard from the (n, 3) places of a `path`."""

    def __init__(self, path: Array) -> None:
        variances, axes = np.linalg.eigh(np.cov(path.T, bias=True))
        self._centre, self._normal = path.mean(0), axes[:, 0]
        self._thickness = math.sqrt(max(variances[0], 0.0))

    def covariance(self, mean: Array, covariance: Array) -> Array:
        """That of a beacon's Gaussian, widened."""
        stretch = self._stretch(mean, covariance)
        return stretch @ covariance @ stretch.T

    def samples(self, places: Array) -> Array:
        """The (n, 3) samples of that Gaussian, widened alike."""
        mean = places.mean(0)
        return mean + (places - mean) @ self._stretch(mean, np.cov(places.T, bias=True)).T

    def is_clear(self, mean: Array, covariance: Array) -> bool:
        """Whether a beacon's Gaussian keeps away from the plane, or too near it to split."""
        reach = _CLEAR * math.sqrt(max(self._normal @ covariance @ self._normal, 0.0))
        furthest = abs(self._normal @ (mean - self._centre)) + reach
        return bool(reach < self._height(mean) or furthest < _ONE_MODE * self._thickness)

    def _height(self, place: Array) -> float:
        """A path that leaves its plane tells the height itself, as if the beacon were further."""
        return math.hypot(self._normal @ (place - self._centre), self._thickness)

    def _stretch(self, mean: Array, covariance: Array) -> Array:
        """The linear map that widens the height, and whatever goes with it."""
        tied = covariance @ self._normal
        variance = float(self._normal @ tied)
        if variance <= 0:
            return np.eye(3)
        height, reach = self._height(mean), _COVERED * math.sqrt(variance)
        lowest = math.sqrt(max(height**2 - 2 * height * reach, 0.0))
        gain = max((height - lowest) / reach, 1.0)
        return np.eye(3) + (gain - 1) * np.outer(tied, self._normal) / variance
