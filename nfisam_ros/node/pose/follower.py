"""Carries the newest keyframe's estimate along the odometry."""

import math
from collections import deque
from functools import reduce

import numpy as np

from nfisam_ros.core.geometry import Array, between, compose, inverse, perpendicular
from nfisam_ros.frontend.front_end import FARTHEST
from nfisam_ros.frontend.jumps import CheckedOdometry, JumpDetector
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.frontend.tally import Tally, Warnings
from nfisam_ros.frontend.timeline import LEAP
from nfisam_ros.node.pose.alignment import Alignment

MAX_JUMPS = 100  # Only those since the solver's last estimate count.


class Follower:
    """Sees odometry before the worker does, so it has to bridge a restart by itself.

    The robot is taken not to have moved in a jump, until the beacons have given its pose again or
    put it elsewhere. The first few ranges give a position, but no heading to steer by.
    """

    def __init__(self, jump_tolerance: float) -> None:
        self._tolerance = jump_tolerance
        self._detector = self._new_detector()
        self._last: CheckedOdometry | None = None
        self._jumps: deque[tuple[float, Array]] = deque(maxlen=MAX_JUMPS)
        self._localized: PoseEstimate | None = None  # The latest estimate with a single mode.
        self.alignment = Alignment()

    def follow(self, reading: OdometryReading) -> bool:
        """Take odometry. False if no pose should be published for it."""
        if not (np.abs(_pose(reading)) < FARTHEST).all() or math.isnan(
            reading.roll + reading.pitch
        ):
            return False
        step = CheckedOdometry(reading.time, reading)
        if self._last and step.time < self._last.time - LEAP:
            self._detector, self._last = self._new_detector(), None
            self._jumps.clear()
        if self._last and step.time <= self._last.time:
            return not self._jumps or step.time >= self._jumps[-1][0]
        certain = self._detector.check(step)
        for each in certain:
            if self._last and each.jump is not None:
                bridge = compose(_pose(self._last.reading), inverse(_pose(each.reading)))
                self._jumps.append((each.time, bridge))
                self.alignment.restart_topic(bridge)
            self.alignment.add_topic(each.reading)
            self._last = each
        return self._detector.doubtful is None

    def map_to_odom(self, estimate: PoseEstimate | None) -> Array | None:
        """None if there is no estimate, or if time has jumped back since it was made."""
        if estimate is None or (self._last and estimate.stamp > self._last.time + LEAP):
            self._localized = None
            return None
        if estimate.localized:
            self._localized = estimate
        elif (old := self._localized) and self._jumps and old.stamp < self._jumps[-1][0]:
            odometry = between(self._bridged(estimate), estimate.pose)
            apart = compose(self._bridged(old), odometry)[:2] - estimate.pose[:2]
            if np.hypot(*apart) < self._tolerance:
                return self._bridged(old)
        return self._bridged(estimate)

    def locate(
        self, reading: OdometryReading, estimate: PoseEstimate | None
    ) -> tuple[Array, Array] | None:
        """The pose in the map, and the keyframe's covariance carried over to it."""
        map_to_odom = self.map_to_odom(estimate)
        if estimate is None or map_to_odom is None:
            return None
        pose = compose(map_to_odom, _pose(reading))[: len(estimate.pose)]
        jacobian = np.eye(len(pose))
        jacobian[:2, 2] = perpendicular(pose[:2] - estimate.pose[:2])
        return pose, jacobian @ estimate.covariance @ jacobian.T

    def _bridged(self, estimate: PoseEstimate) -> Array:
        later = (bridge for time, bridge in self._jumps if time > estimate.stamp)
        return reduce(compose, later, estimate.map_to_odom)[: len(estimate.pose)]

    def _new_detector(self) -> JumpDetector:
        # The front end counts and reports the same messages, so this tally is never read.
        return JumpDetector(self._tolerance, Tally("", Warnings()))


def _pose(reading: OdometryReading) -> Array:
    return np.array([reading.x, reading.y, reading.yaw, reading.z])
