"""Publishes a log's readings as a robot would."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Range
from std_msgs.msg import Header

from nfisam_ros.frontend.readings import Addressed, OdometryReading, RangeReading, Reading
from nfisam_ros.frontend.team.roster import Roster
from nfisam_ros.node import optional
from nfisam_ros.node.outputs.messages import MESSAGES
from nfisam_ros.sensors.base import Measurement
from nfisam_ros.settings import Settings

DEPTH = 1000  # Holds the burst of messages that follows a hold-up.
TICK_SECONDS = 0.01  # Between two messages on /clock.
CATCH_UP_SECONDS = 0.05  # A longer hold-up is not made good, because a burst can be lost.
LONGEST_PAUSE_SECONDS = 10.0  # A wrong stamp must not stop the log for years.
FLOAT32_MAX = 3e38
T = TypeVar("T", bound=Reading | Addressed)


def paced(
    readings: Iterable[T], rate: float, tick: Callable[[float], None] = lambda _: None
) -> Iterator[T]:
    """Yield each reading when it is due. `tick` gets the log's time meanwhile."""
    due, before = time.monotonic(), None
    for item in readings:
        reading = item.reading if isinstance(item, Addressed) else item
        now = reading.stamp if reading.received is None else reading.received
        if before is not None and now > before:
            due += min((now - before) / rate, LONGEST_PAUSE_SECONDS)
        due, before = max(due, time.monotonic() - CATCH_UP_SECONDS), now
        while (left := due - time.monotonic()) > 0:
            tick(now - left * rate)
            time.sleep(min(left, TICK_SECONDS))
        tick(now)
        yield item


class Player:
    """Odometry goes to `odom`, and ranges to `ranges` in the package's own type if it is there."""

    def __init__(
        self, node: Node, settings: Settings, *, clock: bool = False, track: str = ""
    ) -> None:
        self._node, self._settings, prefix = node, settings, f"{track}/" * bool(track)
        self._odometry: Any = settings.use_odometry and node.create_publisher(
            Odometry, f"{prefix}odom", DEPTH
        )
        self._ranges = node.create_publisher(optional.Range or Range, f"{prefix}ranges", DEPTH)
        kind = optional.BeaconRange
        self._between = kind and node.create_publisher(kind, "beacon_ranges", DEPTH)
        self._clock = node.create_publisher(Clock, "/clock", 10) if clock else None
        self._static: Any = None
        static = f"{prefix}tf_static" if track and settings.track_tf == "own" else "/tf_static"
        if optional.TFMessage:
            latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            self._static = node.create_publisher(optional.TFMessage, static, latched)
        self._placed: set[str] = set()
        self._next_tick = 0.0
        self.sent = {"odometry": 0, "ranges": 0}

    def is_heard(self) -> bool:
        wanted = [self._ranges] + [self._odometry] * self._settings.use_odometry
        return all(each.get_subscription_count() for each in wanted)

    def play(self, readings: Iterable[Reading], rate: float) -> None:
        """Send each reading at its time, `rate` times as fast as it was recorded."""
        for reading in paced(readings, rate, self.tick):
            self.send(reading)

    def send(self, reading: Reading) -> None:
        if isinstance(reading, OdometryReading):
            self._odometry.publish(self._odometry_message(reading))
            self.sent["odometry"] += 1
        elif isinstance(reading, Measurement):
            text = "only odometry and ranges are played; for other sensors, use ros2 bag play"
            self._node.get_logger().warning(text, once=True)
        elif reading.source:
            self._send_between(reading)
        else:
            self._ranges.publish(self._range_message(reading))
            self.sent["ranges"] += 1

    def _send_between(self, reading: RangeReading) -> None:
        """The type says that both ends are beacons, so a doubtful pair has no place in it."""
        if self._between and len(reading.stated) == 2:
            message = optional.BeaconRange(first=reading.source, second=reading.beacon)
            message.header.stamp = MESSAGES.time(reading.stamp)
            message.range, message.variance = float(reading.metres), float(reading.variance)
            self._between.publish(message)
        elif not self._between:
            text = "without a colcon build, ranges between beacons cannot be played"
            self._node.get_logger().warning(text, once=True)

    def tick(self, seconds: float) -> None:
        """Publish the log's time, if it is due."""
        if self._clock and time.monotonic() >= self._next_tick:
            self._clock.publish(Clock(clock=MESSAGES.time(seconds)))
            self._next_tick = time.monotonic() + TICK_SECONDS

    def _odometry_message(self, reading: OdometryReading) -> Odometry:
        # A log may start at zero, which in a message means that it has no stamp.
        is_start = not self.sent["odometry"] and reading.received is None
        stamp = reading.stamp or 1e-9 * is_start
        header = Header(stamp=MESSAGES.time(stamp), frame_id=self._settings.odom_frame)
        message = Odometry(header=header, child_frame_id=self._settings.base_frame)
        message.pose.pose = MESSAGES.pose((*reading[1:4], reading.z), (reading.roll, reading.pitch))
        if reading.variances:
            message.pose.covariance[[0, 7, 35]] = reading.variances
        return message

    def _range_message(self, reading: RangeReading) -> Any:
        metres, low, high = float(reading.metres), reading.min_range, reading.max_range
        if abs(metres) > FLOAT32_MAX or (low < high and not low <= metres <= high):
            metres = math.inf  # How REP 117 marks a range outside the limits.
        header = Header(stamp=MESSAGES.time(reading.stamp), frame_id=self._antenna_frame(reading))
        if optional.Range:
            variance = float(reading.variance)
            return optional.Range(
                header=header, beacon=reading.beacon, range=metres, variance=variance
            )
        header.frame_id = reading.beacon
        message = Range(header=header, range=metres)
        if hasattr(message, "variance") and abs(reading.variance) < FLOAT32_MAX:  # After Humble.
            message.variance = float(reading.variance)
        return message

    def _antenna_frame(self, reading: RangeReading) -> str:
        """The frame's name. Its place goes out on TF when it is first used."""
        frame = reading.antenna or ("antenna" if reading.mount else "")
        if frame in self._placed or not (reading.mount or self._settings.antennas):
            return frame
        self._placed.add(frame)
        if not (optional.Range and self._static):
            self._node.get_logger().warning(
                "without a colcon build, ranges cannot name their antenna; set antenna_offset"
            )
        elif reading.mount and frame != self._settings.base_frame:
            x, y, z = reading.mount
            header = Header(frame_id=self._settings.base_frame)
            self._static.publish(MESSAGES.transform(header, frame, (x, y, 0.0, z)))
        return frame


class TeamPlayer:
    """A `Player` for each track, in its namespace."""

    def __init__(self, node: Node, settings: Settings, *, clock: bool = False) -> None:
        roster = Roster(settings)
        self.players = {
            name: Player(node, roster.settings_of(name), clock=clock and not i, track=name)
            for i, name in enumerate(roster.named)
        }

    @property
    def sent(self) -> dict[str, int]:
        """Of all tracks together."""
        own = [player.sent for player in self.players.values()]
        return {kind: sum(each[kind] for each in own) for kind in own[0]}

    def is_heard(self) -> bool:
        return all(player.is_heard() for player in self.players.values())

    def play(self, readings: Iterable[Any], rate: float) -> None:
        """Send each `Addressed` reading at its time."""
        for track, reading in paced(readings, rate, next(iter(self.players.values())).tick):
            self.players[track].send(reading)
