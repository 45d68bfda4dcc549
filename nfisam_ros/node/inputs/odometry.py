"""The subscriptions to odometry and to TF."""

import time
from collections.abc import Callable
from typing import Any

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.messages.frames import Frames
from nfisam_ros.io.messages.odometry import ODOMETRY, ODOMETRY_TYPES, OdometryExtractor
from nfisam_ros.io.messages.readings import Mount, frame_of, stamp_of
from nfisam_ros.node import optional
from nfisam_ros.node.inputs.intake import Intake
from nfisam_ros.node.log import Log
from nfisam_ros.node.scope import Scope

TF_SECONDS = 3.0  # For how long after the first odometry its transforms may still be on their way.

Taker = Callable[[OdometryReading], None]


class OdometryInput:
    """Gives the base's poses to `on_odometry`, and those that TF holds beside them to `on_tf`."""

    def __init__(
        self,
        scope: Scope,
        intake: Intake,
        log: Log,
        on_odometry: Taker,
        on_tf: Taker,
    ) -> None:
        node, settings, tf = scope.node, scope.settings, scope.topic("/tf")
        self._node, self._settings, self._intake, self._log = node, settings, intake, log
        self._on_odometry, self._on_tf = on_odometry, on_tf
        self.frames = Frames(settings)
        wall_clock = not node.get_parameter("use_sim_time").value
        self._extractor = OdometryExtractor(settings, self.frames, log.warn, wall_clock=wall_clock)
        self._first: Any = None
        self._first_heard = 0.0
        self._held: list[tuple[Any, float | None]] | None = [] if optional.TFMessage else None
        self._checks_tf = bool(optional.TFMessage) and settings.publish_tf and settings.use_odometry
        self._is_on_topic = settings.use_odometry and not settings.odom_from_tf
        self._type = ODOMETRY
        if optional.TFMessage:
            intake.subscribe_latched(
                optional.TFMessage, scope.topic("/tf_static"), self.frames.add_static
            )
        elif settings.odom_from_tf:
            raise InputError("odom_from_tf needs tf2_msgs; source your ROS 2 distribution")
        if settings.odom_from_tf or self._checks_tf:
            intake.subscribe(optional.TFMessage, tf, self._on_transforms)
        self.feed = scope.feed(
            [intake.resolve(tf if settings.odom_from_tf else settings.odom_topic)]
        )
        if self._is_on_topic:
            self._subscribe()

    def mount(self, frame: str) -> Mount | None:
        """A frame's place in the base, or in the child frame if that is taken for the base."""
        child = self._extractor.child_frame(self._first)
        return self.frames.mount(frame) or self.frames.mount(frame, child)

    def tick(self) -> None:
        """Follow the topic's type until a message comes, and give up waiting for TF."""
        if not self._is_on_topic:
            return
        if self._first is None:
            self._follow_type()
        elif time.monotonic() - self._first_heard > TF_SECONDS:
            self._release()
            self._check_frame()

    def _subscribe(self) -> None:
        self._intake.subscribe(
            optional.find_type(self._type), self.feed.topics[0], self._on_message
        )

    def _follow_type(self) -> None:
        (topic,) = self.feed.topics
        types = {each.topic_type for each in self._node.get_publishers_info_by_topic(topic)}
        readable = [name for name in ODOMETRY_TYPES if name in types]
        if readable and not optional.find_type(readable[0]):
            self._log.warn(f"{topic}: {optional.not_installed(readable[0])}", subject=readable[0])
        elif readable and self._type not in readable:
            self._intake.unsubscribe(self._on_message)
            self._type = readable[0]
            self._subscribe()
            self._log.info(f"reading {self._type} on {topic}")

    def _on_message(self, message: Any, received: float | None) -> None:
        self.feed.count()
        if self._first is None:
            self._first, self._first_heard = message, time.monotonic()
        if self._held is None:
            self._on_odometry(self._extractor.reading(message, received))
            return
        # Without its static transform, a camera's first poses would pass for the base's.
        self._held.append((message, received))
        waited = abs(stamp_of(message) - stamp_of(self._first))
        if self._extractor.is_placed(message) or waited > TF_SECONDS:
            self._release()

    def _release(self) -> None:
        held, self._held = self._held or [], None
        for message, received in held:
            self._on_odometry(self._extractor.reading(message, received))

    def _on_transforms(self, message: Any, received: float | None) -> None:
        for reading in self.frames.odometry(message, received):
            self._checks_tf = False
            if self._settings.odom_from_tf:
                self.feed.count()
                self._on_odometry(reading)
            else:
                self._on_tf(reading)

    def _check_frame(self) -> None:
        """Warn once if the transform that this node sends does not lead on to the robot."""
        settings, frame = self._settings, frame_of(self._first)
        if self._checks_tf and frame not in ("", settings.odom_frame):
            own = frame in (settings.map_frame, self._extractor.child_frame(self._first))
            self._log.warn(
                f"TF has no transform from {settings.odom_frame} to {settings.base_frame}, so it "
                "will not reach the robot; publish one"
                + ("" if own else f", or set odom_frame to {frame}, the odometry's frame")
            )
        self._checks_tf = False
