"""Sensor subscriptions that are read together, in the order of arrival."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from nfisam_ros.errors import InputError

# Best effort matches every publisher. The depth rides out the loading of the kernels.
SENSOR = QoSProfile(depth=2000, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)

Handler = Callable[[Any, float | None], None]  # Takes a message and the time of its arrival.
Taken = tuple[int, int, list[Handler], Any]


@dataclass
class Feed:
    """The messages of one sensor. Times are those of `time.monotonic`."""

    topics: tuple[str, ...]
    within: str = ""  # The start of the topics that could be meant, if it is a track's.
    messages: int = 0
    last_heard: float = field(default_factory=time.monotonic)

    def count(self) -> None:
        self.messages += 1
        self.last_heard = time.monotonic()


class Unwatched(ReentrantCallbackGroup):
    """The executor leaves its members out. Each that it watches slows every turn."""

    def can_execute(self, entity: Any) -> Literal[False]:  # type: ignore[override]
        return False


class Intake:
    """One callback empties every subscription.

    The executor takes one message of each topic in a turn, and a turn costs about a millisecond.
    So a fast bag would outrun it, and after a hold-up the slower topic would overtake the faster.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._subscriptions: dict[tuple[Any, str], tuple[Any, list[Handler]]] = {}
        self._latched: dict[str, tuple[deque[Any], list[Callable[[Any], None]]]] = {}
        self._unwatched = Unwatched()
        self.backlog = 0  # Messages that wait behind the one that is being handled.

    def resolve(self, topic: str) -> str:
        """The final name, by which the graph lists a topic."""
        try:
            return self._node.resolve_topic_name(topic)
        except (InvalidTopicNameException, RuntimeError, ValueError):
            raise InputError(
                f"{topic!r} is no topic name; use letters, digits, underscores and slashes"
            ) from None

    def subscribe(self, kind: Any, topic: str, handler: Handler, *, wakes: bool = True) -> None:
        """Handlers of one topic share a subscription. Unless it `wakes`, it waits for `poll`."""
        if (key := (kind, self.resolve(topic))) not in self._subscriptions:
            handlers, group = list[Handler](), None if wakes else self._unwatched
            callback = partial(self._on_message, handlers)
            own = self._node.create_subscription(
                kind, topic, callback, SENSOR, callback_group=group
            )
            self._subscriptions[key] = own, handlers
        self._subscriptions[key][1].append(handler)

    def subscribe_latched(self, kind: Any, topic: str, handler: Callable[[Any], None]) -> None:
        """Handlers of one topic share a subscription, and a later one gets its latest messages."""
        if (name := self.resolve(topic)) not in self._latched:
            self._latched[name] = deque(maxlen=LATCHED.depth), []
            self._node.create_subscription(kind, topic, partial(self._on_latched, name), LATCHED)
        self._latched[name][1].append(handler)
        for message in self._latched[name][0]:
            handler(message)

    def unsubscribe(self, handler: Handler) -> None:
        for key, (subscription, handlers) in list(self._subscriptions.items()):
            handlers[:] = [each for each in handlers if each != handler]
            if not handlers:
                del self._subscriptions[key]
                self._node.destroy_subscription(subscription)

    def poll(self) -> None:
        """Handle all that waits."""
        self._handle(sorted(self._take_all(), key=lambda each: each[:2]))

    def _on_latched(self, name: str, message: Any) -> None:
        self._latched[name][0].append(message)
        for handler in self._latched[name][1]:
            handler(message)

    def _on_message(self, handlers: list[Handler], message: Any) -> None:
        waiting = sorted(self._take_all(), key=lambda each: each[:2])
        # Humble tells a callback no time of arrival, but this message came before the others.
        self._handle([(waiting[0][0] if waiting else 0, 0, handlers, message), *waiting])

    def _handle(self, waiting: list[Taken]) -> None:
        now = self._node.get_clock().now().nanoseconds
        simulated = self._node.get_parameter("use_sim_time").value
        self.backlog = len(waiting)
        for arrival, _, handlers, each in waiting:
            self.backlog -= 1
            for handle in handlers:
                # Simulated time is zero until the first /clock.
                handle(each, (now if simulated else arrival or now) / 1e9 or None)

    def _take_all(self) -> Iterator[Taken]:
        """With the times of arrival and of sending. Some middleware leaves the first at zero."""
        for subscription, handlers in self._subscriptions.values():
            with subscription.handle:
                for _ in range(SENSOR.depth):
                    # The call that rclpy's executors make, from Humble to Rolling.
                    taken = subscription.handle.take_message(subscription.msg_type, False)
                    if taken is None:
                        break
                    message, info = taken
                    yield info["received_timestamp"], info["source_timestamp"], handlers, message
