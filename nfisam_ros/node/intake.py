"""Sensor subscriptions that are read together, in the order of arrival."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

# Best effort matches every publisher. The depth rides out the loading of the kernels.
SENSOR = QoSProfile(depth=2000, reliability=ReliabilityPolicy.BEST_EFFORT)

Handler = Callable[[Any, float | None], None]  # Takes a message and the time of its arrival.


class Intake:
    """One callback empties every subscription.

    The executor takes one message of each topic in a turn, and a turn costs about a millisecond.
    So a fast bag would outrun it, and after a hold-up the slower topic would overtake the faster.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._subscriptions: list[tuple[Any, Handler]] = []
        self.backlog = 0  # Messages that wait behind the one that is being handled.

    def subscribe(self, kind: Any, topic: str, handler: Handler) -> None:
        callback = partial(self._on_message, handler)
        subscription = self._node.create_subscription(kind, topic, callback, SENSOR)
        self._subscriptions.append((subscription, handler))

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
