"""In space, the doubt in how high above the base an antenna is that nothing places.

Ranges cannot tell that from a lift of all beacons, so the solver takes it for zero, and it is added
to the results: to the poses among known beacons, and else to the beacons.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon
from nfisam_ros.frontend import known
from nfisam_ros.frontend.heights import HeightPriors
from nfisam_ros.frontend.snapshot import PoseEstimate, SavedMap
from nfisam_ros.settings import Settings


class Mast:
    """With a `sigma` of zero it changes nothing."""

    def __init__(self, settings: Settings, given: SavedMap, sigma: float) -> None:
        self._settings, self._sigma = settings, sigma
        self._lifts_poses = bool(sigma and known.count_placed(given.beacons))

    def pose(self, estimate: PoseEstimate) -> PoseEstimate:
        """The same pose with that doubt."""
        if not self._lifts_poses:
            return estimate
        return estimate._replace(covariance=self._widened(estimate.covariance))

    def beacons(self, beacons: Mapping[str, Beacon]) -> dict[str, Beacon]:
        """The same beacons with that doubt."""
        found = dict(beacons)
        for name in self._lifted(list(beacons)):
            modes = (m._replace(covariance=self._widened(m.covariance)) for m in found[name].modes)
            found[name] = replace(found[name], modes=tuple(modes))
        return found

    def samples(self, samples: dict[str, Array]) -> dict[str, Array]:
        """Joint samples, with one height drawn for each row, in place."""
        names = [name for name in samples if name[0] == "X" and self._lifts_poses]
        beacons = [known.beacon_id(name) for name in samples if name[0] == "L"]
        if names := names or [known.point(name) for name in self._lifted(beacons)]:
            rng = np.random.default_rng(self._settings.seed)
            lifts = rng.normal(0.0, self._sigma, len(samples[names[0]]))
            for name in names:
                samples[name][:, -1] += lifts
        return samples

    def _lifted(self, beacons: list[str]) -> list[str]:
        """Those that the doubt falls on. A stated height is trusted."""
        if not self._sigma or self._lifts_poses:
            return []
        heights = HeightPriors(self._settings)
        return [name for name in beacons if heights.stated(name) is None]

    def _widened(self, covariance: Array) -> Array:
        return covariance + np.diag(np.eye(len(covariance))[-1]) * self._sigma**2
