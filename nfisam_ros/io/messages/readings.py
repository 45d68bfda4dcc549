"""Readings from ROS messages. Messages of rclpy and of rosbags both work."""

from collections.abc import Callable
from typing import Any

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.io.attitude import angles_of
from nfisam_ros.io.messages import linktrack
from nfisam_ros.io.messages.fields import full_type, type_name
from nfisam_ros.io.messages.layouts import Fields, compile_pattern, layout_for
from nfisam_ros.io.messages.topics import TopicEnds, absolute, is_pair, is_pattern, link_of, matches
from nfisam_ros.settings import Settings
from nfisam_ros.settings.presets import PRESETS

Mount = tuple[float, float, float]
BEACON_RANGE = "nfisam_ros/msg/BeaconRange"


def stamp_of(message: Any) -> float:
    """The header's stamp in seconds, or zero if there is no header."""
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return 0.0 if stamp is None else (int(stamp.sec) * 10**9 + int(stamp.nanosec)) / 10**9


def frame_of(message: Any) -> str:
    """The header's frame, or nothing if there is no header."""
    return getattr(getattr(message, "header", None), "frame_id", "").lstrip("/")


def innermost(message: Any, field: str) -> Any:
    """The bare `pose` or `twist`, under the header and the covariance that a type may add."""
    while hasattr(message, field):
        message = getattr(message, field)
    return message


def odometry_reading(message: Any, received: float | None) -> OdometryReading:
    """The pose of a nav_msgs/Odometry or of a stamped pose, as the message states it."""
    pose, covariance = innermost(message, "pose"), getattr(message.pose, "covariance", None)
    position, turn = pose.position, pose.orientation
    variances = None
    if covariance is not None:
        variances = float(covariance[0]), float(covariance[7]), float(covariance[35])
    yaw, roll, pitch = angles_of(turn.x, turn.y, turn.z, turn.w)
    x, y, z = float(position.x), float(position.y), float(position.z)
    return OdometryReading(stamp_of(message), x, y, yaw, received, variances, z, roll, pitch)


def between_reading(message: Any, received: float | None, settings: Settings) -> list[RangeReading]:
    """That of a nfisam_ros/BeaconRange, unless it names an ignored id."""
    ends = message.first.strip(), message.second.strip()
    if any(end in settings.ignored_beacons for end in ends):
        return []
    source, beacon = ends if ends[0] else (ends[1] or "?", "")
    reading = RangeReading(stamp_of(message), beacon, message.range, received, message.variance)
    return [reading._replace(source=source, stated=ends)]


class RangeExtractor:
    """Turns messages of any range type into readings, as the input settings say.

    `mount` gives a frame's place on the robot, if it is known.
    """

    def __init__(
        self,
        settings: Settings,
        mount: Callable[[str], Mount | None] | None = None,
        namespace: str = "/",
    ) -> None:
        if not settings.range_topics:
            raise InputError("range_topics is empty; name at least one topic")
        self._settings, self._mount, self._namespace = settings, mount, namespace
        self.patterns = tuple(dict.fromkeys(absolute(t, namespace) for t in settings.range_topics))
        preset = PRESETS[settings.range_preset].type if settings.range_preset else ""
        self.message_type = full_type(settings.range_type or preset)
        self._pattern = compile_pattern(settings.range_pattern) if settings.range_pattern else None
        self._fields: dict[type, Fields] = {}
        self._links: dict[str, TopicEnds | None] = {}
        self._frames: dict[str, str] = {}

    def wants(self, topic: str, *, between: bool = False) -> bool:
        """Whether the topic matches, and is not known to be of others' radios or an ignored id.

        With `between`, whether it names two other radios instead.
        """
        topic = absolute(topic, self._namespace)
        link = matches(topic, self.patterns) and link_of(
            topic, self.patterns, self._settings.radios
        )
        if not link or bool(link.source) != between:
            return False
        return {link.beacon, link.source}.isdisjoint(self._settings.ignored_beacons)

    def readings(self, topic: str, message: Any, received: float | None) -> list[RangeReading]:
        """The message's ranges, without those of ignored ids."""
        settings, topic = self._settings, absolute(topic, self._namespace)
        if type(message) not in self._fields:
            layout = layout_for(settings, type_name(message))
            self._fields[type(message)] = Fields(layout, self._pattern)
        fields = self._fields[type(message)]
        frame = frame_of(message)
        source = self._id_source(topic, fields, hasattr(message, "header"))
        link = self._link(topic, frame) if source == "topic" else TopicEnds("", "")
        if link is None or (source != "topic" and self.wants(topic, between=True)):
            return []
        stamp, readings = stamp_of(message), []
        radios, sender = settings.radios, None
        if radios and fields.has_roles and hasattr(message, "id"):
            radios = linktrack.own_radios(radios, message)
            sender = f"{linktrack.prefix(message)}{message.id}"
        for entry in fields.entries(message):
            beacon = {"topic": link.beacon, "frame": frame, "field": entry.beacon}.get(source, "")
            antenna = sender if entry.antenna is None else entry.antenna
            other, stated = link.source, tuple[str, ...]()
            if radios and antenna is not None and antenna not in radios:
                if beacon in radios:
                    beacon, antenna = antenna, beacon  # A beacon has ranged to the robot.
                elif antenna:
                    other, stated = antenna, (beacon,)  # What asks may be another robot.
                else:
                    continue
            if beacon in radios or {beacon, other} & set(settings.ignored_beacons):
                continue
            reading = RangeReading(
                stamp, beacon, entry.metres, received, entry.variance, *entry.limits
            )
            if other:
                readings.append(reading._replace(source=other, stated=stated))
                continue
            frames = (antenna or link.radio, "" if source == "frame" else frame)
            mount = entry.mount or self._first_mount(frames)
            readings.append(reading._replace(antenna=frames[0] or frames[1], mount=mount))
        return readings

    def _id_source(self, topic: str, fields: Fields, has_header: bool) -> str:
        """What names the beacon: a `field`, the `frame`, the `topic` or `none`."""
        chosen = self._settings.range_id_from
        if chosen in ("topic", "none"):
            return chosen
        if fields.has_ids:
            return "field"
        several = len(self.patterns) > 1 or is_pattern(self.patterns[0])
        paired = any(radio in topic.split("/") for radio in self._settings.radios)
        if chosen == "auto" and (several or paired or not has_header):
            return "topic"
        if not has_header:
            raise InputError(f"the messages on {topic} have no frame_id; set range_id_field")
        return "frame"

    def _link(self, topic: str, frame: str) -> TopicEnds | None:
        guessed = self._settings.range_id_from == "auto"
        if guessed and frame and self._frames.setdefault(topic, frame) != frame:
            raise InputError(
                f"{topic} carries several frame_ids; set range_id_from to message "
                "if they name beacons, or to topic if they name the robot's antennas"
            )
        if topic not in self._links:
            if not self._settings.radios and is_pair(topic, self.patterns):
                raise InputError(f"{topic} names two radios; set radios to the robot's own")
            self._links[topic] = link_of(topic, self.patterns, self._settings.radios)
        return self._links[topic]

    def _first_mount(self, frames: tuple[str, str]) -> Mount | None:
        mounts = (self._mount(frame) for frame in frames if frame and self._mount)
        return next((mount for mount in mounts if mount is not None), None)
