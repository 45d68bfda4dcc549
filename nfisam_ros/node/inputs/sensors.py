"""The subscriptions to the further sensors."""

from collections.abc import Callable
from functools import partial
from typing import Any

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import Reading
from nfisam_ros.io.messages.frames import Frames
from nfisam_ros.io.messages.sensors import SensorExtractor, sensor_topics
from nfisam_ros.node import optional
from nfisam_ros.node.inputs.intake import Intake
from nfisam_ros.node.log import Log
from nfisam_ros.node.scope import Scope
from nfisam_ros.sensors.base import Sensor


class SensorInputs:
    """Call `tick` now and then: only the graph knows a topic's type."""

    def __init__(
        self,
        scope: Scope,
        intake: Intake,
        frames: Frames,
        take: Callable[[Reading], None],
        log: Log,
    ) -> None:
        self._scope, self._intake, self._take, self._log = scope, intake, take, log
        settings = scope.settings
        self._extractor = SensorExtractor(settings, frames)
        self._waiting = [
            (sensor, intake.resolve(topic)) for sensor, topic in sensor_topics(settings)
        ]
        self.feeds = {
            sensor.name: scope.feed(topic for each, topic in self._waiting if each is sensor)
            for sensor, _ in self._waiting
        }

    def tick(self) -> None:
        """Subscribe to the topics that have appeared."""
        for sensor, topic in list(self._waiting):
            for publisher in self._scope.node.get_publishers_info_by_topic(topic)[:1]:
                if kind := optional.find_type(name := publisher.topic_type):
                    self._waiting.remove((sensor, topic))
                    self._intake.subscribe(kind, topic, partial(self._on_message, sensor))
                    self._log.info(f"reading {name} on {topic} as {sensor.name}")
                else:
                    self._log.warn(f"{topic}: {optional.not_installed(name)}", subject=name)

    def _on_message(self, sensor: Sensor, message: Any, received: float | None) -> None:
        self.feeds[sensor.name].count()
        try:
            for reading in self._extractor.readings(sensor, message, received):
                self._take(reading)
        except InputError as error:
            self._scope.drop(sensor.name, "unreadable")
            self._log.warn(str(error), subject=f"unreadable {type(message)}")
