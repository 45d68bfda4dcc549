"""The base's pose from any kind of odometry message. Messages of rclpy and of rosbags both work."""

import math
import re
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.intake.clock_steps import LEAST_STEP
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.logs.speeds import Integrator, Speeds
from nfisam_ros.io.messages.frames import Frames, posed, rigid
from nfisam_ros.io.messages.readings import frame_of, innermost, odometry_reading, stamp_of
from nfisam_ros.settings import Settings

ODOMETRY = "nav_msgs/msg/Odometry"
POSES = (
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/PoseStamped",
    "px4_msgs/msg/VehicleOdometry",
)
TWISTS = (
    "geometry_msgs/msg/TwistWithCovarianceStamped",
    "geometry_msgs/msg/TwistStamped",
    "geometry_msgs/msg/Twist",
)
ODOMETRY_TYPES = (ODOMETRY, *POSES, *TWISTS)

_DOWN = re.compile(r"(?i)(^|[_/])(ned|frd)($|[_/])")  # As mavros and PX4 name such frames.
_ENU = np.eye(4)[[1, 0, 2, 3]] * [1, 1, -1, 1]  # North, east and down, in east, north and up.
_FLU = np.diag([1.0, -1.0, -1.0, 1.0])  # Forward, left and up, in forward, right and down.
_CLIMBING_SPEED, _CLIMBING_MESSAGES = 0.1, 20  # More than a bump.
_STILL_SPEED, _STILL_TURN_RATE = 0.02, 0.05  # Slower twists may be the noise of a robot at rest.
_MOVED = 0.05  # Metres or radians of twist by which a pose that follows it would have changed.
_LIVE_MESSAGES = 5  # With changed poses, which show that the pose has come to life after all.


class OdometryExtractor:
    """Turns the messages of one odometry topic into readings, in the order of their arrival.

    `wall_clock` says that the receive times come from a clock that a looping bag does not set back.
    """

    def __init__(
        self,
        settings: Settings,
        frames: Frames,
        warn: Callable[[str], None],
        *,
        wall_clock: bool = False,
    ) -> None:
        self._settings, self._frames, self._warn = settings, frames, warn
        self._twist = _Twist(warn, wall_clock)
        self._warned_of_frame, self._climbing = False, 0
        self._down: dict[str, bool] = {}

    def child_frame(self, message: Any) -> str:
        """The frame whose motion the message gives."""
        own = getattr(message, "child_frame_id", "")
        if not hasattr(message, "pose") and self._frames.mount(frame_of(message)):
            own = frame_of(message)  # Drivers often name the odometry's frame there instead.
        return (self._settings.odom_child_frame or own or self._settings.base_frame).lstrip("/")

    def is_placed(self, message: Any) -> bool:
        """Whether static transforms join the message's child frame to the base."""
        return self._frames.mount(self.child_frame(message)) is not None

    def reading(self, message: Any, received: float | None) -> OdometryReading:
        """The pose of the base."""
        if hasattr(message, "timestamp_sample"):
            return _px4_reading(message, received)
        child = self.child_frame(message)
        base = self._frames.between(child, self._settings.base_frame)
        if base is None and (self._is_down(child) or self._is_down(frame_of(message))):
            base = _FLU
        if base is None and not self._warned_of_frame:
            self._warned_of_frame = True
            self._warn(
                f"no static transform joins the odometry's child frame {child!r} to "
                f"{self._settings.base_frame!r}, so it is taken for the base; "
                f"put that transform on /tf_static, or set base_frame to {child}"
            )
        if child == self._settings.base_frame:
            base = _FLU if self._is_down(frame_of(message)) else None
        if not hasattr(message, "pose"):
            self._check_level(message, base)
            start = OdometryReading(stamp_of(message), 0.0, 0.0, 0.0, received)
            return self._twist.alone(start, _speeds(message, base))
        reading = self._posed(message, received, base)
        if self._twist.needless or not hasattr(message, "twist"):
            return reading
        position = innermost(message, "pose").position
        place = np.nan_to_num([position.x, position.y]).tolist()
        return self._twist.beside(reading, place, _speeds(message, base))

    def _posed(self, message: Any, received: float | None, base: Array | None) -> OdometryReading:
        reading, pose = odometry_reading(message, received), innermost(message, "pose")
        frame, odom_frame = frame_of(message), self._settings.odom_frame
        outer = None if frame == odom_frame else self._frames.between(odom_frame, frame)
        if outer is None and self._is_down(frame):
            outer = _ENU
        if outer is None and base is None:
            return reading
        matrix = rigid(pose.position, pose.orientation)
        matrix = matrix if outer is None else outer @ matrix
        matrix = matrix if base is None else matrix @ base
        variances = reading.variances
        if variances and outer is not None:
            # A variance along a turned axis is a mix of those along the message's own.
            given = np.reshape(np.diag(np.reshape(message.pose.covariance, (6, 6))), (2, 3))
            (along_x, along_y, _), (*_, of_yaw) = (given @ outer[:3, :3].T ** 2).tolist()
            variances = along_x, along_y, of_yaw
        return posed(reading, matrix)._replace(variances=variances)

    def _is_down(self, frame: str) -> bool:
        """Whether a frame's name says that its z points down, and TF does not turn it."""
        if frame not in self._down:
            is_named = bool(_DOWN.search(frame))
            if is_named and not any(self._down.values()):
                self._warn(
                    f"the odometry's frame {frame[:64]!r} has z down, and is turned to REP 103"
                )
            self._down = {**dict(list(self._down.items())[-9:]), frame: is_named}
        joined = (
            self._frames.between(self._settings.odom_frame, frame) if self._down[frame] else None
        )
        return self._down[frame] and (joined is None or frame == self._settings.odom_frame)

    def _check_level(self, message: Any, base: Array | None) -> None:
        linear = innermost(message, "twist").linear
        up = linear.z if base is None else base[:3, 2] @ [linear.x, linear.y, linear.z]
        if self._climbing < _CLIMBING_MESSAGES:
            self._climbing = self._climbing + 1 if abs(up) > _CLIMBING_SPEED else 0
            if self._climbing == _CLIMBING_MESSAGES:
                self._warn(
                    "the twist climbs or sinks, but holds no attitude, so the run stays planar and "
                    "the map will be wrong; give odometry with a pose"
                )


