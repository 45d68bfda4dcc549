"""In space, the uncertainties in z that no range can tell. The solver leaves them to the results.

The height of an antenna that nothing places lifts the poses among known beacons, and else all
beacons alike. An antenna pattern in the sine of the elevation lifts each beacon by itself: it
changes every range just as a shift of that beacon in z does.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon
from nfisam_ros.frontend.calibration.heights import HeightPriors
from nfisam_ros.frontend.calibration.model import SensorModel
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.settings import Settings


class HeightUncertainty:
    """Adds those uncertainties. In the plane it changes nothing."""

    def __init__(self, settings: Settings, given: SavedMap, sensors: SensorModel) -> None:
        self._settings, self._spatial = settings, sensors.floor is not None
        self._placed = set(given.placed)
        self._of_poses = sensors.mast_sigma if self._placed else 0.0
        self._shared = sensors.mast_sigma - self._of_poses
        self._own = settings.antenna_pattern_sigma

    def pose(self, estimate: PoseEstimate) -> PoseEstimate:
        """The same pose with that uncertainty."""
        return estimate._replace(covariance=_widened(estimate.covariance, self._of_poses**2))

    def beacons(self, beacons: Mapping[str, Beacon]) -> dict[str, Beacon]:
        """The same beacons with that uncertainty."""
        found, variance = dict(beacons), self._shared**2 + self._own**2
        for name in self._lifted(list(beacons)):
            modes = (
                m._replace(covariance=_widened(m.covariance, variance)) for m in found[name].modes
            )
            found[name] = replace(found[name], modes=tuple(modes))
        return found

    def samples(self, samples: dict[str, Array]) -> dict[str, Array]:
        """Joint samples, with the lifts drawn for each row, in place."""
        if not (samples and self._spatial):
            return samples
        rng, n = np.random.default_rng(self._settings.seed), len(next(iter(samples.values())))
        mast = rng.standard_normal(n)
        for name in (name for name in samples if name[0] == "X"):
            samples[name][:, -1] += self._of_poses * mast
        for name in self._lifted([known.beacon_id(name) for name in samples if name[0] == "L"]):
            samples[known.point(name)][:, -1] += self._shared * mast + rng.normal(0.0, self._own, n)
        return samples

    def _lifted(self, beacons: list[str]) -> list[str]:
        """Those that the uncertainty falls on. A given place or a stated height is trusted."""
        if not self._spatial:
            return []
        heights = HeightPriors(self._settings)
        return [n for n in beacons if n not in self._placed and heights.stated(n) is None]


def _widened(covariance: Array, variance: float) -> Array:
    return covariance + np.diag(np.eye(len(covariance))[-1]) * variance
