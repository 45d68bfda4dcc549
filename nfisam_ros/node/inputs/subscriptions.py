"""Subscriptions to odometry and ranges. Their callbacks make readings and queue them."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.intake.clock_steps import ClockSteps
from nfisam_ros.frontend.readings import RANGES, OdometryReading, Reading
from nfisam_ros.io.messages.hints import hint_for
from nfisam_ros.io.messages.layouts import WrongLayout
from nfisam_ros.io.messages.readings import RangeExtractor, between_reading
from nfisam_ros.io.messages.topics import is_pattern
from nfisam_ros.node import optional
from nfisam_ros.node.inputs.intake import Intake
from nfisam_ros.node.inputs.odometry import OdometryInput
from nfisam_ros.node.inputs.sensors import SensorInputs
from nfisam_ros.node.log import Log
from nfisam_ros.node.outputs.pose import PoseOutput
from nfisam_ros.node.scope import Scope

MAX_RANGE_TOPICS = 256  # Each callback polls them all, so a loose pattern must not take more.
MAX_POSE_BACKLOG = 50  # Further behind, publishing old poses would only delay the newest.


class Inputs:
    """Call `tick` now and then: only the graph may know a topic's name or type."""

    def __init__(self, scope: Scope, intake: Intake, poses: PoseOutput | None, log: Log) -> None:
        node, settings = scope.node, scope.settings
        self._node, self._settings, self._scope, self._log = node, settings, scope, log
        self._poses, self._intake = poses, intake
        self._wakes = settings.use_odometry or not scope.track  # A team may have very many tags.
        self._steps = ClockSteps(log.warn)
        self._odometry = OdometryInput(scope, intake, log, self._take, self._on_tf)
        resolve = self._intake.resolve
        topics = tuple(t if is_pattern(t) else resolve(t) for t in settings.range_topics)
        self._extractor = RangeExtractor(
            replace(settings, range_topics=topics), self._odometry.mount, node.get_namespace()
        )
        self._range_topics: set[str] = set()
        self.odometry, self.ranges = self._odometry.feed, scope.feed(self._extractor.patterns)
        self.frames = self._odometry.frames
        self._sensors = SensorInputs(scope, intake, self.frames, self._take, log)
        self.sensors = self._sensors.feeds
        if optional.BeaconRange and self._wakes:
            self._intake.subscribe(optional.BeaconRange, "beacon_ranges", self._on_between)
        if type_name := self._extractor.message_type:
            if optional.find_type(type_name) is None:
                raise InputError(optional.not_installed(type_name))
            for topic in self._extractor.patterns:
                if not is_pattern(topic) and self._extractor.wants(topic):
                    self._subscribe_to_ranges(topic, type_name)

    def tick(self) -> None:
        """Find new publishers, and pass on what has waited in vain."""
        self._odometry.tick()
        self._sensors.tick()
        if time.monotonic() - self.odometry.last_heard > self._settings.input_timeout:
            self._pass_on(self._steps.flush())
        self._discover()

    def _discover(self) -> None:
        """Subscribe to the range topics that have appeared."""
        if self._range_topics.issuperset(self._extractor.patterns):
            return
        wanted_type = self._extractor.message_type
        for topic in self._topics():
            # The robot's own ranges must always find room.
            room = len(self._range_topics) < MAX_RANGE_TOPICS // 2
            wanted = self._extractor.wants(topic) or (
                room and self._extractor.wants(topic, between=True)
            )
            if topic in self._range_topics or not wanted:
                continue
            types = [each.topic_type for each in self._node.get_publishers_info_by_topic(topic)]
            if wanted_type in types or (types and not wanted_type):
                self._subscribe_to_ranges(topic, wanted_type or types[0])

    def _topics(self) -> list[str]:
        """Those that may hold ranges. Listing all of them is slow in a large graph."""
        if any(map(is_pattern, self._extractor.patterns)):
            return [topic for topic, _ in self._node.get_topic_names_and_types()]
        return list(self._extractor.patterns)

    def _subscribe_to_ranges(self, topic: str, type_name: str) -> None:
        if len(self._range_topics) >= MAX_RANGE_TOPICS:
            self._log.warn(f"range_topics matches more than the limit of {MAX_RANGE_TOPICS} topics")
        elif kind := optional.find_type(type_name):
            self._intake.subscribe(kind, topic, partial(self._on_ranges, topic), wakes=self._wakes)
            self._range_topics.add(topic)
            self._log.info(f"reading {type_name} on {topic}")
        else:
            self._log.warn(f"{topic}: {optional.not_installed(type_name)}", subject=type_name)

    def _take(self, reading: Reading) -> None:
        self._pass_on(self._steps.add(reading))

    def _pass_on(self, readings: list[Reading]) -> None:
        for count, reading in enumerate(readings, 1):
            self._scope.put(reading)
            if self._poses and isinstance(reading, OdometryReading):
                fresh = self._intake.backlog + len(readings) - count <= MAX_POSE_BACKLOG
                self._poses.on_odometry(reading, self._steps.shift, publish=fresh)

    def _on_tf(self, reading: OdometryReading) -> None:
        if self._poses:
            self._poses.on_tf(
                reading._replace(stamp=reading.stamp and reading.stamp + self._steps.shift)
            )

    def _on_between(self, message: Any, received: float | None) -> None:
        for reading in between_reading(message, received, self._settings):
            self._take(reading)

    def _on_ranges(self, topic: str, message: Any, received: float | None) -> None:
        self.ranges.count()
        try:
            for reading in self._extractor.readings(topic, message, received):
                self._take(reading)
        except InputError as error:
            self._scope.drop(RANGES, "unreadable")
            self._log.warn(self._advice(error, message), subject=f"unreadable {type(message)}")

    def _advice(self, error: InputError, message: Any) -> str:
        if isinstance(error, WrongLayout) and (hint := hint_for([(0.0, message)], self._settings)):
            return f"{error.fault}; {hint.check()}, and add {hint.ros_arguments()}"
        return str(error)
