"""Subscriptions to odometry and ranges. Their callbacks make readings and queue them."""

import time
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.frames import Frames
from nfisam_ros.io.messages import RangeExtractor, odometry_reading
from nfisam_ros.io.topics import is_pattern
from nfisam_ros.node import optional
from nfisam_ros.node.inbox import Inbox
from nfisam_ros.node.intake import Intake
from nfisam_ros.node.log import Log
from nfisam_ros.node.pose_output import PoseOutput
from nfisam_ros.settings import Settings

STATIC_TF = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
MAX_RANGE_TOPICS = 256
MAX_POSE_BACKLOG = 50  # Further behind, publishing old poses would only delay the newest.


@dataclass
class Feed:
    """The messages of one sensor. Times are those of `time.monotonic`."""

    topics: tuple[str, ...]
    messages: int = 0
    last_heard: float = field(default_factory=time.monotonic)

    def count(self) -> None:
        self.messages += 1
        self.last_heard = time.monotonic()


class Inputs:
    """Call `discover` now and then: only the graph may know a range topic's name or type."""

    def __init__(
        self,
        node: Node,
        settings: Settings,
        inbox: Inbox,
        poses: PoseOutput,
        log: Log,
    ) -> None:
        self._node, self._settings, self._inbox, self._log = node, settings, inbox, log
        self._poses, self._intake = poses, Intake(node)
        self._frames = Frames(settings)
        # Remapped beforehand, because the graph lists a topic by its final name.
        topics = tuple(t if is_pattern(t) else self._resolve(t) for t in settings.range_topics)
        self._extractor = RangeExtractor(
            replace(settings, range_topics=topics), self._frames.mount, node.get_namespace()
        )
        self._range_topics: set[str] = set()
        self.ranges = Feed(self._extractor.patterns)
        self.odometry = Feed((self._subscribe_to_odometry(),))
        if optional.TFMessage:
            node.create_subscription(
                optional.TFMessage, "/tf_static", self._frames.add_static, STATIC_TF
            )
        if type_name := self._extractor.message_type:
            if optional.find_type(type_name) is None:
                raise InputError(_not_installed(type_name))
            for topic in self._extractor.patterns:
                if not is_pattern(topic) and self._extractor.wants(topic):
                    self._subscribe_to_ranges(topic, type_name)

    def discover(self) -> None:
        """Subscribe to the range topics that have appeared."""
        if self._range_topics.issuperset(self._extractor.patterns):
            return
        wanted_type = self._extractor.message_type
        for topic, _ in self._node.get_topic_names_and_types():
            if topic in self._range_topics or not self._extractor.wants(topic):
                continue
            types = [each.topic_type for each in self._node.get_publishers_info_by_topic(topic)]
            if wanted_type in types or (types and not wanted_type):
                self._subscribe_to_ranges(topic, wanted_type or types[0])

    def _resolve(self, topic: str) -> str:
        try:
            return self._node.resolve_topic_name(topic)
        except (InvalidTopicNameException, RuntimeError, ValueError):
            raise InputError(
                f"{topic!r} is no topic name; use letters, digits, underscores and slashes"
            ) from None

    def _subscribe_to_odometry(self) -> str:
        if not self._settings.odom_from_tf:
            topic = self._resolve(self._settings.odom_topic)
            self._intake.subscribe(Odometry, topic, self._on_odometry)
            return topic
        if not optional.TFMessage:
            raise InputError("odom_from_tf needs tf2_msgs; source your ROS 2 distribution")
        self._intake.subscribe(optional.TFMessage, "/tf", self._on_tf)
        return self._resolve("/tf")

    def _subscribe_to_ranges(self, topic: str, type_name: str) -> None:
        if len(self._range_topics) >= MAX_RANGE_TOPICS:
            self._log.warn(f"range_topics matches more than the limit of {MAX_RANGE_TOPICS} topics")
        elif kind := optional.find_type(type_name):
            self._intake.subscribe(kind, topic, partial(self._on_ranges, topic))
            self._range_topics.add(topic)
            self._log.info(f"reading {type_name} on {topic}")
        else:
            self._log.warn(f"{topic}: {_not_installed(type_name)}", subject=type_name)

    def _on_odometry(self, message: Odometry, received: float | None) -> None:
        frame = message.header.frame_id.lstrip("/")
        if not self.odometry.messages and frame not in ("", self._settings.odom_frame):
            self._log.warn(
                f"odometry is in the frame {frame!r}, but odom_frame is "
                f"{self._settings.odom_frame!r}; set odom_frame, or TF will not reach the robot"
            )
        self._take_odometry(odometry_reading(message, received))

    def _on_tf(self, message: Any, received: float | None) -> None:
        for reading in self._frames.odometry(message, received):
            self._take_odometry(reading)

    def _take_odometry(self, reading: OdometryReading) -> None:
        self.odometry.count()
        self._inbox.put(reading)
        self._poses.on_odometry(reading, publish=self._intake.backlog <= MAX_POSE_BACKLOG)

    def _on_ranges(self, topic: str, message: Any, received: float | None) -> None:
        self.ranges.count()
        try:
            for reading in self._extractor.readings(topic, message, received):
                self._inbox.put(reading)
        except InputError as error:
            self._inbox.drop("range", "unreadable")
            self._log.warn(str(error), subject=f"unreadable {type(message)}")


def _not_installed(type_name: str) -> str:
    return f"the type {type_name} is not installed; source the workspace that holds it"
