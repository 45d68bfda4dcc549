"""Beacons in space that were linearised near the plane of their path, and are not yet resolved.

Such a beacon has one wide mode, which later ranges can split into one on each side of that plane.
The Gaussian cliques then follow either. So it corrects the pose but counts as unresolved, and once
its height seems clear it is reopened, for its raw ranges to decide.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.auto.skew import Skew
from nfisam_ros.core.factors import Range
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.variables import Point, SpatialBeaconVariable, Variable

_NEWS = 1 / 8  # The share of new ranges that is worth another look, or another search.


@dataclass
class _Record:
    searched: int  # The step of the search after which the beacon was linearised.
    tested: int  # Its factors at the latest look at its height.


class Probation:
    """It contains the beacons that are linearised and yet unresolved."""

    def __init__(self, linearized: LinearizedGraph, journal: Journal) -> None:
        self._linearized, self._journal = linearized, journal
        self._records: dict[Point, _Record] = {}

    def __contains__(self, beacon: Variable) -> bool:
        return beacon in self._records

    def admit(self, beacon: Variable) -> None:
        """Take a newly linearised beacon. A prior, such as a stated height, tells its side."""
        factors = self._linearized.smoother.factors_of[beacon]
        told = any(len(factor.variables) == 1 for factor in factors)
        exempt = told or not isinstance(beacon, SpatialBeaconVariable) or not self._ranges(beacon)
        if exempt or self._is_clear(beacon):
            self._journal.event("resolved", beacon)
        else:
            self._records[cast(Point, beacon)] = _Record(self._linearized.step, len(factors))

    def review(self, *, final: bool) -> list[Point]:
        """Resolve those whose height is now clear, if their search is still fresh.

        If one's is not, returns them all to be reopened, or the others would hold it to their path.
        """
        outdated, poses = False, self._linearized.poses
        for beacon, record in list(self._records.items()):
            count = len(self._linearized.smoother.factors_of[beacon])
            record.tested = min(record.tested, count)  # Marginalisation takes factors away.
            if not (final or count > (1 + _NEWS) * record.tested):
                continue
            record.tested, ranges = count, self._ranges(beacon)
            if not (ranges and self._is_clear(beacon)):
                continue
            if sum(poses[factor.pose] > record.searched for factor in ranges) > _NEWS * len(ranges):
                outdated = True
            else:
                self.forget(beacon)
                self._journal.event("resolved", beacon)
        return list(self._records) if outdated else []

    def forget(self, beacon: Point) -> None:
        """It is on probation no longer."""
        self._records.pop(beacon, None)

    def _ranges(self, beacon: Variable) -> list[Range]:
        return [f for f in self._linearized.smoother.factors_of[beacon] if isinstance(f, Range)]

    def _is_clear(self, beacon: Variable) -> bool:
        smoother, ranges = self._linearized.smoother, self._ranges(beacon)
        with smoother.reading():
            covariance = smoother.covariance([beacon])[np.ix_(beacon.axes, beacon.axes)]
            poses = smoother.state.values(f.pose for f in ranges).reshape(len(ranges), -1)
            place = smoother.state[beacon][beacon.axes]
        return Skew(se2.position_of(poses)).is_clear(place, covariance)
