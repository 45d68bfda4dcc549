"""Carries the newest keyframe's estimate along the odometry."""

import math
from collections import deque

import numpy as np

from nfisam_ros.core.geometry import Array, between, compose
from nfisam_ros.frontend.intake.front_end import FARTHEST
from nfisam_ros.frontend.intake.jumps import CheckedOdometry, JumpDetector
from nfisam_ros.frontend.intake.timeline import LEAP
from nfisam_ros.frontend.live.bridges import Bridges, pose_of
from nfisam_ros.frontend.live.carrying import Easing, Odometer, carried, pending
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.frontend.tally import Tally, Warnings
from nfisam_ros.publishing.alignment import Alignment

MAX_LEGS = 20_000  # A kilometre.


class Follower:
    """Sees odometry before the worker does, so it has to bridge a restart by itself.

    The robot is taken not to have moved in a jump, until the beacons have given its pose again or
    put it elsewhere. The first few ranges give a position, but no heading to steer by.
    """

    def __init__(self, jump_tolerance: float, correction_rate: float = 0.0) -> None:
        self._easing = Easing(correction_rate)
        # The time, and the metres and radians driven until then, since the latest estimate.
        self._driven: deque[tuple[float, float, float]] = deque(maxlen=MAX_LEGS)
        self._odometer = Odometer()
        self._tolerance = jump_tolerance
        self._detector = self._new_detector()
        self._last: CheckedOdometry | None = None
        self._bridges = Bridges()
        self._localized: PoseEstimate | None = None  # The latest estimate with a single mode.
        self.alignment = Alignment()

    def follow(self, reading: OdometryReading) -> bool:
        """Take odometry. False if no pose should be published for it."""
        if not (np.abs(pose_of(reading)) < FARTHEST).all() or math.isnan(
            reading.roll + reading.pitch
        ):
            return False
        step = CheckedOdometry(reading.time, reading)
        if self._last and step.time < self._last.time - LEAP:
            self._detector, self._last = self._new_detector(), None
            self._bridges = Bridges()
            self._driven.clear()
            self._easing.applied, self._odometer = None, Odometer()
        if self._last and step.time <= self._last.time:
            return step.time >= self._bridges.latest
        certain = self._detector.check(step)
        for each in certain:
            if self._last and each.jump is not None:
                bridge = self._bridges.add(self._last.reading, each)
                self.alignment.restart_topic(bridge)
                if (applied := self._easing.applied) is not None:
                    self._easing.applied = compose(applied, bridge)[: len(applied)]
            if self._odometer.add(each.reading, jumped=each.jump is not None):
                self._driven.append((each.time, self._odometer.metres, self._odometer.radians))
            self.alignment.add_topic(each.reading)
            self._last = each
        return self._detector.doubtful is None

    def map_to_odom(self, estimate: PoseEstimate | None) -> Array | None:
        """None if there is no estimate, or if time has jumped back since it was made."""
        return self._eased(self._wanted(estimate))

    def has_jumped_since(self, estimate: PoseEstimate) -> bool:
        """Whether the odometry has restarted, and the solver is yet to learn of it."""
        return self._bridges.latest > estimate.stamp

    def _eased(self, wanted: Array | None) -> Array | None:
        if wanted is None or self._last is None:
            return wanted
        return self._easing.follow(self._last.time, pose_of(self._last.reading), wanted)

    def _wanted(self, estimate: PoseEstimate | None) -> Array | None:
        if estimate is None or (self._last and estimate.stamp > self._last.time + LEAP):
            self._localized = None
            return None
        if estimate.localized:
            self._localized = estimate
        elif (old := self._localized) and old.stamp < self._bridges.latest:
            odometry = between(self._bridges.map_to_odom(estimate), estimate.pose)
            apart = compose(self._bridges.map_to_odom(old), odometry)[:2] - estimate.pose[:2]
            if np.hypot(*apart) < self._tolerance:
                return self._bridges.map_to_odom(old)
        return self._bridges.map_to_odom(estimate)

    def locate(
        self, reading: OdometryReading, estimate: PoseEstimate | None
    ) -> tuple[Array, Array] | None:
        """The pose in the map, and the keyframe's covariance, grown by the way since then."""
        applied = self._eased(target := self._wanted(estimate))
        if estimate is None or target is None or applied is None:
            return None
        wanted, pose = (compose(to, pose_of(reading))[: len(target)] for to in (target, applied))
        legs = self._driven
        while len(legs) > 1 and legs[1][0] <= estimate.stamp:
            legs.popleft()
        metres, radians = np.subtract(legs[-1], legs[0])[1:] if legs else (0.0, 0.0)
        driven = metres, radians, max(legs[-1][0] - estimate.stamp, 0.0) if legs else 0.0
        shift = wanted[:2] - estimate.pose[:2]
        return pose, carried(estimate.covariance, shift, estimate.drift, driven) + pending(
            wanted, pose
        )

    def _new_detector(self) -> JumpDetector:
        # The front end counts and reports the same messages, so this tally is never read.
        return JumpDetector(self._tolerance, Tally("", Warnings()))
