"""The map's topics. A thread of their own builds them, so that no callback waits for that."""

from dataclasses import dataclass
from threading import Event, Thread
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import Header

from nfisam_ros.node.log import Log
from nfisam_ros.node.outputs.messages import MESSAGES
from nfisam_ros.node.scope import Scope
from nfisam_ros.node.solving.worker import Worker
from nfisam_ros.publishing.solution import Solution
from nfisam_ros.publishing.topics import MAP_TOPICS, Topic, local_frame, path_topic
from nfisam_ros.settings import Settings

POLL_SECONDS = 0.05  # The period of the highest `publish_rate`.
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


@dataclass
class Outlet:
    """A publisher, and what it last sent to how many."""

    publisher: Any
    topic: Topic
    source: object = None
    listeners: int = 0


class MapOutput:
    """Publishes a topic when its snapshot is new or a subscriber is, and never to nobody.

    A failure empties every topic once, so that no display goes on showing the old map.
    """

    def __init__(
        self, node: Node, settings: Settings, worker: Worker, active: Event, log: Log
    ) -> None:
        self._active = active
        self._node, self._settings, self._worker, self._log = node, settings, worker, log
        self._topics: list[Outlet] = []
        for topic in MAP_TOPICS:
            self._add(Scope(node, settings, worker), topic)
        self._static: Any = None  # Made only for a map that needs it.
        self._stop = Event()
        self._thread = Thread(target=self._run, name="map output", daemon=True)

    def add_path(self, scope: Scope) -> None:
        """Publish a track's too."""
        self._add(scope, path_topic(scope.track, self._settings.path_poses))

    def _add(self, scope: Scope, topic: Topic) -> None:
        if kind := getattr(MESSAGES.types, topic.type):
            publisher = scope.publisher(kind, f"~/{topic.name}", LATCHED if topic.is_latched else 1)
            self._topics = [*self._topics, Outlet(publisher, topic)]

    def start(self) -> None:
        self._thread.start()

    def stop(self, timeout: float) -> None:
        self._stop.set()
        self._thread.join(timeout)

    def _run(self) -> None:
        while not self._stop.wait(POLL_SECONDS):
            state = self._worker.state
            for outlet in self._topics:
                try:
                    self._serve(outlet, state)
                except Exception as error:
                    name = outlet.publisher.topic_name
                    self._log.warn(f"could not publish {name}: {error!r}", subject=name)
            self._worker.samples_wanted = any(
                each.topic.field == "sampled" and each.listeners for each in self._topics
            )

    def _serve(self, outlet: Outlet, state: Solution) -> None:
        topic, publisher = outlet.topic, outlet.publisher
        source = state if state.error else getattr(state, topic.field)
        # A large map takes seconds to write out, so that waits for a subscriber too.
        is_kept = topic.is_latched and topic.field != "saved"
        listeners = 1 if is_kept else publisher.get_subscription_count()
        listeners *= self._active.is_set()  # So each one is new on activation.
        is_news = source is not outlet.source or listeners > outlet.listeners
        outlet.source, outlet.listeners = source, listeners
        if is_news and listeners and source is not None:
            now = self._node.get_clock().now().to_msg()
            header = Header(stamp=now, frame_id=self._settings.map_frame)
            message = topic.build(MESSAGES, header, state)
            if self._active.is_set():  # A long path takes a while to build.
                publisher.publish(message)
            if topic.field == "sampled" and (link := local_frame(MESSAGES, header, state)):
                self._static = self._static or self._node.create_publisher(
                    type(link), "/tf_static", LATCHED
                )
                self._static.publish(link)
