"""Beacons that are linearised, and correct the pose, but whose one mode is still too wide.

Comparing optima cannot show that places far apart are credible within one mode. An unknown height,
or a calibration term that the drive has not told, slides a beacon along a ridge that may cross the
path. And near the plane of a flight, later ranges can split a mode in two, of which the Gaussian
cliques follow either. So once such a height seems clear, the raw ranges decide again.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.auto.skew import Skew
from nfisam_ros.core.factors import Range
from nfisam_ros.core.factors.levels import Level
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.variables import Point, SpatialBeaconVariable, Variable

_NEWS = 1 / 8  # The share of new ranges that is worth another look, or another search.
# A resolved beacon's largest sigma: a share of its distance from the path, plus sigmas of a range.
_SHARE, _SIGMAS = 1 / 4, 3.0


@dataclass
class _Record:
    searched: int  # The step of the search after which the beacon was linearised.
    near_plane: bool  # Whether its height was unclear then.
    tested: int = 0  # Its factors at the latest test.
    age: int = 0  # Its steps since the search, then.


class Provisional:
    """It contains the beacons that are linearised and yet unresolved."""

    def __init__(self, linearized: LinearizedGraph, journal: Journal) -> None:
        self._linearized, self._journal = linearized, journal
        self._records: dict[Point, _Record] = {}

    def __contains__(self, beacon: Variable) -> bool:
        return beacon in self._records

    def is_near_plane(self, beacon: Point) -> bool:
        """Whether it is one whose height may still split."""
        return beacon in self._records and self._records[beacon].near_plane

    def admit(self, beacon: Variable) -> None:
        """Take a newly linearised beacon. A prior, such as a stated height, tells its side."""
        priors = [f for f in self._linearized.smoother.factors_of[beacon] if not f.variables[1:]]
        ranges = self._ranges(beacon)
        is_free = isinstance(beacon, SpatialBeaconVariable) and ranges and not priors
        near_plane = bool(is_free) and not self._is_height_clear(beacon)
        is_real = any(factor.is_real for factor in ranges)
        if near_plane or (is_real and all(isinstance(prior, Level) for prior in priors)):
            self._records[cast(Point, beacon)] = _Record(self._linearized.step, near_plane)
        else:
            self._journal.event("resolved", beacon)

    def review(self, *, final: bool) -> list[Point]:
        """Resolve those that are now narrow enough, unless the search of a height is outdated.

        Then all near the plane are returned to be reopened, or the others would hold it in place.
        """
        outdated, poses = False, self._linearized.poses
        for beacon, record in list(self._records.items()):
            count = len(self._linearized.smoother.factors_of[beacon])
            record.tested = min(record.tested, count)  # Marginalisation takes factors away.
            # Out of reach it gets no factors, and may yet narrow with the calibration.
            age = self._linearized.step - record.searched
            if not (final or count > (1 + _NEWS) * record.tested or age > 2 * record.age):
                continue
            record.tested, record.age, ranges = count, age, self._ranges(beacon)
            if not ranges or (record.near_plane and not self._is_height_clear(beacon)):
                continue
            unsearched = sum(poses[factor.pose] > record.searched for factor in ranges)
            if record.near_plane and unsearched > _NEWS * len(ranges):
                outdated = True
            elif self._is_narrow(beacon, ranges):
                self.forget(beacon)
                self._journal.event("resolved", beacon)
            else:
                record.near_plane = False
        return list(filter(self.is_near_plane, self._records)) if outdated else []

    def forget(self, beacon: Point) -> None:
        """It is provisional no longer."""
        self._records.pop(beacon, None)

    def _ranges(self, beacon: Variable) -> list[Range]:
        return [f for f in self._linearized.smoother.factors_of[beacon] if isinstance(f, Range)]

    def _is_narrow(self, beacon: Point, ranges: list[Range]) -> bool:
        """Whether the nearest pose that heard it sees it in one place, seen from above."""
        linearized, smoother = self._linearized, self._linearized.smoother
        with smoother.reading():
            place = smoother.state[beacon][:2]
            poses = smoother.state.values(f.pose for f in ranges).reshape(len(ranges), -1)
            distances = np.linalg.norm(poses[:, :2] - place, axis=1)
            at = int(distances.argmin())
            deviations = linearized.relative_loadings(ranges[at].pose, beacon)
        if beacon in linearized.tails:
            deviations = np.hstack([deviations, linearized.tails[beacon][:2]])
        widest = np.linalg.norm(deviations, 2)
        return bool(widest < _SHARE * distances[at] + _SIGMAS * ranges[at].sigma)

    def _is_height_clear(self, beacon: Variable) -> bool:
        smoother, ranges = self._linearized.smoother, self._ranges(beacon)
        with smoother.reading():
            covariance = smoother.covariance([beacon])[np.ix_(beacon.axes, beacon.axes)]
            poses = smoother.state.values(f.pose for f in ranges).reshape(len(ranges), -1)
            place = smoother.state[beacon][beacon.axes]
        return Skew(se2.position_of(poses)).is_clear(place, covariance)
