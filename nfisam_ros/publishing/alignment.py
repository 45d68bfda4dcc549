"""Joins the odometry topic's frame to TF's, which another node such as an EKF may own."""

from collections import deque
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.geometry import Array, compose, inverse, wrap
from nfisam_ros.frontend.intake.clock_steps import LEAST_STEP
from nfisam_ros.frontend.intake.clocks import SKEW
from nfisam_ros.frontend.intake.front_end import FARTHEST
from nfisam_ros.frontend.readings import OdometryReading

MAX_POSES = 5000  # Bounds the memory if stamps barely advance.
TOGETHER_SECONDS = 0.2  # Poses on two clocks that arrive this close count as simultaneous.


class _Pose(NamedTuple):
    time: float
    pose: Array
    received: float | None


class Alignment:
    """Both frames hold the robot's pose. At one and the same time, that tells how they lie."""

    def __init__(self) -> None:
        self._topic: deque[_Pose] = deque(maxlen=MAX_POSES)
        self._tf: deque[_Pose] = deque(maxlen=MAX_POSES)
        self._offset: Array = np.zeros(4)

    def add_topic(self, reading: OdometryReading) -> None:
        self._add(self._topic, reading)

    def add_tf(self, reading: OdometryReading) -> None:
        self._add(self._tf, reading)

    def restart_topic(self, bridge: Array) -> None:
        """The topic goes on in a new frame, which lies at `bridge` in the old one."""
        self._offset = compose(inverse(bridge), self.offset())
        self._topic.clear()

    def offset(self) -> Array:
        """TF's frame in the topic's. While either is silent, this stays as it was."""
        topic, tf = self._topic, self._tf
        if topic and tf:
            time = min(topic[-1].time, tf[-1].time)
            if time >= max(topic[0].time, tf[0].time):
                self._offset = compose(_at(topic, time), inverse(_at(tf, time)))
            elif abs(topic[-1].time - tf[-1].time) > SKEW and _together(topic[-1], tf[-1]):
                self._offset = compose(topic[-1].pose, inverse(tf[-1].pose))
        return self._offset

    def _add(self, poses: deque[_Pose], reading: OdometryReading) -> None:
        time, pose = reading.time, np.array([*reading[1:4], reading.z])
        if poses and time < poses[-1].time - LEAST_STEP:
            self._topic.clear()
            self._tf.clear()
        if (np.abs(pose) < FARTHEST).all() and not (poses and time <= poses[-1].time):
            poses.append(_Pose(time, pose, reading.received))
            while poses[0].time < time - SKEW:
                poses.popleft()


def _together(a: _Pose, b: _Pose) -> bool:
    if a.received is None or b.received is None:
        return False
    return abs(a.received - b.received) < TOGETHER_SECONDS


def _at(poses: deque[_Pose], time: float) -> Array:
    """The pose at a time within the span of these."""
    after = poses[-1]
    for before in reversed(poses):
        if before.time <= time:
            break
        after = before
    if before is after:
        return before.pose
    change = after.pose - before.pose
    change[2] = wrap(change[2])
    return before.pose + change * (time - before.time) / (after.time - before.time)
