"""The messages of a robot's pose at each odometry, and of a tag's at each update."""

from typing import Any

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.intake.climb import CLIMB
from nfisam_ros.frontend.intake.front_end import FARTHEST
from nfisam_ros.frontend.readings import UNKNOWN_VARIANCE, OdometryReading
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.publishing.follower import Follower
from nfisam_ros.publishing.messages import Messages
from nfisam_ros.publishing.speedometer import Speedometer
from nfisam_ros.settings import Settings


class RobotPose:
    """Call `follow` with each odometry, and then ask for the messages that are wanted."""

    def __init__(self, messages: Messages, settings: Settings) -> None:
        self._messages, self._settings = messages, settings
        self.follower = Follower(settings.odometry_jump, settings.correction_rate)
        self._speeds = Speedometer()
        self.reading = OdometryReading(0.0, 0.0, 0.0, 0.0)  # The latest, with a usable z.

    def follow(self, reading: OdometryReading) -> bool:
        """False if no pose should be published for it."""
        self.reading = reading if abs(reading.z) < FARTHEST else reading._replace(z=self.reading.z)
        if is_usable := self.follower.follow(self.reading):
            self._speeds.follow(self.reading)
        else:
            self._speeds.restart()
        return is_usable

    def pose(self, estimate: PoseEstimate | None, stamp: float) -> Any:
        """None if the estimate gives none."""
        if not (located := self.follower.locate(reading := self.reading, estimate)):
            return None
        pose, covariance = located
        if len(pose) < 4:  # As on TF, so that nothing jumps at take-off.
            pose, covariance = se2.with_z(pose, reading.z), np.pad(covariance, (0, 1))
            covariance[3, 3] = CLIMB**2
        header = self._messages.header(stamp, self._settings.map_frame)
        return self._messages.estimate(header, pose, covariance, (reading.roll, reading.pitch))

    def odometry(self, pose: Any) -> Any:
        """That message with the twist."""
        return self._messages.odometry(pose, self._settings.base_frame, self._speeds.twist())

    def transform(self, estimate: PoseEstimate | None, now: float) -> Any:
        """From the map to the odometry's frame on TF, dated ahead. None if there is none."""
        if (map_to_odom := self.follower.map_to_odom(estimate)) is None:
            return None
        settings, offset = self._settings, self.follower.alignment.offset()[: len(map_to_odom)]
        header = self._messages.header(now + settings.transform_tolerance, settings.map_frame)
        return self._messages.transform(
            header, settings.odom_frame, se2.compose(map_to_odom, offset)
        )


def tag_pose(messages: Messages, estimate: PoseEstimate, frame: str) -> Any:
    """Nothing tells a tag's tilt, nor in the plane its z."""
    header = messages.header(estimate.stamp, frame)
    message = messages.estimate(header, estimate.pose, estimate.covariance)
    message.pose.covariance[[14, 21, 28][len(estimate.pose) - 3 :]] = UNKNOWN_VARIANCE
    return message


def tag_twist(estimate: PoseEstimate) -> Array | None:
    """Along the base's axes."""
    if (rates := estimate.rates) is None:
        return None
    return np.array([*se2.rotate(-estimate.pose[2], rates[:2]), se2.z_of(rates), 0, 0, rates[2]])
