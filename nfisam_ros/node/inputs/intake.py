"""Sensor subscriptions that are read together, in the order of arrival."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from nfisam_ros.errors import InputError

# Best effort matches every publisher. The depth rides out the loading of the kernels.
SENSOR = QoSProfile(depth=2000, reliability=ReliabilityPolicy.BEST_EFFORT)

Handler = Callable[[Any, float | None], None]  # Takes a message and the time of its arrival.


@dataclass
class Feed:
    """The messages of one sensor. Times are those of `time.monotonic`."""

    topics: tuple[str, ...]
    messages: int = 0
    last_heard: float = field(default_factory=time.monotonic)

    def count(self) -> None:
        self.messages += 1
        self.last_heard = time.monotonic()


class Intake:
    """One callback empties every subscription.

    The executor takes one message of each topic in a turn, and a turn costs about a millisecond.
    So a fast bag would outrun it, and after a hold-up the slower topic would overtake the faster.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._subscriptions: list[tuple[Any, Handler]] = []
        self.backlog = 0  # Messages that wait behind the one that is being handled.

    def resolve(self, topic: str) -> str:
        """The final name, by which the graph lists a topic."""
        try:
            return self._node.resolve_topic_name(topic)
        except (InvalidTopicNameException, RuntimeError, ValueError):
            raise InputError(
                f"{topic!r} is no topic name; use letters, digits, underscores and slashes"
            ) from None

    def subscribe(self, kind: Any, topic: str, handler: Handler) -> None:
        callback = partial(self._on_message, handler)
        subscription = self._node.create_subscription(kind, topic, callback, SENSOR)
        self._subscriptions.append((subscription, handler))

    def unsubscribe(self, handler: Handler) -> None:
        (entry,) = (each for each in self._subscriptions if each[1] == handler)
        self._subscriptions.remove(entry)
        self._node.destroy_subscription(entry[0])

    def _on_message(self, handler: Handler, message: Any) -> None:
        waiting = sorted(self._take_all(), key=lambda each: each[:2])
        now = self._node.get_clock().now().nanoseconds
        # Humble tells a callback no time of arrival, but this message came before the others.
        waiting.insert(0, (waiting[0][0] if waiting else now, 0, handler, message))
        simulated = self._node.get_parameter("use_sim_time").value
        self.backlog = len(waiting)
        for arrival, _, handle, each in waiting:
            self.backlog -= 1
            # Simulated time is zero until the first /clock.
            handle(each, (now if simulated else arrival or now) / 1e9 or None)

    def _take_all(self) -> Iterator[tuple[int, int, Handler, Any]]:
        """With the times of arrival and of sending. Some middleware leaves the first at zero."""
        for subscription, handler in self._subscriptions:
            with subscription.handle:
                for _ in range(SENSOR.depth):
                    # The call that rclpy's executors make, from Humble to Rolling.
                    taken = subscription.handle.take_message(subscription.msg_type, False)
                    if taken is None:
                        break
                    message, info = taken
                    yield info["received_timestamp"], info["source_timestamp"], handler, message