class _Twist:
    """Integrates the twist where the pose does not follow it."""

    def __init__(self, warn: Callable[[str], None], wall_clock: bool) -> None:
        self._warn, self._wall_clock = warn, wall_clock
        self.needless = False  # The pose has moved by itself, from the start.
        self._integrator: Integrator | None = None
        self._first: tuple[list[float], float] | None = None  # The place and the heading.
        self._last: OdometryReading | None = None
        self._has_heading = self._in_use = False
        self._claimed, self._changed = 0.0, 0
        self._origin: Array | None = None  # Of a pose that came to life late.

    def alone(self, reading: OdometryReading, speeds: Speeds) -> OdometryReading:
        """The reading of a message that has no pose."""
        self._use("the odometry has no pose, so its twist is integrated")
        return self._integrated(reading, speeds)

    def beside(
        self, reading: OdometryReading, place: list[float], speeds: Speeds
    ) -> OdometryReading:
        """The reading itself, unless its own `place` has stayed put while the twist moved."""
        if self._origin is not None:
            return _at(reading, se2.compose(self._origin, np.array(reading[1:4])))
        self._first = self._first or (place, reading.yaw)
        self._changed = self._changed + 1 if place != self._first[0] else 0
        if self._changed and not self._in_use:
            self.needless = True
            return reading
        # Some drivers fill in the heading of an IMU, and no position.
        self._has_heading |= not self._changed and abs(reading.yaw - self._first[1]) > 0
        self._weigh(reading, speeds)
        integrated = self._integrated(reading, speeds)
        if self._changed >= _LIVE_MESSAGES and math.isfinite(sum(reading[1:4] + integrated[1:4])):
            given = np.array(reading[1:4])
            self._origin = se2.compose(np.array(integrated[1:4]), se2.inverse(given))
        return integrated if self._in_use else reading

    def _weigh(self, reading: OdometryReading, speeds: Speeds) -> None:
        """Add up the motion that the pose has failed to show."""
        speed, turning = math.hypot(*speeds[:2]), 0.0 if self._has_heading else abs(speeds[2])
        if self._last and (speed > _STILL_SPEED or turning > _STILL_TURN_RATE):
            seconds = (reading.stamp - self._last.stamp) or _waited(self._last, reading)
            self._claimed += np.nan_to_num(min(abs(seconds), LEAST_STEP) * max(speed, turning))
        if self._claimed > _MOVED:
            self._use("the odometry's pose stays put while its twist moves, so that is integrated")

    def _use(self, reason: str) -> None:
        if not self._in_use:
            self._in_use = True
            self._warn(reason)

    def _integrated(self, reading: OdometryReading, speeds: Speeds) -> OdometryReading:
        if self._integrator is None:
            x, y, yaw = np.nan_to_num(reading[1:4]).tolist()
            self._integrator = Integrator((x, y, yaw), self._warn)
        set_back = self._wall_clock and self._last and _waited(self._last, reading) < -LEAST_STEP
        self._last = reading
        pose = self._integrator.advance(
            reading.time,
            speeds,
            reading.yaw if self._has_heading else None,
            may_loop=not set_back,
        )
        roll, pitch = np.nan_to_num([reading.roll, reading.pitch]).tolist()
        return _at(reading, pose)._replace(roll=roll, pitch=pitch)


def _px4_reading(message: Any, received: float | None) -> OdometryReading:
    """A VehicleOdometry has z down, w first, and microseconds. Up to 1.13 it had x, y and z."""
    place = message
    if hasattr(message, "position"):
        place = SimpleNamespace(**dict(zip("xyz", message.position, strict=True)))
    turn = SimpleNamespace(**dict(zip("wxyz", map(float, message.q), strict=True)))
    stamp = int(message.timestamp_sample or message.timestamp) / 10**6
    return posed(OdometryReading(stamp, 0.0, 0.0, 0.0, received), _ENU @ rigid(place, turn) @ _FLU)


def _at(reading: OdometryReading, pose: Any) -> OdometryReading:
    x, y, yaw = map(float, pose)
    return reading._replace(x=x, y=y, yaw=yaw, variances=None)


def _waited(before: OdometryReading, after: OdometryReading) -> float:
    return (after.received or 0.0) - (before.received or 0.0)


def _speeds(message: Any, base: Array | None) -> Speeds:
    """The twist of the base, whose place in the twist's own frame is `base`."""
    twist = innermost(message, "twist")
    linear, angular = (np.array([v.x, v.y, v.z], float) for v in (twist.linear, twist.angular))
    if base is not None:
        linear = (linear + np.cross(angular, base[:3, 3])) @ base[:3, :3]
        angular = angular @ base[:3, :3]
    return float(linear[0]), float(linear[1]), float(angular[2])
