"""Keeps the published pose still where the odometry jumps, until the solver has learnt of it."""

from collections import deque
from functools import reduce

import numpy as np

from nfisam_ros.core.geometry import Array, compose, inverse
from nfisam_ros.frontend.intake.jumps import CheckedOdometry
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.frontend.snapshot import PoseEstimate

MAX_JUMPS = 100  # Only those since the solver's last estimate count.


class Bridges:
    """The robot is taken not to have moved in a jump."""

    def __init__(self) -> None:
        self._jumps: deque[tuple[float, Array]] = deque(maxlen=MAX_JUMPS)

    @property
    def latest(self) -> float:
        """The time of the latest jump."""
        return self._jumps[-1][0] if self._jumps else -np.inf

    def add(self, before: OdometryReading, after: CheckedOdometry) -> Array:
        """Returns where the odometry's new frame lies in its old one."""
        self._jumps.append((after.time, compose(pose_of(before), inverse(pose_of(after.reading)))))
        return self._jumps[-1][1]

    def map_to_odom(self, estimate: PoseEstimate) -> Array:
        """An estimate's, for the odometry as it is now."""
        later = (bridge for time, bridge in self._jumps if time > estimate.stamp)
        return reduce(compose, later, estimate.map_to_odom)[: len(estimate.pose)]


def pose_of(reading: OdometryReading) -> Array:
    """x, y, yaw and z, as they were read."""
    return np.array([reading.x, reading.y, reading.yaw, reading.z])
